//! What comes in from one end.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use super::types::{Counters, Quality, SENDING_INTERVAL};
use crate::clock::Instant;
use crate::media::amr_payload;
use crate::media::format::{Encoding, StreamPlan};
use crate::media::reception::{Arrival, Reception};
use crate::media::rtp::{Packet, Refused, ticks_between};
use crate::timers::RateLimit;

/// Floor messages go to the signalling thread, which one peer must not be able to flood.
const FLOOR_DATAGRAMS_PER_SECOND: u32 = 100;
/// Two sources may overlap in a switchover. The newer keeps its place unless it pauses this long.
const OVERLAP: Duration = Duration::from_millis(200);

pub struct Admitted<'a> {
    pub packet: Packet<'a>,
    pub encoding: Encoding,
    pub stream: u64,
    pub is_new_source: bool,
    pub is_late: bool,
}

pub struct Inlet {
    pub reception: Option<Reception>,
    /// Names the current run of packets; listeners renumber each run from its start.
    pub stream: u64,
    /// The last AMR-WB mode that this end asked us to send in.
    pub mode_request: Option<u8>,
    pub last_heard: Option<Instant>,
    pub floor_budget: RateLimit,
    /// The SSRC before the current one, and until when it is ignored.
    replaced: Option<(u32, Instant)>,
    next_sending_notice: Instant,
    /// The timestamp of the last digit.
    digit: Option<u32>,
    /// Of the sources before the current one.
    earlier: Quality,
}

impl Inlet {
    pub fn new(rng: &mut StdRng, now: Instant) -> Self {
        Self {
            reception: None,
            stream: rng.random(),
            mode_request: None,
            last_heard: None,
            floor_budget: RateLimit::new(FLOOR_DATAGRAMS_PER_SECOND, now),
            replaced: None,
            next_sending_notice: now,
            digit: None,
            earlier: Quality::default(),
        }
    }

    pub fn admit<'a>(
        &mut self,
        bytes: &'a [u8],
        plan: &StreamPlan,
        counters: &mut Counters,
        rng: &mut StdRng,
        now: Instant,
    ) -> Result<Admitted<'a>, Refused> {
        let packet = Packet::parse(bytes).ok_or(Refused::Malformed)?;
        self.last_heard = Some(now);
        let format = plan.accepted.iter().find(|format| format.payload_type == packet.payload_type);
        let encoding = format.ok_or(Refused::NotNegotiated)?.encoding;
        counters.received += 1;
        let current = self.reception.as_ref().map(|reception| reception.ssrc).filter(|ssrc| *ssrc != packet.ssrc);
        if current.is_some() && encoding.codec().is_none() {
            // Events on an SSRC of their own are no change of source.
            return Ok(Admitted { packet, encoding, stream: packet.ssrc.into(), is_new_source: false, is_late: false });
        }
        match (current, self.replaced) {
            (Some(_), Some((old, until))) if old == packet.ssrc && now < until => return Err(Refused::Late),
            (Some(current), _) => self.replaced = Some((current, now + OVERLAP)),
            (None, replaced) => self.replaced = replaced.map(|(old, _)| (old, now + OVERLAP)),
        }
        let so_far = self.quality();
        let arrival =
            Reception::track(&mut self.reception, &packet, encoding.codec().map(|codec| codec.clock_rate()), now);
        match arrival {
            Arrival::Duplicate => return Err(Refused::Duplicate),
            Arrival::Next { lost } => counters.missing += u64::from(lost),
            Arrival::NewSource => (self.stream, self.digit, self.earlier) = (rng.random(), None, so_far),
            Arrival::Late => {}
        }
        if let Encoding::AmrWb(params) = encoding
            && arrival != Arrival::Late
        {
            self.mode_request = amr_payload::mode_request(params, packet.payload, self.mode_request);
        }
        Ok(Admitted {
            packet,
            encoding,
            stream: self.stream,
            is_new_source: arrival == Arrival::NewSource,
            is_late: arrival == Arrival::Late,
        })
    }

    pub fn quality(&self) -> Quality {
        self.reception.as_ref().map_or(self.earlier, |reception| Quality {
            received: self.earlier.received + u64::from(reception.received),
            lost: self.earlier.lost + u64::from(reception.lost()),
            jitter_seconds: reception.jitter_seconds().or(self.earlier.jitter_seconds),
            ..self.earlier
        })
    }

    pub fn is_sending_news(&mut self, now: Instant) -> bool {
        let is_news = self.next_sending_notice <= now;
        if is_news {
            self.next_sending_notice = now + SENDING_INTERVAL;
        }
        is_news
    }

    /// The event's code, unless an earlier packet has told of it.
    pub fn new_digit(&mut self, packet: &Packet<'_>) -> Option<u8> {
        self.digit.is_none_or(|last| ticks_between(packet.timestamp, last) > 0).then_some(())?;
        self.digit = Some(packet.timestamp);
        packet.payload.first().copied()
    }
}
