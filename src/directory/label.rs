//! What people call an entry, and what they want to remember about it. Neither is ever sent to a peer.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// One line, such as `Signaller Linz East`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, max_length = 200, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
pub struct Name(Arc<str>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, max_length = 2000, pattern = r"^[^\x00-\x08\x0B\x0C\x0E-\x1F\x7F-\x9F]*$")]
pub struct Note(Arc<str>);

fn checked(text: &str, limit: usize, allowed_controls: &[char]) -> Result<Arc<str>, String> {
    if text.chars().count() > limit {
        return Err(format!("write at most {limit} characters"));
    }
    match text.chars().find(|letter| letter.is_control() && !allowed_controls.contains(letter)) {
        Some(letter) => Err(format!("remove the control character U+{:04X}", u32::from(letter))),
        None => Ok(text.trim().into()),
    }
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        checked(&text, 200, &[]).map(Self)
    }
}

impl TryFrom<String> for Note {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        checked(&text.replace("\r\n", "\n").replace('\r', "\n"), 2000, &['\n', '\t']).map(Self)
    }
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Note {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}
