//! One party's three channels.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use super::inlet::Inlet;
use super::meter::Meter;
use super::outlet::Outlet;
use super::protector::Protector;
use super::types::{Channel, Counters, Datagram, Discard, EndId, EndSetup, Notice, Output, Quality, Sensing, Talker};
use crate::clock::Instant;
use crate::media::FRAME;
use crate::media::backlog::Cursor;
use crate::media::codec::Pcm;
use crate::media::dialler::{self, Dialler, Signal};
use crate::media::echo::EchoGuard;
use crate::media::format::{Encoding, StreamPlan};
use crate::media::rtcp::Reporter;
use crate::media::rtp::{Packet, Refused};
use crate::media::settings::{Settings, SourceCheck};
use crate::media::transcode::Transcoder;
use crate::timers::{earliest, is_due};

/// Longer than any jitter, and shorter than the time after which a media gateway gives up.
const FILL_AFTER: Duration = Duration::from_secs(2);

/// A NAT may give a peer another port. The silence after which one is learnt anew.
const RELEARN_AFTER: Duration = Duration::from_secs(1);
/// For an unmute in INFO to take effect. Keys take longer.
const UNMUTE_TIME: Duration = Duration::from_millis(200);
/// Names the run of events that the dialler makes.
const OWN_KEYS: u64 = u64::MAX;

pub struct End {
    pub id: EndId,
    pub setup: EndSetup,
    /// Where each channel sends to and, if that was learnt from its packets, when the last of them came.
    remotes: [(Option<SocketAddr>, Option<Instant>); 3],
    pub inlet: Inlet,
    pub outlet: Outlet,
    pub transcoder: Option<Box<Transcoder>>,
    /// Under floor control: the last talker other than itself, whose speech may still be playing out.
    pub listens_to: Option<EndId>,
    /// When to send silence, unless something else is sent first.
    pub fill_at: Option<Instant>,
    /// For the gate that is made with its first packet.
    pub is_mid_speech: bool,
    /// If its voice asks for the floor.
    pub echo: Option<Box<EchoGuard>>,
    pub unmuted_at: Option<Instant>,
    pub has_listened: bool,
    /// While it is behind the others.
    pub cursor: Option<Cursor>,
    /// Its speech has ended, and someone has yet to hear that end.
    pub owes_end_of_speech: bool,
    pub dialler: Dialler,
    pub reporter: Reporter,
    pub counters: Counters,
    pub meter: Meter,
    pub srtp: Option<Box<Protector>>,
    /// While a fork is in the clear. Another may come back with the same key, so its indices must not be forgotten.
    suspended_srtp: Option<Box<Protector>>,
}

impl End {
    pub fn new(id: EndId, setup: EndSetup, talker: Talker, rng: &mut StdRng, now: Instant) -> Self {
        Self {
            id,
            meter: Meter::default(),
            remotes: addresses(&setup.plan).map(|address| (address, None)),
            inlet: Inlet::new(rng, now),
            outlet: Outlet::new(&setup.plan, rng, now),
            transcoder: None,
            listens_to: if let Talker::Only(talker) = talker { Some(talker) } else { None },
            fill_at: first_fill(&setup, now),
            is_mid_speech: false,
            echo: echo_guard(&setup, now),
            unmuted_at: None,
            has_listened: false,
            cursor: None,
            owes_end_of_speech: false,
            dialler: Dialler::default(),
            reporter: Reporter::new(rng, now),
            counters: Counters::default(),
            srtp: setup.protection.clone().map(Protector::new),
            suspended_srtp: None,
            setup,
        }
    }

