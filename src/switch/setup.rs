//! From an INVITE to a call: routing, and making room for it.

use super::admission::Demand;
use super::any_call::Call;
use super::{Intake, Switch, admission};
use crate::call::Context;
use crate::call::ending::{self, Conclusion};
use crate::call::leg_view;
use crate::call::{PrivateCall, no_port};
use crate::iwf::{CallRequest, Cause, CauseKind, Criteria, Side, Urgency};
use crate::leg::{Incoming, Leg};
use crate::mcptt;
use crate::record::{CallId, CallKind, CallState, direction};
use crate::routing::{Route, SystemId, count_resolution, groups};
use crate::sip::{Invitation, SessionId};

/// The leg of a request that is refused, and why.
pub(super) type Refused = Box<(Leg, Cause)>;

impl Switch {
    pub(super) fn new_id(&mut self) -> CallId {
        CallId(self.context.interface(Side::Mcptt).sip.random(0..=u64::MAX))
    }

    pub(super) fn admit(&mut self, side: Side, invitation: &Invitation) {
        let id = self.new_id();
        self.context.recorder.begin(id, side, Some(invitation.call_id()));
        if !self.working_on(id, |switch| switch.take_invitation(id, side, invitation)) {
            self.context.interface(side).sip.fail_invitation(invitation);
        }
    }

    fn take_invitation(&mut self, id: CallId, side: Side, invitation: &Invitation) {
        let incoming = Leg::incoming(self.context.interface(side), SessionId { owner: id.0, serial: 0 }, invitation);
        let outcome = incoming.and_then(|incoming| {
            self.set_up(id, side, incoming, invitation).map_err(|refused| {
                let (mut leg, cause) = *refused;
                leg.release(self.context.interface(side), &cause.clone().into());
                cause
            })
        });
        if let Err(cause) = outcome {
            if cause.kind == CauseKind::UnknownCallee {
                count_resolution("not_found");
            }
            let refusal =
                Conclusion { from: side, state: CallState::Calling, by: None, is_cancelled: false, cause: &cause };
            let ((outcome, _), peer) = (ending::conclude(&mut self.context, refusal), invitation.source);
            tracing::warn!(direction = direction(side), %peer, outcome, q850 = cause.q850, cause = cause.text(), "call refused");
        }
    }

    fn set_up(&mut self, id: CallId, side: Side, incoming: Incoming, invitation: &Invitation) -> Result<(), Refused> {
        let Incoming { leg, request, attachments } = &incoming;
        tracing::info!(
            direction = direction(side),
            caller = %request.caller,
            callee = %request.callee,
            priority = request.urgency.priority.level(),
            emergency = request.urgency.is_emergency,
            sip_call_id = leg.sip_call_id(),
            "call requested"
        );
        let origin = SystemId { side, system: leg.system };
        self.note_request(origin, leg, request);
        if let Some(confirmation) = super::confirmations::read(&self.context, origin, request, attachments) {
            self.context.recorder.discard(id);
            self.confirmations.take(&mut self.context, id, incoming.leg, confirmation);
            return Ok(());
        }
        match groups::route(self.context.router(), origin, request) {
            Some(Ok(route)) => self.set_up_group_call(id, route, incoming, invitation),
            Some(Err(cause)) => {
                let criteria = request.group.as_ref().and_then(|group| group.criteria.as_ref());
                let is_emergency = |it: &&Criteria| request.urgency.is_emergency || it.names_emergency();
                if let Some(criteria) =
                    criteria.filter(is_emergency).filter(|_| cause.kind == CauseKind::NoParticipants)
                {
                    self.unmatched.note(&self.context, origin, criteria);
                }
                Err((incoming.leg, cause).into())
            }
            None => self.set_up_private_call(id, origin, incoming),
        }
    }

    fn note_request(&mut self, origin: SystemId, leg: &Leg, request: &CallRequest) {
        let view = leg_view(&self.context, origin, leg, &request.caller);
        let (recorder, CallRequest { caller, callee, urgency, .. }) = (&mut self.context.recorder, request);
        recorder.note_leg(None, view);
        recorder.note_state(*urgency, false);
        let emergency = if urgency.is_emergency { ", an emergency" } else { "" };
        recorder.note(&format!("{caller} calls {callee} at priority {}{emergency}", urgency.priority));
        recorder.amend(|record| {
            (record.caller, record.callee) = (caller.clone(), callee.clone());
            record.kind = if request.group.is_some() { CallKind::Group } else { CallKind::Private };
        });
    }

