//! Offers and answers for one leg (RFC 3264, RFC 4867 §8.3).
//!
//! The gateway anchors media and can transcode, so each leg negotiates by itself. The other leg's
//! codecs are only a preference, which makes for a plain relay where one is possible.

use std::net::IpAddr;

use super::sdp::{self, Description, Direction, Line, Speech};
use crate::iwf::{Cause, Ground};
use crate::media::{AmrParams, Codec, Encoding, Format, ModeSet, StreamPlan};
use crate::sip::Negotiator;

#[derive(Clone)]
pub struct MediaPolicy {
    /// In order of preference.
    pub offer: Vec<Codec>,
    pub accept: Vec<Codec>,
    /// Leads every offer, even when another codec would spare us transcoding.
    pub mandatory: Option<Codec>,
    /// The `i=` line of the audio stream.
    pub title: Option<&'static str>,
}

#[derive(Clone)]
pub struct Negotiation {
    policy: MediaPolicy,
    address: IpAddr,
    port: u16,
    session_id: u64,
    version: u64,
    /// The media lines of the last description sent, to tell whether the next one differs.
    described: String,
    lines: Vec<Line>,
    /// What we last listed.
    formats: Vec<Format>,
    preferred: Vec<Encoding>,
    /// The directions that we want, and those in our last offer.
    wanted: Direction,
    offered: Direction,
    /// An offer that has been taken and not yet answered.
    pending: Option<Speech>,
    /// The peer's direction, while it holds us.
    hold: Option<Direction>,
    plan: Option<StreamPlan>,
}

impl Negotiation {
    pub fn new(policy: MediaPolicy, address: IpAddr, session_id: u64) -> Self {
        Self {
            policy,
            address,
            port: 0,
            session_id,
            version: 0,
            described: String::new(),
            lines: vec![Line::Speech],
            formats: Vec::new(),
            preferred: Vec::new(),
            wanted: Direction::BOTH,
            offered: Direction::BOTH,
            pending: None,
            hold: None,
            plan: None,
        }
    }

    pub fn set_port(&mut self, port: u16) {
        self.port = port;
    }

    pub fn prefer(&mut self, encodings: Vec<Encoding>) {
        self.preferred = encodings;
    }

    /// Whether that is a change, which takes a new offer.
    pub fn set_direction(&mut self, direction: Direction) -> bool {
        std::mem::replace(&mut self.wanted, direction) != direction
    }

    pub fn plan(&self) -> Option<&StreamPlan> {
        self.plan.as_ref()
    }

    pub fn hold(&self) -> Option<Direction> {
        self.hold
    }

    /// The speech that this leg uses or, until that is settled, could use.
    pub fn encodings(&self) -> Vec<Encoding> {
        match (&self.plan, &self.pending) {
            (Some(plan), _) => vec![plan.speech.encoding],
            (None, offer) => offer.iter().flat_map(|offer| self.usable(offer)).map(|format| format.encoding).collect(),
        }
    }

    /// [`Negotiator::take_offer`], with a cause for the refusal.
    pub fn consider(&mut self, sdp: &[u8]) -> Result<(), Cause> {
        let (lines, offer) = self.read(sdp)?;
        if self.usable(&offer).next().is_none() {
            let names: Vec<&str> = self.policy.accept.iter().map(|codec| codec.name()).collect();
            return Err(Cause::explained(
                Ground::NoCommonCodec,
                format!("no codec in common; offer one of {}", names.join(", ")),
            ));
        }
        self.hold = Some(offer.direction).filter(|direction| !direction.receive);
        (self.lines, self.pending) = (lines, Some(offer));
        Ok(())
    }

    fn read(&self, sdp: &[u8]) -> Result<(Vec<Line>, Speech), Cause> {
        let unusable = |reason: &str| Cause::explained(Ground::IncompatibleMedia, reason);
        let description = Description::parse(sdp).map_err(|reason| unusable(&reason))?;
        if description.asks_for_encryption {
            return Err(Cause::explained(
                Ground::EncryptionRequested,
                "speech crosses this gateway in the clear; offer RTP/AVP without keys",
            ));
        }
        let speech = description.speech.ok_or_else(|| unusable("the SDP has no RTP/AVP audio stream"))?;
        if speech.rtp.is_ipv4() != self.address.is_ipv4() && !speech.rtp.ip().is_unspecified() {
            return Err(unusable(if self.address.is_ipv4() {
                "media must use IPv4 here"
            } else {
                "media must use IPv6 here"
            }));
        }
        Ok((description.lines, speech))
    }

    fn usable(&self, offer: &Speech) -> impl Iterator<Item = Format> {
        offer
            .formats
            .iter()
            .copied()
            .filter(|format| format.encoding.codec().is_some_and(|codec| self.policy.accept.contains(&codec)))
    }

    /// The mode-set of the other leg, if it uses AMR-WB.
    fn preferred_modes(&self) -> ModeSet {
        let modes = self.preferred.iter().find_map(|encoding| match encoding {
            Encoding::AmrWb(params) => Some(params.modes),
            _ => None,
        });
        modes.unwrap_or(ModeSet::ALL)
    }

    /// The format in use stays; otherwise the one that is least work wins, then the offerer's first.
    fn choose(&self, offer: &Speech) -> Option<Format> {
        let current = self.plan.as_ref().map(|plan| plan.speech);
        let with_modes = |mut format: Format| {
            // §8.3.1: an answer may narrow the modes only if the offer did not.
            if let Encoding::AmrWb(params @ AmrParams { modes: ModeSet::ALL, .. }) = &mut format.encoding {
                params.modes = match current.map(|format| format.encoding) {
                    Some(Encoding::AmrWb(current)) => current.modes,
                    _ => self.preferred_modes(),
                };
            }
            format
        };
        self.usable(offer).map(with_modes).min_by_key(|format| {
            let relays = self.preferred.iter().any(|preferred| preferred.relays_to(format.encoding));
            (Some(*format) != current, !self.preferred.contains(&format.encoding), !relays)
        })
    }

