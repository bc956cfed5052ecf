//! A private call until it is answered: inviting the callees, and passing on what they say.

use metrics::{counter, histogram};

use super::changes::Statement;
use super::state::{EmergencyState, Event, Invitation, Setup, State};
use super::{CALLEE, CALLER, PrivateCall};
use crate::call::Context;
use crate::call::connection::{Connection, Ports, floor_offer, no_port};
use crate::iwf::{Attachments, CallEnd, CallRequest, Cause, CauseKind, McpttId, Party, Priority, Reply, Side, Stage};
use crate::leg::{Alternative, FloorPolicy, Leg, MediaOffer};
use crate::media::EndId;
use crate::record::{CallId, CallState, DiversionOutcome, direction};
use crate::routing::{Route, SystemId, count_resolution};
use crate::sip::SessionId;
use crate::telemetry;

/// Above the ends of the first callees, and below those of the next transfer.
const FIRST_MOVED_END: u16 = 128;

fn requires_floor(context: &Context, system: SystemId) -> bool {
    system.side == Side::Mcptt && context.systems.policy(system).floor == FloorPolicy::Required
}

impl PrivateCall {
    /// The side of the caller and then of each callee, and whether they need a floor port.
    pub fn ports_wanted(context: &Context, leg: &Leg, route: &Route) -> Vec<(Side, bool)> {
        let (media, side) = (leg.media(), route.origin.side);
        let caller = if media.has_offer() {
            side == Side::Mcptt && media.remote_floor().is_some()
        } else {
            requires_floor(context, route.origin)
        };
        let callees =
            route.targets.iter().map(|target| (target.destination.side, requires_floor(context, target.destination)));
        std::iter::once((side, caller)).chain(callees).collect()
    }

    /// On `None`, some may have been opened.
    pub fn open_ports(context: &mut Context, id: CallId, wanted: &[(Side, bool)]) -> Option<Vec<Ports>> {
        wanted
            .iter()
            .zip(0..)
            .map(|((side, with_floor), end)| Ports::open(context, id, EndId(end), *side, *with_floor))
            .collect()
    }

    /// Gives the leg back if no callee can be invited.
    pub fn start(
        context: &mut Context,
        id: CallId,
        leg: Leg,
        route: Route,
        ports: Vec<Ports>,
        attachments: Attachments,
    ) -> Result<Self, Box<(Leg, Cause)>> {
        route.count_resolution();
        let (request, origin) = (route.targets[0].request.clone(), route.origin);
        let mut caller = Connection::calling(context, origin, ports[CALLER], leg, request.caller.clone());
        caller.note_position(attachments.location, context.now());
        let attachments = context.router().vouched(origin, &request.caller, attachments);
        let (priority, emergency) = match request.urgency.is_emergency {
            true => (Priority::LOWEST, EmergencyState::InProgress(CALLER)),
            false => (request.urgency.priority, EmergencyState::NoEmergency),
        };
        let mut call = Self {
            id,
            participants: vec![caller],
            systems: route.systems(),
            priority,
            started: context.now(),
            state: State::Setup(Box::new(Setup::new(context.now() + context.limits.ring_timeout, attachments, 0))),
            reports: Vec::new(),
            transfers: 0,
            requester: None,
            emergency,
            raiser: request.caller.clone(),
            statements: [CALLER, CALLEE].map(|_| Statement::new(request.urgency)),
            request,
        };
        let moved =
            call.request.caller.id.as_ref().filter(|_| call.request.history.transferred && origin.side == Side::Mcptt);
        let now = context.now();
        let handover = moved.and_then(|moved| context.handovers.take(moved, now));
        context.recorder.amend(|record| {
            if let Some((earlier, mut chain)) = handover {
                chain.last_mut().into_iter().for_each(|link| link.outcome = DiversionOutcome::HandedOver);
                (record.follows, record.diversions) = (Some(earlier.to_string()), chain);
            }
            (record.caller, record.callee) = (call.request.caller.clone(), call.request.callee.clone());
            record.rule = route.targets[0].rule.as_ref().map(ToString::to_string);
        });
        let mut failure = None;
        for (target, ports) in route.targets.into_iter().zip(&ports[CALLEE..]) {
            let (destination, rule) = (target.destination, target.rule.clone());
            let system = context.systems.policy(destination).name.clone();
            let reason = rule.as_ref().map_or("as listed".into(), |rule| format!("by rule {rule}"));
            context.recorder.note(&format!("Routed to {} in {system}, {reason}", target.request.callee));
            match call.invite(context, destination, *ports, Invitation::new(target.request, Vec::new())) {
                Ok(callee) => {
                    let (rule, sip_call_id) = (rule.map(|rule| rule.to_string()), callee.leg.sip_call_id());
                    tracing::info!(system, callee = %callee.party, rule, sip_call_id, "call routed");
                    call.participants.push(callee);
                }
                Err(cause) => failure = Some(cause),
            }
        }
        if let Some(cause) = failure.filter(|_| call.participants.len() == 1) {
            context.media.close(id, None);
            return Err((call.participants.remove(CALLER).leg, cause).into());
        }
        if call.emergency.is_in_progress() {
            counter!(telemetry::EMERGENCIES, "side" => origin.side.key()).increment(1);
        }
        call.participants[CALLER].leg.proceed(context.interface(origin.side), &call.request);
        Ok(call)
    }

