//! One end's speech for listeners of other codecs. It runs on its own 20 ms clock, so what it
//! sends is evenly paced whatever arrives.

use rand::RngExt;
use rand::rngs::StdRng;

use super::codec::{Decoder, Encoder, Frame, Pcm, Piece};
use super::echo::EchoGuard;
use super::format::Encoding;
use super::gate::Gate;
use super::pause::PauseDetector;
use super::playout::Playout;
use super::rtp::{Packet, Refused};
use super::settings::Settings;
use super::{FRAME, control_tones};
use crate::clock::Instant;

/// After two seconds without a frame, not even a SID, the codecs rest.
const QUIET_TICKS: u32 = 100;
/// In ticks: the longest that a talker's DTX leaves without a frame (TS 26.193).
const SID_INTERVAL: u32 = 8;
/// Frames that are sent in a burst after the thread was held up; older ones are skipped.
const MAX_CATCH_UP: u32 = 5;

/// An encoding that someone listens in, and the AMR-WB mode that they ask for.
pub struct Wish {
    pub encoding: Encoding,
    pub mode: Option<u8>,
}

/// One encoder, and the run of packets that it makes.
struct Lane {
    encoding: Encoding,
    encoder: Encoder,
    stream: u64,
    sequence: u16,
    in_talkspurt: bool,
}

pub struct Made {
    pub encoding: Encoding,
    pub stream: u64,
    sequence: u16,
    timestamp: u32,
    marker: bool,
    payload: Vec<u8>,
}

impl Made {
    pub fn packet(&self) -> Packet<'_> {
        let Self { sequence, timestamp, marker, .. } = *self;
        Packet { payload_type: 0, marker, sequence, timestamp, ssrc: 0, payload: &self.payload }
    }
}

pub struct Tick {
    pub due: Instant,
    pub packets: Vec<Made>,
    /// What they sound like.
    pub pcm: Option<Pcm>,
    /// Whether the gate has speech, if that has changed.
    pub voice: Option<bool>,
    /// Whether the packets only stand in for a source that sends nothing.
    pub is_filler: bool,
}

pub struct Transcoder {
    pub input: Encoding,
    decoder: Decoder,
    playout: Option<Playout>,
    pauses: PauseDetector,
    pub gate: Option<Gate>,
    /// Whether frames with the tones of `*` and `#` are made silent.
    pub drops_control_tones: bool,
    /// Whether the speech is kept for listeners who are not known yet, and may have AMR-WB.
    pub is_kept: bool,
    lanes: Vec<Lane>,
    pub next_tick: Instant,
    ticks: u32,
    ticks_without_frame: u32,
}

impl Transcoder {
    pub fn new(input: Encoding, gate: Option<Gate>, settings: &Settings, now: Instant) -> Self {
        let (decoder, next_tick) = (Decoder::new(input, settings.amr_backend), now + settings.jitter_buffer);
        Self {
            input,
            decoder,
            playout: None,
            pauses: PauseDetector::new(),
            gate,
            drops_control_tones: false,
            is_kept: false,
            lanes: Vec::new(),
            next_tick,
            ticks: 0,
            ticks_without_frame: 0,
        }
    }

    pub fn is_gated(&self) -> bool {
        self.gate.is_some()
    }

    /// Forgets the timing of a source that has been replaced. The outgoing clock runs on.
    pub fn restart(&mut self) {
        self.playout = None;
    }

    /// Keeps one encoder for each wish.
    pub fn serve(&mut self, wishes: &[Wish], settings: &Settings, rng: &mut StdRng) {
        self.lanes.retain(|lane| wishes.iter().any(|wish| wish.encoding == lane.encoding));
        for &Wish { encoding, mode } in wishes {
            let index = self.lanes.iter().position(|lane| lane.encoding == encoding).unwrap_or_else(|| {
                let encoder = Encoder::new(encoding, settings.amr_backend, settings.amr_mode, settings.amr_dtx);
                self.lanes.push(Lane { encoding, encoder, stream: rng.random(), sequence: 0, in_talkspurt: false });
                self.lanes.len() - 1
            });
            self.lanes[index].encoder.request_mode(mode.unwrap_or(settings.amr_mode));
        }
    }

