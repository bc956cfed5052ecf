//! What the offers and answers of one leg have settled about its keys (TS 33.180 7.2, 7.3; RFC 4567; RFC 4568).

use std::net::SocketAddr;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use metrics::counter;
use serde::{Deserialize, Serialize};

use super::sdes::Crypto;
use super::sources::{Gmks, GroupKeyNames, Spks, master};
use super::{Level, ProtectionPolicy, Verdict};
use crate::clock::Instant;
use crate::iwf::{CallRequest, Cause, CauseKind, McpttId, Party};
use crate::keys::exchange::{Draft, Named};
use crate::keys::mikey::{self, Message};
use crate::keys::{Material, Purpose, Stream};
use crate::media::srtp::{KeySource, PeersSsrc, Protection, Speech, Suite};
use crate::telemetry;

/// What a peer's description says about the protection of its speech.
#[derive(Default)]
pub struct Stated {
    /// Whether its profile is RTP/SAVP.
    pub is_secure: bool,
    /// The values of `a=crypto`, and of `a=key-mgmt`.
    pub crypto: Vec<String>,
    pub key_management: Vec<String>,
}

impl Stated {
    pub fn i_message(&self) -> Option<Result<Vec<u8>, String>> {
        let mut offered = self.key_management.iter().filter_map(|value| value.split_once([' ', '\t']));
        offered.find(|(protocol, _)| protocol.eq_ignore_ascii_case("mikey")).map(|(_, data)| mikey::from_text(data))
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Pck {
    material: Material,
    /// Whether it has never been used by another leg or process.
    #[serde(skip)]
    is_unused: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
enum State {
    #[default]
    Clear,
    /// Ours are all that we offer, until the peer has given its own, for its stream at that address.
    Sdes {
        ours: Vec<Crypto>,
        theirs: Option<(Crypto, SocketAddr)>,
    },
    /// `None` while it is for the answerer to make one.
    Pck(Option<Pck>),
    Gmk,
}

/// The I_MESSAGE for a PCK of ours.
#[derive(Clone, Default)]
enum OwnMessage {
    #[default]
    None,
    BeingMade,
    /// Until its offer has been answered, or it has gone in an answer.
    Made(Vec<u8>),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Keying {
    #[serde(skip)]
    policy: Option<Arc<ProtectionPolicy>>,
    state: State,
    /// The peer has a key in an RTP/AVP stream, so we keep to that profile.
    has_plain_profile: bool,
    is_caller: bool,
    is_emergency: bool,
    /// Of a private call: the IDs that each end may go by.
    ours: Vec<String>,
    theirs: Vec<String>,
    group: Option<GroupKeyNames>,
    #[serde(skip)]
    own_message: OwnMessage,
    #[serde(skip)]
    is_resumed: bool,
    /// What the media plane has, and whether the peer chose our SSRC in that.
    #[serde(skip)]
    built: Option<(Arc<Protection>, bool)>,
}

fn ids(party: &Party) -> Vec<String> {
    [&party.id, &party.alias].into_iter().flatten().map(McpttId::to_string).collect()
}

pub fn key_failure(reason: impl std::fmt::Display) -> Cause {
    Cause::explained(CauseKind::KeyFailure, format!("the I_MESSAGE is refused: {reason}"))
}

fn no_key(reason: impl Into<String>) -> Cause {
    Cause::explained(CauseKind::NoKey, reason)
}

impl Keying {
    /// For a leg that `request` begins. `is_caller` if we send that.
    pub fn new(policy: Arc<ProtectionPolicy>, request: &CallRequest, is_caller: bool) -> Self {
        let anonymous = policy.mcptt.iter().filter(|_| is_caller).map(|it| it.anonymous.clone());
        let caller = Vec::from_iter(request.caller.id.iter().map(McpttId::to_string).chain(anonymous).take(1));
        // A PCK is made out to one ID, so an alias must be resolved first.
        let callee =
            if is_caller { request.callee.id.iter().map(McpttId::to_string).collect() } else { ids(&request.callee) };
        let (ours, theirs) = if is_caller { (caller, callee) } else { (callee, caller) };
        let (is_emergency, group) =
            (request.urgency.is_emergency, request.group.as_ref().map(|_| GroupKeyNames::default()));
        Self { policy: Some(policy), is_caller, is_emergency, ours, theirs, group, ..Self::default() }
    }

    /// After it has been read from a checkpoint. False if its keys can no longer be used.
    pub fn resume(&mut self, policy: Option<Arc<ProtectionPolicy>>) -> bool {
        (self.policy, self.is_resumed) = (policy, true);
        self.policy.is_some() || self.is_clear()
    }

    pub fn is_unused(&self) -> bool {
        self.policy.is_none()
    }

    fn is_clear(&self) -> bool {
        matches!(self.state, State::Clear)
    }

    /// Whether SRTP may be offered to us.
    pub fn is_on(&self) -> bool {
        !self.is_clear() || self.policy.as_ref().is_some_and(|policy| policy.level != Level::Off)
    }

    fn allows_clear(&self) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.allows_clear(self.is_emergency))
    }

    /// Whether SRTP is agreed, and it is for the answerer to make the PCK.
    pub fn lacks_pck(&self) -> bool {
        matches!(self.state, State::Pck(None))
    }

    pub fn has_pck(&self) -> bool {
        matches!(self.state, State::Pck(Some(_)))
    }

    pub fn has_gmk(&self) -> bool {
        matches!(self.state, State::Gmk)
    }

    pub fn protects_floor(&self) -> bool {
        self.policy.as_ref().and_then(|policy| policy.mcptt.as_ref()).is_some_and(|keys| keys.protects_floor)
    }

    pub fn is_ready(&self) -> bool {
        !matches!(self.own_message, OwnMessage::BeingMade)
    }

    fn enter(&mut self, state: State) {
        (self.state, self.built) = (state, None);
    }

    /// Before anything is agreed. False if it is clear already, or may not be.
    pub fn fall_back(&mut self) -> bool {
        let may = !self.is_clear() && self.allows_clear();
        if may {
            self.own_message = OwnMessage::None;
            self.enter(State::Clear);
        }
        may
    }

    /// What only routing can tell of a call: whether it is an emergency, and whose keys a group has.
    pub fn describe_group(&mut self, names: GroupKeyNames, is_emergency: bool) {
        if self.policy.as_ref().is_some_and(|policy| policy.mcptt.is_some()) {
            self.group = Some(names);
        }
        self.is_emergency |= is_emergency;
    }

    fn check_gmk(&self, now: Instant) -> Result<(), Cause> {
        let (Some(policy), Some(GroupKeyNames { groups, .. })) = (&self.policy, &self.group) else { return Ok(()) };
        let whose = groups.first().map_or("this call", |(group, _)| group);
        policy
            .gmk_in_force(groups, now.time_of_day())
            .map(drop)
            .ok_or_else(|| no_key(format!("there is no GMK for {whose}")))
    }

    /// That a PCK could be made for the other party.
    fn check_certificate(&self, now: Instant) -> Result<(), Cause> {
        let Some((policy, to)) = self.policy.as_ref().zip(self.theirs.first()) else {
            return if self.is_caller {
                Ok(())
            } else {
                Err(no_key("a PCK cannot be made for a caller without an ID"))
            };
        };
        let fault = policy.with_partner(|partner| partner.certificate_for(to, now.time_of_day()).err());
        fault.map_or(Ok(()), |fault| Err(no_key(fault)))
    }

    /// Of a first offer that has been taken, once the call has been routed.
    pub fn check_offer(&self, now: Instant) -> Result<(), Cause> {
        match self.state {
            State::Clear if !self.allows_clear() => Err(CauseKind::ProtectionRequired.into()),
            State::Gmk => self.check_gmk(now),
            State::Pck(None) => self.check_certificate(now),
            _ => Ok(()),
        }
    }

    /// For a first offer of ours. A private call's PCK is left to [`Self::draft_pck`].
    pub fn choose_offer(&mut self, now: Instant) -> Result<(), Cause> {
        let Some(policy) = self.policy.as_ref().filter(|_| self.is_on()) else { return Ok(()) };
        let ours = [Suite::AesCm80, Suite::AesGcm].into_iter().zip(1..).map(|(suite, tag)| Crypto::random(tag, suite));
        self.enter(match (&policy.mcptt, &self.group) {
            (None, _) => State::Sdes { ours: ours.collect(), theirs: None },
            (Some(_), None) => State::Pck(None),
            (Some(_), Some(_)) => State::Gmk,
        });
        self.check_offer(now).or_else(|cause| self.fall_back().then_some(()).ok_or(cause))
    }

    /// Makes a PCK, if one is lacking and we know whom it is for. `sender` is who answers, if that is known. Gives
    /// the message that [`Self::take_message`] waits for.
    pub fn draft_pck(&mut self, sender: Option<&Party>, now: Instant) -> Option<Result<Draft, String>> {
        let from = sender.into_iter().flat_map(ids).chain(self.ours.first().cloned()).next()?;
        let (policy, to) = self.policy.as_ref().zip(self.theirs.first()).filter(|_| self.lacks_pck())?;
        let (settings, material) = (policy.security.keyring.settings(), Material::random(Purpose::Pck));
        let draft = settings.draft(policy.mcptt.as_ref()?.partner, [&from, to], material.clone(), now.time_of_day());
        self.own_message = OwnMessage::BeingMade;
        self.enter(State::Pck(Some(Pck { material, is_unused: true })));
        Some(draft)
    }

    pub fn take_message(&mut self, made: Vec<u8>) {
        self.own_message = OwnMessage::Made(made);
    }

    /// The keying that would follow from an offer. `is_first` if nothing has been agreed yet: the first offer is
    /// judged by [`Self::check_offer`].
    pub fn after_offer(&self, stated: &Stated, from: SocketAddr, is_first: bool) -> Result<Self, Cause> {
        let Some(policy) = self.policy.as_ref().filter(|_| self.is_on()) else { return Ok(self.clone()) };
        let is_keyed = stated.is_secure || (policy.mcptt.is_some() && !stated.key_management.is_empty());
        let state = match (&self.state, &policy.mcptt) {
            (State::Pck(Some(_)), _) if !is_keyed && self.has_plain_profile => self.state.clone(),
            (State::Clear, _) if !is_keyed => State::Clear,
            _ if !is_keyed => return Err(CauseKind::ProtectionRequired.into()),
            (_, None) => self.answer_sdes(stated, from)?,
            (State::Clear, _) if self.group.is_some() && !is_first => {
                return Err(no_key("the call has begun in the clear"));
            }
            _ if self.group.is_some() => State::Gmk,
            _ => match self.pck_in(stated)? {
                None if !is_first => return Err(no_key("the offer has no I_MESSAGE")),
                pck => State::Pck(pck),
            },
        };
        Ok(Self { state, has_plain_profile: !stated.is_secure, built: None, ..self.clone() })
    }

    /// RFC 4568 §7.1.4: a peer with another address or key has lost count of our packets, so it gets a new key too.
    fn answer_sdes(&self, stated: &Stated, from: SocketAddr) -> Result<State, Cause> {
        let usable = stated.crypto.iter().find_map(|value| Crypto::read(value));
        let theirs = usable.ok_or_else(|| no_key("the offer has no a=crypto line that the gateway can use"))?;
        let mut ours = match &self.state {
            State::Sdes { ours, theirs: Some((known, at)) } if *at == from && known.has_keys_of(&theirs) => {
                ours.clone()
            }
            _ => vec![Crypto::random(theirs.tag, theirs.suite)],
        };
        ours.iter_mut().for_each(|ours| ours.tag = theirs.tag);
        Ok(State::Sdes { ours, theirs: Some((theirs, from)) })
    }

    /// The one that we have, unless the description brings another.
    fn pck_in(&self, stated: &Stated) -> Result<Option<Pck>, Cause> {
        let known = if let State::Pck(known) = &self.state { known.clone() } else { None };
        let Some(octets) = stated.i_message() else {
            let unsupported = Cause::explained(CauseKind::IncompatibleMedia, "the only key management here is MIKEY");
            return if stated.key_management.is_empty() { Ok(known) } else { Err(unsupported) };
        };
        let message = octets.and_then(|octets| Message::read(&octets)).map_err(key_failure);
        if let Some((known, _)) = known.zip(message.as_ref().ok()).filter(|(it, new)| it.material.id == new.csb_id) {
            return Ok(Some(known));
        }
        let pck = message.and_then(|_| self.bind_pck());
        let outcome = pck.as_ref().map_or_else(|cause| cause.kind.label(), |_| "opened");
        counter!(telemetry::KEY_MESSAGES, "key" => "pck", "outcome" => outcome).increment(1);
        pck.map(Some)
    }

    /// It must be from the peer's party, by a KMS of their system, and for ours.
    fn bind_pck(&self) -> Result<Pck, Cause> {
        let verdict = self.policy.as_ref().and_then(|policy| Some((policy, policy.security.verdict.lock().take()?)));
        let (policy, Verdict { outcome, is_first_use }) =
            verdict.ok_or_else(|| key_failure("it has not been opened"))?;
        let opened = outcome?;
        let is_one_of =
            |named: &Named, ids: &[String]| ids.iter().any(|id| named.is(id) && named.certificate.may_serve(id));
        let kms_uri = &opened.initiator.certificate.kms_uri;
        let is_theirs = policy.with_partner(|it| it.certificates.iter().find(|it| it.kms_uri == *kms_uri).map(drop));
        // We do not know who will answer for an alias.
        let is_anyones = self.is_caller && self.theirs.is_empty();
        if is_theirs.is_none() || !(is_anyones || is_one_of(&opened.initiator, &self.theirs)) {
            return Err(key_failure("it is not signed by the other party"));
        }
        if !self.ours.iter().any(|id| opened.responder.is(id)) {
            return Err(key_failure("it is made out to someone else"));
        }
        Ok(Pck { material: opened.material, is_unused: is_first_use })
    }

    /// The keying that would follow from an answer. `is_first` if nothing has been agreed yet.
    pub fn after_answer(&self, stated: &Stated, from: SocketAddr, is_first: bool) -> Result<Self, Cause> {
        let state = match &self.state {
            State::Clear if !stated.is_secure => return Ok(self.clone()),
            State::Clear => return Err(no_key("the answer has RTP/SAVP, which was not offered")),
            _ if !stated.is_secure && !self.has_plain_profile => match is_first && self.allows_clear() {
                true => State::Clear,
                false => return Err(CauseKind::ProtectionRequired.into()),
            },
            State::Sdes { ours, .. } => {
                let chosen = |theirs: Crypto| {
                    let ours = ours.iter().find(|ours| (ours.tag, ours.suite) == (theirs.tag, theirs.suite))?;
                    Some(State::Sdes { ours: vec![ours.clone()], theirs: Some((theirs, from)) })
                };
                let answered = stated.crypto.iter().filter_map(|value| Crypto::read(value)).find_map(chosen);
                answered.ok_or_else(|| no_key("the answer takes up none of our a=crypto lines"))?
            }
            State::Pck(None) => {
                State::Pck(Some(self.pck_in(stated)?.ok_or_else(|| no_key("the answer has no I_MESSAGE"))?))
            }
            State::Pck(Some(_)) | State::Gmk => self.state.clone(),
        };
        Ok(Self { state, own_message: OwnMessage::None, built: None, ..self.clone() })
    }

    /// For a description of what we would accept.
    pub fn wanted_profile(&self) -> &'static str {
        if self.allows_clear() { "RTP/AVP" } else { "RTP/SAVP" }
    }

    pub fn profile(&self) -> &'static str {
        if self.is_clear() || self.has_plain_profile { "RTP/AVP" } else { "RTP/SAVP" }
    }

