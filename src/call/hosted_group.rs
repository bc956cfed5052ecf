//! An ad hoc group under which an MCPTT server hosts a call.

use serde::{Deserialize, Serialize};

use crate::iwf::McpttId;
use crate::routing::{ParticipantId, SystemId};

#[derive(Clone, Serialize, Deserialize)]
pub struct HostedGroup {
    pub name: McpttId,
    /// The name of the participant that stands for its host.
    pub host: McpttId,
    pub system: SystemId,
    /// The ID under which we have raised its alert, until that is cancelled.
    pub alerted_as: Option<McpttId>,
    /// Whether a call to it may be expected to reach those whom its alert has.
    pub is_callable: bool,
    /// The areas that its alert has been withdrawn from, while it stands in others.
    #[serde(default)]
    pub withdrawn_from: Vec<McpttId>,
}

impl HostedGroup {
    pub fn new(name: McpttId, host: &ParticipantId, alerted_as: Option<McpttId>, is_callable: bool) -> Self {
        Self { name, host: host.name.clone(), system: host.system, alerted_as, is_callable, withdrawn_from: Vec::new() }
    }
}
