//! Opening what comes from one party. Nothing is learnt from a packet until it has proved authentic.

use super::cipher::{Cipher, Master, word};
use super::replay::{OtherCalls, Window};
use super::{KEY_CHECK, KeySource, Rejected};
use crate::clock::Instant;

const MAX_STREAMS: usize = 64;
const MAX_KEYS: usize = 8;
/// After a restart, the rollover counters that are tried for a stream: 93 hours of speech, so many with each packet.
const MAX_ROLLOVERS: u64 = 256;
const ROLLOVERS_AT_ONCE: u64 = 16;

/// See [`Cipher::stream`].
type StreamId = (u64, u32);

/// The one that was used last is the last.
#[derive(Default)]
pub struct Streams(Vec<(StreamId, Window)>);

impl Streams {
    fn window(&self, id: StreamId) -> Option<&Window> {
        self.0.iter().rfind(|(known, _)| *known == id).map(|(_, window)| window)
    }

    /// Gives a stream that has had to make room.
    fn admit(&mut self, id: StreamId, index: u64) -> Result<Option<(StreamId, Window)>, Rejected> {
        let known = self.0.iter().rposition(|(known, _)| *known == id).map(|place| self.0.remove(place));
        let mut stream = known.unwrap_or((id, Window::starting_at(index)));
        let is_new = stream.1.admit(index);
        self.0.push(stream);
        is_new.then(|| (self.0.len() > MAX_STREAMS).then(|| self.0.remove(0))).ok_or(Rejected::Replayed)
    }
}

/// Under keys of this call alone.
#[derive(Default)]
pub struct OwnKeys {
    /// For RTP and for RTCP.
    ciphers: Vec<[Cipher; 2]>,
    rtp: Streams,
    rtcp: Streams,
    next_guess: u64,
}

impl OwnKeys {
    /// A new key starts its streams anew.
    pub fn follow(&mut self, theirs: &[Master]) {
        if !self.ciphers.iter().map(|[rtp, _]| &rtp.master).eq(theirs) {
            *self =
                Self { ciphers: theirs.iter().map(|it| [it.for_rtp(), it.for_rtcp()]).collect(), ..Self::default() };
        }
    }

    /// The rollover counter of a stream that `is_resumed` may be anything.
    pub fn rtp(&mut self, packet: &[u8], is_resumed: bool) -> Result<Vec<u8>, Rejected> {
        let (sequence, ssrc) = word(packet, 0).zip(word(packet, 8)).ok_or(Rejected::Forged)?;
        let (sequence, id) = (sequence as u16, (0, ssrc));
        let known = self.rtp.window(id).map(|window| window.estimate(sequence));
        let guesses = self.next_guess..self.next_guess + if is_resumed { ROLLOVERS_AT_ONCE } else { 2 };
        let guessed = guesses.clone().filter(|_| known.is_none()).map(|count| count << 16 | u64::from(sequence));
        let open =
            |packet: &[u8], index| Some((self.ciphers.iter().find_map(|[it, _]| it.open_rtp(packet, index))?, index));
        // Some senders add the rollover counter under a PCK too.
        let carried =
            || packet.split_last_chunk().and_then(|(rest, count)| open(rest, carried_index(*count, sequence)));
        let opened = known.into_iter().chain(guessed).find_map(|index| open(packet, index)).or_else(carried);
        self.next_guess =
            if is_resumed && opened.is_none() && known.is_none() { guesses.end % MAX_ROLLOVERS } else { 0 };
        let (plain, index) = opened.ok_or(Rejected::Forged)?;
        self.rtp.admit(id, index).map(|_| plain)
    }

    pub fn rtcp(&mut self, packet: &[u8]) -> Result<Vec<u8>, Rejected> {
        let (plain, index) = self.ciphers.iter().find_map(|[_, it]| it.open_rtcp(packet)).ok_or(Rejected::Forged)?;
        self.rtcp.admit((0, word(&plain, 4).unwrap_or(0)), index.into()).map(|_| plain)
    }
}

