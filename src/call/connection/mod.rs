//! One party of a call, and the leg that reaches them.

mod floor_line;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::{Context, Port};
use crate::clock::Instant;
use crate::iwf::privacy::Decision;
use crate::iwf::{Attachments, CallEnd, Cause, CauseKind, Cleared, Location, Party, Side};
use crate::leg::{Leg, Workaround};
use crate::media::srtp::Protection;
use crate::media::{Control, EndId, EndSetup, Sensing, StreamPlan};
use crate::record::{CallId, LegProtection, LegSpeech, LegView};
use crate::routing::SystemId;
use crate::telemetry;

pub use floor_line::{FloorAnnouncement, floor_offer};

/// A train moves, so an older position is not repeated.
pub const POSITION_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ports {
    pub end: EndId,
    pub speech: u16,
    pub floor: Option<u16>,
}

impl Ports {
    pub fn open(context: &mut Context, call: CallId, end: EndId, side: Side, with_floor: bool) -> Option<Self> {
        let ports = Self { end, speech: context.media.open(call, end, side, Port::Speech)?, floor: None };
        ports.with_floor(context, call, with_floor).inspect_err(|_| context.media.close(call, Some(end))).ok()
    }

    pub fn pairs(self) -> usize {
        1 + usize::from(self.floor.is_some())
    }

    pub fn with_floor(self, context: &mut Context, call: CallId, wanted: bool) -> Result<Self, Cause> {
        let floor =
            self.floor.or_else(|| wanted.then(|| context.media.open(call, self.end, Side::Mcptt, Port::Floor))?);
        (floor.is_some() || !wanted).then_some(Self { floor, ..self }).ok_or_else(no_port)
    }
}

pub fn no_port() -> Cause {
    Cause::explained(CauseKind::Congestion, "no media port is free").with_q850(47)
}

/// Of a leg that has no media yet.
pub fn leg_view(context: &Context, origin: SystemId, leg: &Leg, party: &Party) -> LegView {
    LegView {
        party: party.clone(),
        side: origin.side,
        system: context.systems.policy(origin).name.clone(),
        sip_call_id: leg.sip_call_id().to_owned(),
        codec: None,
        holding: leg.media().hold().is_some(),
        talking: false,
        location: None,
        name: None,
        speech: LegSpeech::default(),
    }
}

/// Which way speech may go.
pub struct Flow {
    pub is_heard: bool,
    pub hears: bool,
    pub has_floor_control: bool,
    /// As in [`EndSetup`].
    pub is_early: bool,
    pub withholds_digits: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Connection {
    pub origin: SystemId,
    pub ports: Ports,
    pub leg: Leg,
    pub party: Party,
    /// What the media plane has been told.
    setup: Option<EndSetup>,
    ssrcs: Option<floor_line::Ssrcs>,
    #[serde(skip)]
    position: Option<(Location, Instant)>,
    decision: Option<Decision>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    noted_protection: Option<String>,
}

impl Connection {
    pub fn new(context: &mut Context, origin: SystemId, ports: Ports, leg: Leg, party: Party) -> Self {
        let new = Self {
            origin,
            ports,
            leg,
            party,
            setup: None,
            ssrcs: None,
            position: None,
            decision: None,
            noted_protection: None,
        };
        new.record(context);
        for workaround in new.leg.remembered_workarounds() {
            context.recorder.note(&format!("Calling {} {workaround}, as that has worked before", new.party));
        }
        new
    }

    /// The party of a leg that has called us.
    pub fn calling(context: &mut Context, origin: SystemId, ports: Ports, mut leg: Leg, party: Party) -> Self {
        leg.media_mut().set_port(ports.speech);
        ports.floor.into_iter().for_each(|port| leg.media_mut().set_floor(port, floor_offer(context, false)));
        Self::new(context, origin, ports, leg, party)
    }

    pub fn note_rewording(&self, context: &Context, workaround: &Workaround) {
        tracing::info!(party = %self.party, %workaround, "asking again");
        context.recorder.note(&format!("Asking again {workaround}, as the {} side has refused", self.side()));
    }

    pub fn note_refused_change(&self, context: &Context, cause: &Cause, is_emergency: bool) {
        let (system, what) =
            (&context.systems.policy(self.origin).name, if is_emergency { "emergency" } else { "change" });
        context.recorder.note(&format!("{system} has refused the {what}: {}", cause.plain_words()));
        if is_emergency {
            tracing::error!(system, party = %self.party, cause = cause.text(), "the emergency was refused; the call is an ordinary one there");
        }
    }

    pub fn record(&self, context: &mut Context) {
        context.recorder.note_leg(Some(self.ports.end), self.view(context, false));
    }

    /// After it has been read from a checkpoint. False if its media could not be had again.
    pub fn resume(&mut self, context: &mut Context, call: CallId) -> bool {
        let (side, Ports { end, speech, floor }) = (self.side(), self.ports);
        let has_media = self.leg.resume(context.interface(side))
            && context.media.reopen(call, end, side, Port::Speech, speech)
            && floor.is_none_or(|port| context.media.reopen(call, end, side, Port::Floor, port));
        self.record(context);
        let protection = self.protection();
        if self.leg.media().keying.has_pck() {
            // An index must not come again with the SSRC that the earlier process had.
            self.ssrcs.iter_mut().for_each(|ssrcs| ssrcs.audio = rand::random());
        }
        self.setup.iter_mut().for_each(|setup| setup.protection.clone_from(&protection));
        if let Some(setup) = self.setup.clone().filter(|_| has_media) {
            context.media.control(call, Control::Configure(end, Box::new(setup)));
            self.ssrcs.into_iter().for_each(|ssrcs| context.media.control(call, Control::Ssrc(end, ssrcs.audio)));
        }
        has_media
    }

