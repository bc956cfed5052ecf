//! What has been received before (RFC 3711 §3.3.2).

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::ops::RangeInclusive;

use parking_lot::Mutex;

use super::cipher::GCM_TAG;

/// Of each kind. The oldest is forgotten first.
const MAX_REMEMBERED: usize = 1 << 17;
/// The RTCP packet type of floor control.
const APP: u8 = 204;

/// The indices of one stream that have come.
pub struct Window {
    pub first: u64,
    pub highest: u64,
    /// Bit n is for the index that is n below the highest.
    seen: u128,
}

impl Window {
    pub fn starting_at(index: u64) -> Self {
        Self { first: index, highest: index, seen: 0 }
    }

    /// False if it has come before, or is too old to tell.
    pub fn admit(&mut self, index: u64) -> bool {
        let shifted = |bits: u128, by: u64| bits.unbounded_shl(by.try_into().unwrap_or(u32::MAX));
        self.seen = shifted(self.seen, index.saturating_sub(self.highest));
        self.highest = self.highest.max(index);
        let bit = shifted(1, self.highest - index) & !self.seen;
        self.seen |= bit;
        self.first = if bit == 0 { self.first } else { self.first.min(index) };
        bit != 0
    }

    /// The index nearest to the highest that has this sequence number (appendix A).
    pub fn estimate(&self, sequence: u16) -> u64 {
        let distance = sequence.wrapping_sub(self.highest as u16) as i16;
        self.highest.checked_add_signed(distance.into()).unwrap_or(sequence.into())
    }
}

struct Recent<K, V>(HashMap<K, V>, VecDeque<K>);

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self(HashMap::new(), VecDeque::new())
    }
}

impl<K: Copy + Eq + Hash, V> Recent<K, V> {
    /// False if it was there.
    fn insert(&mut self, key: K, value: V) -> bool {
        let is_new = self.0.insert(key, value).is_none();
        self.1.extend(is_new.then_some(key));
        if self.1.len() > MAX_REMEMBERED {
            self.1.pop_front().and_then(|oldest| self.0.remove(&oldest));
        }
        is_new
    }
}

/// A GMK or an SPK serves many calls, in both directions. So a packet of another call would open, and so would one
/// of ours. One for the whole process.
#[derive(Default)]
pub struct OtherCalls {
    /// Of reports, and of floor messages, which the many reports must not push out.
    control_tags: [Mutex<Recent<[u8; GCM_TAG], ()>>; 2],
    /// By key and SSRC: the first index that we have sent, and those that we have received.
    sent_streams: Mutex<Recent<(u64, u32), u64>>,
    group_streams: Mutex<Recent<(u64, u32), RangeInclusive<u64>>>,
}

impl OtherCalls {
    /// False if this SRTCP packet has been sent or received before.
    pub(super) fn note_control(&self, packet: &[u8]) -> bool {
        let tag = packet.split_last_chunk::<8>().and_then(|(rest, _index_and_mki)| rest.last_chunk());
        tag.is_some_and(|tag| self.control_tags[usize::from(packet.get(1) == Some(&APP))].lock().insert(*tag, ()))
    }

    pub(super) fn note_sent_stream(&self, stream: (u64, u32), index: u64) {
        let mut streams = self.sent_streams.lock();
        let first = streams.0.get(&stream).map_or(index, |known| index.min(*known));
        streams.insert(stream, first);
    }

    /// Our indices follow the clock, so a talker whose speech we pass on under their own key stays far below them.
    pub(super) fn has_sent(&self, stream: (u64, u32), index: u64) -> bool {
        self.sent_streams.lock().0.get(&stream).is_some_and(|first| *first <= index)
    }

    pub(super) fn note_group_stream(&self, stream: (u64, u32), window: &Window) {
        let mut streams = self.group_streams.lock();
        let (first, last) = streams.0.get(&stream).map_or((u64::MAX, 0), |known| (*known.start(), *known.end()));
        streams.insert(stream, first.min(window.first)..=last.max(window.highest));
    }

    pub(super) fn has_had(&self, stream: (u64, u32), index: u64) -> bool {
        self.group_streams.lock().0.get(&stream).is_some_and(|known| known.contains(&index))
    }
}
