//! One link in the chain of a private call's forwardings and transfers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::iwf::{DiversionKind, Party};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DiversionOutcome {
    UnderWay,
    /// The call has been answered, there or further down the chain.
    Connected,
    /// The party who is moved was told whom to call, and has not said how that went.
    HandedOver,
    Failed,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Diversion {
    pub kind: DiversionKind,
    pub by: Party,
    pub to: Party,
    pub outcome: DiversionOutcome,
    /// Why it has failed.
    pub cause: Option<String>,
}
