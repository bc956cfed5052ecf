//! The jitter buffer: frames go in by timestamp, in any order, and come out one per tick.
//!
//! It grows when the network makes frames late. Once they have been needlessly early for a second, it
//! has time to spare, which its owner gives back in the pauses. That also absorbs the drift between the
//! two clocks.

use std::collections::VecDeque;

use super::codec::Frame;
use super::rtp::ticks_between;

/// Two seconds.
const CAPACITY: usize = 100;
/// In ticks. Speech that has had no pause for ten seconds loses a frame every half second.
const WAIT_FOR_PAUSE: u32 = 500;
const FORCED_SKIP_INTERVAL: u32 = 25;
const SHRINK_WINDOW: u32 = 50;

pub struct Playout {
    ticks_per_frame: u32,
    /// The timestamp of the first slot, which the next tick plays.
    cursor: u32,
    slots: VecDeque<Option<Frame>>,
    /// How many slots ahead of the cursor a packet is meant to land.
    target_lead: usize,
    /// The smallest lead in the current window, and the window's age in ticks.
    least_lead: Option<usize>,
    window: u32,
    /// The frames by which it is longer than it need be, and the ticks for which it has been.
    spare: usize,
    spare_for: u32,
}

impl Playout {
    /// `first` is the timestamp of the packet to be played after `lead` ticks.
    pub fn new(first: u32, ticks_per_frame: u32, lead: usize, target_lead: usize) -> Self {
        let cursor = first.wrapping_sub(lead as u32 * ticks_per_frame);
        Self {
            ticks_per_frame,
            cursor,
            slots: VecDeque::new(),
            target_lead: target_lead.max(lead),
            least_lead: None,
            window: 0,
            spare: 0,
            spare_for: 0,
        }
    }

    /// Takes note of the newest packet so far, before its frames are stored. False if it is so far
    /// off that playout must start afresh.
    pub fn expect(&mut self, timestamp: u32) -> bool {
        let lead = self.lead(timestamp);
        if lead.unsigned_abs() as usize >= CAPACITY {
            return false;
        }
        // Its time has passed, and nothing newer has been played: step back and play it after all.
        for _ in lead..0 {
            self.slots.push_front(None);
            self.cursor = self.cursor.wrapping_sub(self.ticks_per_frame);
        }
        let lead = lead.max(0) as usize;
        self.least_lead = Some(self.least_lead.map_or(lead, |least| least.min(lead)));
        self.spare = self.spare.min(lead.saturating_sub(self.target_lead));
        true
    }

    /// The slot that holds `timestamp`, and how many ticks into it that is. `None` if it is too
    /// late or too early.
    pub fn slot(&mut self, timestamp: u32) -> Option<(&mut Option<Frame>, usize)> {
        let index = usize::try_from(self.lead(timestamp)).ok().filter(|index| *index < CAPACITY)?;
        if self.slots.len() <= index {
            self.slots.resize_with(index + 1, || None);
        }
        Some((&mut self.slots[index], (timestamp.wrapping_sub(self.cursor) % self.ticks_per_frame) as usize))
    }

    /// The ticks from `timestamp` to the end of its slot.
    pub fn room_in_slot(&self, timestamp: u32) -> usize {
        let frame = self.ticks_per_frame as i32;
        (frame - ticks_between(timestamp, self.cursor).rem_euclid(frame)) as usize
    }

    pub fn tick(&mut self) -> Option<Frame> {
        self.window += 1;
        if self.window == SHRINK_WINDOW {
            self.window = 0;
            self.spare = self.least_lead.take().map_or(self.spare, |least| least.saturating_sub(self.target_lead));
        }
        self.spare_for = if self.spare > 0 { self.spare_for + 1 } else { 0 };
        self.advance()
    }

    /// Whether to leave out the frame that has just been given, and to take another with [`Self::catch_up`].
    pub fn may_skip(&self, is_pause: bool) -> bool {
        self.spare > 0 && (is_pause || self.spare_for > WAIT_FOR_PAUSE)
    }

    pub fn catch_up(&mut self) -> Option<Frame> {
        (self.spare, self.least_lead) =
            (self.spare.saturating_sub(1), self.least_lead.map(|least| least.saturating_sub(1)));
        self.spare_for = self.spare_for.min(WAIT_FOR_PAUSE - FORCED_SKIP_INTERVAL);
        self.advance()
    }

    fn advance(&mut self) -> Option<Frame> {
        self.cursor = self.cursor.wrapping_add(self.ticks_per_frame);
        self.slots.pop_front().flatten()
    }

    fn lead(&self, timestamp: u32) -> i32 {
        ticks_between(timestamp, self.cursor).div_euclid(self.ticks_per_frame as i32)
    }
}
