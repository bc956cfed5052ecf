//! One party's three channels.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use super::inlet::Inlet;
use super::outlet::Outlet;
use super::types::{Channel, Counters, Datagram, EndId, EndSetup, Notice, Output, SourceCheck, Talker};
use crate::clock::Instant;
use crate::media::FRAME;
use crate::media::dialler::{self, Dialler};
use crate::media::format::{Encoding, StreamPlan};
use crate::media::rtcp::Reporter;
use crate::media::rtp::Packet;
use crate::media::transcode::{Refused, Transcoder};

/// Longer than any jitter, and shorter than the time after which a media gateway gives up.
const FILL_AFTER: Duration = Duration::from_secs(2);

/// Names the run of events that the dialler makes.
const OWN_KEYS: u64 = u64::MAX;

pub struct End {
    pub id: EndId,
    pub setup: EndSetup,
    /// Where each channel sends to, and whether that was learnt from its packets.
    remotes: [(Option<SocketAddr>, bool); 3],
    pub inlet: Inlet,
    pub outlet: Outlet,
    pub transcoder: Option<Box<Transcoder>>,
    /// Under floor control: the last talker other than itself, whose speech may still be playing out.
    pub listens_to: Option<EndId>,
    /// When to send silence, unless something else is sent first.
    pub fill_at: Option<Instant>,
    /// For the gate that is made with its first packet.
    pub is_mid_speech: bool,
    pub dialler: Dialler,
    pub reporter: Reporter,
    pub counters: Counters,
}

impl End {
    pub fn new(id: EndId, setup: EndSetup, talker: Talker, rng: &mut StdRng, now: Instant) -> Self {
        Self {
            id,
            remotes: addresses(&setup.plan).map(|address| (address, false)),
            inlet: Inlet::new(rng, now),
            outlet: Outlet::new(&setup.plan, rng, now),
            transcoder: None,
            listens_to: if let Talker::Only(talker) = talker { Some(talker) } else { None },
            fill_at: first_fill(&setup, now),
            is_mid_speech: false,
            dialler: Dialler::default(),
            reporter: Reporter::new(rng, now),
            counters: Counters::default(),
            setup,
        }
    }

    pub fn reconfigure(&mut self, setup: EndSetup, rng: &mut StdRng, now: Instant, out: &mut Output) {
        let changes = addresses(&self.setup.plan).into_iter().zip(addresses(&setup.plan));
        for (remote, (_, new)) in self.remotes.iter_mut().zip(changes).filter(|(_, (old, new))| old != new) {
            *remote = (new, false);
        }
        if !setup.plan.receive || setup.sensing != self.setup.sensing {
            self.drop_transcoder(out);
            self.inlet.stream = rng.random();
        }
        self.inlet.last_heard = self.inlet.last_heard.and(Some(now));
        self.outlet.follow(&self.setup.plan, &setup.plan, rng, now);
        (self.fill_at, self.setup) = (first_fill(&setup, now), setup);
    }

    /// The speech that a gate holds goes with it, and so must the wish for the floor.
    pub fn drop_transcoder(&mut self, out: &mut Output) {
        if self.transcoder.take().is_some_and(|transcoder| transcoder.is_gated()) {
            out.notices.push((self.id, Notice::Voice(false)));
        }
    }

    pub fn pass_speech(
        &mut self,
        stream: u64,
        packet: Packet<'_>,
        encoding: Encoding,
        now: Instant,
        out: &mut Output,
    ) -> Result<(), Refused> {
        let bytes = self.outlet.pass_speech(stream, packet, encoding, &self.setup.plan, now)?;
        self.send(Channel::Rtp, bytes, out);
        self.fill_at = first_fill(&self.setup, now);
        Ok(())
    }

    pub fn fill(&mut self, now: Instant, out: &mut Output) {
        let Some(due) = self.fill_at.filter(|at| *at <= now) else { return };
        let bytes = self.outlet.silence(self.setup.plan.speech, due);
        self.send(Channel::Rtp, bytes, out);
        self.fill_at = Some((due + FRAME).max(now));
    }

    pub fn dial(&mut self, now: Instant, out: &mut Output) {
        while let Some((timestamp, payload)) = self.dialler.poll(now) {
            let packet = Packet { payload_type: 0, marker: false, sequence: 0, timestamp, ssrc: 0, payload: &payload };
            if self.pass_event(OWN_KEYS, packet, dialler::CLOCK_RATE, now, out).is_err() {
                self.counters.not_negotiated += 1;
            }
        }
    }

    pub fn pass_event(
        &mut self,
        stream: u64,
        packet: Packet<'_>,
        rate: u32,
        now: Instant,
        out: &mut Output,
    ) -> Result<(), Refused> {
        let format = self.setup.plan.events.ok_or(Refused::NotNegotiated)?;
        for bytes in self.outlet.pass_event(stream, packet, rate, format, now) {
            self.send(Channel::Rtp, bytes, out);
        }
        Ok(())
    }

    pub fn hears(&self, source: EndId, talker: Talker) -> bool {
        self.id != source && self.setup.plan.send && (talker == Talker::Everyone || self.listens_to == Some(source))
    }

    pub fn send(&mut self, channel: Channel, bytes: Vec<u8>, out: &mut Output) {
        // Hold in the manner of RFC 2543 leaves no address to send to.
        if let Some(to) = self.remotes[channel as usize].0.filter(|to| !to.ip().is_unspecified()) {
            self.counters.sent += u64::from(channel == Channel::Rtp);
            out.datagrams.push(Datagram { end: self.id, channel, to, bytes });
        }
    }

    pub fn is_source(&mut self, channel: Channel, source: SocketAddr, check: SourceCheck) -> bool {
        let (Some(remote), is_learnt) = &mut self.remotes[channel as usize] else { return false };
        match check {
            SourceCheck::Address => source.ip() == remote.ip(),
            SourceCheck::Learn if !*is_learnt && [remote.ip(), self.setup.signalling_host].contains(&source.ip()) => {
                (*remote, *is_learnt) = (source, true);
                true
            }
            SourceCheck::AddressAndPort | SourceCheck::Learn => source == *remote,
        }
    }

    pub fn dies_at(&self) -> Option<Instant> {
        Some(self.inlet.last_heard? + self.setup.dead_after?)
    }
}

fn addresses(plan: &StreamPlan) -> [Option<SocketAddr>; 3] {
    [Some(plan.rtp), Some(plan.rtcp), plan.floor]
}

fn first_fill(setup: &EndSetup, now: Instant) -> Option<Instant> {
    let is_g711 = matches!(setup.plan.speech.encoding, Encoding::Pcma | Encoding::Pcmu);
    (setup.keep_alive && setup.plan.send && is_g711).then(|| now + FILL_AFTER)
}
