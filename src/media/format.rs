//! What was agreed for a stream.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub enum Codec {
    #[serde(rename = "AMR-WB")]
    AmrWb,
    #[serde(rename = "PCMA")]
    Pcma,
    #[serde(rename = "PCMU")]
    Pcmu,
}

impl Codec {
    pub const ALL: [Self; 3] = [Self::AmrWb, Self::Pcma, Self::Pcmu];

    /// As in SDP.
    pub fn name(self) -> &'static str {
        match self {
            Self::AmrWb => "AMR-WB",
            Self::Pcma => "PCMA",
            Self::Pcmu => "PCMU",
        }
    }

    pub fn clock_rate(self) -> u32 {
        if self == Self::AmrWb { 16_000 } else { 8_000 }
    }
}

/// A non-empty set of the nine AMR-WB modes: 0 is 6.60 kbit/s, 2 is 12.65, 8 is 23.85.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModeSet(u16);

impl ModeSet {
    pub const ALL: Self = Self(0x1FF);

    pub fn new(modes: impl IntoIterator<Item = u8>) -> Option<Self> {
        let bits = modes.into_iter().try_fold(0, |bits, mode| (mode <= 8).then(|| bits | 1 << mode))?;
        (bits != 0).then_some(Self(bits))
    }

    pub fn contains(self, mode: u8) -> bool {
        mode <= 8 && self.0 & 1 << mode != 0
    }

    pub fn modes(self) -> impl DoubleEndedIterator<Item = u8> {
        (0..=8).filter(move |mode| self.contains(*mode))
    }

    /// The highest mode up to `wanted`, or else the lowest there is.
    pub fn nearest(self, wanted: u8) -> u8 {
        self.modes().rfind(|mode| *mode <= wanted).unwrap_or(self.0.trailing_zeros() as u8)
    }
}

/// RFC 4867 §8.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AmrParams {
    pub octet_aligned: bool,
    pub modes: ModeSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    AmrWb(AmrParams),
    Pcma,
    Pcmu,
    /// RFC 4733 `telephone-event`, with its clock rate.
    Events(u32),
}

impl Encoding {
    pub fn codec(self) -> Option<Codec> {
        match self {
            Self::AmrWb(_) => Some(Codec::AmrWb),
            Self::Pcma => Some(Codec::Pcma),
            Self::Pcmu => Some(Codec::Pcmu),
            Self::Events(_) => None,
        }
    }

    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Events(rate) => rate,
            speech => speech.codec().map_or(0, Codec::clock_rate),
        }
    }

    pub fn ticks_per_frame(self) -> u32 {
        self.clock_rate() / 50
    }

    /// Whether speech in this encoding reaches a stream of `other` without being decoded.
    pub fn relays_to(self, other: Self) -> bool {
        match (self, other) {
            (Self::AmrWb(ours), Self::AmrWb(theirs)) => ours.modes == theirs.modes,
            (Self::Pcma | Self::Pcmu, Self::Pcma | Self::Pcmu) => true,
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Format {
    pub payload_type: u8,
    pub encoding: Encoding,
}

/// `a=ptime` and `a=maxptime`, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PacketTime {
    pub preferred: Option<u16>,
    pub longest: Option<u16>,
}

/// One end of a bridge, as offer and answer left it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamPlan {
    pub rtp: SocketAddr,
    pub rtcp: SocketAddr,
    pub floor: Option<SocketAddr>,
    /// What we send.
    pub speech: Format,
    pub events: Option<Format>,
    #[serde(default)]
    pub packet_time: PacketTime,
    /// What the peer may send.
    pub accepted: Vec<Format>,
    pub send: bool,
    pub receive: bool,
}
