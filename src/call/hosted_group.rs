//! An ad hoc group under which an MCPTT server hosts a call.

use serde::{Deserialize, Serialize};

use crate::iwf::McpttId;
use crate::routing::SystemId;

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
}
