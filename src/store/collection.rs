//! What the store needs to know about each kind of entry. A table's columns are `id`, `version`
//! and the fields of its Rust type, and rows travel as JSON, so the queries are written once.

use std::fmt::Display;
use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::StoreError;
use crate::directory::{
    Alias, Change, DialPlan, Directory, Exceptions, Group, Kind, Mapping, Permissions, Regroup, Rule, RuleName, User,
};
use crate::iwf::{McpttId, Number};

pub trait Collection: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    type Id: FromStr<Err = String> + Display + Send + Sync;
    /// The table, and the path in the API.
    const NAME: &'static str;
    const NOUN: &'static str;
    /// The fields that its JSON leaves out while they are empty.
    const OPTIONAL: &'static [&'static str] = &["name", "note"];
    /// An SQL expression for the text that a search looks through.
    const SEARCHED: &'static str;

    fn check(&self, plan: &DialPlan) -> Result<(), String>;

    /// The numbers that no other entry may have. An entry that has any also claims its ID.
    fn numbers(&self) -> &[Number] {
        &[]
    }

    /// Whatever else no other entry may have, each as its kind and its name. Such an entry claims its ID too.
    fn other_claims(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether it comes and goes by itself, so that a file cannot be expected to list it.
    fn is_temporary(&self) -> bool {
        false
    }

    /// What can be told only from other entries.
    fn check_against(&self, _directory: &Directory) -> Result<(), String> {
        Ok(())
    }

    fn as_rule(&self) -> Option<&Rule> {
        None
    }

    /// Whether it is a group, or a rule for groups.
    fn is_for_groups(&self) -> bool {
        self.as_rule().is_some_and(|rule| rule.kind == Kind::Group)
    }

    /// Its keys must name systems of the configuration.
    fn share_location_with(&self) -> Option<&Exceptions> {
        None
    }

    fn change(id: Self::Id, entry: Option<Self>) -> Change;
}

pub struct Versioned<T: Collection> {
    pub id: T::Id,
    pub version: i64,
    pub entry: T,
}

/// `id`, `version` and the whole row as JSON.
pub(super) type Row = (String, i64, String);

pub(super) fn select<T: Collection>(rest: &str) -> sqlx::AssertSqlSafe<String> {
    // Only constants are spliced in; every value is a bound parameter.
    sqlx::AssertSqlSafe(format!("SELECT id, version, row_to_json(entry)::text FROM {} entry {rest}", T::NAME))
}

impl<T: Collection> TryFrom<Row> for Versioned<T> {
    type Error = StoreError;

    fn try_from((id, version, json): Row) -> Result<Self, StoreError> {
        let corrupt = |reason: String| StoreError::Corrupt(id.clone(), reason);
        Ok(Self {
            id: id.parse().map_err(corrupt)?,
            version,
            entry: serde_json::from_str(&json)
                .or_else(|_| serde_json::from_str(&json).map(with_known_permissions).and_then(serde_json::from_value))
                .map_err(|error| corrupt(error.to_string()))?,
        })
    }
}

/// A later release may have stored more of them. The API refuses one that it does not know, as it may be misspelt.
pub(super) fn with_known_permissions(mut entry: Value) -> Value {
    let known = serde_json::to_value(Permissions::default()).unwrap_or_default();
    if let Some(permissions) = entry.get_mut("permissions").and_then(Value::as_object_mut) {
        permissions.retain(|name, _| known.get(name).is_some());
    }
    entry
}

impl Collection for User {
    type Id = McpttId;
    const NAME: &'static str = "users";
    const NOUN: &'static str = "user";
    const SEARCHED: &'static str = "concat_ws(' ', id, array_to_string(numbers, ' '), imsi, name, note)";

    fn check(&self, plan: &DialPlan) -> Result<(), String> {
        self.check(plan)
    }

    fn numbers(&self) -> &[Number] {
        &self.numbers
    }

    fn other_claims(&self) -> Vec<String> {
        self.imsi.iter().map(|imsi| imsi_claim(imsi.as_str())).collect()
    }

    fn share_location_with(&self) -> Option<&Exceptions> {
        Some(&self.share_location_with)
    }

    fn change(id: McpttId, entry: Option<Self>) -> Change {
        Change::User(id, entry)
    }
}

impl Collection for Alias {
    type Id = McpttId;
    const NAME: &'static str = "aliases";
    const NOUN: &'static str = "alias";
    const SEARCHED: &'static str = "concat_ws(' ', id, number, array_to_string(holders, ' '), name, note)";

    fn check(&self, _plan: &DialPlan) -> Result<(), String> {
        self.check()
    }

    fn numbers(&self) -> &[Number] {
        std::slice::from_ref(&self.number)
    }

    fn is_temporary(&self) -> bool {
        self.temporary
    }

    fn change(id: McpttId, entry: Option<Self>) -> Change {
        Change::Alias(id, entry)
    }
}

impl Collection for Group {
    type Id = McpttId;
    const NAME: &'static str = "groups";
    const NOUN: &'static str = "group";
    const OPTIONAL: &'static [&'static str] = &["criteria", "text_numbers", "name", "note"];
    const SEARCHED: &'static str = "concat_ws(' ', id, number, array_to_string(members, ' '), criteria, name, note)";

    fn check(&self, plan: &DialPlan) -> Result<(), String> {
        self.check(plan)
    }

    fn numbers(&self) -> &[Number] {
        std::slice::from_ref(&self.number)
    }

    fn is_for_groups(&self) -> bool {
        true
    }

    fn change(id: McpttId, entry: Option<Self>) -> Change {
        Change::Group(id, entry)
    }
}

impl Collection for Regroup {
    type Id = McpttId;
    const NAME: &'static str = "regroups";
    const NOUN: &'static str = "regroup";
    const SEARCHED: &'static str = "concat_ws(' ', id, array_to_string(groups, ' '), name, note)";

    fn check(&self, _plan: &DialPlan) -> Result<(), String> {
        self.check()
    }

    fn other_claims(&self) -> Vec<String> {
        // A group has claimed its own ID, so a regroup claims it under another name.
        self.groups.iter().map(|group| format!("group {}", group.bare())).collect()
    }

    fn check_against(&self, directory: &Directory) -> Result<(), String> {
        directory.constituents(self).map(drop)
    }

    fn change(id: McpttId, entry: Option<Self>) -> Change {
        Change::Regroup(id, entry)
    }
}

impl Collection for Rule {
    type Id = RuleName;
    const NAME: &'static str = "rules";
    const NOUN: &'static str = "rule";
    const OPTIONAL: &'static [&'static str] = &["criteria", "note"];
    const SEARCHED: &'static str = "concat_ws(' ', id, number, uri, criteria, note)";

    fn check(&self, plan: &DialPlan) -> Result<(), String> {
        self.check(plan).and_then(|()| Mapping::new(self, plan).map(drop))
    }

    fn as_rule(&self) -> Option<&Rule> {
        Some(self)
    }

    fn share_location_with(&self) -> Option<&Exceptions> {
        Some(&self.share_location_with)
    }

    fn change(id: RuleName, entry: Option<Self>) -> Change {
        Change::Rule(id, entry)
    }
}

/// The word for one entry of the table `name`.
pub(super) fn noun(name: &str) -> &'static str {
    match name {
        User::NAME => User::NOUN,
        Group::NAME => Group::NOUN,
        Regroup::NAME => Regroup::NOUN,
        _ => Alias::NOUN,
    }
}

pub(super) fn imsi_claim(imsi: &str) -> String {
    format!("imsi {imsi}")
}
