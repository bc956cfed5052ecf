//! SRTP and SRTCP with one party (RFC 3711, RFC 7714, TS 33.180 7.4, 7.5, 9.4).
//!
//! No crate has MKIs and lets the sender choose its index, so the framing is here, over RustCrypto's ciphers.

mod cipher;
mod numbering;
mod receiving;
mod replay;
mod sending;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::Instant;
use receiving::{OwnKeys, SharedKeys};
use replay::OtherCalls;
use sending::Sending;

pub use cipher::{Master, Suite};
pub use numbering::{CONTROL_INTERVAL, LANES, NoIndex, Numbering};

/// A key that is replaced or revoked is used for so long at most.
const KEY_CHECK: Duration = Duration::from_secs(1);

/// Keys that outlast a call and may change during it: a group's GMKs, or a system's SPKs.
pub trait KeySource: Send + Sync {
    /// With the time from which an SPK's indices are counted, in seconds since 1970.
    fn for_sending(&self, talker: &str, now: Instant) -> Option<(Master, u64)>;

    /// `talker` is who has the floor, for an MKI that does not say.
    fn for_receiving(&self, mki: &[u8], talker: &str, now: Instant) -> Option<Master>;
}

/// What all calls of the process share.
#[derive(Default)]
pub struct Shared {
    pub numbering: Numbering,
    other_calls: OtherCalls,
}

/// Whether the peer chooses our SSRC, under a key of this call alone.
#[derive(Clone, Copy, PartialEq)]
pub enum PeersSsrc {
    /// We choose it at random, in each process anew.
    None,
    /// Another node may be told the same, so each keeps to its share of the sequence numbers.
    Usable,
    /// An earlier process may have used it with this key.
    Unusable,
}

pub enum Speech {
    Clear,
    /// A PCK's, or those of SDES.
    OwnKeys {
        ours: Master,
        theirs: Vec<Master>,
        covers_rtcp: bool,
        peers_ssrc: PeersSsrc,
        is_resumed: bool,
    },
    /// With the MCPTT IDs that talk until floor control names others.
    Group {
        keys: Arc<dyn KeySource>,
        talker: String,
        peers_talker: String,
    },
}

pub struct Protection {
    pub speech: Speech,
    /// For floor control, and for the RTCP of speech that is protected.
    pub server_keys: Option<Arc<dyn KeySource>>,
    pub shared: Arc<Shared>,
}

/// Two are the same only if they are one.
impl PartialEq for Protection {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl fmt::Debug for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Protection")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rejected {
    /// Or damaged, or under a key that we lack.
    Forged,
    Replayed,
}

/// The state of SRTP with one party. It lasts as long as their leg, whatever becomes of the keys.
pub struct Session {
    protection: Arc<Protection>,
    sending: Sending,
    own: OwnKeys,
    group: SharedKeys,
    control: SharedKeys,
    peers_talker: Option<String>,
}

impl Session {
    pub fn new(protection: Arc<Protection>) -> Self {
        let (sending, own, group, control) = Default::default();
        let mut session = Self { protection: protection.clone(), sending, own, group, control, peers_talker: None };
        session.follow(protection);
        session
    }

    pub fn follow(&mut self, protection: Arc<Protection>) {
        if let Speech::OwnKeys { theirs, .. } = &protection.speech {
            self.own.follow(theirs);
        }
        self.sending.forget_shared_keys();
        self.group.forget_keys();
        self.protection = protection;
    }

    /// Floor control has named who talks in what we send.
    pub fn set_talker(&mut self, id: String) {
        self.sending.set_talker(id);
    }

    /// The same for what we receive.
    pub fn set_peers_talker(&mut self, id: String) {
        self.peers_talker = Some(id);
        self.group.forget_keys();
    }

    /// `None` if there is no key, or no index. The packet gets another sequence number, and perhaps another SSRC.
    pub fn protect_rtp(&mut self, packet: Vec<u8>, now: Instant) -> Option<Vec<u8>> {
        self.sending.rtp(&self.protection, packet, now)
    }

    pub fn protect_rtcp(&mut self, packet: &[u8], now: Instant) -> Result<Vec<u8>, NoIndex> {
        match &self.protection.speech {
            Speech::Clear => Ok(packet.into()),
            Speech::OwnKeys { ours, covers_rtcp: true, .. } => {
                self.sending.rtcp_with(ours, packet.into()).ok_or(NoIndex::Never)
            }
            _ => self.protect_floor(packet, now),
        }
    }

    pub fn protect_floor(&mut self, packet: &[u8], now: Instant) -> Result<Vec<u8>, NoIndex> {
        match &self.protection.server_keys {
            Some(keys) => self.sending.control(&self.protection, &**keys, packet, now),
            None => Ok(packet.into()),
        }
    }

    pub fn open_rtp(&mut self, packet: &[u8], now: Instant) -> Result<Vec<u8>, Rejected> {
        match &self.protection.speech {
            Speech::Clear => Ok(packet.into()),
            Speech::OwnKeys { is_resumed, .. } => self.own.rtp(packet, *is_resumed),
            Speech::Group { keys, peers_talker, .. } => {
                let talker = self.peers_talker.as_ref().unwrap_or(peers_talker);
                self.group.group_rtp(packet, (&**keys, talker), &self.protection.shared.other_calls, now)
            }
        }
    }

    pub fn open_rtcp(&mut self, packet: &[u8], now: Instant) -> Result<Vec<u8>, Rejected> {
        match &self.protection.speech {
            Speech::Clear => Ok(packet.into()),
            Speech::OwnKeys { covers_rtcp: true, .. } => self.own.rtcp(packet),
            _ => self.open_floor(packet, now),
        }
    }

    pub fn open_floor(&mut self, packet: &[u8], now: Instant) -> Result<Vec<u8>, Rejected> {
        match &self.protection.server_keys {
            Some(keys) => self.control.control(packet, &**keys, &self.protection.shared.other_calls, now),
            None => Ok(packet.into()),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.group.hand_over_streams(&self.protection.shared.other_calls);
    }
}
