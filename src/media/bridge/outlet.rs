//! What goes out to one end: one stream of ours, whichever run of packets feeds it.

use std::collections::VecDeque;

use rand::rngs::StdRng;

use crate::clock::Instant;
use crate::media::codec::{Encoder, Pcm, g711};
use crate::media::dtmf::EventTranslator;
use crate::media::format::{Encoding, Format, StreamPlan};
use crate::media::relay::{self, Relay};
use crate::media::repack::{self, Repacked, Repacker};
use crate::media::resample::NARROW;
use crate::media::rtp::{Packet, Refused, Sender};
use crate::media::settings::Settings;

pub struct Outlet {
    pub sender: Sender,
    /// The runs that feed speech and events. They differ when the speech is transcoded.
    speech: Option<(u64, Relay)>,
    events: (u64, EventTranslator),
    /// From the first packet of a run that does not suit the receiver, to the end of that run.
    repacker: Option<Box<Repacker>>,
    tone_encoder: Option<Encoder>,
    /// The packets to send.
    pub ready: VecDeque<Vec<u8>>,
}

impl Outlet {
    pub fn new(plan: &StreamPlan, rng: &mut StdRng, now: Instant) -> Self {
        Self {
            sender: Sender::new(plan.speech.encoding.clock_rate(), rng, now),
            speech: None,
            events: Default::default(),
            repacker: None,
            tone_encoder: None,
            ready: VecDeque::new(),
        }
    }

    pub fn follow(&mut self, old: &StreamPlan, new: &StreamPlan, rng: &mut StdRng, now: Instant) {
        if self.sender.clock_rate != new.speech.encoding.clock_rate() {
            // RFC 7160 §4.1: another clock rate takes another SSRC.
            *self = Self::new(new, rng, now);
        } else if !new.send || (new.speech, new.packet_time) != (old.speech, old.packet_time) {
            (self.speech, self.repacker, self.tone_encoder) = (None, None, None);
        }
    }

    pub fn pass_speech(
        &mut self,
        stream: u64,
        packet: Packet<'_>,
        encoding: Encoding,
        plan: &StreamPlan,
        now: Instant,
    ) -> Result<(), Refused> {
        let payload = relay::convert(packet.payload, encoding, plan.speech.encoding).ok_or(Refused::Malformed)?;
        if self.speech.as_ref().is_none_or(|(current, _)| *current != stream) {
            self.end_run(plan, now);
        }
        let (_, relay) = self.speech.get_or_insert_with(|| (stream, Relay::new(&packet, &self.sender, now)));
        let packet = relay.renumber(packet, &self.sender).ok_or(Refused::Late)?;
        self.send_speech(Packet { payload_type: plan.speech.payload_type, payload: &payload, ..packet }, plan, now)
    }

    /// One frame of G.711.
    pub fn silence(&mut self, plan: &StreamPlan, now: Instant) {
        self.send_own(&[g711::silence(plan.speech.encoding); NARROW], plan, now);
    }

    pub fn tone(&mut self, samples: [i16; NARROW], plan: &StreamPlan, settings: &Settings, now: Instant) {
        // The best mode that the peer takes, for the tones to survive it.
        let fresh = || Encoder::new(plan.speech.encoding, settings.amr_backend, u8::MAX, false);
        if let Some(coded) = self.tone_encoder.get_or_insert_with(fresh).encode(&Pcm::Narrow(samples)) {
            self.send_own(&coded.payload, plan, now);
        }
    }

    fn send_own(&mut self, payload: &[u8], plan: &StreamPlan, now: Instant) {
        if self.speech.is_some() {
            self.end_run(plan, now);
        }
        let packet = self.sender.packet(plan.speech.payload_type, false, self.sender.resume_timestamp(now), payload);
        // It is well-formed, and the latest.
        let _ = self.send_speech(packet, plan, now);
    }

    fn end_run(&mut self, plan: &StreamPlan, now: Instant) {
        self.flush(plan, now);
        (self.speech, self.repacker) = (None, None);
    }

    fn send_speech(&mut self, packet: Packet<'_>, plan: &StreamPlan, now: Instant) -> Result<(), Refused> {
        if self.repacker.is_none() {
            let ticks = repack::wanted_ticks(plan.packet_time, plan.speech.encoding, packet.payload);
            self.repacker = ticks.map(|ticks| Box::new(Repacker::new(plan.speech.encoding, ticks)));
        }
        match &mut self.repacker {
            None => self.ready.push_back(self.sender.send(packet, now)),
            Some(repacker) => {
                for repacked in repacker.push(&packet, now)? {
                    self.send_repacked(repacked, plan, now);
                }
                self.sender.reach(packet.timestamp, now);
            }
        }
        Ok(())
    }

    fn send_repacked(
        &mut self,
        Repacked { timestamp, ticks, marker, payload }: Repacked,
        plan: &StreamPlan,
        now: Instant,
    ) {
        let packet = self.sender.packet(plan.speech.payload_type, marker, timestamp, &payload);
        self.ready.push_back(self.sender.send(packet, now));
        self.sender.reach(timestamp.wrapping_add(ticks.saturating_sub(plan.speech.encoding.ticks_per_frame())), now);
    }

    /// When a part of a packet is to be sent without the rest.
    pub fn flush_at(&self) -> Option<Instant> {
        self.repacker.as_ref()?.flush_at
    }

    pub fn flush(&mut self, plan: &StreamPlan, now: Instant) {
        if let Some(repacked) = self.repacker.as_mut().and_then(|repacker| repacker.flush()) {
            self.send_repacked(repacked, plan, now);
        }
    }

    pub fn pass_event(&mut self, stream: u64, packet: Packet<'_>, rate: u32, format: Format, now: Instant) {
        if self.events.0 != stream {
            self.events = (stream, EventTranslator::default());
        }
        // Among relayed speech an event keeps its place; otherwise room is made for it.
        let same_run = self.speech.as_mut().filter(|(current, _)| *current == stream);
        let place = same_run.and_then(|(_, relay)| relay.renumber(packet, &self.sender));
        let start = place.map_or_else(|| self.sender.timestamp_at(now), |packet| packet.timestamp);
        let mut sequence = place.filter(|_| self.repacker.is_none()).map(|place| place.sequence);
        for report in self.events.1.translate(&packet, rate, format.encoding.clock_rate(), start) {
            let mut outgoing =
                self.sender.packet(format.payload_type, report.marker, report.timestamp, &report.payload);
            match sequence.take() {
                Some(sequence) => outgoing.sequence = sequence,
                None => self.speech.iter_mut().for_each(|(_, relay)| relay.skip_sequence()),
            }
            self.ready.push_back(self.sender.send(outgoing, now));
        }
    }
}