    pub(super) fn invite(
        &mut self,
        context: &mut Context,
        to: SystemId,
        ports: Ports,
        invitation: Invitation,
    ) -> Result<Connection, Cause> {
        let (inviter, is_raiser) = (self.inviter(), self.is_raiser(self.inviter()));
        let (setup, caller) =
            (self.state.setup().expect("callees are invited only before the answer"), &mut self.participants[inviter]);
        let usual = || Alternative { floor: requires_floor(context, to), codecs: Vec::new() };
        let Alternative { floor: with_floor, codecs } = invitation.alternative.clone().unwrap_or_else(usual);
        let ports = ports.with_floor(context, self.id, with_floor)?;
        let params = floor_offer(context, context.systems.policy(caller.origin).implicit_floor_request);
        let offer = MediaOffer {
            port: ports.speech,
            floor: ports.floor.filter(|_| with_floor).map(|port| (port, params)),
            preferred: caller.leg.media().encodings(),
            extra_codecs: codecs,
            group_keys: Default::default(),
        };
        let mut request = CallRequest {
            caller: context.router().present(&invitation.request.caller, to),
            ..invitation.request.clone()
        };
        let (policy, forwardings) = (context.systems.policy(to), &mut request.forwardings);
        for forwarders in [&mut forwardings.immediate, &mut forwardings.other] {
            forwarders.retain(|id| !policy.is_foreign || policy.serves(id));
        }
        let cleared = caller.screen_again(context, to, is_raiser, setup.attachments.clone());
        setup.last_serial += 1;
        let session = SessionId { owner: self.id.0, serial: setup.last_serial };
        let leg = Leg::outgoing(context.interface(to.side), session, to.system, &request, &cleared, offer)?;
        setup.invitations.insert(ports.end, invitation);
        Ok(Connection::new(context, to, ports, leg, request.callee))
    }

    pub(super) fn invitation(&self, index: usize) -> Option<&Invitation> {
        self.state.inviting()?.invitations.get(&self.participants.get(index)?.ports.end)
    }

    pub(super) fn take_invitation(
        &mut self,
        index: usize,
        is_wanted: impl FnOnce(&Invitation) -> bool,
    ) -> Option<Invitation> {
        let (invitations, end) = (&mut self.state.setup()?.invitations, self.participants[index].ports.end);
        invitations.get(&end).is_some_and(is_wanted).then(|| invitations.remove(&end))?
    }

    pub(super) fn invite_again(&mut self, context: &mut Context, index: usize, to: SystemId, invitation: Invitation) {
        self.take_invitation(index, |_| true);
        match self.ports_on(context, index, to.side).and_then(|ports| self.invite(context, to, ports, invitation)) {
            Ok(callee) => self.participants[index] = callee,
            Err(cause) => self.leave(context, index, cause.into()),
        }
    }

    /// The ports of the callee at `index`, or new ones if those are on the other side's address.
    fn ports_on(&mut self, context: &mut Context, index: usize, side: Side) -> Result<Ports, Cause> {
        let (callee, serial) = (&mut self.participants[index], self.state.inviting().map_or(0, |it| it.last_serial));
        if callee.side() != side {
            context.media.close(self.id, Some(callee.ports.end));
            callee.ports =
                Ports::open(context, self.id, EndId(FIRST_MOVED_END + serial), side, false).ok_or_else(no_port)?;
        }
        Ok(callee.ports)
    }

