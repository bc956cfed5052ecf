//! One private call, from request to release (TS 23.283 10.4.2 to 10.4.4).
//!
//! ```text
//! Calling ──> Ringing ──> Connected
//!    └───────────┴────────────┴──> ended, which frees the ports at once
//! ```
//!
//! An ended call is kept until both legs have closed, since a BYE may have to wait for an ACK.

use std::time::Instant;

use metrics::{counter, histogram};

use super::routing::{Origin, Router};
use super::view::{CallState, CallView, LegView};
use super::{CallId, Context, direction};
use crate::directory::Kind;
use crate::gsmr::uui;
use crate::iwf::privacy::{self, Decision};
use crate::iwf::{Attachments, CallEnd, CallRequest, Cause, Cleared, Ground, McpttId, Party, Reply, Side, Stage};
use crate::leg::{Direction, Leg, LegEvent};
use crate::media::StreamPlan;
use crate::sip::{GroupId, Input, SessionId};
use crate::telemetry;
use crate::timers::{earliest, is_due};

/// One party and the leg that reaches them.
struct Participant {
    side: Side,
    leg: Leg,
    party: Party,
    /// What the media plane has been told.
    plan: Option<StreamPlan>,
    location: Option<Decision>,
}

pub struct PrivateCall {
    id: CallId,
    caller: Participant,
    callee: Participant,
    /// As it went out, with the names of both sides.
    request: CallRequest,
    /// The caller's attachments, kept until no alias resolution can ask for a second request.
    attachments: Option<Attachments>,
    /// The GSM-R network, and the callee's RTP port.
    network: GroupId,
    callee_port: u16,
    /// `None` once the call has ended.
    state: Option<CallState>,
    /// The last reply passed on, and whether it opened early media.
    last_reply: Option<(Stage, bool)>,
    started: Instant,
    answer_by: Option<Instant>,
}

/// Applies `party`'s consent as it stands now, so that a withdrawal holds in a call that is up.
fn screen(context: &Context, side: Side, party: &Party, attachments: Attachments) -> (Cleared, Option<Decision>) {
    if let Some(uui) = &attachments.uui {
        tracing::debug!(from = side.key(), uui = uui::describe(uui).join("; "), "user-to-user information");
    }
    let (cleared, decision) = privacy::screen(attachments, context.directory.consent(party.id.as_ref()));
    if let Some(decision) = decision {
        counter!(telemetry::PRIVACY_DECISIONS, "side" => side.key(), "decision" => decision.label()).increment(1);
        tracing::info!(from = side.key(), decision = decision.label(), "location");
    }
    (cleared, decision)
}

fn count_resolution(result: &'static str) {
    counter!(telemetry::RESOLUTIONS, "result" => result).increment(1);
}

impl Participant {
    fn screen(&mut self, context: &Context, attachments: Attachments) -> Cleared {
        let (cleared, decision) = screen(context, self.side, &self.party, attachments);
        self.location = decision.or(self.location);
        cleared
    }

    fn view(&self, context: &Context) -> LegView {
        LegView {
            party: self.party.clone(),
            side: self.side,
            system: context.systems.name(self.side, self.leg.system).to_owned(),
            sip_call_id: self.leg.sip_call_id().to_owned(),
            codec: self.plan.as_ref().and_then(|plan| plan.speech.encoding.codec()),
            holding: self.leg.media().hold().is_some(),
            location: self.location.map(Decision::label),
        }
    }
}

