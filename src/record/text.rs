//! The record of one text message.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::iwf::{McpttId, Party, Side};

/// In the order in which one recipient's outcome outweighs another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum TextOutcome {
    Read,
    Delivered,
    /// The other network has taken it, and has reported nothing since.
    PassedOn,
    /// Its validity has run out.
    Expired,
    Failed,
    /// The gateway did not take it.
    Refused,
    Waiting,
}

impl TextOutcome {
    pub fn label(self) -> &'static str {
        ["read", "delivered", "passed_on", "expired", "failed", "refused", "waiting"][self as usize]
    }

    pub fn is_failure(self) -> bool {
        (Self::Expired..=Self::Refused).contains(&self)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TextRecipient {
    pub party: Party,
    pub system: String,
    pub outcome: TextOutcome,
    /// The number of SMS that it takes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parts: Option<usize>,
    pub explanation: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TextRecord {
    pub id: String,
    #[schema(value_type = String, format = DateTime)]
    pub received_at: Timestamp,
    /// When it last had news.
    #[schema(value_type = String, format = DateTime)]
    pub changed_at: Timestamp,
    pub from: Side,
    pub system: String,
    pub sender: Party,
    /// As the sender has named them.
    pub addressee: Party,
    pub group: Option<McpttId>,
    /// The worst of its recipients'.
    pub outcome: TextOutcome,
    pub explanation: Option<String>,
    pub characters: usize,
    /// Of those, how many could not be shown.
    pub replaced: u32,
    pub recipients: Vec<TextRecipient>,
    /// Only with `texts.record_text`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
}

impl TextRecord {
    /// What a search looks through.
    pub fn names(&self) -> String {
        let parties = [&self.sender, &self.addressee].into_iter().chain(self.recipients.iter().map(|it| &it.party));
        let names = parties.flat_map(Party::names).chain(self.group.as_ref().map(McpttId::as_str));
        Vec::from_iter(names.chain([self.outcome.label()])).join(" ").to_lowercase()
    }
}
