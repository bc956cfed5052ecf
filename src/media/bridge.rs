//! The media of one call: two ends, and a path from each to the other.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use rand::rngs::StdRng;
use serde::Deserialize;

use super::codec::AmrBackend;
use super::dtmf::EventTranslator;
use super::format::{Encoding, StreamPlan};
use super::reception::{Arrival, Reception};
use super::relay::{self, Relay};
use super::rtcp::Reporter;
use super::rtp::{Packet, Sender};
use super::transcode::{Refused, Transcoder};
use crate::timers::earliest;

/// What must match between a datagram's source and the address in the peer's SDP.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceCheck {
    AddressAndPort,
    /// For peers that do not send from the port they listen on (RFC 4961).
    Address,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub amr_backend: AmrBackend,
    /// The mode to encode in, as far as the mode-set and the peer's requests allow.
    pub amr_mode: u8,
    pub amr_dtx: bool,
    pub jitter_buffer: Duration,
    pub source_check: SourceCheck,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channel {
    Rtp,
    Rtcp,
}

pub struct Datagram {
    pub end: usize,
    pub channel: Channel,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// One end's packets since the counters were last taken.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    /// Sequence numbers that were skipped; a late packet may still bring one.
    pub missing: u64,
    pub wrong_source: u64,
    pub malformed: u64,
    /// Of a payload type that was not agreed, or an event that the other end cannot take.
    pub not_negotiated: u64,
    pub late: u64,
    pub duplicate: u64,
}

/// How the speech of one end reaches the other. Chosen by each packet's codec.
#[derive(Default)]
enum Path {
    #[default]
    Unused,
    Relay(Relay),
    Transcode(Box<Transcoder>),
}

struct End {
    plan: StreamPlan,
    reception: Option<Reception>,
    sender: Sender,
    reporter: Reporter,
    /// The last AMR-WB mode that this end asked us to send in.
    mode_request: Option<u8>,
    path: Path,
    events: EventTranslator,
}

pub struct Bridge {
    ends: [Option<End>; 2],
    counters: [Counters; 2],
    settings: Settings,
    rng: StdRng,
    /// One moment on both clocks, for sender reports.
    epoch: (Instant, SystemTime),
}

impl Bridge {
    pub fn new(settings: Settings, rng: StdRng, epoch: (Instant, SystemTime)) -> Self {
        Self { ends: [None, None], counters: Default::default(), settings, rng, epoch }
    }

    pub fn configure(&mut self, index: usize, plan: StreamPlan, now: Instant) {
        let clock_rate = plan.speech.encoding.clock_rate();
        let (end, other) = split(&mut self.ends, index);
        let Some(end) = end else {
            let (sender, reporter) = (Sender::new(clock_rate, &mut self.rng, now), Reporter::new(&mut self.rng, now));
            let events = EventTranslator::default();
            *end =
                Some(End { plan, reception: None, sender, reporter, mode_request: None, path: Path::Unused, events });
            return;
        };
        if end.sender.clock_rate != clock_rate {
            // RFC 7160 §4.1: another clock rate takes another SSRC.
            end.sender = Sender::new(clock_rate, &mut self.rng, now);
        }
        if !plan.receive {
            end.path = Path::Unused;
        }
        if let Some(other) = other.as_mut().filter(|_| !plan.send || plan.speech != end.plan.speech) {
            (other.path, other.events) = Default::default();
        }
        end.plan = plan;
    }

