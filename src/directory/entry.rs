//! The entries of the directory, as they are stored and as the API shows them.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::DialPlan;
use super::group::{AddressKind, check_criteria, check_settings};
use super::label::{Name, Note};
use crate::iwf::{Criteria, GroupMode, McpttId, Number, Priority, Side};

const MAX_NUMBERS: usize = 16;
/// For `holders`, `allowed_callers` and `allowed_callees`.
const MAX_LISTED: usize = 256;
const IMSI_DIGITS: [usize; 2] = [14, 15];
/// From 2000 to 3000.
const EXPIRY_SECONDS: std::ops::Range<i64> = 946_684_800..32_503_680_000;
const MAX_RULE_NAME: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    User,
    #[default]
    Alias,
    Group,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::User => "user",
            Self::Alias => "alias",
            Self::Group => "group",
        })
    }
}

/// What a user may do. An emergency call is held to none of it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Permissions {
    pub may_call: bool,
    pub may_be_called: bool,
    /// Whether they may have a call answered automatically.
    pub automatic_commencement: bool,
    /// The most urgent eMLPP level that they may use.
    pub highest_priority: Priority,
    /// Whether Follow Me lets them deregister someone else.
    pub may_take_over: bool,
}

impl Default for Permissions {
    fn default() -> Self {
        Self {
            may_call: true,
            may_be_called: true,
            automatic_commencement: true,
            highest_priority: Priority::HIGHEST,
            may_take_over: true,
        }
    }
}

/// Whether a position may go to an MCPTT system or a GSM-R network, by its name.
pub type Exceptions = BTreeMap<String, bool>;

/// Aliases, in whose user part `*` stands for any text. `None` allows all.
pub type AliasList = Option<Vec<McpttId>>;

fn check_lists<const N: usize>(lists: [(&str, Option<&Vec<McpttId>>); N]) -> Result<(), String> {
    match lists.into_iter().find(|(_, list)| list.is_some_and(|list| list.len() > MAX_LISTED)) {
        Some((name, _)) => Err(format!("{name}: list at most {MAX_LISTED}")),
        None => Ok(()),
    }
}

/// A person or a radio, with the GSM-R numbers that stand for them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct User {
    pub home: Side,
    #[schema(min_items = 1, max_items = 16)]
    pub numbers: Vec<Number>,
    /// The number that is dialled and shown. The first, unless set.
    #[serde(default)]
    pub designated_number: Option<Number>,
    /// What Follow Me knows a GSM-R user by.
    #[serde(default)]
    #[schema(value_type = Option<String>, pattern = "^[0-9]{14,15}$")]
    pub imsi: Option<Number>,
    /// Whether this user's position may cross the gateway. Unless set, a rule or their system says.
    #[serde(default)]
    pub share_location: Option<bool>,
    /// Overrides `share_location` for the systems that it names.
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, bool>)]
    pub share_location_with: Exceptions,
    #[serde(default)]
    pub permissions: Permissions,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Note>,
}

impl User {
    pub fn check(&self, plan: &DialPlan) -> Result<(), String> {
        if !(1..=MAX_NUMBERS).contains(&self.numbers.len()) {
            return Err(format!("numbers: a user has 1 to {MAX_NUMBERS} numbers"));
        }
        if let Some(imsi) =
            self.imsi.as_ref().filter(|imsi| imsi.is_e164() || !IMSI_DIGITS.contains(&imsi.as_str().len()))
        {
            return Err(format!("imsi: {imsi} is no IMSI; write its 14 or 15 digits, leading zeros included"));
        }
        let numbers: Vec<Number> = self.numbers.iter().map(|number| plan.international(number)).collect();
        if let Some(repeat) = (0..numbers.len()).find(|index| numbers[..*index].contains(&numbers[*index])) {
            return Err(format!(
                "numbers: {} is given twice; national and international forms are one number",
                self.numbers[repeat]
            ));
        }
        match &self.designated_number {
            Some(number) if !numbers.contains(&plan.international(number)) => {
                Err(format!("designated_number: {number} is not among `numbers`"))
            }
            _ => Ok(()),
        }
    }
}

