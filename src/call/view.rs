//! A live call, as the API shows it.

use serde::Serialize;
use utoipa::ToSchema;

use crate::iwf::{History, McpttId, Number, Party, Priority, Side};
use crate::media::Codec;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum CallState {
    Calling,
    Ringing,
    Connected,
}

#[derive(Serialize, ToSchema)]
pub struct CallView {
    /// As in the log.
    pub id: String,
    #[schema(example = "mcptt_to_gsmr")]
    pub direction: &'static str,
    pub state: CallState,
    /// The eMLPP level.
    pub priority: Priority,
    pub emergency: bool,
    pub history: History,
    /// Whether the call has floor control.
    pub floor_control: bool,
    /// Since the request.
    pub age_seconds: f64,
    /// Whether speech is decoded and encoded again, rather than relayed.
    pub transcoded: bool,
    pub caller: LegView,
    pub callee: LegView,
}

#[derive(Serialize, ToSchema)]
pub struct LegView {
    #[serde(flatten)]
    pub party: Party,
    pub side: Side,
    pub system: String,
    pub sip_call_id: String,
    pub codec: Option<Codec>,
    /// Whether this party has put the call on hold.
    pub holding: bool,
    /// Whether this party has the floor.
    pub talking: bool,
    /// The last decision on this party's location, if they have sent one.
    #[schema(example = "withheld")]
    pub location: Option<&'static str>,
}

impl CallView {
    /// Whether any of its names holds `text`, which is in lower case.
    pub fn mentions(&self, text: &str) -> bool {
        let names = [&self.caller, &self.callee].into_iter().flat_map(|leg| {
            let Party { id, alias, number, functional_number, .. } = &leg.party;
            let ids = [id, alias].into_iter().flatten().map(McpttId::as_str);
            ids.chain([number, functional_number].into_iter().flatten().map(Number::as_str))
                .chain([leg.sip_call_id.as_str()])
        });
        names.chain([self.id.as_str()]).any(|name| name.to_lowercase().contains(text))
    }
}