    fn first_formats(&self) -> Vec<Format> {
        let mut codecs = self.policy.offer.clone();
        let is_preferred = |codec: &Codec| self.preferred.iter().any(|encoding| encoding.codec() == Some(*codec));
        codecs.sort_by_key(|codec| (Some(*codec) != self.policy.mandatory, !is_preferred(codec)));
        let amr = |octet_aligned| Encoding::AmrWb(AmrParams { octet_aligned, modes: self.preferred_modes() });
        let speech = codecs.iter().flat_map(|codec| match codec {
            Codec::AmrWb => vec![(96, amr(false)), (97, amr(true))],
            Codec::Pcma => vec![(8, Encoding::Pcma)],
            Codec::Pcmu => vec![(0, Encoding::Pcmu)],
        });
        let events = [(100, 16_000), (101, 8000)]
            .into_iter()
            .filter(|(_, rate)| codecs.iter().any(|codec| codec.clock_rate() == *rate));
        let all = speech.chain(events.map(|(payload_type, rate)| (payload_type, Encoding::Events(rate))));
        all.map(|(payload_type, encoding)| Format { payload_type, encoding }).collect()
    }

    /// RFC 3264 §8: the version rises by one exactly when the description changes.
    fn describe(&mut self, direction: Direction) -> Vec<u8> {
        let line = |line: &Line| match line {
            Line::Speech => sdp::write_speech(self.port, self.policy.title, &self.formats, direction),
            Line::Declined(line) => format!("{line}\r\n"),
        };
        let media: String = self.lines.iter().map(line).collect();
        if media != self.described {
            (self.version, self.described) = (self.version + 1, media);
        }
        (sdp::write_session(self.session_id, self.version, self.address) + &self.described).into_bytes()
    }

    fn agree(&mut self, remote: &Speech, speech: Format, accepted: Vec<Format>, direction: Direction) {
        let Direction { send, receive } = direction;
        let events = events_for(speech, &remote.formats);
        self.plan = Some(StreamPlan { rtp: remote.rtp, rtcp: remote.rtcp, speech, events, accepted, send, receive });
    }

    /// The format of our offer that `answered` takes up. An answer may renumber it.
    fn offered_as(&self, answered: Format) -> Option<Format> {
        let same_codec = self.formats.iter().copied().filter(|ours| {
            (ours.encoding.codec(), ours.encoding.clock_rate())
                == (answered.encoding.codec(), answered.encoding.clock_rate())
        });
        let packing =
            |format: &Format| matches!(format.encoding, Encoding::AmrWb(AmrParams { octet_aligned: true, .. }));
        same_codec.min_by_key(|ours| (ours.payload_type != answered.payload_type, packing(ours) != packing(&answered)))
    }
}

/// RFC 4733 §2.1 wants events on the clock of the speech, but peers also offer 8 kHz beside AMR-WB.
fn events_for(speech: Format, formats: &[Format]) -> Option<Format> {
    let events = formats.iter().copied().filter(|format| format.encoding.codec().is_none());
    events.min_by_key(|format| format.encoding.clock_rate() != speech.encoding.clock_rate())
}

impl Negotiator for Negotiation {
    fn offer(&mut self) -> Vec<u8> {
        if self.formats.is_empty() {
            self.formats = self.first_formats();
        }
        self.offered = self.wanted;
        self.describe(self.wanted)
    }

    fn take_offer(&mut self, sdp: &[u8]) -> Result<(), String> {
        self.consider(sdp).map_err(|cause| cause.text().to_owned())
    }

    fn answer(&mut self) -> Vec<u8> {
        let offer = self.pending.take().expect("a session asks for an answer only after an offer was taken");
        let speech = self.choose(&offer).expect("an offer is taken only if it has a usable format");
        self.formats = [Some(speech), events_for(speech, &offer.formats)].into_iter().flatten().collect();
        let direction = self.wanted.facing(offer.direction);
        self.agree(&offer, speech, self.formats.clone(), direction);
        self.describe(direction)
    }

    fn take_answer(&mut self, sdp: &[u8]) -> Result<(), String> {
        let (_, mut answer) = self.read(sdp).map_err(|cause| cause.text().to_owned())?;
        answer.formats.retain(|format| self.offered_as(*format).is_some());
        let mut under_our_numbers = Vec::new();
        for format in &mut answer.formats {
            let Some(ours) = self.offered_as(*format) else { continue };
            if let (Encoding::AmrWb(theirs @ AmrParams { modes: ModeSet::ALL, .. }), Encoding::AmrWb(offered)) =
                (&mut format.encoding, ours.encoding)
            {
                theirs.modes = offered.modes;
            }
            under_our_numbers.push(Format { payload_type: ours.payload_type, ..*format });
        }
        let speech = answer.formats.iter().copied().find(|format| format.encoding.codec().is_some());
        let speech = speech.ok_or("the answer has none of the codecs offered")?;
        // Only an offer begins a hold, but an answer may show that it is over.
        if self.offered.send {
            self.hold = self.hold.and(Some(answer.direction).filter(|direction| !direction.receive));
        }
        // §5.1: the peer should send with our numbers, and many send with their own.
        self.agree(
            &answer,
            speech,
            [under_our_numbers, answer.formats.clone()].concat(),
            self.offered.facing(answer.direction),
        );
        Ok(())
    }
}
