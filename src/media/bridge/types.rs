//! What a bridge is told, and what it tells.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::media::format::StreamPlan;
use crate::media::srtp::Protection;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EndId(pub u16);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channel {
    Rtp,
    Rtcp,
    Floor,
}

/// How an end without a talk button shows that it wants to talk.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Sensing {
    Voice,
    /// Its DTMF digits are not passed on. They are reported either way.
    Digits,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EndSetup {
    pub plan: StreamPlan,
    pub signalling_host: IpAddr,
    pub sensing: Option<Sensing>,
    /// Whether it is sent silence when there is nothing else, as a media gateway expects.
    pub keep_alive: bool,
    /// The call is not answered. It is then sent only what the other end sends, since silence would
    /// stop its own ringing tone (RFC 3960 §3.2).
    #[serde(default)]
    pub is_early: bool,
    /// It is a GSM-R group call, which takes keys for commands. The other ends' digits are kept from it.
    #[serde(default)]
    pub withholds_digits: bool,
    /// How long its media may stop, once begun, before that is reported.
    pub dead_after: Option<Duration>,
    /// Whether something is wrong if no RTP comes from it. Under floor control that is so while it has the floor.
    #[serde(default)]
    pub must_flow: bool,
    /// Its leg has the keys, and gives them again after a restart.
    #[serde(skip)]
    pub protection: Option<Arc<Protection>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Talker {
    Everyone,
    Nobody,
    Only(EndId),
}

impl Talker {
    pub fn allows(self, end: EndId) -> bool {
        self == Self::Everyone || self == Self::Only(end)
    }
}

pub enum Control {
    Configure(EndId, Box<EndSetup>),
    Talker(Talker),
    /// The SSRC that floor control has announced for what we send.
    Ssrc(EndId, u32),
    /// The MCPTT ID that floor control has announced for what we send, and for what we receive. A group's keys
    /// differ from talker to talker.
    SentTalker(EndId, String),
    ReceivedTalker(EndId, String),
    /// The end had the floor by its voice before a restart, and keeps it until it falls silent.
    AssumeSpeech(EndId),
    SendFloor(EndId, Vec<u8>),
    /// RFC 4733 events to send, one after the other.
    Press(EndId, Vec<u8>),
    /// A GSM-R group call has just been told whether to let its mobiles hear us.
    Unmuted(EndId, bool),
    /// An emergency has been raised in the call, or has ended.
    Emergency(bool),
    /// A digit that the end has sent by way of signalling. It is treated like one in its RTP.
    Digit(EndId, u8),
    /// Asks for the quality of every end now.
    Measure,
}

/// What signalling needs to know about an end.
#[derive(Debug, PartialEq)]
pub enum Notice {
    Floor(Vec<u8>),
    /// Under floor control: RTP is arriving. Repeated every [`SENDING_INTERVAL`] at most.
    Sending,
    /// It has speech waiting to be passed on, or has no more.
    Voice(bool),
    /// A GSM-R group call has yet to hear some of what was said, or has heard it all.
    Behind(bool),
    Digit(u8),
    Dead,
    /// The call has begun to use a codec. Told once.
    Transcoding,
    /// A fault has cost the call its media.
    Broken,
    /// With each of its RTCP reports, on request, and when it is removed.
    Quality(Box<Quality>),
}

/// Why an RTP packet was of no use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Discard {
    WrongSource,
    NotNegotiated,
    Malformed,
    Late,
    Duplicate,
    NotAuthentic,
    Replayed,
}

impl Discard {
    pub const ALL: [Self; 7] = [
        Self::WrongSource,
        Self::NotNegotiated,
        Self::Malformed,
        Self::Late,
        Self::Duplicate,
        Self::NotAuthentic,
        Self::Replayed,
    ];

    pub fn label(self) -> &'static str {
        ["wrong_source", "not_negotiated", "malformed", "late", "duplicate", "not_authentic", "replayed"][self as usize]
    }
}

/// Why an end is not heard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Silence {
    NothingCame,
    Discarded(Discard),
}

/// Of all the RTP that has come from one end, or gone to it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Quality {
    pub received: u64,
    pub lost: u64,
    pub jitter_seconds: Option<f64>,
    pub sent: u64,
    pub remote: Option<SocketAddr>,
    /// By [`Discard`].
    pub discarded: [u64; Discard::ALL.len()],
    pub discarded_from: Option<SocketAddr>,
    pub level_dbov: Option<f32>,
    pub silence: Option<Silence>,
}

pub const SENDING_INTERVAL: Duration = Duration::from_millis(250);

pub struct Datagram {
    pub end: EndId,
    pub channel: Channel,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Output {
    pub datagrams: Vec<Datagram>,
    pub notices: Vec<(EndId, Notice)>,
}

/// One end's packets since the counters were last taken.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    /// Sequence numbers that were skipped; a late packet may still bring one.
    pub missing: u64,
    pub wrong_source: u64,
    pub malformed: u64,
    /// Of a payload type that was not agreed.
    pub not_negotiated: u64,
    pub late: u64,
    pub duplicate: u64,
    pub too_many: u64,
    pub not_authentic: u64,
    pub replayed: u64,
    /// Not sent, for lack of a key or an index.
    pub withheld: u64,
}