    fn set_up_private_call(
        &mut self,
        id: CallId,
        origin: SystemId,
        Incoming { mut leg, request, attachments }: Incoming,
    ) -> Result<(), Refused> {
        let prepared = self.context.router().route(origin, &request, attachments.uui.as_ref()).and_then(|route| {
            self.ask_for_pck(&mut leg, &request, &route)?;
            leg.settle_protection(self.context.interface(origin.side), None)?;
            let wanted = PrivateCall::ports_wanted(&self.context, &leg, &route);
            let pairs = wanted.iter().map(|(_, with_floor)| 1 + usize::from(*with_floor)).sum();
            let will_transcode = wanted.iter().any(|(_, with_floor)| *with_floor) || !self.expects_relay(&leg, &route);
            let urgency = route.urgency();
            self.make_room(
                id,
                &Demand { systems: &route.systems(), urgency, pairs, will_transcode, may_exceed: false },
            )?;
            let ports = self.open_ports(id, urgency, |context| {
                let ports = PrivateCall::open_ports(context, id, &wanted);
                if ports.is_none() {
                    context.media.close(id, None);
                }
                ports
            });
            Ok((route, ports?, will_transcode))
        });
        let (route, ports, will_transcode) = match prepared {
            Ok(prepared) => prepared,
            Err(cause) => return Err((leg, cause).into()),
        };
        let call = PrivateCall::start(&mut self.context, id, leg, route, ports, attachments)?;
        self.add(id, Call::Private(Box::new(call)), will_transcode);
        Ok(())
    }

    /// A caller cannot make a PCK for an alias, so it is told who holds that (TS 24.379 11.1.1.4.2 step 8a).
    fn ask_for_pck(&mut self, leg: &mut Leg, request: &CallRequest, route: &Route) -> Result<(), Cause> {
        let is_keyless = leg.media().keying.lacks_pck() && request.callee.id.is_none() && request.rivals.is_none();
        let callee = &route.targets[0].request.callee;
        let holder = callee.id.clone().filter(|_| route.targets.len() == 1).or(callee.alias.clone());
        let Some((status, content)) = holder.filter(|_| is_keyless).map(mcptt::resolution) else { return Ok(()) };
        leg.refuse(self.context.interface(Side::Mcptt), status, content);
        Err(Cause::explained(CauseKind::Redirected, "the caller is told who holds the alias, to make a key for them"))
    }

    fn expects_relay(&self, caller: &Leg, route: &Route) -> bool {
        let SystemId { side, system } = route.targets[0].destination;
        self.context.interfaces[side.index()].dialect(system).media().expects_relay(&caller.media().encodings())
    }

    pub(super) fn assist_private_call(&mut self, id: CallId) {
        let Some(Call::Private(call)) = self.calls.get(&id) else { return };
        if call.needs_port() {
            // If no room can be made, the call finds that out for itself.
            let _ = self.free_ports(id, call.urgency(), 1, Vec::new());
            if let Some(Call::Private(call)) = self.calls.get_mut(&id) {
                call.invite_stalled(&mut self.context);
            }
        }
    }

    pub(super) fn add(&mut self, id: CallId, call: Call, will_transcode: bool) {
        self.timers.set(id, call.deadline());
        self.load.add(id, call.systems());
        self.load.set_transcoded(id, will_transcode && self.context.limits.reserves_transcoding);
        self.calls.insert(id, call);
    }

    /// Pre-empts as far as the limits require, or else not at all.
    pub(super) fn make_room(&mut self, id: CallId, demand: &Demand<'_>) -> Result<(), Cause> {
        if self.intake == Intake::Nothing || (self.intake == Intake::Emergencies && !demand.urgency.is_emergency) {
            return Err(Cause::explained(CauseKind::Draining, "the gateway is shutting down"));
        }
        let victims = self.load.victims(&self.context, demand, &self.calls)?;
        self.free_ports(id, demand.urgency, demand.pairs, victims)
    }

    /// Pre-empts for as long as `open` fails for lack of sockets or ports.
    pub(super) fn open_ports<T>(
        &mut self,
        id: CallId,
        urgency: Urgency,
        open: impl Fn(&mut Context) -> Option<T>,
    ) -> Result<T, Cause> {
        loop {
            if let Some(ports) = open(&mut self.context) {
                return Ok(ports);
            }
            self.preempt_for_sockets(id, urgency)?;
        }
    }

    /// After ports could not be opened: ends one lesser call, if that can help.
    pub(super) fn preempt_for_sockets(&mut self, id: CallId, urgency: Urgency) -> Result<(), Cause> {
        self.context.media.is_exhausted().then_some(()).ok_or_else(no_port)?;
        self.free_ports(id, urgency, self.context.media.free_pairs() + 1, Vec::new())
    }

    pub(super) fn free_ports(
        &mut self,
        id: CallId,
        urgency: Urgency,
        pairs: usize,
        mut victims: Vec<CallId>,
    ) -> Result<(), Cause> {
        let freed = |victims: &[CallId]| victims.iter().map(|victim| self.calls[victim].ports_held()).sum::<usize>();
        while self.context.media.free_pairs() + freed(&victims) < pairs {
            let victim =
                admission::least_urgent(&self.calls, urgency, |other, _| other != id && !victims.contains(&other));
            victims.push(victim.ok_or_else(no_port)?);
        }
        for victim in victims {
            tracing::warn!(%victim, by = %id, "pre-empting a call");
            self.context.recorder.note(&format!("Pre-empts the call {victim}"));
            self.end(victim, CauseKind::Preempted.into());
        }
        Ok(())
    }
}
