//! Offers and answers for one leg (RFC 3264, RFC 4867 §8.3).
//!
//! The gateway anchors media and can transcode, so each leg negotiates by itself. The other leg's
//! codecs are only a preference, which makes for a plain relay where one is possible.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::floor_line::{FloorParams, FloorPolicy};
use super::protection::{Keying, ProtectionPolicy, Stated};
use super::sdp::{self, Description, Direction, Line, Speech};
use crate::iwf::{CallRequest, Cause, CauseKind};
use crate::media::{AmrParams, Codec, Encoding, Format, ModeSet, StreamPlan};
use crate::sip::Negotiator;

#[derive(Clone, Default)]
pub struct MediaPolicy {
    /// In order of preference.
    pub offer: Vec<Codec>,
    pub accept: Vec<Codec>,
    /// Leads every offer, even when another codec would spare us transcoding.
    pub mandatory: Option<Codec>,
    /// The `i=` line of the audio stream.
    pub title: Option<&'static str>,
    /// `None` on a side that knows no floor control.
    pub floor: Option<FloorPolicy>,
    pub protection: Option<Arc<ProtectionPolicy>>,
}

impl MediaPolicy {
    /// Whether a peer is likely to take one of `encodings`, so that speech need not be transcoded.
    pub fn expects_relay(&self, encodings: &[Encoding]) -> bool {
        let first = self.mandatory.filter(|codec| self.offer.contains(codec));
        let mut likely = self.offer.iter().filter(|codec| first.is_none_or(|first| first == **codec));
        likely.any(|codec| encodings.iter().any(|encoding| encoding.clock_rate() == codec.clock_rate()))
    }
}

type Remote = (Vec<Line>, Speech, Option<(SocketAddr, FloorParams)>, Stated);