    pub fn receive(
        &mut self,
        index: usize,
        channel: Channel,
        source: SocketAddr,
        bytes: &[u8],
        now: Instant,
        out: &mut Vec<Datagram>,
    ) {
        let counters = &mut self.counters[index];
        let (end, other) = split(&mut self.ends, index);
        let is_negotiated_source = |end: &&mut End| {
            let expected = if channel == Channel::Rtp { end.plan.rtp } else { end.plan.rtcp };
            source.ip() == expected.ip()
                && (source.port() == expected.port() || self.settings.source_check == SourceCheck::Address)
        };
        let Some(end) = end.as_mut().filter(is_negotiated_source) else {
            counters.wrong_source += 1;
            return;
        };
        if channel == Channel::Rtcp {
            counters.malformed += u64::from(!end.reporter.receive(bytes, now));
            return;
        }
        let Some((packet, encoding, arrival)) = end.admit(bytes, counters, now) else { return };
        let Some(other) = other.as_mut().filter(|other| other.plan.send && end.plan.receive) else { return };

        let outcome = match encoding {
            Encoding::Events(_) if other.plan.events.is_none() => {
                counters.not_negotiated += 1;
                Ok(Vec::new())
            }
            Encoding::Events(rate) => Ok(end.pass_event(packet, rate, &other.plan, &mut other.sender, now)),
            _ if encoding.relays_to(other.plan.speech.encoding) => {
                end.relay(packet, encoding, &other.plan, &mut other.sender, now)
            }
            _ => end
                .transcode(packet, encoding, arrival, (&other.plan, &other.sender), &self.settings, now)
                .map(|()| Vec::new()),
        };
        match outcome {
            Ok(packets) => {
                self.counters[1 - index].sent += packets.len() as u64;
                out.extend(packets.into_iter().map(|bytes| Datagram {
                    end: 1 - index,
                    channel,
                    to: other.plan.rtp,
                    bytes,
                }));
            }
            Err(Refused::Late) => counters.late += 1,
            Err(Refused::Malformed) => counters.malformed += 1,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.ends.iter().flatten().flat_map(|end| [Some(end.reporter.due), end.next_tick()]))
    }

    pub fn handle_timeout(&mut self, now: Instant, out: &mut Vec<Datagram>) {
        for index in 0..2 {
            if let (Some(End { path: Path::Transcode(transcoder), .. }), Some(other)) = split(&mut self.ends, index) {
                other.mode_request.take().into_iter().for_each(|mode| transcoder.request_mode(mode));
                while transcoder.next_tick <= now {
                    let Some(bytes) = transcoder.tick(&mut other.sender, now) else { continue };
                    self.counters[1 - index].sent += 1;
                    out.push(Datagram { end: 1 - index, channel: Channel::Rtp, to: other.plan.rtp, bytes });
                }
            }
            if self.ends[index].as_ref().is_some_and(|end| end.reporter.due <= now) {
                self.report(index, false, now, out);
            }
        }
    }

    /// Says goodbye to each end that has had RTP from us (RFC 3550 §6.3.7).
    pub fn close(&mut self, now: Instant, out: &mut Vec<Datagram>) {
        for index in 0..2 {
            if self.ends[index].as_ref().is_some_and(|end| end.sender.packets > 0) {
                self.report(index, true, now, out);
            }
        }
    }

    pub fn take_counters(&mut self) -> [Counters; 2] {
        std::mem::take(&mut self.counters)
    }

    pub fn jitter_seconds(&self, index: usize) -> Option<f64> {
        self.ends[index].as_ref()?.reception.as_ref()?.jitter_seconds()
    }

    fn report(&mut self, index: usize, bye: bool, now: Instant, out: &mut Vec<Datagram>) {
        let Some(end) = &mut self.ends[index] else { return };
        end.reporter.schedule(&mut self.rng, now);
        // Hold in the manner of RFC 2543 leaves no address to send to.
        if !end.plan.rtcp.ip().is_unspecified() {
            let wall = self.epoch.1 + now.saturating_duration_since(self.epoch.0);
            let bytes = end.reporter.report(&end.sender, end.reception.as_mut(), bye, now, wall);
            out.push(Datagram { end: index, channel: Channel::Rtcp, to: end.plan.rtcp, bytes });
        }
    }
}

fn split<T>(pair: &mut [T; 2], index: usize) -> (&mut T, &mut T) {
    let [first, second] = pair;
    if index == 0 { (first, second) } else { (second, first) }
}

impl End {
    fn next_tick(&self) -> Option<Instant> {
        match &self.path {
            Path::Transcode(transcoder) => Some(transcoder.next_tick),
            _ => None,
        }
    }