    pub fn receive(
        &mut self,
        packet: &Packet<'_>,
        is_late: bool,
        settings: &Settings,
        now: Instant,
    ) -> Result<(), Refused> {
        let pieces = Piece::split(self.input, packet.payload).ok_or(Refused::Malformed)?;
        self.playout.take_if(|playout| !is_late && !playout.expect(packet.timestamp));
        let playout = self.playout.get_or_insert_with(|| {
            // The clock keeps its phase, so the delay is met to the nearest tick.
            let wait = now + settings.jitter_buffer + FRAME / 2 - self.next_tick;
            let [lead, steady] = [wait, settings.jitter_buffer].map(|time| time.div_duration_f32(FRAME) as usize);
            Playout::new(packet.timestamp, self.input.ticks_per_frame(), lead, steady)
        });
        let (mut timestamp, mut stored) = (packet.timestamp, false);
        for piece in pieces {
            let length = piece.ticks();
            stored |= store(playout, timestamp, piece);
            timestamp = timestamp.wrapping_add(length);
        }
        stored.then_some(()).ok_or(Refused::Late)
    }

    pub fn tick(&mut self, has_floor: bool, echo: Option<&mut EchoGuard>, now: Instant) -> Tick {
        let due = self.next_tick;
        (self.next_tick, self.ticks) = (due + FRAME, self.ticks.wrapping_add(1));
        let frame = self.playout.as_mut().and_then(Playout::tick);
        if now > due + FRAME * MAX_CATCH_UP {
            return Tick { due, packets: Vec::new(), pcm: None, voice: None, is_filler: true };
        }
        let is_real = frame.is_some();
        self.ticks_without_frame = if is_real { 0 } else { self.ticks_without_frame.saturating_add(1) };
        let is_live = self.ticks_without_frame < QUIET_TICKS;
        // What arrived while it had the floor is still played out.
        let pcm = (self.is_gated() || is_real || (is_live && has_floor)).then(|| self.decode(frame));
        let (mut pcm, voice) = match (&mut self.gate, pcm) {
            (Some(gate), Some(pcm)) => gate.process(pcm, is_real, has_floor, echo, due),
            (_, pcm) => (pcm, None),
        };
        match &mut pcm {
            Some(pcm) if self.drops_control_tones && control_tones::are_in(&pcm.roughly_narrow()) => pcm.silence(),
            _ => {}
        }
        let (is_gated, ticks) = (self.is_gated(), self.ticks);
        Tick {
            due,
            packets: self.lanes.iter_mut().filter_map(|lane| lane.encode(pcm.as_ref(), !is_gated, ticks)).collect(),
            pcm,
            voice,
            is_filler: self.ticks_without_frame > SID_INTERVAL,
        }
    }

    /// Decodes `frame`, or one after it if the jitter buffer has time to give back.
    fn decode(&mut self, mut frame: Option<Frame>) -> Pcm {
        let has_wide_lane = self.lanes.iter().any(|lane| matches!(lane.encoding, Encoding::AmrWb(_)));
        let hears_wideband = has_wide_lane || self.is_kept || self.is_gated();
        loop {
            let pcm = self.decoder.decode(frame, hears_wideband);
            let is_pause = self.pauses.is_pause(&pcm);
            match self.playout.as_mut().filter(|playout| playout.may_skip(is_pause)) {
                Some(playout) => frame = playout.catch_up(),
                None => return pcm,
            }
        }
    }
}

impl Lane {
    fn encode(&mut self, pcm: Option<&Pcm>, keeps_flowing: bool, ticks: u32) -> Option<Made> {
        let coded = match pcm {
            Some(pcm) => self.encoder.encode(pcm),
            None => keeps_flowing.then(|| self.encoder.silence()).flatten(),
        };
        // RFC 3551 §4.1, RFC 4867 §4.1: the marker is on the first speech after a pause.
        let was_in_talkspurt =
            std::mem::replace(&mut self.in_talkspurt, coded.as_ref().is_some_and(|coded| coded.is_speech));
        let (payload, marker) = (coded?.payload, self.in_talkspurt && !was_in_talkspurt);
        self.sequence = self.sequence.wrapping_add(1);
        let timestamp = ticks.wrapping_mul(self.encoding.ticks_per_frame());
        Some(Made { encoding: self.encoding, stream: self.stream, sequence: self.sequence, timestamp, marker, payload })
    }
}

/// G.711 comes in any length, so one piece may fill parts of several slots.
fn store(playout: &mut Playout, mut timestamp: u32, piece: Piece) -> bool {
    match piece {
        Piece::Amr(frame) => playout.slot(timestamp).map(|(slot, _)| *slot = Some(Frame::Amr(frame))).is_some(),
        Piece::Linear(samples) => {
            let (mut rest, mut stored) = (samples.as_slice(), false);
            while !rest.is_empty() {
                let room = playout.room_in_slot(timestamp).min(rest.len());
                if let Some((slot, offset)) = playout.slot(timestamp) {
                    Frame::fill(slot, offset, &rest[..room]);
                    stored = true;
                }
                (rest, timestamp) = (&rest[room..], timestamp.wrapping_add(room as u32));
            }
            stored
        }
    }
}