impl PrivateCall {
    /// Routes the request and sends it on. A refusal hands the caller's leg back.
    pub fn start(
        context: &mut Context,
        id: CallId,
        side: Side,
        mut leg: Leg,
        received: &CallRequest,
        attachments: Attachments,
    ) -> Result<Self, Box<(Leg, Cause)>> {
        let (origin, router) = (Origin { side, system: leg.system }, context.router());
        let routed = router.caller(origin, &received.caller, attachments.uui.as_ref()).and_then(|caller| {
            let callee = router.callee(origin, &received.callee).inspect_err(|_| count_resolution("not_found"))?;
            Ok((router.onward(origin, received, &caller, &callee), callee))
        });
        let admitted = routed.and_then(|routed| {
            let ports = context
                .media
                .open(id)
                .ok_or_else(|| Cause::explained(Ground::Congestion, "no media port is free").with_q850(47))?;
            Ok((routed, ports))
        });
        let ((request, target), ports) = match admitted {
            Ok(admitted) => admitted,
            Err(cause) => return Err(Box::new((leg, cause))),
        };
        if target.entry.kind == Kind::Alias {
            count_resolution(if target.entry.rule.is_some() { "rule" } else { "listed" });
        }

        let (to, callee_port) = (side.other(), ports[side.other().index()]);
        let (cleared, location) = screen(context, side, &request.caller, attachments.clone());
        let session = SessionId { owner: id.0, serial: 1 };
        let onward = match Leg::outgoing(
            context.interface(to),
            session,
            target.system,
            (&request, &cleared),
            (callee_port, leg.media().encodings()),
        ) {
            Ok(onward) => onward,
            Err(cause) => {
                context.media.close(id);
                return Err(Box::new((leg, cause)));
            }
        };
        let rule = target.entry.rule.as_ref().map(ToString::to_string);
        tracing::info!(system = context.systems.name(to, target.system), callee = %request.callee, rule, sip_call_id = onward.sip_call_id(), "call routed");
        leg.media_mut().set_port(ports[side.index()]);
        leg.proceed(context.interface(side), &request);
        Ok(Self {
            id,
            caller: Participant { side, leg, party: request.caller.clone(), plan: None, location },
            callee: Participant { side: to, leg: onward, party: request.callee.clone(), plan: None, location: None },
            attachments: (to == Side::Mcptt && target.entry.kind == Kind::Alias).then_some(attachments),
            request,
            network: Router::network(origin, &target),
            callee_port,
            state: Some(CallState::Calling),
            last_reply: None,
            started: context.now(),
            answer_by: Some(context.now() + context.limits.ring_timeout),
        })
    }

    pub fn is_active(&self) -> bool {
        self.state.is_some()
    }

