//! Users, functional aliases and numbering rules as an in-memory snapshot, and look-ups in it.
//!
//! A clone shares its structure with the original. So the store applies a change to a clone and
//! publishes that, and a call neither waits for a change nor sees half of one.

mod dial_plan;
mod entry;
mod found;
mod pattern;

use std::sync::Arc;

pub use dial_plan::{DialPlan, NetworkCodes};
pub use entry::{Alias, Exceptions, Kind, Rule, RuleName, User};
pub use found::Entry;
use found::Source;
pub use pattern::Mapping;

use crate::iwf::{McpttId, Number};

/// An entry's new state, or `None` if it is gone.
pub enum Change {
    User(McpttId, Option<User>),
    Alias(McpttId, Option<Alias>),
    Rule(RuleName, Option<Rule>),
}

#[derive(Clone)]
pub struct Directory {
    pub plan: Arc<DialPlan>,
    /// The store's change counter, as far as it has been applied.
    pub version: i64,
    listed: imbl::HashMap<McpttId, Source>,
    /// By international form.
    owners: imbl::HashMap<Number, McpttId>,
    rules: imbl::OrdMap<RuleName, (Arc<Rule>, Arc<Mapping>)>,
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
            Change::User(id, user) => self.replace(id, Kind::User, user.map(Arc::new).map(Source::User)),
            Change::Alias(id, alias) => self.replace(id, Kind::Alias, alias.map(Arc::new).map(Source::Alias)),
            Change::Rule(name, None) => drop(self.rules.remove(&name)),
            Change::Rule(name, Some(rule)) => match Mapping::new(&rule, &self.plan) {
                Ok(mapping) => drop(self.rules.insert(name, (Arc::new(rule), Arc::new(mapping)))),
                Err(reason) => tracing::error!(rule = %name, reason, "a stored rule is unusable and is ignored"),
            },
        }
    }

    fn replace(&mut self, id: McpttId, kind: Kind, new: Option<Source>) {
        let is_user = |listed: &Source| listed.kind() == Kind::User;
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
        self.listed.insert(id, new);
    }

    /// How many users, aliases and rules there are.
    pub fn sizes(&self) -> [(&'static str, usize); 3] {
        [("user", self.users), ("alias", self.listed.len() - self.users), ("rule", self.rules.len())]
    }

    /// A listed entry beats a rule.
    pub fn by_id(&self, id: &McpttId) -> Option<Entry> {
        if let Some(listed) = self.listed.get(id) {
            return Some(Entry::new(
                id.clone(),
                self.plan.international(listed.dialled_number()?),
                None,
                listed.clone(),
            ));
        }
        let (name, rule, number) = self.rule_for(id)?;
        let source = match self.owners.get(&number).and_then(|owner| self.listed.get(owner)) {
            // The rule gives the number another name, but cannot move it or lift its restrictions.
            Some(listed) => (listed.home() == rule.home && listed.kind() == rule.kind).then(|| listed.clone())?,
            None => Source::Rule(rule.clone()),
        };
        Some(Entry::new(id.clone(), number, Some(name.clone()), source))
    }

    /// `number` is in international form. A listed entry beats a rule.
    pub fn by_number(&self, number: &Number) -> Option<Entry> {
        if let Some(owner) = self.owners.get(number) {
            return self.by_id(owner);
        }
        let (name, rule, id) =
            self.rules.iter().find_map(|(name, (rule, mapping))| Some((name, rule, mapping.id_of(number)?)))?;
        (!self.listed.contains_key(&id))
            .then(|| Entry::new(id, number.clone(), Some(name.clone()), Source::Rule(rule.clone())))
    }

    fn rule_for(&self, id: &McpttId) -> Option<(&RuleName, &Arc<Rule>, Number)> {
        self.rules.iter().find_map(|(name, (rule, mapping))| Some((name, rule, mapping.number_of(id)?)))
    }

    /// What `user`, or else a rule whose range they fall in, has said about their position going
    /// to the system `destination`: first by its name, and then in general.
    pub fn location_wishes(&self, user: &Entry, destination: &str) -> (Option<bool>, Option<bool>) {
        let in_range =
            |mapping: &Mapping| mapping.number_of(&user.id).is_some() || mapping.id_of(&user.number).is_some();
        let rule = self.rules.values().find(|(rule, mapping)| rule.kind == Kind::User && in_range(mapping));
        let mut wishes = [Some(user.source.clone()), rule.map(|(rule, _)| Source::Rule(rule.clone()))]
            .into_iter()
            .flatten()
            .map(|source| source.location_wishes(destination));
        wishes.find(|wishes| *wishes != (None, None)).unwrap_or_default()
    }
}
