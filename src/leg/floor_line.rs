//! Floor control in SDP: the `m=application` line and its parameters (TS 24.380 12.1, 14).

use serde::{Deserialize, Serialize};

use crate::iwf::{Cause, CauseKind};
use crate::sip::syntax;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FloorPolicy {
    #[default]
    Accepted,
    Required,
    Refused,
}

impl FloorPolicy {
    pub fn check(self, uses_floor: bool) -> Result<(), Cause> {
        match (self, uses_floor) {
            (Self::Required, false) => Err(Cause::explained(CauseKind::FloorRequired, "call again with floor control")),
            (Self::Refused, true) => Err(Cause::explained(CauseKind::FloorRefused, "call again without floor control")),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FloorParams {
    pub queueing: bool,
    /// The highest floor priority.
    pub priority: Option<u8>,
    pub implicit_request: bool,
    /// In an answer: the implicit request is granted. In an offer it is only a capability.
    pub granted: bool,
    /// The SSRCs that the author wants in our speech, and in our floor messages.
    pub audio_ssrc: Option<u32>,
    pub floor_ssrc: Option<u32>,
}

impl FloorParams {
    pub(super) fn read<'a>(fmtp_values: impl Iterator<Item = &'a str>) -> Self {
        let mut params = Self::default();
        for item in fmtp_values.flat_map(|value| value.split([' ', ';', ':'])) {
            match item.split_once('=').unwrap_or((item, "")) {
                ("mc_queueing", _) => params.queueing = true,
                ("mc_priority", value) => params.priority = syntax::number(value),
                ("mc_implicit_request", _) => params.implicit_request = true,
                ("mc_granted", _) => params.granted = true,
                ("mc_ssrc", value) => params.audio_ssrc = syntax::number(value),
                ("mc_floor_ssrc", value) => params.floor_ssrc = syntax::number(value),
                _ => {}
            }
        }
        params
    }

    /// 14.3: an answer holds nothing that the offer lacked, but for the SSRC of a talker whose implicit
    /// request a floor control server takes. A grant follows as Floor Granted.
    pub(super) fn answer(self, floor_ssrc: u32, talker_ssrc: Option<u32>) -> Self {
        Self {
            queueing: self.queueing,
            priority: self.priority,
            implicit_request: self.implicit_request,
            granted: false,
            audio_ssrc: talker_ssrc.filter(|_| self.implicit_request),
            floor_ssrc: self.floor_ssrc.and(Some(floor_ssrc)),
        }
    }

    pub(super) fn write(self, port: u16) -> String {
        let items = [
            self.queueing.then(|| "mc_queueing".to_owned()),
            self.priority.map(|priority| format!("mc_priority={priority}")),
            self.implicit_request.then(|| "mc_implicit_request".to_owned()),
            self.audio_ssrc.map(|ssrc| format!("mc_ssrc={ssrc}")),
            self.floor_ssrc.map(|ssrc| format!("mc_floor_ssrc={ssrc}")),
        ];
        let items: Vec<String> = items.into_iter().flatten().collect();
        let fmtp = if items.is_empty() { String::new() } else { format!("a=fmtp:MCPTT {}\r\n", items.join(";")) };
        format!("m=application {port} udp MCPTT\r\n{fmtp}")
    }
}