    pub fn release(&mut self, context: &mut Context, end: &CallEnd<Cleared>) {
        self.record(context);
        self.leg.release(context.interface(self.side()), end);
    }

    pub fn side(&self) -> Side {
        self.origin.side
    }

    pub fn set_party(&mut self, party: Party) {
        if party.id != self.party.id {
            // The last position was someone else's.
            self.position = None;
        }
        self.party = party;
    }

    pub fn forget_position(&mut self) {
        self.position = None;
    }

    pub fn note_position(&mut self, location: Option<Location>, now: Instant) {
        self.position = location.map(|location| (location, now)).or(self.position);
    }

    /// What `to` may have of what this party has sent.
    pub fn screen(&mut self, context: &Context, to: SystemId, is_raiser: bool, attachments: Attachments) -> Cleared {
        self.note_position(attachments.location, context.now());
        let attachments = context.router().vouched(self.origin, &self.party, attachments);
        self.screen_again(context, to, is_raiser, attachments)
    }

    /// The same for what they sent earlier.
    pub fn screen_again(
        &mut self,
        context: &Context,
        to: SystemId,
        is_raiser: bool,
        attachments: Attachments,
    ) -> Cleared {
        let (cleared, decision) = context.screen(&self.party, self.origin, to, is_raiser, attachments);
        self.decision = decision.or(self.decision);
        cleared
    }

    pub fn recent_position(&self, now: Instant) -> Attachments {
        Attachments {
            location: self.position.filter(|(_, at)| now < *at + POSITION_LIFETIME).map(|(location, _)| location),
            uui: None,
        }
    }

    pub fn plan(&self) -> Option<&StreamPlan> {
        self.setup.as_ref().map(|setup| &setup.plan)
    }

    fn protection(&mut self) -> Option<Arc<Protection>> {
        let peer_chooses_ssrc = self.has_floor_line() && !self.leg.is_focus();
        self.leg.media_mut().keying.protection(peer_chooses_ssrc)
    }

    /// So that no leg goes in the clear unnoticed.
    fn note_protection(&mut self, context: &mut Context) {
        let policy = context.systems.policy(self.origin);
        let Some(speech) =
            self.leg.media().keying.label().filter(|label| self.noted_protection.as_deref() != Some(label))
        else {
            return;
        };
        self.noted_protection = Some(speech.into());
        if self.leg.media().keying.is_on() {
            counter!(telemetry::LEGS_PROTECTED, "side" => self.side().key(), "speech" => speech).increment(1);
            context.recorder.note(&match speech {
                "clear" => format!("Speech with {} is in the clear", policy.name),
                key => format!("Speech with {} is protected by {}", policy.name, key.to_uppercase()),
            });
        }
        self.record(context);
    }

    /// Tells the media plane what has been agreed, if that has changed.
    pub fn configure_media(
        &mut self,
        context: &mut Context,
        call: CallId,
        Flow { is_heard, hears, has_floor_control, is_early, withholds_digits }: Flow,
    ) {
        let protection = self.leg.media().plan().is_some().then(|| self.protection()).flatten();
        let (Some(plan), Some(signalling_host)) = (self.leg.media().plan(), self.leg.peer_host()) else { return };
        let is_gsmr = self.side() == Side::Gsmr;
        let sensing =
            if context.systems.policy(self.origin).talk_keys.is_some() { Sensing::Digits } else { Sensing::Voice };
        // Under floor control an MCPTT party is silent for as long as they like, and so is one on hold.
        let must_flow = is_heard && plan.receive && plan.send && (is_gsmr || !has_floor_control);
        let setup = EndSetup {
            plan: StreamPlan { receive: plan.receive && is_heard, send: plan.send && hears, ..plan.clone() },
            signalling_host,
            sensing: (has_floor_control && plan.floor.is_none()).then_some(sensing),
            keep_alive: is_gsmr,
            is_early,
            withholds_digits,
            dead_after: context.limits.media_timeout.filter(|_| must_flow),
            must_flow: must_flow && !is_early && !has_floor_control,
            protection,
        };
        let is_change = self.setup.as_ref() != Some(&setup);
        if is_change {
            context.media.control(call, Control::Configure(self.ports.end, Box::new(setup.clone())));
            self.setup = Some(setup);
            self.note_protection(context);
        }
        self.follow_ssrcs(context, call, is_change);
    }

    pub fn view(&self, context: &Context, talking: bool) -> LegView {
        let measured = context.recorder.speech_of(self.side(), self.leg.sip_call_id());
        let rtp_local = SocketAddr::new(context.interfaces[self.side().index()].media_address, self.ports.speech);
        let rtp_remote = measured.rtp_remote.filter(|_| measured.packets_received > 0).or(self
            .leg
            .media()
            .plan()
            .map(|plan| plan.rtp));
        let policy = context.systems.policy(self.origin);
        let protection = self.noted_protection.clone().map(|speech| LegProtection {
            speech,
            floor_control: self.has_floor_line() && self.leg.media().keying.protects_floor(),
            xml: (self.side() == Side::Mcptt).then(|| policy.xml.label().into()),
        });
        LegView {
            speech: LegSpeech { rtp_local: Some(rtp_local), rtp_remote, protection, ..measured },
            codec: self.plan().and_then(|plan| plan.speech.encoding.codec()),
            talking,
            location: self.decision.map(Decision::label),
            ..leg_view(context, self.origin, &self.leg, &self.party)
        }
    }
}
