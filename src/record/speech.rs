//! What became of the speech on one leg.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::media::{Discard, Quality, Silence};

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct LegSpeech {
    /// Our RTP address, as the SDP names it.
    #[schema(value_type = Option<String>)]
    pub rtp_local: Option<SocketAddr>,
    /// Where we send to.
    #[schema(value_type = Option<String>)]
    pub rtp_remote: Option<SocketAddr>,
    /// Of the RTP that came from this party.
    pub packets_received: u64,
    pub packets_sent: u64,
    pub packets_lost: u64,
    pub jitter_ms: Option<f64>,
    /// Of their speech, without its pauses. About -26 is usual. It is not known for AMR-WB that is only relayed.
    pub level_dbov: Option<f32>,
    /// RTP that was of no use: `wrong_source`, `not_negotiated`, `malformed`, `late`, `duplicate`, `not_authentic` or
    /// `replayed`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub packets_discarded: BTreeMap<String, u64>,
    /// Where the last of that came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub discarded_from: Option<SocketAddr>,
    /// Why this party was not heard.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unheard: Option<String>,
    /// Only towards a system that has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protection: Option<LegProtection>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LegProtection {
    /// `pck`, `gmk`, `sdes` or `clear`.
    pub speech: String,
    /// Whether floor control is protected by an SPK.
    pub floor_control: bool,
    /// Of what we send to MCPTT: `encrypted-and-signed`, `encrypted`, `signed` or `clear`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub xml: Option<String>,
}

impl LegSpeech {
    pub(super) fn follow(&mut self, quality: &Quality) {
        (self.packets_received, self.packets_sent, self.packets_lost) = (quality.received, quality.sent, quality.lost);
        self.rtp_remote = quality.remote.or(self.rtp_remote);
        self.jitter_ms = quality.jitter_seconds.map(|seconds| (seconds * 1e4).round() / 10.0);
        self.level_dbov = quality.level_dbov.map(f32::round);
        let discarded = Discard::ALL.into_iter().zip(quality.discarded).filter(|(_, count)| *count > 0);
        self.packets_discarded = discarded.map(|(why, count)| (why.label().into(), count)).collect();
        self.discarded_from = quality.discarded_from;
        let [local, remote, source] = [self.rtp_local, self.rtp_remote, self.discarded_from]
            .map(|it| it.map(|it| it.to_string()).unwrap_or_default());
        self.unheard = quality.silence.map(|silence| match silence {
            Silence::NothingCame => format!("no RTP came to {local}; look for a firewall or a NAT"),
            Silence::Discarded(Discard::WrongSource) => {
                format!(
                    "RTP came from {source}, and the SDP names {remote}; correct the peer, or set media.source_check"
                )
            }
            Silence::Discarded(Discard::NotNegotiated) => {
                format!("the RTP from {source} has a payload type that was not agreed")
            }
            Silence::Discarded(Discard::NotAuthentic) => format!("the packets from {source} do not open with our keys"),
            Silence::Discarded(_) => format!("the packets from {source} cannot be read as the agreed codec's"),
        });
    }
}
