//! Users, functional aliases and numbering rules as an in-memory snapshot, and look-ups in it.
//!
//! A clone shares its structure with the original. So the store applies a change to a clone and
//! publishes that, and a call neither waits for a change nor sees half of one.

mod dial_plan;
mod entry;
mod pattern;

use std::fmt;
use std::sync::Arc;

pub use dial_plan::{DialPlan, NetworkCodes};
pub use entry::{Alias, Kind, Rule, RuleName, User};
pub use pattern::Mapping;

use crate::iwf::privacy::Consent;
use crate::iwf::{McpttId, Number, Side};

/// An entry's new state, or `None` if it is gone.
pub enum Change {
    User(McpttId, Option<User>),
    Alias(McpttId, Option<Alias>),
    Rule(RuleName, Option<Rule>),
}

enum Listed {
    User(User),
    Alias(Alias),
}

impl Listed {
    fn numbers(&self) -> &[Number] {
        match self {
            Self::User(user) => &user.numbers,
            Self::Alias(alias) => std::slice::from_ref(&alias.number),
        }
    }
}

/// A user or an alias, as a look-up found it.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub kind: Kind,
    pub id: McpttId,
    pub home: Side,
    /// In international form. For a user, the designated number.
    pub number: Number,
    /// The rule that stands for it, unless it is listed.
    pub rule: Option<RuleName>,
    share_location: bool,
    holders: Vec<McpttId>,
}

impl Entry {
    pub fn may_be_used_by(&self, user: Option<&McpttId>) -> bool {
        self.holders.is_empty() || user.is_some_and(|user| self.holders.contains(user))
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}, homed in {}, with number {}", self.kind, self.id, self.home, self.number)?;
        match &self.rule {
            Some(rule) => write!(f, " (by rule {rule})"),
            None => f.write_str(" (listed)"),
        }
    }
}

#[derive(Clone)]
pub struct Directory {
    pub plan: Arc<DialPlan>,
    /// The store's change counter, as far as it has been applied.
    pub version: i64,
    listed: imbl::HashMap<McpttId, Arc<Listed>>,
    /// By international form.
    owners: imbl::HashMap<Number, McpttId>,
    rules: imbl::OrdMap<RuleName, Arc<(Rule, Mapping)>>,
    users: usize,
}

impl Directory {
    pub fn new(plan: Arc<DialPlan>) -> Self {
        Self {
            plan,
            version: 0,
            listed: imbl::HashMap::new(),
            owners: imbl::HashMap::new(),
            rules: imbl::OrdMap::new(),
            users: 0,
        }
    }

    /// The changes of one batch may come in any order.
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::User(id, user) => self.replace(id, Kind::User, user.map(Listed::User)),
            Change::Alias(id, alias) => self.replace(id, Kind::Alias, alias.map(Listed::Alias)),
            Change::Rule(name, None) => drop(self.rules.remove(&name)),
            Change::Rule(name, Some(rule)) => match Mapping::new(&rule, &self.plan) {
                Ok(mapping) => drop(self.rules.insert(name, Arc::new((rule, mapping)))),
                Err(reason) => tracing::error!(rule = %name, reason, "a stored rule is unusable and is ignored"),
            },
        }
    }

    fn replace(&mut self, id: McpttId, kind: Kind, new: Option<Listed>) {
        let is_user = |listed: &Listed| matches!(listed, Listed::User(_));
        // The identity may have passed from a user to an alias in the same batch.
        if new.is_none() && self.listed.get(&id).is_some_and(|old| is_user(old) != (kind == Kind::User)) {
            return;
        }
        if let Some(old) = self.listed.remove(&id) {
            self.users -= usize::from(is_user(&old));
            for number in old.numbers().iter().map(|number| self.plan.international(number)) {
                // Likewise a number from one entry to another.
                if self.owners.get(&number) == Some(&id) {
                    self.owners.remove(&number);
                }
            }
        }
        let Some(new) = new else { return };
        self.users += usize::from(is_user(&new));
        for number in new.numbers() {
            self.owners.insert(self.plan.international(number), id.clone());
        }
        self.listed.insert(id, Arc::new(new));
    }

    /// How many users, aliases and rules there are.
    pub fn sizes(&self) -> [(&'static str, usize); 3] {
        [("user", self.users), ("alias", self.listed.len() - self.users), ("rule", self.rules.len())]
    }

    /// A listed entry beats a rule.
    pub fn by_id(&self, id: &McpttId) -> Option<Entry> {
        if let Some(listed) = self.listed.get(id) {
            return self.listed_entry(id, listed);
        }
        let (name, rule, number) =
            self.rules.iter().find_map(|(name, rule)| Some((name, &rule.0, rule.1.number_of(id)?)))?;
        let mut entry = rule_entry(name, rule, id.clone(), number);
        // The rule gives the number another name, but cannot move it or open it to all.
        if let Some(listed) = self.owners.get(&entry.number).and_then(|owner| self.by_id(owner)) {
            (listed.home == entry.home && listed.kind == entry.kind).then_some(())?;
            (entry.holders, entry.share_location) = (listed.holders, listed.share_location);
        }
        Some(entry)
    }

    /// `number` is in international form. A listed entry beats a rule.
    pub fn by_number(&self, number: &Number) -> Option<Entry> {
        if let Some(owner) = self.owners.get(number) {
            return self.by_id(owner);
        }
        let (name, rule, id) =
            self.rules.iter().find_map(|(name, rule)| Some((name, &rule.0, rule.1.id_of(number)?)))?;
        (!self.listed.contains_key(&id)).then(|| rule_entry(name, rule, id, number.clone()))
    }

    /// Only a known user can consent; an alias cannot, and neither can a stranger.
    pub fn consent(&self, user: Option<&McpttId>) -> Consent {
        match user.and_then(|user| self.by_id(user)) {
            Some(Entry { kind: Kind::User, share_location: true, .. }) => Consent::Given,
            _ => Consent::Lacking,
        }
    }

    fn listed_entry(&self, id: &McpttId, listed: &Listed) -> Option<Entry> {
        let (kind, home, number, share_location, holders) = match listed {
            Listed::User(user) => (
                Kind::User,
                user.home,
                user.designated_number.as_ref().or(user.numbers.first())?,
                user.share_location,
                Vec::new(),
            ),
            Listed::Alias(alias) => (Kind::Alias, alias.home, &alias.number, false, alias.holders.clone()),
        };
        Some(Entry {
            kind,
            id: id.clone(),
            home,
            number: self.plan.international(number),
            rule: None,
            share_location,
            holders,
        })
    }
}

fn rule_entry(name: &RuleName, rule: &Rule, id: McpttId, number: Number) -> Entry {
    Entry {
        kind: rule.kind,
        id,
        home: rule.home,
        number,
        rule: Some(name.clone()),
        share_location: rule.share_location,
        holders: Vec::new(),
    }
}