    pub fn reconfigure(&mut self, setup: EndSetup, rng: &mut StdRng, now: Instant, out: &mut Output) {
        let changes = addresses(&self.setup.plan).into_iter().zip(addresses(&setup.plan));
        for (remote, (_, new)) in self.remotes.iter_mut().zip(changes).filter(|(_, (old, new))| old != new) {
            *remote = (new, None);
        }
        if !setup.plan.receive || setup.sensing != self.setup.sensing {
            self.drop_transcoder(out);
            (self.inlet.stream, self.echo) = (rng.random(), echo_guard(&setup, now));
        }
        match (self.srtp.take().or(self.suspended_srtp.take()), setup.protection.clone()) {
            (Some(srtp), Some(protection)) => self.srtp.insert(srtp).session.follow(protection),
            (srtp, protection) => (self.srtp, self.suspended_srtp) = (protection.map(Protector::new), srtp),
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
        if self.dialler.is_sounding() {
            return Ok(());
        }
        self.outlet.pass_speech(stream, packet, encoding, &self.setup.plan, now)?;
        self.send_ready(now, out);
        self.fill_at = first_fill(&self.setup, now);
        Ok(())
    }

    pub fn note_sent(&mut self, pcm: &Pcm, now: Instant) {
        self.echo.iter_mut().for_each(|echo| echo.note_sent(&pcm.roughly_narrow(), now));
    }

    /// Whether it is a GSM-R group call whose mobiles would not hear us now.
    pub fn is_muted(&self, now: Instant) -> bool {
        self.setup.withholds_digits
            && (self.dialler.is_busy() || self.unmuted_at.is_none_or(|at| now < at + UNMUTE_TIME))
    }

    /// Whether speech in `encoding` can be passed to it without being decoded.
    pub fn takes_as_it_is(&self, encoding: Encoding) -> bool {
        encoding.relays_to(self.setup.plan.speech.encoding) && !self.setup.withholds_digits
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.fill_at,
            self.dialler.deadline(),
            self.outlet.flush_at(),
            self.srtp.as_ref().and_then(|it| it.retry_at),
        ])
    }

    /// Sends what no packet from another end brings about: keys, silence, and the rest of a repacked run.
    pub fn handle_timeout(&mut self, settings: &Settings, now: Instant, out: &mut Output) {
        for bytes in self.srtp.as_mut().map(|it| it.take_due(now)).unwrap_or_default() {
            self.send(Channel::Floor, bytes, now, out);
        }
        let plan = &self.setup.plan;
        while let Some((signal, due)) = self.dialler.poll(plan.events.is_some(), now) {
            match (signal, plan.events) {
                (Signal::Event(timestamp, payload), Some(format)) => {
                    let packet =
                        Packet { payload_type: 0, marker: false, sequence: 0, timestamp, ssrc: 0, payload: &payload };
                    self.outlet.pass_event(OWN_KEYS, packet, dialler::CLOCK_RATE, format, now);
                }
                (Signal::Event(..), None) => self.counters.not_negotiated += 1,
                (Signal::Tone(samples), _) => {
                    self.echo.iter_mut().for_each(|echo| echo.note_sent(&samples, due));
                    self.outlet.tone(*samples, plan, settings, due);
                    self.fill_at = self.fill_at.map(|at| at.max(due + FRAME));
                }
            }
        }
        if let Some(due) = self.fill_at.filter(|at| *at <= now) {
            self.outlet.silence(plan, due);
            self.fill_at = Some((due + FRAME).max(now));
        }
        if is_due(self.outlet.flush_at(), now) {
            self.outlet.flush(plan, now);
        }
        self.send_ready(now, out);
    }

    /// `new_digit` is the event's code, if this is its first packet.
    pub fn pass_event(
        &mut self,
        stream: u64,
        packet: Packet<'_>,
        rate: u32,
        new_digit: Option<u8>,
        now: Instant,
        out: &mut Output,
    ) {
        match self.setup.plan.events {
            Some(format) if !self.setup.withholds_digits => self.outlet.pass_event(stream, packet, rate, format, now),
            _ => new_digit.into_iter().for_each(|digit| self.pass_digit(digit, now)),
        }
        self.send_ready(now, out);
    }

    pub fn pass_digit(&mut self, digit: u8, now: Instant) {
        if !self.setup.withholds_digits {
            self.dialler.append(digit, now);
        }
    }

    fn send_ready(&mut self, now: Instant, out: &mut Output) {
        while let Some(bytes) = self.outlet.ready.pop_front() {
            self.send(Channel::Rtp, bytes, now, out);
        }
    }

    /// As it is said.
    pub fn hears(&self, source: EndId, talker: Talker) -> bool {
        let listens = talker == Talker::Everyone || self.listens_to == Some(source);
        listens && self.id != source && self.setup.plan.send && self.cursor.is_none()
    }

    pub fn send(&mut self, channel: Channel, mut bytes: Vec<u8>, now: Instant, out: &mut Output) {
        // Hold in the manner of RFC 2543 leaves no address to send to.
        if let Some(to) = self.remotes[channel as usize].0.filter(|to| !to.ip().is_unspecified()) {
            if let Some(srtp) = &mut self.srtp {
                let Some(protected) = srtp.protect(channel, bytes, &mut self.counters, now) else { return };
                bytes = protected;
                // Reports must name the SSRC that the packets really have.
                let sent = Packet::ssrc_of(&bytes).filter(|_| channel == Channel::Rtp);
                self.outlet.sender.ssrc = sent.unwrap_or(self.outlet.sender.ssrc);
            }
            self.counters.sent += u64::from(channel == Channel::Rtp);
            self.meter.sent += u64::from(channel == Channel::Rtp);
            out.datagrams.push(Datagram { end: self.id, channel, to, bytes });
        }
    }

    /// The packet in the clear, if it is from this party. Any other has changed nothing but a counter.
    pub fn admit<'a>(
        &mut self,
        channel: Channel,
        (source, check): (SocketAddr, SourceCheck),
        bytes: &'a [u8],
        now: Instant,
    ) -> Option<Cow<'a, [u8]>> {
        let remote = self.remotes[channel as usize];
        let opened = match (self.is_source(channel, source, check, now), &mut self.srtp) {
            (false, _) => Err(Discard::WrongSource),
            (true, None) => Ok(bytes.into()),
            (true, Some(srtp)) => srtp.open(channel, bytes, now).map(Cow::Owned),
        };
        if let Err(why) = opened {
            self.remotes[channel as usize] = remote;
            if channel == Channel::Rtp { self.discard(why, source) } else { self.count(why) }
        }
        opened.ok()
    }

    fn is_source(&mut self, channel: Channel, source: SocketAddr, check: SourceCheck, now: Instant) -> bool {
        let (Some(remote), last_came) = &mut self.remotes[channel as usize] else { return false };
        let may_learn = || {
            let described = addresses(&self.setup.plan)[channel as usize].map(|address| address.ip());
            last_came.is_none_or(|at| at + RELEARN_AFTER <= now)
                && [described, Some(self.setup.signalling_host)].contains(&Some(source.ip()))
        };
        match check {
            SourceCheck::Address => source.ip() == remote.ip(),
            SourceCheck::Learn if source == *remote || may_learn() => {
                (*remote, *last_came) = (source, Some(now));
                true
            }
            SourceCheck::AddressAndPort | SourceCheck::Learn => source == *remote,
        }
    }

    pub fn expect_speech(&mut self, talker: Talker, now: Instant) {
        let has_floor = talker == Talker::Only(self.id) && self.setup.plan.receive;
        self.meter.expect(self.setup.must_flow || has_floor, now);
    }

    fn count(&mut self, why: Discard) {
        let Counters { wrong_source, not_negotiated, malformed, late, duplicate, not_authentic, replayed, .. } =
            &mut self.counters;
        *[wrong_source, not_negotiated, malformed, late, duplicate, not_authentic, replayed][why as usize] += 1;
    }

    pub fn discard(&mut self, why: Discard, source: SocketAddr) {
        self.count(why);
        self.meter.note_discard(why, source);
    }

    /// Unless there is nothing to tell.
    pub fn report_quality(&self, now: Instant, out: &mut Output) {
        let Meter { sent, discarded, discarded_from, .. } = self.meter;
        let (remote, level_dbov, silence) =
            (self.remotes[Channel::Rtp as usize].0, self.meter.level_dbov(), self.meter.silence(now));
        let quality = Quality { sent, remote, discarded, discarded_from, level_dbov, silence, ..self.inlet.quality() };
        if quality != (Quality { remote, ..Quality::default() }) {
            out.notices.push((self.id, Notice::Quality(quality.into())));
        }
    }

    pub fn dies_at(&self) -> Option<Instant> {
        Some(self.inlet.last_heard? + self.setup.dead_after?)
    }
}

fn echo_guard(setup: &EndSetup, now: Instant) -> Option<Box<EchoGuard>> {
    (setup.sensing == Some(Sensing::Voice)).then(|| Box::new(EchoGuard::new(now)))
}

fn addresses(plan: &StreamPlan) -> [Option<SocketAddr>; 3] {
    [Some(plan.rtp), Some(plan.rtcp), plan.floor]
}

fn first_fill(setup: &EndSetup, now: Instant) -> Option<Instant> {
    let is_g711 = matches!(setup.plan.speech.encoding, Encoding::Pcma | Encoding::Pcmu);
    (setup.keep_alive && !setup.is_early && setup.plan.send && is_g711).then(|| now + FILL_AFTER)
}