    /// For the session level of our description, and for its speech. An answer has the I_MESSAGE once.
    pub fn lines(&mut self, is_answer: bool) -> [String; 2] {
        let session = match &self.own_message {
            OwnMessage::Made(message) => format!("a=key-mgmt:mikey {}\r\n", BASE64_STANDARD.encode(message)),
            OwnMessage::None | OwnMessage::BeingMade => String::new(),
        };
        if is_answer {
            self.own_message = OwnMessage::None;
        }
        let ours = if let State::Sdes { ours, .. } = &self.state { &ours[..] } else { &[] };
        [session, ours.iter().map(Crypto::to_line).collect()]
    }

    /// For records. `None` towards a system that has no protection.
    pub fn label(&self) -> Option<&'static str> {
        self.policy.as_ref().map(|_| match self.state {
            State::Clear => "clear",
            State::Sdes { .. } => "sdes",
            State::Pck(_) => "pck",
            State::Gmk => "gmk",
        })
    }

    /// For the media plane, once something is agreed. `None` if nothing is protected.
    pub fn protection(&mut self, peer_chooses_ssrc: bool) -> Option<Arc<Protection>> {
        let policy = self.policy.as_ref()?;
        if let Some((built, _)) = self.built.as_ref().filter(|(_, chose)| *chose == peer_chooses_ssrc) {
            return Some(built.clone());
        }
        let server_keys = self.protects_floor().then(|| Arc::new(Spks(policy.clone())) as Arc<dyn KeySource>);
        let (speech, shared) = (self.speech(policy, peer_chooses_ssrc), policy.security.srtp.clone());
        let is_needed = server_keys.is_some() || !self.is_clear();
        self.built = is_needed.then(|| (Arc::new(Protection { speech, server_keys, shared }), peer_chooses_ssrc));
        self.built.as_ref().map(|(built, _)| built.clone())
    }

    fn speech(&self, policy: &Arc<ProtectionPolicy>, peer_chooses_ssrc: bool) -> Speech {
        let of_group = |GroupKeyNames { groups, talker, peers_talker }| Speech::Group {
            keys: Arc::new(Gmks(policy.clone(), groups)),
            talker,
            peers_talker,
        };
        let (is_resumed, without_keys) = (self.is_resumed, || of_group(GroupKeyNames::default()));
        match &self.state {
            State::Clear => Speech::Clear,
            State::Sdes { ours, theirs: Some((theirs, _)) } => {
                let Some(ours) = ours.iter().flat_map(Crypto::masters).next() else { return without_keys() };
                let theirs = theirs.masters().collect();
                Speech::OwnKeys { ours, theirs, covers_rtcp: true, peers_ssrc: PeersSsrc::None, is_resumed }
            }
            State::Pck(Some(Pck { material, is_unused })) => {
                let mut masters = [Stream::FromCallee, Stream::FromCaller]
                    .map(|it| master(material, it, material.id, &[material.id]));
                masters.rotate_left(self.is_caller.into());
                let ([ours, theirs], usable) =
                    (masters, if *is_unused { PeersSsrc::Usable } else { PeersSsrc::Unusable });
                let peers_ssrc = if peer_chooses_ssrc { usable } else { PeersSsrc::None };
                Speech::OwnKeys { ours, theirs: vec![theirs], covers_rtcp: false, peers_ssrc, is_resumed }
            }
            State::Gmk => of_group(self.group.clone().unwrap_or_default()),
            State::Pck(None) | State::Sdes { theirs: None, .. } => without_keys(),
        }
    }
}
