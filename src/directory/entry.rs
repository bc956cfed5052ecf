//! The entries of the directory, as they are stored and as the API shows them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::DialPlan;
use crate::iwf::{McpttId, Number, Side};

const MAX_NUMBERS: usize = 16;
const MAX_HOLDERS: usize = 256;
const MAX_RULE_NAME: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    User,
    #[default]
    Alias,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::User { "user" } else { "alias" })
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
    /// Whether this user's position may cross the gateway.
    #[serde(default)]
    pub share_location: bool,
}

impl User {
    pub fn check(&self, plan: &DialPlan) -> Result<(), String> {
        if !(1..=MAX_NUMBERS).contains(&self.numbers.len()) {
            return Err(format!("numbers: a user has 1 to {MAX_NUMBERS} numbers"));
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
}

impl Alias {
    pub fn check(&self) -> Result<(), String> {
        (self.holders.len() <= MAX_HOLDERS)
            .then_some(())
            .ok_or_else(|| format!("holders: an alias has at most {MAX_HOLDERS} holders"))
    }
}

/// Stands for a whole range of aliases or users, in both directions.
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
    /// For a range of users: whether their positions may cross the gateway.
    #[serde(default)]
    pub share_location: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, example = "leading-drivers")]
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