    /// Counts a packet, and gives it back if it is worth passing on.
    fn admit<'a>(
        &mut self,
        bytes: &'a [u8],
        counters: &mut Counters,
        now: Instant,
    ) -> Option<(Packet<'a>, Encoding, Arrival)> {
        let Some(packet) = Packet::parse(bytes) else {
            counters.malformed += 1;
            return None;
        };
        let Some(encoding) = self
            .plan
            .accepted
            .iter()
            .find(|format| format.payload_type == packet.payload_type)
            .map(|format| format.encoding)
        else {
            counters.not_negotiated += 1;
            return None;
        };
        counters.received += 1;
        let arrival =
            Reception::track(&mut self.reception, &packet, encoding.codec().map(|codec| codec.clock_rate()), now);
        match arrival {
            Arrival::Duplicate => {
                counters.duplicate += 1;
                return None;
            }
            Arrival::Next { lost } => counters.missing += u64::from(lost),
            Arrival::NewSource => {
                self.events = EventTranslator::default();
                match &mut self.path {
                    Path::Transcode(transcoder) => transcoder.restart(),
                    path => *path = Path::Unused,
                }
            }
            Arrival::Late => {}
        }
        Some((packet, encoding, arrival))
    }

    fn relay(
        &mut self,
        packet: Packet<'_>,
        encoding: Encoding,
        plan: &StreamPlan,
        sender: &mut Sender,
        now: Instant,
    ) -> Result<Vec<Vec<u8>>, Refused> {
        let payload = relay::convert(packet.payload, encoding, plan.speech.encoding).ok_or(Refused::Malformed)?;
        if !matches!(self.path, Path::Relay(_)) {
            self.path = Path::Relay(Relay::new(&packet, sender, now));
        }
        let Path::Relay(relay) = &mut self.path else { unreachable!("set just above") };
        let packet = relay.renumber(packet, sender).ok_or(Refused::Late)?;
        Ok(vec![sender.send(Packet { payload_type: plan.speech.payload_type, payload: &payload, ..packet }, now)])
    }

    fn transcode(
        &mut self,
        packet: Packet<'_>,
        encoding: Encoding,
        arrival: Arrival,
        (plan, sender): (&StreamPlan, &Sender),
        settings: &Settings,
        now: Instant,
    ) -> Result<(), Refused> {
        if !matches!(&self.path, Path::Transcode(transcoder) if transcoder.input == encoding) {
            self.path = Path::Transcode(Box::new(Transcoder::new(encoding, plan.speech, sender, settings, now)));
        }
        let Path::Transcode(transcoder) = &mut self.path else { unreachable!("set just above") };
        self.mode_request = transcoder.receive(&packet, arrival, settings, now)?.or(self.mode_request);
        Ok(())
    }

    fn pass_event(
        &mut self,
        packet: Packet<'_>,
        rate: u32,
        plan: &StreamPlan,
        sender: &mut Sender,
        now: Instant,
    ) -> Vec<Vec<u8>> {
        let Some(format) = plan.events else { return Vec::new() };
        // Among relayed speech an event keeps its place; otherwise it is numbered as it leaves.
        let mut relayed = match &mut self.path {
            Path::Relay(relay) => relay.renumber(packet, sender).map(|packet| (relay, packet)),
            _ => None,
        };
        let start = relayed.as_ref().map_or_else(|| sender.timestamp_at(now), |(_, packet)| packet.timestamp);
        let reports = self.events.translate(&packet, rate, format.encoding.clock_rate(), start);
        let packets = reports.iter().enumerate().map(|(nth, report)| {
            let mut outgoing = sender.packet(format.payload_type, report.marker, report.timestamp, &report.payload);
            match &mut relayed {
                Some((_, packet)) if nth == 0 => outgoing.sequence = packet.sequence,
                Some((relay, _)) => relay.skip_sequence(),
                None => {}
            }
            sender.send(outgoing, now)
        });
        packets.collect()
    }
}