/// A functional alias, such as the driver of a train, and its functional number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Alias {
    pub home: Side,
    pub number: Number,
    /// When not empty, only these users may call under the alias.
    #[serde(default)]
    #[schema(max_items = 256)]
    pub holders: Vec<McpttId>,
    /// When `holders` is emptied.
    #[serde(default)]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub holders_expire_at: Option<Timestamp>,
    /// Whether the entry is deleted when its holders deregister or expire, leaving the alias to a rule.
    #[serde(default)]
    pub temporary: bool,
    /// The aliases that may call it; `*` stands for any text. Unless set, anyone may.
    #[serde(default)]
    #[schema(value_type = Option<Vec<McpttId>>, max_items = 256)]
    pub allowed_callers: AliasList,
    /// The aliases that it may call. Unless set, any.
    #[serde(default)]
    #[schema(value_type = Option<Vec<McpttId>>, max_items = 256)]
    pub allowed_callees: AliasList,
    /// Whether a call to it rings all its holders, and goes to the first who answers.
    #[serde(default)]
    pub first_to_answer: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Note>,
}

impl Alias {
    pub fn check(&self) -> Result<(), String> {
        if self.holders_expire_at.is_some_and(|at| !EXPIRY_SECONDS.contains(&at.as_second())) {
            return Err("holders_expire_at: give a time between the years 2000 and 3000".into());
        }
        check_lists([
            ("holders", Some(&self.holders)),
            ("allowed_callers", self.allowed_callers.as_ref()),
            ("allowed_callees", self.allowed_callees.as_ref()),
        ])
    }
}

/// Stands for a whole range of aliases, users or groups, in both directions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Rule {
    /// What the range consists of.
    #[serde(default)]
    pub kind: Kind,
    pub home: Side,
    /// Digits, and fields written `{name:length}` or `{name:shortest-longest}`.
    #[schema(example = "2{train:5-8}01")]
    pub number: String,
    /// The identity, with each field once as `{name}`.
    #[schema(example = "sip:driver.{train}@iwf.example.org")]
    pub uri: String,
    /// For a range of users, as for one user. So are the next two.
    #[serde(default)]
    pub share_location: Option<bool>,
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, bool>)]
    pub share_location_with: Exceptions,
    #[serde(default)]
    pub permissions: Permissions,
    /// For a range of aliases, as for one alias. So are the next two.
    #[serde(default)]
    #[schema(value_type = Option<Vec<McpttId>>, max_items = 256)]
    pub allowed_callers: AliasList,
    #[serde(default)]
    #[schema(value_type = Option<Vec<McpttId>>, max_items = 256)]
    pub allowed_callees: AliasList,
    #[serde(default)]
    pub first_to_answer: bool,
    /// For a range of groups, as for one group. So are the next two.
    #[serde(default)]
    pub mode: GroupMode,
    #[serde(default)]
    #[schema(max_items = 1000)]
    pub members: Vec<McpttId>,
    #[serde(default)]
    #[schema(max_items = 1000)]
    pub may_end: Vec<McpttId>,
    /// As for one group, with any of the fields as `{name}`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub criteria: Option<Criteria>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Note>,
}

impl Rule {
    /// A setting that would have no effect is an error, lest someone rely on it.
    pub fn check(&self, plan: &DialPlan) -> Result<(), String> {
        let settings = [
            ("share_location", Kind::User, self.share_location.is_some()),
            ("share_location_with", Kind::User, !self.share_location_with.is_empty()),
            ("permissions", Kind::User, self.permissions != Permissions::default()),
            ("allowed_callers", Kind::Alias, self.allowed_callers.is_some()),
            ("allowed_callees", Kind::Alias, self.allowed_callees.is_some()),
            ("first_to_answer", Kind::Alias, self.first_to_answer),
            ("mode", Kind::Group, self.mode != GroupMode::default()),
            ("members", Kind::Group, !self.members.is_empty()),
            ("may_end", Kind::Group, !self.may_end.is_empty()),
            ("criteria", Kind::Group, self.criteria.is_some()),
        ];
        if let Some((name, kind, _)) = settings.into_iter().find(|(_, kind, is_set)| *is_set && *kind != self.kind) {
            return Err(format!("{name}: this needs \"kind\": \"{kind}\""));
        }
        if self.kind == Kind::Group {
            check_criteria(&self.criteria, self.home, self.mode, &self.members)?;
            check_settings(AddressKind::of(&self.number, plan)?, self.home, self.mode, &self.members, &self.may_end)?;
        }
        check_lists([
            ("allowed_callers", self.allowed_callers.as_ref()),
            ("allowed_callees", self.allowed_callees.as_ref()),
        ])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, example = "leading-drivers", pattern = "^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]
pub struct RuleName(Arc<str>);

impl FromStr for RuleName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_valid = (1..=MAX_RULE_NAME).contains(&text.len())
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        is_valid.then(|| Self(text.into())).ok_or_else(|| {
            format!("a rule's name is a letter or digit, then up to {} more or - _ .", MAX_RULE_NAME - 1)
        })
    }
}

impl TryFrom<String> for RuleName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for RuleName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