fn hash_of(text: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    hasher.finish()
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Negotiation {
    #[serde(skip)]
    policy: MediaPolicy,
    address: IpAddr,
    port: u16,
    session_id: u64,
    version: u64,
    /// The media lines of the last description sent, or their hash if it has keys, to tell whether the next one differs.
    described: String,
    lines: Vec<Line>,
    /// What we last listed.
    formats: Vec<Format>,
    preferred: Vec<Encoding>,
    /// Whether we offer only what the simplest peer can read.
    #[serde(default)]
    is_plain: bool,
    /// The directions that we want, and those in our last offer.
    wanted: Direction,
    offered: Direction,
    /// An offer that has been taken and not yet answered.
    pending: Option<Speech>,
    /// The peer's direction, while it holds us.
    hold: Option<Direction>,
    /// A hash of the peer's last description.
    last_remote: u64,
    /// Our floor port, and what we say of it; and the same of the peer's.
    floor: Option<(u16, FloorParams)>,
    remote_floor: Option<(SocketAddr, FloorParams)>,
    #[serde(skip)]
    pub(super) is_floor_server: bool,
    plan: Option<StreamPlan>,
    #[serde(default, skip_serializing_if = "Keying::is_unused")]
    pub keying: Keying,
    /// Why the last answer was of no use, where that is its keys' fault.
    #[serde(skip)]
    pub(super) key_fault: Option<Cause>,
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
            is_plain: false,
            wanted: Direction::BOTH,
            offered: Direction::BOTH,
            pending: None,
            hold: None,
            last_remote: 0,
            floor: None,
            remote_floor: None,
            is_floor_server: false,
            plan: None,
            keying: Keying::default(),
            key_fault: None,
        }
    }

    /// After it has been read from a checkpoint. False if the peer knows us at another address.
    pub fn resume(&mut self, policy: MediaPolicy, address: IpAddr) -> bool {
        let has_keys = self.keying.resume(policy.protection.clone());
        self.policy = policy;
        has_keys && self.address == address
    }

    /// For a leg that `request` begins. `is_caller` if we send that.
    pub fn begin_keying(&mut self, request: &CallRequest, is_caller: bool) {
        if let Some(policy) = self.policy.protection.clone() {
            self.keying = Keying::new(policy, request, is_caller);
        }
    }

    pub fn set_port(&mut self, port: u16) {
        self.port = port;
    }

    /// Takes up floor control: in the answer if it was offered, and else in our first offer.
    pub fn set_floor(&mut self, port: u16, params: FloorParams) {
        if self.pending.is_none() && !self.lines.contains(&Line::Floor) {
            self.lines.push(Line::Floor);
        }
        self.floor = Some((port, params));
    }

    /// What the peer has last said about floor control, if it wants any.
    pub fn remote_floor(&self) -> Option<FloorParams> {
        self.remote_floor.map(|(_, params)| params)
    }

    /// What the peer is to put in its floor messages (TS 24.380 14.2.7). The session ID is random, and
    /// survives a restart.
    fn floor_ssrc(&self) -> u32 {
        self.session_id as u32 | 1
    }

    /// What the peer is to talk with when we grant it the floor (6.3.4.4.2).
    pub fn talker_ssrc(&self) -> u32 {
        (self.session_id >> 16) as u32 | 1
    }

    pub fn has_offer(&self) -> bool {
        self.pending.is_some()
    }

    /// Offers these too, and first: a peer has said that they would work.
    /// False if they are offered already.
    pub fn also_offer(&mut self, codecs: &[Codec]) -> bool {
        let new: Vec<Codec> = codecs.iter().copied().filter(|codec| !self.policy.offer.contains(codec)).collect();
        if new.is_empty() {
            return false;
        }
        self.policy.offer.splice(..0, new);
        (self.formats, self.is_plain) = (Vec::new(), false);
        true
    }

    /// Before an answer. False if that is no change.
    pub fn set_plain(&mut self, is_plain: bool) -> bool {
        let is_change = std::mem::replace(&mut self.is_plain, is_plain) != is_plain;
        self.formats.retain(|_| !is_change);
        is_change
    }

    /// Before an answer. False if floor control is not offered.
    pub fn drop_floor(&mut self) -> bool {
        self.lines.retain(|line| *line != Line::Floor);
        self.floor.take().is_some()
    }

    /// What would be accepted, for the body of a 488 (RFC 3261 §21.4.26, RFC 3264 §9).
    pub fn capabilities(&self) -> Vec<u8> {
        let formats = self.formats_of(self.policy.accept.clone());
        let floor = matches!(self.policy.floor, Some(FloorPolicy::Accepted | FloorPolicy::Required))
            .then(|| FloorParams::default().write(0));
        let media = sdp::write_speech((0, self.keying.wanted_profile()), self.policy.title, &formats, Direction::BOTH)
            + &floor.unwrap_or_default();
        (sdp::write_session(self.session_id, 1, self.address) + &media).into_bytes()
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
        let (lines, offer, floor, keys) = self.read(sdp)?;
        if self.usable(&offer).next().is_none() {
            let names: Vec<&str> = self.policy.accept.iter().map(|codec| codec.name()).collect();
            return Err(Cause::explained(
                CauseKind::NoCommonCodec,
                format!("no codec in common; offer one of {}", names.join(", ")),
            ));
        }
        self.keying = self.keying.after_offer(&keys, offer.rtp, self.plan.is_none())?;
        // A refresh may repeat the peer's answer to a hold of ours, which is no hold of theirs.
        if self.is_news(sdp) {
            self.hold = Some(offer.direction).filter(|direction| !direction.receive);
        }
        (self.lines, self.pending, self.remote_floor) = (lines, Some(offer), floor);
        Ok(())
    }

    fn is_news(&mut self, sdp: &[u8]) -> bool {
        std::mem::replace(&mut self.last_remote, hash_of(sdp)) != self.last_remote
    }

    fn read(&self, sdp: &[u8]) -> Result<Remote, Cause> {
        let unusable = |reason: &str| Cause::explained(CauseKind::IncompatibleMedia, reason);
        let description =
            Description::parse(sdp, &self.formats, self.keying.is_on()).map_err(|reason| unusable(&reason))?;
        if description.asks_for_encryption && !self.keying.is_on() {
            return Err(Cause::explained(
                CauseKind::EncryptionRequested,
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
        Ok((description.lines, speech, description.floor, description.keys))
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

    fn formats_of(&self, mut codecs: Vec<Codec>) -> Vec<Format> {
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
    fn describe(&mut self, direction: Direction, is_answer: bool) -> Vec<u8> {
        let ([session_keys, media_keys], at) = (self.keying.lines(is_answer), (self.port, self.keying.profile()));
        let line = |line: &Line| match line {
            Line::Speech => sdp::write_speech(at, self.policy.title, &self.formats, direction) + &media_keys,
            Line::Floor => match self.floor {
                Some((port, params)) => {
                    FloorParams { queueing: params.queueing && !self.is_plain, ..params }.write(port)
                }
                None => FloorParams::default().write(0),
            },
            Line::Declined(line) => format!("{line}\r\n"),
        };
        let text: String = std::iter::once(session_keys.clone()).chain(self.lines.iter().map(line)).collect();
        let has_keys = !session_keys.is_empty() || !media_keys.is_empty();
        let described = if has_keys { hash_of(text.as_bytes()).to_string() } else { text.clone() };
        if described != self.described {
            (self.version, self.described) = (self.version + 1, described);
        }
        (sdp::write_session(self.session_id, self.version, self.address) + &text).into_bytes()
    }

    /// Of several `accepted` formats with one payload type, the first counts.
    fn agree(&mut self, remote: &Speech, speech: Format, mut accepted: Vec<Format>, direction: Direction) {
        let mut seen = HashSet::new();
        accepted.retain(|format| seen.insert(format.payload_type));
        let Direction { send, receive } = direction;
        let events = events_for(speech, &remote.formats);
        let floor = self.floor.and(self.remote_floor).map(|(address, _)| address);
        let &Speech { rtp, rtcp, packet_time, .. } = remote;
        self.plan = Some(StreamPlan { rtp, rtcp, floor, speech, events, packet_time, accepted, send, receive });
    }

    /// The format of our offer that `answered` takes up. An answer may renumber it.
    fn offered_as(&self, answered: Format) -> Option<Format> {
        let same_codec = self.formats.iter().copied().filter(|ours| {
            (ours.encoding.codec(), ours.encoding.clock_rate())
                == (answered.encoding.codec(), answered.encoding.clock_rate())
        });
        let packing =
            |format: &Format| matches!(format.encoding, Encoding::AmrWb(AmrParams { octet_aligned: true, .. }));
        same_codec.min_by_key(|ours| (packing(ours) != packing(&answered), ours.payload_type != answered.payload_type))
    }
}

/// RFC 4733 §2.1 wants events on the clock of the speech, but peers also offer 8 kHz beside AMR-WB.
fn events_for(speech: Format, formats: &[Format]) -> Option<Format> {
    let events = formats.iter().copied().filter(|format| format.encoding.codec().is_none());
    events.min_by_key(|format| format.encoding.clock_rate() != speech.encoding.clock_rate())
}

impl Negotiator for Negotiation {
    fn is_ready(&self) -> bool {
        self.keying.is_ready()
    }

    fn offer(&mut self) -> Vec<u8> {
        if self.formats.is_empty() {
            self.formats = self.formats_of(self.policy.offer.clone());
            self.formats.truncate(if self.is_plain { 1 } else { usize::MAX });
        }
        let floor_ssrc = Some(self.floor_ssrc());
        if let Some((_, params)) = &mut self.floor {
            // An implicit request is made once; in a later offer it would be a new one.
            let implicit_request = params.implicit_request && self.plan.is_none();
            *params = FloorParams { implicit_request, audio_ssrc: None, floor_ssrc, ..*params };
        }
        self.offered = self.wanted;
        self.describe(self.wanted, false)
    }

    fn full_offer(&mut self) -> Vec<u8> {
        let kind = |format: &Format| (format.encoding.codec(), format.encoding.clock_rate());
        if self.is_plain {
            return self.offer();
        }
        let listed: Vec<_> = self.formats.iter().map(kind).collect();
        for mut format in
            self.formats_of(self.policy.offer.clone()).into_iter().filter(|format| !listed.contains(&kind(format)))
        {
            // RFC 3264 §8.3.2: a payload type keeps its meaning for the whole session.
            let is_free = |payload_type: &u8| self.formats.iter().all(|format| format.payload_type != *payload_type);
            format.payload_type =
                std::iter::once(format.payload_type).chain(110..128).find(is_free).unwrap_or(format.payload_type);
            self.formats.push(format);
        }
        self.offer()
    }

    fn take_offer(&mut self, sdp: &[u8]) -> Result<(), String> {
        self.consider(sdp).map_err(|cause| cause.text().to_owned())
    }

    fn answer(&mut self) -> Vec<u8> {
        let offer = self.pending.take().expect("a session asks for an answer only after an offer was taken");
        let speech = self.choose(&offer).expect("an offer is taken only if it has a usable format");
        self.formats = [Some(speech), events_for(speech, &offer.formats)].into_iter().flatten().collect();
        let (floor_ssrc, talker_ssrc) = (self.floor_ssrc(), self.is_floor_server.then(|| self.talker_ssrc()));
        if let (Some((_, ours)), Some((_, offered))) = (&mut self.floor, self.remote_floor) {
            *ours = offered.answer(floor_ssrc, talker_ssrc);
        }
        let direction = self.wanted.facing(offer.direction);
        // A peer may go over to another of its formats without a word.
        let events = offer.formats.iter().copied().filter(|format| format.encoding.codec().is_none());
        let accepted = self.formats.iter().copied().chain(self.usable(&offer)).chain(events).collect();
        self.agree(&offer, speech, accepted, direction);
        self.describe(direction, true)
    }

    fn take_answer(&mut self, sdp: &[u8]) -> Result<(), String> {
        let (_, mut answer, floor, keys) = self.read(sdp).map_err(|cause| cause.text().to_owned())?;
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
        let keying = self.keying.after_answer(&keys, answer.rtp, self.plan.is_none());
        self.keying = keying.map_err(|cause| self.key_fault.insert(cause).text().to_owned())?;
        self.is_news(sdp);
        self.remote_floor = floor;
        // Only an offer begins a hold, but an answer may show that it is over.
        if self.offered.send {
            self.hold = self.hold.and(Some(answer.direction).filter(|direction| !direction.receive));
        }
        // §5.1: the peer should send with our numbers, and many send with their own.
        self.agree(
            &answer,
            speech,
            [under_our_numbers, answer.formats.clone(), self.formats.clone()].concat(),
            self.offered.facing(answer.direction),
        );
        Ok(())
    }
}
