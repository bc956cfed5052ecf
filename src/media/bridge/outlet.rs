//! What goes out to one end: one stream of ours, whichever run of packets feeds it.

use rand::rngs::StdRng;

use crate::clock::Instant;
use crate::media::codec::g711;
use crate::media::dtmf::EventTranslator;
use crate::media::format::{Encoding, Format, StreamPlan};
use crate::media::relay::{self, Relay};
use crate::media::resample::NARROW;
use crate::media::rtp::{Packet, Sender};
use crate::media::transcode::Refused;

pub struct Outlet {
    pub sender: Sender,
    /// The runs that feed speech and events. They differ when the speech is transcoded.
    speech: Option<(u64, Relay)>,
    events: (u64, EventTranslator),
}

impl Outlet {
    pub fn new(plan: &StreamPlan, rng: &mut StdRng, now: Instant) -> Self {
        Self {
            sender: Sender::new(plan.speech.encoding.clock_rate(), rng, now),
            speech: None,
            events: Default::default(),
        }
    }

    pub fn follow(&mut self, old: &StreamPlan, new: &StreamPlan, rng: &mut StdRng, now: Instant) {
        if self.sender.clock_rate != new.speech.encoding.clock_rate() {
            // RFC 7160 §4.1: another clock rate takes another SSRC.
            *self = Self::new(new, rng, now);
        } else if !new.send || new.speech != old.speech {
            self.speech = None;
        }
    }

    pub fn pass_speech(
        &mut self,
        stream: u64,
        packet: Packet<'_>,
        encoding: Encoding,
        plan: &StreamPlan,
        now: Instant,
    ) -> Result<Vec<u8>, Refused> {
        let payload = relay::convert(packet.payload, encoding, plan.speech.encoding).ok_or(Refused::Malformed)?;
        self.speech.take_if(|(current, _)| *current != stream);
        let (_, relay) = self.speech.get_or_insert_with(|| (stream, Relay::new(&packet, &self.sender, now)));
        let packet = relay.renumber(packet, &self.sender).ok_or(Refused::Late)?;
        Ok(self.sender.send(Packet { payload_type: plan.speech.payload_type, payload: &payload, ..packet }, now))
    }

    /// One frame of G.711.
    pub fn silence(&mut self, format: Format, now: Instant) -> Vec<u8> {
        self.speech = None;
        let (payload, timestamp) = (g711::compress(format.encoding, &[0; NARROW]), self.sender.resume_timestamp(now));
        self.sender.send(self.sender.packet(format.payload_type, false, timestamp, &payload), now)
    }

    pub fn pass_event(
        &mut self,
        stream: u64,
        packet: Packet<'_>,
        rate: u32,
        format: Format,
        now: Instant,
    ) -> Vec<Vec<u8>> {
        if self.events.0 != stream {
            self.events = (stream, EventTranslator::default());
        }
        // Among relayed speech an event keeps its place; otherwise room is made for it.
        let same_run = self.speech.as_mut().filter(|(current, _)| *current == stream);
        let mut place = same_run.and_then(|(_, relay)| relay.renumber(packet, &self.sender));
        let start = place.map_or_else(|| self.sender.timestamp_at(now), |packet| packet.timestamp);
        let reports = self.events.1.translate(&packet, rate, format.encoding.clock_rate(), start);
        let packets = reports.iter().map(|report| {
            let mut outgoing =
                self.sender.packet(format.payload_type, report.marker, report.timestamp, &report.payload);
            match place.take() {
                Some(place) => outgoing.sequence = place.sequence,
                None => self.speech.iter_mut().for_each(|(_, relay)| relay.skip_sequence()),
            }
            self.sender.send(outgoing, now)
        });
        packets.collect()
    }
}