    /// 10.4.2.2 step 3b: abandons the request to the alias, and calls its holder.
    pub(super) fn call_holder(&mut self, context: &mut Context, index: usize, holder: McpttId) {
        let (asked, home) = (self.participants[index].origin, context.systems.serving(&holder));
        let may_name = !context.systems.policy(asked).is_foreign || home == Some(asked.system);
        let Some(mut invitation) = self.take_invitation(index, |invitation| invitation.may_resolve && may_name) else {
            let cause =
                Cause::explained(CauseKind::Interworking, "the MCPTT system redirected the call where it may not");
            return self.leave(context, index, cause.into());
        };
        count_resolution("mcptt_server");
        if !self.emergency.is_in_progress()
            && context.directory.by_id(&holder).is_some_and(|user| !user.permissions().may_be_called)
        {
            let cause =
                Cause::explained(CauseKind::MayNotBeCalled, "the alias's holder lacks the permission may_be_called");
            return self.leave(context, index, cause.into());
        }
        tracing::info!(%holder, "alias resolved");
        context.recorder.note(&format!("The alias is held by {holder}"));
        let (to, called) = (SystemId { system: home.unwrap_or(asked.system), ..asked }, &mut invitation.request.callee);
        let said = Party { id: Some(holder), ..Party::default() };
        let known = context.router().speaker(to, self.participants[self.inviter()].origin.system, called, &said);
        // The holder need not be in the directory: they are then shown with the alias's number.
        *called = Party { id: said.id, number: known.number.or(called.number.take()), ..known };
        self.invite_again(
            context,
            index,
            to,
            Invitation { presumed: invitation.request.callee.clone(), may_resolve: false, ..invitation },
        );
    }

    /// 10.4.2.2 step 6: makes the request once more, the way that the refusal asks for.
    pub(super) fn call_again(
        &mut self,
        context: &mut Context,
        index: usize,
        alternative: Alternative,
        refusal: CallEnd<Attachments>,
    ) {
        let policy = context.systems.policy(self.participants[index].origin).floor;
        let is_acceptable = self.emergency.is_in_progress() || policy.check(alternative.floor).is_ok();
        let Some(invitation) =
            self.take_invitation(index, |invitation| is_acceptable && invitation.alternative.is_none())
        else {
            return self.leave(context, index, refusal);
        };
        tracing::info!(floor_control = alternative.floor, codecs = ?alternative.codecs, "calling again with the peer's alternative");
        let how = if alternative.floor { "with" } else { "without" };
        context.recorder.note(&format!("Asking again {how} floor control, as the MCPTT side has refused"));
        let needs_port = alternative.floor && self.participants[index].ports.floor.is_none();
        let invitation = Invitation { alternative: Some(alternative), ..invitation };
        match self.state.setup().filter(|_| needs_port) {
            Some(setup) => setup.stalled = Some((index, invitation)),
            None => self.invite_again(context, index, self.participants[index].origin, invitation),
        }
    }

    pub fn needs_port(&self) -> bool {
        self.state.inviting().is_some_and(|setup| setup.stalled.is_some())
    }

    pub fn invite_stalled(&mut self, context: &mut Context) {
        if let Some((index, invitation)) = self.state.setup().and_then(|setup| setup.stalled.take()) {
            self.invite_again(context, index, self.participants[index].origin, invitation);
        }
    }

    /// A leg is over. So is the call, unless other callees are still being rung.
    pub(super) fn leave(&mut self, context: &mut Context, index: usize, mut end: CallEnd<Attachments>) {
        let is_invited = self.callees().contains(&index);
        if is_invited && self.callees().len() > 1 {
            return self.drop_callee(context, index, end.cause);
        }
        if is_invited && self.is_connected() {
            return self.fail_transfer(context, &end.cause);
        }
        if is_invited {
            // An earlier reply may have come from another fork than this one.
            let presumed = self.take_invitation(index, |_| true).map(|invitation| invitation.presumed);
            self.participants[index].set_party(presumed.unwrap_or_default());
            if self.request.rivals.is_some() {
                end = Cause::explained(CauseKind::Unavailable, "none of the callees took the call")
                    .with_q850(end.cause.q850)
                    .into();
            }
        }
        if let Some(end) = self.wait_without(context, index, end) {
            self.end(context, Some(index), end);
        }
    }

