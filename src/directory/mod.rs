//! Users, functional aliases, groups and numbering rules as an in-memory snapshot, and look-ups in it.
//!
//! A clone shares its structure with the original. So the store applies a change to a clone and
//! publishes that, and a call neither waits for a change nor sees half of one.

mod criteria;
mod dial_plan;
mod entry;
mod found;
mod group;
mod holding;
mod label;
mod pattern;
mod search;

use std::sync::Arc;

pub use criteria::{CriteriaMatching, MAX_AREAS};
pub use dial_plan::{DialPlan, NetworkCodes};
pub use entry::{Alias, Exceptions, Kind, Permissions, Rule, RuleName, User};
pub use found::Entry;
use found::Source;
pub use group::{AddressKind, Group, MAX_MEMBERS, Regroup};
pub use label::{Name, Note};
pub use pattern::Mapping;

use crate::iwf::{Criteria, EMERGENCY_GROUP_IDS, McpttId, Number};

/// An entry's new state, or `None` if it is gone.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    User(McpttId, Option<User>),
    Alias(McpttId, Option<Alias>),
    Group(McpttId, Option<Group>),
    Regroup(McpttId, Option<Regroup>),
    Rule(RuleName, Option<Rule>),
}

impl Change {
    pub fn id(&self) -> String {
        match self {
            Self::User(id, _) | Self::Alias(id, _) | Self::Group(id, _) | Self::Regroup(id, _) => id.to_string(),
            Self::Rule(name, _) => name.to_string(),
        }
    }

    pub fn into_deletion(self) -> Self {
        match self {
            Self::User(id, _) => Self::User(id, None),
            Self::Alias(id, _) => Self::Alias(id, None),
            Self::Group(id, _) => Self::Group(id, None),
            Self::Regroup(id, _) => Self::Regroup(id, None),
            Self::Rule(name, _) => Self::Rule(name, None),
        }
    }
}

#[derive(Clone)]
pub struct Directory {
    pub plan: Arc<DialPlan>,
    /// The store's change counter, as far as it has been applied.
    pub version: i64,
    /// Names the database whose counter that is.
    pub origin: Option<Arc<str>>,
    /// That database's time of day when this version was read, in seconds.
    pub read_at: Option<f64>,
    listed: imbl::HashMap<McpttId, Source>,
    /// By international form.
    owners: imbl::HashMap<Number, McpttId>,
    rules: imbl::OrdMap<RuleName, (Arc<Rule>, Arc<Mapping>)>,
    /// The listed groups once more, to go through them all.
    groups: imbl::HashSet<McpttId>,
    /// Those of them that have criteria.
    by_criteria: imbl::HashMap<Criteria, imbl::OrdSet<McpttId>>,
    regroups: imbl::HashMap<McpttId, Arc<Regroup>>,
    /// The aliases that are homed in GSM-R and have holders.
    held: imbl::OrdMap<McpttId, Arc<Alias>>,
    /// Counts the changes that may bear on a group.
    pub group_changes: u64,
    users: usize,
}

impl Directory {
    pub fn new(plan: Arc<DialPlan>) -> Self {
        Self {
            plan,
            version: 0,
            origin: None,
            read_at: None,
            listed: imbl::HashMap::new(),
            owners: imbl::HashMap::new(),
            rules: imbl::OrdMap::new(),
            groups: imbl::HashSet::new(),
            by_criteria: imbl::HashMap::new(),
            regroups: imbl::HashMap::new(),
            held: imbl::OrdMap::new(),
            group_changes: 0,
            users: 0,
        }
    }

    /// The changes of one batch may come in any order.
    pub fn apply(&mut self, change: Change) {
        self.group_changes += u64::from(!matches!(change, Change::User(..) | Change::Alias(..)));
        match change {
            Change::User(id, user) => self.replace(id, Kind::User, user.map(Arc::new).map(Source::User)),
            Change::Alias(id, alias) => self.replace(id, Kind::Alias, alias.map(Arc::new).map(Source::Alias)),
            Change::Group(id, group) => self.replace(id, Kind::Group, group.map(Arc::new).map(Source::Group)),
            Change::Regroup(id, None) => drop(self.regroups.remove(&id)),
            Change::Regroup(id, Some(regroup)) => drop(self.regroups.insert(id, Arc::new(regroup))),
            Change::Rule(name, None) => drop(self.rules.remove(&name)),
            Change::Rule(name, Some(rule)) => match Mapping::new(&rule, &self.plan) {
                Ok(mapping) => drop(self.rules.insert(name, (Arc::new(rule), Arc::new(mapping)))),
                Err(reason) => tracing::error!(rule = %name, reason, "a stored rule is unusable and is ignored"),
            },
        }
    }