    pub fn is_finished(&self) -> bool {
        !self.is_active() && self.caller.leg.is_closed() && self.callee.leg.is_closed()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.answer_by, self.caller.leg.deadline(), self.callee.leg.deadline()])
    }

    fn participant(&mut self, side: Side) -> &mut Participant {
        if side == self.caller.side { &mut self.caller } else { &mut self.callee }
    }

    pub fn handle(&mut self, context: &mut Context, side: Side, session: SessionId, input: Input) {
        let leg = &mut self.participant(side).leg;
        if leg.id() != session {
            return context.interface(side).sip.dismiss(input);
        }
        let event = leg.handle(context.interface(side), input);
        self.react(context, side, event);
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        for side in Side::BOTH {
            let event = self.participant(side).leg.handle_timeout(context.interface(side));
            self.react(context, side, event);
        }
        if is_due(self.answer_by, context.now()) {
            self.end(context, None, Cause::from(Ground::NoAnswer).into());
        }
    }

    fn react(&mut self, context: &mut Context, side: Side, event: Option<LegEvent>) {
        match event {
            _ if !self.is_active() => {}
            Some(LegEvent::Reply(reply)) => self.pass_reply(context, reply),
            Some(LegEvent::Resolved(holder)) => self.call_holder(context, holder),
            Some(LegEvent::End(end)) => self.end(context, Some(side), end),
            None => {}
        }
        if self.is_active() {
            self.update_media(context);
        }
    }

    fn callee_origin(&self) -> Origin {
        Origin { side: self.callee.side, system: self.callee.leg.system }
    }

    fn pass_reply(&mut self, context: &mut Context, Reply { stage, party, attachments }: Reply<Attachments>) {
        if stage == Stage::Forwarded {
            // Whoever answers now is not the one whose consent is known.
            self.request.callee = Party::default();
        }
        self.callee.party =
            context.router().connected(self.callee_origin(), self.network, &self.request.callee, &party);
        let early_media = stage != Stage::Answered && self.callee.leg.media().plan().is_some();
        let is_repeat = self.last_reply.replace((stage, early_media)) == Some((stage, early_media));
        if is_repeat && attachments.uui.is_none() && attachments.location.is_none() {
            return;
        }
        let reply =
            Reply { stage, party: self.callee.party.clone(), attachments: self.callee.screen(context, attachments) };
        self.caller.leg.media_mut().prefer(self.callee.leg.media().encodings());
        self.caller.leg.reply(context.interface(self.caller.side), &self.request, &reply, early_media);

        let state = match stage {
            Stage::Ringing => CallState::Ringing,
            Stage::Answered => CallState::Connected,
            Stage::Progress | Stage::Forwarded => return,
        };
        if self.state.replace(state) == Some(CallState::Calling) {
            histogram!(telemetry::SETUP_SECONDS, "direction" => direction(self.caller.side))
                .record(context.now() - self.started);
        }
        if state == CallState::Connected {
            (self.answer_by, self.attachments) = (None, None);
            tracing::info!(by = %self.callee.party, "call answered");
        }
    }

    /// 10.4.2.2 step 3b: abandons the request to the alias, and calls its holder.
    fn call_holder(&mut self, context: &mut Context, holder: McpttId) {
        let Some(attachments) = self.attachments.take() else {
            let cause =
                Cause::explained(Ground::Interworking, "the MCPTT system redirected a call that named no alias");
            return self.end(context, None, cause.into());
        };
        count_resolution("mcptt_server");
        tracing::info!(%holder, "alias resolved");
        let (router, said) = (context.router(), Party { id: Some(holder.clone()), ..Party::default() });
        // The holder need not be in the directory: they are called under the alias's number.
        let known = router.connected(self.callee_origin(), self.network, &self.request.callee, &said);
        let system = context.systems.serving(&holder).unwrap_or(self.callee.leg.system);
        self.request.callee =
            Party { id: Some(holder), number: known.number.or(self.request.callee.number.take()), ..known };
        self.callee.party = self.request.callee.clone();

        let cleared = privacy::screen(attachments, context.directory.consent(self.caller.party.id.as_ref())).0;
        let (session, media) =
            (SessionId { owner: self.id.0, serial: 2 }, (self.callee_port, self.caller.leg.media().encodings()));
        match Leg::outgoing(context.interface(self.callee.side), session, system, (&self.request, &cleared), media) {
            Ok(leg) => self.callee.leg = leg,
            Err(cause) => self.end(context, None, cause.into()),
        }
    }

    /// Passes a hold from each leg to the other, and tells the media plane what has changed.
    fn update_media(&mut self, context: &mut Context) {
        let is_connected = self.state == Some(CallState::Connected);
        for side in Side::BOTH {
            let wanted = self.participant(side.other()).leg.media().hold().unwrap_or(Direction::BOTH);
            let (id, is_caller) = (self.id, side == self.caller.side);
            let participant = self.participant(side);
            if is_connected {
                participant.leg.set_direction(context.interface(side), wanted);
            }
            // Early media flow one way: nobody hears the caller before the call is answered.
            let plan = participant
                .leg
                .media()
                .plan()
                .map(|plan| StreamPlan { receive: plan.receive && (is_connected || !is_caller), ..plan.clone() });
            if let Some(plan) = plan.filter(|plan| participant.plan.as_ref() != Some(plan)) {
                context.media.configure(id, side, plan.clone());
                participant.plan = Some(plan);
            }
        }
    }

    /// The one way out. `by` is the side that ended the call, or `None` for the gateway.
    pub fn end(
        &mut self,
        context: &mut Context,
        by: Option<Side>,
        CallEnd { cause, attachments }: CallEnd<Attachments>,
    ) {
        let Some(state) = self.state.take() else { return };
        (self.answer_by, self.attachments) = (None, None);
        context.media.close(self.id);
        let cleared = by.map(|side| self.participant(side).screen(context, attachments)).unwrap_or_default();
        for side in Side::BOTH {
            let attachments = if by == Some(side) { Cleared::default() } else { cleared.clone() };
            self.participant(side).leg.release(context.interface(side), &CallEnd { cause: cause.clone(), attachments });
        }

        let (direction, ended_by) = (direction(self.caller.side), by.map_or("gateway", Side::key));
        let outcome = match state {
            CallState::Connected => "answered",
            _ if by == Some(self.caller.side) => "cancelled",
            _ => cause.ground.label(),
        };
        counter!(telemetry::CALLS, "direction" => direction, "outcome" => outcome).increment(1);
        if state == CallState::Connected {
            counter!(telemetry::RELEASES, "by" => ended_by, "cause" => cause.ground.label()).increment(1);
        }
        let seconds = (context.now() - self.started).as_secs_f64();
        tracing::info!(outcome, by = ended_by, q850 = cause.q850, cause = cause.text(), seconds, "call ended");
    }

    pub fn view(&self, context: &Context) -> Option<CallView> {
        let speech = |participant: &Participant| participant.plan.as_ref().map(|plan| plan.speech.encoding);
        Some(CallView {
            id: self.id.to_string(),
            direction: direction(self.caller.side),
            state: self.state?,
            priority: self.request.priority,
            age_seconds: (context.now() - self.started).as_secs_f64(),
            transcoded: speech(&self.caller).zip(speech(&self.callee)).is_some_and(|(from, to)| !from.relays_to(to)),
            caller: self.caller.view(context),
            callee: self.callee.view(context),
        })
    }
}