fn carried_index(rollovers: [u8; 4], sequence: u16) -> u64 {
    u64::from(u32::from_be_bytes(rollovers)) << 16 | u64::from(sequence)
}

/// Under keys that serve many calls.
#[derive(Default)]
pub struct SharedKeys {
    /// Those that have opened a packet, each until its source must be asked again.
    ciphers: Vec<(Cipher, Instant)>,
    streams: Streams,
}

impl SharedKeys {
    pub fn forget_keys(&mut self) {
        self.ciphers.clear();
    }

    /// Gives what `open` makes with the key of that MKI.
    fn with_key<T>(
        &mut self,
        mki: &[u8],
        fetch: impl FnOnce() -> Option<Cipher>,
        now: Instant,
        open: impl FnOnce(&Cipher) -> Option<T>,
    ) -> Option<T> {
        if let Some((cipher, _)) = self.ciphers.iter().find(|(it, until)| it.master.mki == mki && now < *until) {
            return open(cipher);
        }
        let cipher = fetch()?;
        let opened = open(&cipher)?;
        self.ciphers.retain(|(_, until)| now < *until);
        self.ciphers.truncate(MAX_KEYS - 1);
        self.ciphers.push((cipher, now + KEY_CHECK));
        Some(opened)
    }

    /// The MKI has 8 octets, or 4 and is then that of `talker`. A rollover counter follows it, or should.
    pub fn group_rtp(
        &mut self,
        packet: &[u8],
        (keys, talker): (&dyn KeySource, &str),
        other_calls: &OtherCalls,
        now: Instant,
    ) -> Result<Vec<u8>, Rejected> {
        let (sequence, ssrc) = word(packet, 0).zip(word(packet, 8)).ok_or(Rejected::Forged)?;
        let windows = std::mem::take(&mut self.streams);
        let opened = [(8, true), (4, true), (8, false), (4, false)].into_iter().find_map(|(mki_octets, has_count)| {
            let (rest, count) = if has_count {
                packet.split_last_chunk().map(|(it, count)| (it, Some(*count)))?
            } else {
                (packet, None)
            };
            let mki = rest.get(rest.len().checked_sub(mki_octets)?..)?;
            let fetch = || Some(keys.for_receiving(mki, talker, now)?.for_rtp());
            self.with_key(mki, fetch, now, |cipher| {
                let id = cipher.stream(ssrc);
                let estimated = || windows.window(id).map_or(sequence as u16 as u64, |it| it.estimate(sequence as u16));
                let index = count.map_or_else(estimated, |count| carried_index(count, sequence as u16));
                Some((cipher.open_rtp(rest, index)?, id, index))
            })
        });
        self.streams = windows;
        let (plain, id, index) = opened.ok_or(Rejected::Forged)?;
        if other_calls.has_sent(id, index)
            || (self.streams.window(id).is_none_or(|it| index < it.first) && other_calls.has_had(id, index))
        {
            return Err(Rejected::Replayed);
        }
        self.streams.admit(id, index)?.into_iter().for_each(|(id, window)| other_calls.note_group_stream(id, &window));
        Ok(plain)
    }

    /// At the end of the call.
    pub fn hand_over_streams(&mut self, other_calls: &OtherCalls) {
        self.streams.0.drain(..).for_each(|(id, window)| other_calls.note_group_stream(id, &window));
    }

    pub fn control(
        &mut self,
        packet: &[u8],
        keys: &dyn KeySource,
        other_calls: &OtherCalls,
        now: Instant,
    ) -> Result<Vec<u8>, Rejected> {
        let (mki, ssrc) = packet.last_chunk::<4>().zip(word(packet, 4)).ok_or(Rejected::Forged)?;
        let fetch = || Some(keys.for_receiving(mki, "", now)?.for_rtcp());
        let opened = self.with_key(mki, fetch, now, |cipher| Some((cipher.open_rtcp(packet)?, cipher.stream(ssrc))));
        let ((plain, index), id) = opened.ok_or(Rejected::Forged)?;
        other_calls.note_control(packet).then_some(()).ok_or(Rejected::Replayed)?;
        self.streams.admit(id, index.into()).map(|_| plain)
    }
}
