//! One direction between different codecs. It runs on its own 20 ms clock, so what it sends is
//! evenly paced whatever arrives.

use std::time::Instant;

use super::FRAME;
use super::bridge::Settings;
use super::codec::{Decoder, Encoder, Frame, Piece};
use super::format::{Encoding, Format};
use super::playout::Playout;
use super::reception::Arrival;
use super::rtp::{Packet, Sender};

/// After two seconds without a frame, not even a SID, the codecs rest.
const QUIET_TICKS: u32 = 100;
/// Frames that are sent in a burst after the thread was held up; older ones are skipped.
const MAX_CATCH_UP: u32 = 5;

pub enum Refused {
    Malformed,
    Late,
}

pub struct Transcoder {
    pub input: Encoding,
    output: Format,
    decoder: Decoder,
    encoder: Encoder,
    playout: Option<Playout>,
    pub next_tick: Instant,
    /// The outgoing timestamp of the next tick.
    timestamp: u32,
    ticks_without_frame: u32,
    in_talkspurt: bool,
}

impl Transcoder {
    pub fn new(input: Encoding, output: Format, sender: &Sender, settings: &Settings, now: Instant) -> Self {
        let next_tick = now + settings.jitter_buffer;
        Self {
            input,
            output,
            decoder: Decoder::new(input, settings.amr_backend),
            encoder: Encoder::new(output.encoding, settings.amr_backend, settings.amr_mode, settings.amr_dtx),
            playout: None,
            next_tick,
            timestamp: sender.resume_timestamp(next_tick),
            ticks_without_frame: 0,
            in_talkspurt: false,
        }
    }

    /// Follows the receiver's codec mode request.
    pub fn request_mode(&mut self, mode: u8) {
        self.encoder.request_mode(mode);
    }

    /// Forgets the timing of a source that has been replaced. The outgoing clock runs on.
    pub fn restart(&mut self) {
        self.playout = None;
    }

    /// Stores a packet, and gives its codec mode request.
    pub fn receive(
        &mut self,
        packet: &Packet<'_>,
        arrival: Arrival,
        settings: &Settings,
        now: Instant,
    ) -> Result<Option<u8>, Refused> {
        let (pieces, mode_request) = Piece::split(self.input, packet.payload).ok_or(Refused::Malformed)?;
        let ticks_per_frame = self.input.ticks_per_frame();
        let carries_on = |playout: &mut Playout| arrival == Arrival::Late || playout.expect(packet.timestamp);
        if !self.playout.as_mut().is_some_and(carries_on) {
            // The clock keeps its phase, so the delay is met to the nearest tick.
            let wait = (now + settings.jitter_buffer + FRAME / 2).saturating_duration_since(self.next_tick);
            let steady = settings.jitter_buffer.div_duration_f32(FRAME) as usize;
            self.playout =
                Some(Playout::new(packet.timestamp, ticks_per_frame, wait.div_duration_f32(FRAME) as usize, steady));
        }
        let (mut timestamp, mut stored) = (packet.timestamp, false);
        for piece in pieces {
            let length = piece.ticks();
            stored |= self.playout.as_mut().is_some_and(|playout| store(playout, timestamp, piece));
            timestamp = timestamp.wrapping_add(length);
        }
        if stored { Ok(mode_request.filter(|_| arrival != Arrival::Late)) } else { Err(Refused::Late) }
    }

    /// Runs one tick, and gives the packet to send for it, if any.
    pub fn tick(&mut self, sender: &mut Sender, now: Instant) -> Option<Vec<u8>> {
        let (due, timestamp) = (self.next_tick, self.timestamp);
        self.next_tick += FRAME;
        self.timestamp = timestamp.wrapping_add(self.output.encoding.ticks_per_frame());
        let frame = self.playout.as_mut().and_then(Playout::tick);
        if now > due + FRAME * MAX_CATCH_UP {
            return None;
        }
        self.ticks_without_frame = if frame.is_some() { 0 } else { self.ticks_without_frame.saturating_add(1) };
        let coded = match self.ticks_without_frame {
            ..QUIET_TICKS => self.encoder.encode(&self.decoder.decode(frame)),
            _ => self.encoder.silence(),
        };
        // RFC 3551 §4.1, RFC 4867 §4.1: the marker is on the first speech after a pause.
        let is_speech = coded.as_ref().is_some_and(|coded| coded.is_speech);
        let marker = is_speech && !self.in_talkspurt;
        self.in_talkspurt = is_speech;
        let coded = coded?;
        Some(sender.send(sender.packet(self.output.payload_type, marker, timestamp, &coded.payload), due))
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