    fn replace(&mut self, id: McpttId, kind: Kind, new: Option<Source>) {
        let is_user = |listed: &Source| listed.kind() == Kind::User;
        // The identity may have passed from a user to an alias in the same batch, or to another spelling.
        let is_another = |(stored, old): (&McpttId, &Source)| old.kind() != kind || stored.as_str() != id.as_str();
        if new.is_none() && self.listed.get_key_value(&id).is_some_and(is_another) {
            return;
        }
        if let Some(old) = self.listed.remove(&id) {
            self.users -= usize::from(is_user(&old));
            if old.held().is_some() {
                self.held.remove(&id);
            }
            if old.kind() == Kind::Group {
                self.groups.remove(&id);
            }
            if let Some(criteria) = old.listed_criteria() {
                let others = self.by_criteria.remove(criteria).unwrap_or_default().without(&id);
                self.by_criteria.extend((!others.is_empty()).then(|| (criteria.clone(), others)));
            }
            for number in old.numbers().iter().map(|number| self.plan.international(number)) {
                // Likewise a number from one entry to another.
                if self.owners.get(&number) == Some(&id) {
                    self.owners.remove(&number);
                }
            }
        }
        let Some(new) = new else { return };
        self.users += usize::from(is_user(&new));
        self.groups.extend((kind == Kind::Group).then(|| id.clone()));
        if let Some(criteria) = new.listed_criteria() {
            self.by_criteria.entry(criteria.clone()).or_default().insert(id.clone());
        }
        self.held.extend(new.held().map(|alias| (id.clone(), alias.clone())));
        for number in new.numbers() {
            self.owners.insert(self.plan.international(number), id.clone());
        }
        self.listed.insert(id, new);
    }

    /// The changes that make this of an empty directory.
    pub fn entries(&self) -> impl Iterator<Item = Change> {
        let listed = self.listed.iter().filter_map(|(id, source)| match source {
            Source::User(user) => Some(Change::User(id.clone(), Some(User::clone(user)))),
            Source::Alias(alias) => Some(Change::Alias(id.clone(), Some(Alias::clone(alias)))),
            Source::Group(group) => Some(Change::Group(id.clone(), Some(Group::clone(group)))),
            Source::Rule(_) => None,
        });
        let regroups =
            self.regroups.iter().map(|(id, regroup)| Change::Regroup(id.clone(), Some(Regroup::clone(regroup))));
        let rules = self.rules.iter().map(|(name, (rule, _))| Change::Rule(name.clone(), Some(Rule::clone(rule))));
        listed.chain(regroups).chain(rules)
    }

    /// The entries that `other` lacks, or has in another form.
    pub fn missing_from(&self, other: &Self) -> Self {
        let mut missing = Self::new(self.plan.clone());
        for (id, source) in self.listed.iter().filter(|(id, source)| other.listed.get(*id) != Some(source)) {
            missing.replace(id.clone(), source.kind(), Some(source.clone()));
        }
        let regroups = self.regroups.iter().filter(|(id, regroup)| other.regroups.get(*id) != Some(regroup));
        missing.regroups = regroups.map(|(id, regroup)| (id.clone(), regroup.clone())).collect();
        let rules = self.rules.iter().filter(|(name, ours)| other.rules.get(*name).is_none_or(|it| it.0 != ours.0));
        missing.rules = rules.map(|(name, rule)| (name.clone(), rule.clone())).collect();
        missing
    }

    pub fn size(&self) -> usize {
        self.listed.len() + self.regroups.len() + self.rules.len()
    }

