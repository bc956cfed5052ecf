//! The media of one call: its ends, and who hears whom.
//!
//! Nothing is mixed. Either there are two ends that hear each other, or floor control names one
//! talker whom all the others hear.

mod end;
mod inlet;
mod late_listeners;
mod meter;
mod outlet;
mod protector;
mod types;

use std::net::SocketAddr;
use std::time::SystemTime;

use rand::RngExt;
use rand::rngs::StdRng;

use super::backlog::Backlog;
use super::format::Encoding;
use super::gate::Gate;
use super::rtp::Refused;
use super::settings::Settings;
use super::transcode::{Transcoder, Wish};
use crate::clock::Instant;
use crate::timers::{earliest, is_due};
use end::End;
pub use types::*;

pub struct Bridge {
    ends: Vec<End>,
    talker: Talker,
    settings: Settings,
    rng: StdRng,
    has_transcoded: bool,
    /// In an emergency; and when its next frame is played, while anyone is behind.
    backlog: Option<Box<Backlog>>,
    backlog_due: Option<Instant>,
    /// One moment on both clocks, for sender reports.
    epoch: (Instant, SystemTime),
}

impl Bridge {
    pub fn new(settings: Settings, rng: StdRng, epoch: (Instant, SystemTime)) -> Self {
        Self {
            ends: Vec::new(),
            talker: Talker::Everyone,
            settings,
            rng,
            has_transcoded: false,
            backlog: None,
            backlog_due: None,
            epoch,
        }
    }

    fn end(&mut self, id: EndId) -> Option<&mut End> {
        self.ends.iter_mut().find(|end| end.id == id)
    }

    pub fn control(&mut self, control: Control, now: Instant, out: &mut Output) {
        match control {
            Control::Configure(id, setup) => {
                let index = self.ends.iter().position(|end| end.id == id).unwrap_or(self.ends.len());
                match self.ends.get_mut(index) {
                    Some(end) => end.reconfigure(*setup, &mut self.rng, now, out),
                    None => self.ends.push(End::new(id, *setup, self.talker, &mut self.rng, now)),
                }
                self.ends[index].expect_speech(self.talker, now);
                self.offer_first_words(index, now, out);
            }
            Control::Emergency(is_raised) => self.set_emergency(is_raised, now, out),
            Control::Unmuted(id, is_unmuted) => {
                self.end(id).into_iter().for_each(|end| end.unmuted_at = is_unmuted.then_some(now))
            }
            Control::Talker(talker) => {
                self.talker = talker;
                for end in &mut self.ends {
                    end.expect_speech(talker, now);
                    // What it sent without the floor must not look like loss to its listeners.
                    end.inlet.stream = self.rng.random();
                    match talker {
                        Talker::Only(talker) if talker != end.id => end.listens_to = Some(talker),
                        _ => {}
                    }
                }
            }
            Control::Ssrc(id, ssrc) => self.end(id).into_iter().for_each(|end| end.outlet.sender.ssrc = ssrc),
            Control::SentTalker(id, talker) => self
                .end(id)
                .and_then(|end| end.srtp.as_mut())
                .into_iter()
                .for_each(|it| it.session.set_talker(talker.clone())),
            Control::ReceivedTalker(id, talker) => self
                .end(id)
                .and_then(|end| end.srtp.as_mut())
                .into_iter()
                .for_each(|it| it.session.set_peers_talker(talker.clone())),
            Control::AssumeSpeech(id) => self.end(id).into_iter().for_each(|end| end.is_mid_speech = true),
            Control::Press(id, keys) => {
                if let Some(end) = self.end(id) {
                    end.dialler.press(keys, now);
                }
            }
            Control::Digit(id, digit) => {
                let (sensing, talker) = (self.end(id).and_then(|end| end.setup.sensing), self.talker);
                out.notices.extend(sensing.map(|_| (id, Notice::Digit(digit))));
                let is_passed_on = sensing != Some(Sensing::Digits) && talker.allows(id);
                let listeners = self.ends.iter_mut().filter(|end| is_passed_on && end.hears(id, talker));
                listeners.for_each(|listener| listener.pass_digit(digit, now));
            }
            Control::Measure => self.ends.iter().for_each(|end| end.report_quality(now, out)),
            Control::SendFloor(id, bytes) => {
                if let Some(end) = self.end(id) {
                    end.send(Channel::Floor, bytes, now, out);
                }
            }
        }
    }

