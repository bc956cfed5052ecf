//! Forwarding and transfer of a private call (TS 24.379 11.1.8, 11.1.9).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::McpttId;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DiversionKind {
    /// By a callee who has not answered.
    Forwarding,
    /// By either party of a call that is up.
    Transfer,
}

impl DiversionKind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Forwarding => "forwarding",
            Self::Transfer => "transfer",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Forwarding {
    Immediate,
    NoAnswer,
    ByUser,
    Other,
}

/// How the request came about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct History {
    pub transferred: bool,
    pub forwarded: Option<Forwarding>,
    pub remotely_initiated: bool,
}

/// How often a call has been forwarded, and by whom as far as MCPTT has said. It is what ends a loop.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Forwardings {
    pub count: u8,
    pub immediate: Vec<McpttId>,
    pub other: Vec<McpttId>,
}

impl Forwardings {
    pub fn users(&self) -> impl Iterator<Item = &McpttId> {
        self.immediate.iter().chain(&self.other)
    }

    pub fn list(&mut self, user: &McpttId, is_immediate: bool) {
        if self.users().all(|listed| listed != user) {
            if is_immediate { &mut self.immediate } else { &mut self.other }.push(user.clone());
        }
    }

    /// Adds what a request for the latest forwarding has `stated` of the earlier ones.
    pub fn merge(&mut self, stated: &Self) {
        self.count = self.count.max(stated.count);
        stated.users().for_each(|user| self.list(user, stated.immediate.contains(user)));
    }
}