    pub(super) fn drop_callee(&mut self, context: &mut Context, index: usize, cause: Cause) {
        self.fail_forwardings_to(context, index, &cause);
        self.take_invitation(index, |_| true);
        let mut callee = self.participants.remove(index);
        callee.release(context, &cause.into());
        context.media.close(self.id, Some(callee.ports.end));
    }

    pub(super) fn pass_reply(
        &mut self,
        context: &mut Context,
        mut index: usize,
        Reply { stage, party: said, attachments }: Reply<Attachments>,
    ) {
        let callee = &self.participants[index];
        let Some(invitation) = self.state.setup().and_then(|setup| setup.invitations.get_mut(&callee.ports.end)) else {
            return;
        };
        let known = invitation.presumed.clone();
        if stage == Stage::Forwarded {
            invitation.presumed = Party::default();
        } else if context.router().names_another(callee.origin, &known, &said) {
            // Whoever answers now may not be the one whose consent is known.
            invitation.presumed = Party { id: None, number: None, ..known.clone() };
        }
        if stage == Stage::Answered {
            let is_floor_missing = callee.leg.media().plan().is_some() && !callee.has_floor_line();
            if is_floor_missing && requires_floor(context, callee.origin) && !self.emergency.is_in_progress() {
                return self.leave(
                    context,
                    index,
                    Cause::explained(CauseKind::IncompatibleMedia, "the callee declined floor control").into(),
                );
            }
            self.fail_other_forwardings(context, index);
            if self.is_connected() {
                self.identify(context, index, &known, &said);
                return self.complete_transfer(context, index, attachments);
            }
            self.conclude_diversions(context, Ok(DiversionOutcome::Connected));
            self.participants.swap(CALLEE, std::mem::replace(&mut index, CALLEE));
            while self.participants.len() > 2 {
                self.drop_callee(context, 2, CauseKind::NotSelected.into());
            }
        }

        // The party who is moved is still with the requester, and hears nothing of the target.
        if self.is_connected() {
            return;
        }
        // While several ring, the caller hears only that somebody does.
        let is_race = self.request.rivals.is_some() && stage != Stage::Answered;
        let (said, attachments) = if is_race { Default::default() } else { (said, attachments) };
        if stage == Stage::Forwarded {
            self.participants[index].set_party(Party::default())
        } else {
            self.identify(context, index, &known, &said)
        }
        let early_media = !is_race && stage != Stage::Answered && self.participants[index].leg.media().plan().is_some();
        let is_repeat = self
            .state
            .setup()
            .is_some_and(|setup| setup.last_reply.replace((stage, early_media)) == Some((stage, early_media)));
        let to = self.participants[CALLER].origin;
        let says_nothing_new = is_repeat && attachments == Attachments::default();
        let is_held_back = is_race && to.side == Side::Mcptt;
        if !says_nothing_new && !is_held_back {
            let party =
                if is_race { Party::default() } else { context.router().present(&self.participants[index].party, to) };
            let (reply, encodings) = (
                Reply { stage, party, attachments: self.screen(context, index, attachments) },
                self.participants[index].leg.media().encodings(),
            );
            let caller = &mut self.participants[CALLER].leg;
            caller.media_mut().prefer(encodings);
            caller.reply(context.interface(to.side), &self.request, &reply, early_media);
        }
        self.advance(context, stage);
    }

    fn advance(&mut self, context: &Context, stage: Stage) {
        let event = match stage {
            Stage::Ringing => Event::Ringing,
            Stage::Answered => {
                Event::Answered { ends_by: context.limits.max_duration.map(|limit| context.now() + limit) }
            }
            Stage::Progress | Stage::Forwarded => return,
        };
        if self.state.view() == Some(CallState::Calling) {
            let direction = direction(self.participants[CALLER].side());
            histogram!(telemetry::SETUP_SECONDS, "direction" => direction).record(context.now() - self.started);
        }
        self.state.handle(event);
        if self.is_connected() {
            tracing::info!(by = %self.participants[CALLEE].party, "call answered");
        }
    }
}
