//! Protecting what goes to one party. Each packet gets an index that its key and SSRC have never had.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::cipher::{Cipher, Master, word};
use super::numbering::{LANES, NoIndex};
use super::{KEY_CHECK, KeySource, PeersSsrc, Protection, Speech};
use crate::clock::Instant;

const MAX_STREAMS: usize = 16;
/// A longer gap in the sequence numbers is closed up.
const MAX_GAP: u64 = 100;
/// Each node's share of the sequence numbers, under an SSRC that the peer has chosen.
const LANE_LENGTH: u64 = (1 << 16) / LANES as u64;

/// Gives each packet of a stream a position of its own, and keeps the gaps and the order that it has come in.
struct Renumbering {
    sequence: u16,
    position: u64,
    /// Bit n is set if the position that is n below the last has been passed over, and is still unused.
    unused: u128,
}

impl Renumbering {
    /// The next packet, which is to have `sequence`, takes the position after `last`.
    fn after(last: u64, sequence: u16) -> Self {
        Self { sequence: sequence.wrapping_sub(1), position: last, unused: 0 }
    }

    /// `take` is given the last position and a step, and moves on by that. `None` for a repeat, too.
    fn position(&mut self, sequence: u16, take: impl FnOnce(u64, u64) -> Option<u64>) -> Option<u64> {
        let (ahead, behind) = (sequence.wrapping_sub(self.sequence).into(), self.sequence.wrapping_sub(sequence));
        if let Some(bit) = 1_u128.checked_shl(behind.into()) {
            let is_unused = self.unused & bit != 0;
            self.unused &= !bit;
            return is_unused.then(|| self.position - u64::from(behind));
        }
        let step = if ahead <= MAX_GAP { ahead } else { 1 };
        let position = take(self.position, step)?;
        self.unused = if position == self.position + ahead { self.unused << step | ((1 << step) - 2) } else { 0 };
        (self.sequence, self.position) = (sequence, position);
        Some(position)
    }
}

/// Under a key of this call alone. Its indices start below 2^16, as no rollover counter is sent.
struct OwnStream {
    cipher: Cipher,
    ssrc: u32,
    numbers: Renumbering,
    last_index: u64,
}

/// What a [`KeySource`] has last said.
#[derive(Default)]
struct Current {
    key: Option<(Cipher, u64)>,
    until: Option<Instant>,
}

impl Current {
    fn refreshed(
        &mut self,
        now: Instant,
        ask: impl FnOnce() -> Option<(Master, u64)>,
        cipher: fn(&Master) -> Cipher,
    ) -> Option<&(Cipher, u64)> {
        if self.until.is_none_or(|until| until <= now) {
            let known = self.key.take().map(|(cipher, _)| cipher);
            self.key = ask().map(|(master, origin)| {
                (known.filter(|it| it.master == master).unwrap_or_else(|| cipher(&master)), origin)
            });
            self.until = Some(now + KEY_CHECK);
        }
        self.key.as_ref()
    }
}

#[derive(Default)]
pub struct Sending {
    own_streams: Vec<OwnStream>,
    /// Takes the place of an SSRC that cannot be used safely.
    spare_ssrc: Option<u32>,
    /// Streams have been forgotten, so their SSRCs must not come back.
    uses_spare_only: bool,
    talker: Option<String>,
    group_key: Current,
    group_stream: Option<(u32, Arc<AtomicU64>, Renumbering)>,
    /// The last that the other calls have been told of.
    noted_stream: Option<(u64, u32)>,
    own_rtcp: Option<Cipher>,
    last_rtcp_index: u32,
    server_key: Current,
}

fn numbered(mut packet: Vec<u8>, ssrc: u32, index: u64) -> Vec<u8> {
    packet[2..4].copy_from_slice(&(index as u16).to_be_bytes());
    packet[8..12].copy_from_slice(&ssrc.to_be_bytes());
    packet
}

impl Sending {
    pub fn forget_shared_keys(&mut self) {
        (self.group_key.until, self.server_key.until) = (None, None);
    }

    pub fn set_talker(&mut self, talker: String) {
        (self.talker, self.group_key.until) = (Some(talker), None);
    }