    /// Says goodbye if the end has had RTP from us (RFC 3550 §6.3.7). Gives its last counters
    /// and its jitter in seconds.
    pub fn remove(&mut self, id: EndId, now: Instant, out: &mut Output) -> Option<(Counters, Option<f64>)> {
        let index = self.ends.iter().position(|end| end.id == id)?;
        if self.ends[index].outlet.sender.packets > 0 {
            self.report(index, true, now, out);
        }
        let end = self.ends.swap_remove(index);
        end.report_quality(now, out);
        Some((end.counters, end.inlet.quality().jitter_seconds))
    }

    pub fn receive(
        &mut self,
        id: EndId,
        channel: Channel,
        source: SocketAddr,
        bytes: &[u8],
        now: Instant,
        out: &mut Output,
    ) {
        let Some(index) = self.ends.iter().position(|end| end.id == id) else { return };
        let end = &mut self.ends[index];
        let Some(bytes) = &end.admit(channel, (source, self.settings.source_check), bytes, now) else { return };
        match channel {
            Channel::Floor if end.inlet.floor_budget.take(now).is_some() => {
                out.notices.push((id, Notice::Floor(bytes.to_vec())))
            }
            Channel::Floor => end.counters.too_many += 1,
            Channel::Rtcp if end.reporter.receive(bytes, now) => {
                end.inlet.last_heard = end.inlet.last_heard.and(Some(now))
            }
            Channel::Rtcp => end.counters.malformed += 1,
            Channel::Rtp => match self.receive_rtp(index, bytes, now, out) {
                Ok(()) => self.ends[index].meter.note_use(),
                Err(Refused::Late) => self.ends[index].discard(Discard::Late, source),
                Err(Refused::Malformed) => self.ends[index].discard(Discard::Malformed, source),
                Err(Refused::NotNegotiated) => self.ends[index].discard(Discard::NotNegotiated, source),
                Err(Refused::Duplicate) => self.ends[index].discard(Discard::Duplicate, source),
            },
        }
    }

    fn receive_rtp(&mut self, index: usize, bytes: &[u8], now: Instant, out: &mut Output) -> Result<(), Refused> {
        let (end, talker) = (&mut self.ends[index], self.talker);
        let admitted = end.inlet.admit(bytes, &end.setup.plan, &mut end.counters, &mut self.rng, now)?;
        let (id, sensing, stream) = (end.id, end.setup.sensing, admitted.stream);
        if admitted.is_new_source {
            end.transcoder.iter_mut().for_each(|transcoder| transcoder.restart());
        }
        if !end.setup.plan.receive {
            return Ok(());
        }
        if talker != Talker::Everyone && end.inlet.is_sending_news(now) {
            out.notices.push((id, Notice::Sending));
        }
        let (packet, encoding) = (admitted.packet, admitted.encoding);
        end.meter.measure_packet(encoding, packet.payload);
        let is_event = encoding.codec().is_none();
        let new_digit = is_event.then(|| end.inlet.new_digit(&packet)).flatten();
        if is_event && sensing.is_some() {
            out.notices.extend(new_digit.map(|digit| (id, Notice::Digit(digit))));
            if sensing == Some(Sensing::Digits) {
                return Ok(());
            }
        }

        // One listener's failure does not keep the packet from the others.
        let (is_gated, mut passed) = (sensing == Some(Sensing::Voice), Ok(()));
        let mut needs_decoding = is_gated || (talker.allows(id) && self.keeps_speech(now));
        for listener in self.ends.iter_mut().filter(|end| talker.allows(id) && end.hears(id, talker)) {
            if is_event {
                listener.pass_event(stream, packet, encoding.clock_rate(), new_digit, now, out);
            } else if !is_gated && listener.takes_as_it_is(encoding) {
                passed = passed.and(listener.pass_speech(stream, packet, encoding, now, out));
                needs_decoding |= listener.echo.is_some();
            } else {
                needs_decoding = true;
            }
        }
        if is_event {
            return passed;
        }
        let (end, settings) = (&mut self.ends[index], &self.settings);
        if end.transcoder.as_ref().is_some_and(|transcoder| transcoder.input != encoding) {
            end.drop_transcoder(out);
        }
        if needs_decoding {
            out.notices
                .extend((!std::mem::replace(&mut self.has_transcoded, true)).then_some((id, Notice::Transcoding)));
            let is_mid_speech = std::mem::take(&mut end.is_mid_speech);
            let gate = || Gate::new(settings.voice_hang, is_mid_speech);
            let fresh = || Box::new(Transcoder::new(encoding, is_gated.then(gate), settings, now));
            end.transcoder.get_or_insert_with(fresh).receive(&packet, admitted.is_late, settings, now)?;
        }
        passed
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_ends = self.ends.iter().flat_map(|end| {
            let next_tick = end.transcoder.as_ref().map(|transcoder| transcoder.next_tick);
            [Some(end.reporter.due), end.deadline(), end.dies_at(), next_tick]
        });
        earliest(of_ends.chain([self.backlog_due]))
    }

