//! In an emergency: what has just been said, for listeners who could not hear it yet.
//!
//! Each of them hears it at its normal speed, and makes the delay up in the pauses. A frame is encoded
//! once for each codec, however many are behind.

use std::collections::VecDeque;
use std::time::Duration;

use super::codec::{Encoder, Pcm};
use super::format::Encoding;
use super::pause::PauseDetector;
use super::rtp::Packet;
use super::settings::Settings;
use crate::clock::Instant;

/// Older speech is given up, so nobody is further behind than this.
pub const KEPT: Duration = Duration::from_secs(5);
/// Whoever joins later into an emergency hears only what is said from then on.
const FIRST_WORDS: Duration = Duration::from_secs(10);
/// The frames of a pause that stay before speech, whose first consonant may be weaker than the noise.
const LEAD: usize = 4;

struct Frame {
    at: Instant,
    speaker: u16,
    pcm: Pcm,
    is_pause: bool,
    /// By the index of the encoder.
    payloads: Vec<Option<Vec<u8>>>,
}

/// How far one listener has come, and the run of packets that they are sent.
pub struct Cursor {
    listener: u16,
    next: u64,
    pub stream: u64,
    sent: u32,
}

pub struct Backlog {
    frames: VecDeque<Frame>,
    /// The number of the first of them.
    first: u64,
    encoders: Vec<(Encoding, Encoder)>,
    pauses: PauseDetector,
    first_words_until: Instant,
}

impl Backlog {
    pub fn new(now: Instant) -> Self {
        let (frames, first, encoders) = Default::default();
        Self { frames, first, encoders, pauses: PauseDetector::new(), first_words_until: now + FIRST_WORDS }
    }

    /// For a further emergency.
    pub fn renew(&mut self, now: Instant) {
        self.first_words_until = now + FIRST_WORDS;
    }

    pub fn has_first_words(&self, now: Instant) -> bool {
        now < self.first_words_until
    }

    /// False for a pause.
    pub fn push(&mut self, speaker: u16, pcm: Pcm, now: Instant) -> bool {
        self.forget_old(now);
        let is_pause = self.pauses.is_pause(&pcm);
        self.frames.push_back(Frame { at: now, speaker, pcm, is_pause, payloads: Vec::new() });
        !is_pause
    }

    pub fn forget_old(&mut self, now: Instant) {
        while self.frames.pop_front_if(|oldest| oldest.at + KEPT < now).is_some() {
            self.first += 1;
        }
    }

    /// From the oldest frame, unless there is nothing to hear.
    pub fn cursor_from_start(&mut self, listener: u16, stream: u64, now: Instant) -> Option<Cursor> {
        self.forget_old(now);
        let cursor = Cursor { listener, next: self.first, stream, sent: 0 };
        Some(cursor).filter(|cursor| self.has_first_words(now) && self.speakers_ahead(cursor).next().is_some())
    }

    pub fn cursor_from_latest(&self, listener: u16, stream: u64) -> Cursor {
        Cursor { listener, next: self.first + self.frames.len().saturating_sub(1) as u64, stream, sent: 0 }
    }

    fn index(&self, cursor: &Cursor) -> usize {
        cursor.next.saturating_sub(self.first) as usize
    }

    /// The speaker of each frame of speech that the listener has yet to hear.
    pub fn speakers_ahead(&self, cursor: &Cursor) -> impl Iterator<Item = u16> {
        let ahead = self.frames.range(self.index(cursor)..);
        ahead.filter(|frame| !frame.is_pause && frame.speaker != cursor.listener).map(|frame| frame.speaker)
    }

    /// Gives `send` the listener's next frame, as it sounds and as a packet of some encoding that relays to `wanted`.
    pub fn play(
        &mut self,
        cursor: &mut Cursor,
        wanted: Encoding,
        settings: &Settings,
        send: impl FnOnce(&Pcm, Packet<'_>, Encoding),
    ) {
        let is_wanted = |index: &usize| {
            let has_speech_soon = self.frames.range(*index..).take(LEAD + 1).any(|frame| !frame.is_pause);
            has_speech_soon && self.frames[*index].speaker != cursor.listener
        };
        let Some(index) = (self.index(cursor)..self.frames.len()).find(is_wanted) else { return };
        let lane = self.encoders.iter().position(|(encoding, _)| encoding.relays_to(wanted)).unwrap_or_else(|| {
            self.encoders.push((wanted, Encoder::new(wanted, settings.amr_backend, settings.amr_mode, false)));
            self.encoders.len() - 1
        });
        let (Frame { pcm, payloads, .. }, (encoding, encoder)) = (&mut self.frames[index], &mut self.encoders[lane]);
        payloads.resize(payloads.len().max(lane + 1), None);
        let payload =
            payloads[lane].get_or_insert_with(|| encoder.encode(pcm).map(|it| it.payload).unwrap_or_default());
        let (sequence, timestamp) = (cursor.sent as u16, cursor.sent.wrapping_mul(encoding.ticks_per_frame()));
        (cursor.next, cursor.sent) = (self.first + index as u64 + 1, cursor.sent.wrapping_add(1));
        send(pcm, Packet { payload_type: 0, marker: false, sequence, timestamp, ssrc: 0, payload }, *encoding);
    }
}