    /// How many entries there are of each kind.
    pub fn sizes(&self) -> [(&'static str, usize); 5] {
        let (groups, aliases) = (self.groups.len(), self.listed.len() - self.users - self.groups.len());
        [
            ("user", self.users),
            ("alias", aliases),
            ("group", groups),
            ("regroup", self.regroups.len()),
            ("rule", self.rules.len()),
        ]
    }

    /// Whether a listed entry has this ID, or any form of one of these numbers.
    pub fn lists(&self, id: &McpttId, numbers: &[Number]) -> bool {
        let has_owner = |number| self.owners.contains_key(&self.plan.international(number));
        self.listed.contains_key(id) || self.regroups.contains_key(id) || numbers.iter().any(has_owner)
    }

    pub fn group(&self, id: &McpttId) -> Option<Entry> {
        self.by_id(id).filter(|entry| entry.kind == Kind::Group)
    }

    pub fn listed_groups(&self) -> impl Iterator<Item = Entry> {
        self.groups.iter().filter_map(|id| self.group(id))
    }

    /// For each rule for groups, one group of its range: an emergency group, if the range has any.
    pub fn group_rule_samples(&self) -> impl Iterator<Item = Entry> {
        let rules = self.rules.iter().filter(|(_, (rule, _))| rule.kind == Kind::Group);
        rules.filter_map(|(name, (rule, mapping))| {
            let number = EMERGENCY_GROUP_IDS.iter().chain([&""]).find_map(|ending| mapping.number_ending_in(ending))?;
            Some(self.by_rule(name, mapping.id_of(&number)?, number, Source::Rule(rule.clone())))
        })
    }

    /// The groups that the criteria of an ad hoc call name, in the order of their numbers.
    pub fn groups_named_by(&self, criteria: &Criteria, matching: &CriteriaMatching) -> Vec<Entry> {
        let compared = matching.compared(criteria);
        let theirs = (criteria, compared.as_slice());
        let listed: Vec<_> = match matching.is_by_text() {
            true => self.by_criteria.get(criteria).into_iter().collect(),
            false => {
                let named =
                    self.by_criteria.iter().filter(|(ours, _)| !matching.solutions(ours, &[], theirs).is_empty());
                named.map(|(_, ids)| ids).collect()
            }
        };
        let numbers = self.rules.values().flat_map(|(_, mapping)| mapping.numbers_named_by(theirs, matching));
        // A listed group beats a rule, so only its own criteria name it.
        let in_ranges = numbers.filter_map(|number| self.by_number(&number)).filter(|group| group.rule.is_some());
        let mut groups: Vec<Entry> =
            listed.into_iter().flatten().filter_map(|id| self.group(id)).chain(in_ranges).collect();
        groups.sort_by(|one, other| one.number.as_str().cmp(other.number.as_str()));
        groups.dedup_by(|one, other| one.id == other.id);
        groups
    }

    /// Of a rule's group: whether its criteria tell it from the others of the range.
    pub fn is_named_by_own_criteria(&self, group: &Entry) -> bool {
        let (rule, by_text) = (group.rule.as_ref().and_then(|name| self.rules.get(name)), CriteriaMatching::default());
        rule.zip(group.criteria.as_ref())
            .is_some_and(|((_, mapping), own)| !mapping.numbers_named_by((own, &[]), &by_text).is_empty())
    }

    fn by_rule(&self, name: &RuleName, id: McpttId, number: Number, source: Source) -> Entry {
        let mut entry = Entry::new(id, number, Some(name.clone()), source);
        if matches!(&entry.source, Source::Rule(rule) if rule.criteria.is_some()) {
            entry.criteria = self.rules.get(name).and_then(|(_, mapping)| mapping.criteria_of(&entry.number));
        }
        entry
    }

    /// Call type 50 or 51, a service area and a group ID (EIRENE SRS 9.9), whether the directory has it or not.
    pub fn is_group_address(&self, number: &Number) -> bool {
        self.plan.locate(number).is_some_and(|(_, national)| national.len() == 10)
            && AddressKind::of(number.as_str(), &self.plan).is_ok()
    }

    pub fn address_kind(&self, group: &Entry) -> AddressKind {
        AddressKind::of(group.number.as_str(), &self.plan).unwrap_or(AddressKind::Group)
    }

    /// The temporary group that has this name or this group in it, and all its groups. They are of
    /// one kind: otherwise an ordinary call would raise a railway emergency in part of it.
    pub fn regroup(&self, id: &McpttId) -> Option<(McpttId, Vec<Entry>)> {
        let (name, regroup) =
            self.regroups.iter().find(|(name, regroup)| *name == id || regroup.groups.contains(id))?;
        self.constituents(regroup).ok().map(|groups| (name.clone(), groups))
    }

    pub fn constituents(&self, regroup: &Regroup) -> Result<Vec<Entry>, String> {
        let found =
            regroup.groups.iter().map(|id| self.group(id).ok_or_else(|| format!("groups: there is no group {id}")));
        let groups: Vec<Entry> = found.collect::<Result<_, _>>()?;
        match groups.windows(2).find(|pair| self.address_kind(&pair[0]) != self.address_kind(&pair[1])) {
            Some(pair) => Err(format!(
                "groups: {} and {} differ in kind; regroup ordinary, broadcast and emergency groups apart",
                pair[0].id, pair[1].id
            )),
            None => Ok(groups),
        }
    }

    /// A listed entry beats a rule.
    pub fn by_id(&self, id: &McpttId) -> Option<Entry> {
        if let Some((stored, listed)) = self.listed.get_key_value(id) {
            return Some(Entry::new(
                id.or_as_in(stored),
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
        let by_rule = self.rules.get(name).and_then(|(_, mapping)| mapping.with_parameter(id));
        Some(self.by_rule(name, by_rule.map_or(id.clone(), |by_rule| id.or_as_in(&by_rule)), number, source))
    }

    /// The international form of a number that `network` has sent. A party of another network presents its
    /// number without a prefix (EIRENE SRS 11.5), so only the directory can tell that from a national one.
    pub fn number_from(&self, network: usize, number: &Number) -> Number {
        let usual = self.plan.international_from(network, number);
        if self.owners.contains_key(&usual) {
            return usual;
        }
        let is_meant = |foreign: &Number| {
            *foreign != usual
                && (self.owners.contains_key(foreign)
                    || (self.by_number(foreign).is_some() && self.by_number(&usual).is_none()))
        };
        self.plan.as_international_eirene(number).filter(is_meant).unwrap_or(usual)
    }

    /// `number` is in international form. A listed entry beats a rule.
    pub fn by_number(&self, number: &Number) -> Option<Entry> {
        if let Some(owner) = self.owners.get(number) {
            return self.by_id(owner);
        }
        let (name, rule, id) =
            self.rules.iter().find_map(|(name, (rule, mapping))| Some((name, rule, mapping.id_of(number)?)))?;
        (!self.listed.contains_key(&id)).then(|| self.by_rule(name, id, number.clone(), Source::Rule(rule.clone())))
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