    pub fn handle_timeout(&mut self, now: Instant, out: &mut Output) {
        for index in 0..self.ends.len() {
            if let Some(transcoder) = self.ends[index].transcoder.take_if(|transcoder| transcoder.next_tick <= now) {
                self.ends[index].transcoder = self.run_transcoder(index, transcoder, now, out);
            }
            let end = &mut self.ends[index];
            end.handle_timeout(&self.settings, now, out);
            if is_due(end.dies_at(), now) {
                end.inlet.last_heard = None;
                out.notices.push((end.id, Notice::Dead));
            }
            if end.reporter.due <= now {
                end.report_quality(now, out);
                self.report(index, false, now, out);
            }
        }
        if is_due(self.backlog_due, now) {
            self.play_backlog(now, out);
        }
    }

    /// Encodes once for each codec, however many listen. Gives the transcoder back if it has a use.
    fn run_transcoder(
        &mut self,
        index: usize,
        mut transcoder: Box<Transcoder>,
        now: Instant,
        out: &mut Output,
    ) -> Option<Box<Transcoder>> {
        let (source, talker, input, is_gated) =
            (self.ends[index].id, self.talker, transcoder.input, transcoder.is_gated());
        let is_served = |end: &End| end.hears(source, talker) && (is_gated || !end.takes_as_it_is(input));
        let mut wishes: Vec<Wish> = Vec::new();
        for listener in self.ends.iter().filter(|end| is_served(end)) {
            let wish = Wish { encoding: listener.setup.plan.speech.encoding, mode: listener.inlet.mode_request };
            match wishes.iter_mut().find(|other| other.encoding.relays_to(wish.encoding)) {
                Some(shared) => shared.mode = [shared.mode, wish.mode].into_iter().flatten().min(),
                None => wishes.push(wish),
            }
        }
        transcoder.serve(&wishes, &self.settings, &mut self.rng);
        transcoder.gate.iter_mut().for_each(|gate| gate.set_emergency(self.backlog.is_some()));
        transcoder.is_kept = self.backlog.is_some();
        transcoder.drops_control_tones =
            self.backlog.is_some() || self.ends.iter().any(|end| end.setup.withholds_digits);
        while transcoder.next_tick <= now {
            let tick = transcoder.tick(talker.allows(source), self.ends[index].echo.as_deref_mut(), now);
            if let Some(pcm) = tick.pcm {
                if matches!(input, Encoding::AmrWb(_)) {
                    self.ends[index].meter.measure(pcm.samples());
                }
                let listeners = self.ends.iter_mut().filter(|end| end.hears(source, talker));
                listeners.for_each(|listener| listener.note_sent(&pcm, tick.due));
                self.keep_speech(source, pcm, tick.due, out);
            }
            tick.voice.into_iter().for_each(|has_speech| self.report_voice(index, has_speech, out));
            for made in &tick.packets {
                let takes_it = |end: &&mut End| {
                    is_served(end)
                        && made.encoding.relays_to(end.setup.plan.speech.encoding)
                        && !(tick.is_filler && end.setup.is_early)
                };
                for listener in self.ends.iter_mut().filter(takes_it) {
                    // Our own packets are well-formed and in order.
                    let _ = listener.pass_speech(made.stream, made.packet(), made.encoding, tick.due, out);
                }
            }
        }
        let is_measured = || self.ends.iter().any(|end| end.hears(source, talker) && end.echo.is_some());
        let is_kept = self.keeps_speech(now)
            && (talker.allows(source) || self.ends.iter().any(|end| end.listens_to == Some(source)));
        (is_gated || !wishes.is_empty() || is_kept || is_measured()).then_some(transcoder)
    }

    pub fn take_counters(&mut self) -> impl Iterator<Item = (EndId, Counters)> {
        self.ends.iter_mut().map(|end| (end.id, std::mem::take(&mut end.counters)))
    }

    fn report(&mut self, index: usize, bye: bool, now: Instant, out: &mut Output) {
        let (end, wall) = (&mut self.ends[index], self.epoch.1 + (now - self.epoch.0));
        end.reporter.schedule(&mut self.rng, now);
        let bytes = end.reporter.report(&end.outlet.sender, end.inlet.reception.as_mut(), bye, now, wall);
        end.send(Channel::Rtcp, bytes, now, out);
    }
}