    pub fn rtp(&mut self, protection: &Protection, packet: Vec<u8>, now: Instant) -> Option<Vec<u8>> {
        let (sequence, ssrc) = (word(&packet, 0)? as u16, word(&packet, 8)?);
        match &protection.speech {
            Speech::Clear => Some(packet),
            Speech::OwnKeys { ours, peers_ssrc, .. } => {
                let lane = protection.shared.numbering.lane()?;
                let stream = self.own_stream(ours, *peers_ssrc, lane, ssrc, sequence);
                let index = stream.numbers.position(sequence, |last, step| Some(last + step))?;
                stream.cipher.protect_rtp(numbered(packet, stream.ssrc, index), index)
            }
            Speech::Group { keys, talker, .. } => {
                let (numbering, talker) = (&protection.shared.numbering, self.talker.as_ref().unwrap_or(talker));
                let (cipher, _) = self.group_key.refreshed(now, || keys.for_sending(talker, now), Master::for_rtp)?;
                if self.group_stream.as_ref().is_none_or(|(known, ..)| *known != ssrc) {
                    self.group_stream =
                        Some((ssrc, numbering.group_counter(ssrc, now)?, Renumbering::after(0, sequence)));
                }
                let (_, counter, numbers) = self.group_stream.as_mut()?;
                let position = numbers.position(sequence, |_, step| numbering.group_position(counter, step, now))?;
                let index = numbering.group_index(position)?;
                if self.noted_stream.replace(cipher.stream(ssrc)) != self.noted_stream {
                    protection.shared.other_calls.note_sent_stream(cipher.stream(ssrc), index);
                }
                let mut protected = cipher.protect_rtp(numbered(packet, ssrc, index), index)?;
                // RFC 4771, mode 3: whoever joins late needs nothing but this packet.
                protected.extend(((index >> 16) as u32).to_be_bytes());
                Some(protected)
            }
        }
    }

    /// The stream for `wanted`, or for the spare SSRC if that one has no index left.
    fn own_stream(
        &mut self,
        master: &Master,
        peers: PeersSsrc,
        lane: u64,
        wanted: u32,
        sequence: u16,
    ) -> &mut OwnStream {
        if self.own_streams.len() >= MAX_STREAMS {
            (self.own_streams, self.spare_ssrc, self.uses_spare_only) = (Vec::new(), None, true);
        }
        let find =
            |streams: &[OwnStream], ssrc| streams.iter().position(|it| it.ssrc == ssrc && it.cipher.master == *master);
        let is_used_up = |index: usize| {
            let stream = &self.own_streams[index];
            stream.numbers.position + MAX_GAP > stream.last_index
        };
        let is_barred = self.uses_spare_only || peers == PeersSsrc::Unusable;
        let takes_spare = is_barred || find(&self.own_streams, wanted).is_some_and(is_used_up);
        let ssrc = if takes_spare { *self.spare_ssrc.get_or_insert_with(rand::random) } else { wanted };
        let index = find(&self.own_streams, ssrc).unwrap_or_else(|| {
            let (before_first, last_index) = match peers == PeersSsrc::Usable && !takes_spare {
                true => (lane * LANE_LENGTH, (lane + 1) * LANE_LENGTH - 1),
                false => (rand::random_range(0..1 << 14), u64::MAX),
            };
            let numbers = Renumbering::after(before_first, sequence);
            self.own_streams.push(OwnStream { cipher: master.for_rtp(), ssrc, numbers, last_index });
            self.own_streams.len() - 1
        });
        &mut self.own_streams[index]
    }

    /// One counter serves all SSRCs and keys of the call, so that none of them can see an index again.
    pub fn rtcp_with(&mut self, master: &Master, packet: Vec<u8>) -> Option<Vec<u8>> {
        self.own_rtcp.take_if(|cipher| cipher.master != *master);
        self.last_rtcp_index = Some(self.last_rtcp_index + 1).filter(|index| *index < 1 << 31)?;
        self.own_rtcp.get_or_insert_with(|| master.for_rtcp()).protect_rtcp(packet, self.last_rtcp_index)
    }

    pub fn control(
        &mut self,
        protection: &Protection,
        keys: &dyn KeySource,
        packet: &[u8],
        now: Instant,
    ) -> Result<Vec<u8>, NoIndex> {
        let key = self.server_key.refreshed(now, || keys.for_sending("", now), Master::for_rtcp);
        let ((cipher, origin), ssrc) = key.zip(word(packet, 4)).ok_or(NoIndex::Never)?;
        let index = protection.shared.numbering.control_index(ssrc, *origin, now)?;
        let protected = cipher.protect_rtcp(packet.into(), index).ok_or(NoIndex::Never)?;
        protection.shared.other_calls.note_control(&protected);
        Ok(protected)
    }
}
