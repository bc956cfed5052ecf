//! A callee's network says that the call is to go to someone else: in a 3xx (RFC 3261 §8.1.3.4), or in a MESSAGE
//! beside its refusal (TS 24.379 11.1.9).

use std::time::Duration;

use super::diversions::named_target;
use super::state::Invitation;
use super::{CALLER, PrivateCall};
use crate::call::Context;
use crate::clock::Instant;
use crate::directory::Entry;
use crate::iwf::{Attachments, CallEnd, CallRequest, Cause, CauseKind, DiversionKind, Forwarding, Party, Side};
use crate::mcptt::diversion::Request;
use crate::record::DiversionOutcome;
use crate::timers::earliest;

const MAX_FORWARDINGS: u8 = 3;
/// For the MESSAGE that a refusal has announced: two of its repeats, and a moment.
const MESSAGE_TIME: Duration = Duration::from_secs(2);

impl Invitation {
    /// The same for whoever its callee has named.
    fn forwarded(&self, reason: Forwarding, stated: Option<&Request>) -> Self {
        let (mut request, mut forwarded_by) = (self.request.clone(), self.forwarded_by.clone());
        forwarded_by.push(request.callee.clone());
        (request.history.forwarded, request.forwardings.count) =
            (Some(reason), request.forwardings.count.saturating_add(1));
        if let Some(Request { forwardings, by, .. }) = stated {
            request.forwardings.merge(forwardings);
            by.id.iter().for_each(|id| request.forwardings.list(id, reason == Forwarding::Immediate));
        }
        Self::new(request, forwarded_by)
    }

    fn check_loop(&self, target: Option<&Entry>) -> Result<(), Cause> {
        let forwardings = &self.request.forwardings;
        let parties = self.forwarded_by.iter().filter_map(|party| party.id.as_ref().or(party.alias.as_ref()));
        let is_loop = target.is_some_and(|target| parties.chain(forwardings.users()).any(|id| *id == target.id));
        match is_loop || forwardings.count > MAX_FORWARDINGS {
            true => Err(CauseKind::ForwardingLimit.into()),
            false => Ok(()),
        }
    }
}

impl PrivateCall {
    pub(super) fn follow_forwarding(
        &mut self,
        context: &mut Context,
        index: usize,
        named: &Party,
        refusal: CallEnd<Attachments>,
    ) {
        let Some(next) = self.invitation(index).map(|it| it.forwarded(Forwarding::Immediate, None)) else {
            return self.leave(context, index, refusal);
        };
        let (from, caller) = (self.participants[index].origin, self.participants[self.inviter()].origin);
        let target = self.begin_forwarding(context, index, &next, named);
        // The gateway joins two sides, so a call within one is for that side to make.
        let is_callers_to_make =
            |entry: &Entry| entry.home == caller.side && from.side != caller.side && !self.is_connected();
        let outcome = match target {
            Ok(entry) if !is_callers_to_make(&entry) => self.forward(context, index, next, entry, named),
            Ok(_) if named.private || self.request.rivals.is_some() => Err(CauseKind::UnknownCallee.into()),
            Ok(entry) => self.redirect_caller(context, index, &next.request, &entry),
            Err(cause) => Err(cause),
        };
        outcome.unwrap_or_else(|cause| self.fail_forwarding(context, index, &cause));
    }

    /// The callee at `index` has refused, and a MESSAGE is to say where the call goes.
    pub(super) fn await_forwarding(&mut self, context: &mut Context, index: usize, refusal: CallEnd<Attachments>) {
        let (end, until) = (self.participants[index].ports.end, context.now() + MESSAGE_TIME);
        match self.state.setup().and_then(|setup| setup.invitations.get_mut(&end)) {
            Some(invitation) => invitation.announced = Some((until, refusal.cause)),
            None => self.leave(context, index, refusal),
        }
    }

    pub(super) fn forwarding_deadline(&self) -> Option<Instant> {
        earliest(self.state.inviting()?.invitations.values().map(|it| it.announced.as_ref().map(|(until, _)| *until)))
    }

    pub(super) fn give_up_forwardings(&mut self, context: &mut Context) {
        for index in self.callees().rev() {
            let announced = self.invitation(index).and_then(|it| it.announced.clone());
            if let Some((_, cause)) = announced.filter(|(until, _)| *until <= context.now()) {
                context.recorder.note("The call is forwarded, and no MESSAGE has said where");
                self.leave(context, index, cause.into());
            }
        }
    }

    /// False if a `request` of the callee at `index` would forward the call once too often. They may still answer it.
    pub fn may_forward(&mut self, context: &mut Context, index: usize, request: &Request) -> bool {
        let target = context.router().diversion_target(self.participants[index].origin, &request.target).ok();
        let next = self.invitation(index).map(|it| it.forwarded(request.reason, Some(request)));
        let Some((next, cause)) =
            next.and_then(|next| next.check_loop(target.as_ref()).err().map(|cause| (next, cause)))
        else {
            return true;
        };
        if self.participants[index].leg.is_closed() {
            let _ = self.begin_forwarding(context, index, &next, &request.target);
            self.fail_forwarding(context, index, &cause);
        }
        false
    }

    /// We are the caller's client, so we make the new call ourselves, to either side.
    pub fn take_forwarding(&mut self, context: &mut Context, index: usize, request: &Request) {
        let Some(next) = self.invitation(index).map(|it| it.forwarded(request.reason, Some(request))) else { return };
        self.owe_report(context, index, request);
        let target = self.begin_forwarding(context, index, &next, &request.target);
        self.participants[index].release(context, &Cause::explained(CauseKind::Normal, "the call is forwarded").into());
        // The first callee may have used most of it up.
        let rings_until = context.now() + context.limits.ring_timeout;
        self.state.setup().into_iter().for_each(|setup| setup.rings_until = rings_until);
        let outcome = target.and_then(|entry| self.forward(context, index, next, entry, &request.target));
        outcome.unwrap_or_else(|cause| self.fail_forwarding(context, index, &cause));
        self.update_speech(context);
    }

    fn begin_forwarding(
        &mut self,
        context: &Context,
        index: usize,
        next: &Invitation,
        named: &Party,
    ) -> Result<Entry, Cause> {
        let (from, end) = (self.participants[index].origin, self.participants[index].ports.end);
        let link = self.chain_length(context);
        self.state.setup().and_then(|it| it.invitations.get_mut(&end)).into_iter().for_each(|it| it.links.push(link));
        self.begin_diversion(
            context,
            DiversionKind::Forwarding,
            next.request.callee.clone(),
            named_target(context, from, named),
        );
        let entry = context.router().diversion_target(from, named)?;
        next.check_loop(Some(&entry)).map(|()| entry)
    }

    /// The new callee is routed to like the first, so permission and privacy are checked anew.
    fn forward(
        &mut self,
        context: &mut Context,
        index: usize,
        next: Invitation,
        entry: Entry,
        named: &Party,
    ) -> Result<(), Cause> {
        let origin = self.participants[self.inviter()].origin;
        let (rivals, caller) = (next.request.rivals.clone(), self.participants[self.inviter()].party.clone());
        let request = CallRequest { rivals: None, caller, ..next.request.clone() };
        let target = context.router().divert(origin, &request, entry, named)?.swap_remove(0);
        let caller = Party { id: target.request.caller.id.clone().or(next.request.caller.id), ..target.request.caller };
        let request = CallRequest { rivals, caller, ..target.request };
        let links = self.invitation(index).map(|it| it.links.clone()).unwrap_or_default();
        let invitation = Invitation { links, ..Invitation::new(request, next.forwarded_by) };
        self.invite_again(context, index, target.destination, invitation);
        Ok(())
    }

    fn fail_forwarding(&mut self, context: &mut Context, index: usize, cause: &Cause) {
        self.fail_forwardings_to(context, index, cause);
        self.leave(context, index, cause.clone().into());
    }

    fn redirect_caller(
        &mut self,
        context: &mut Context,
        index: usize,
        request: &CallRequest,
        entry: &Entry,
    ) -> Result<(), Cause> {
        let (origin, router) = (self.participants[CALLER].origin, context.router());
        router.authorise_diversion(origin, request, entry)?;
        let party = router.present(&router.party(origin.network(), Some(entry), None), origin);
        context.recorder.note(&format!("The caller is told to call {party}"));
        if context.systems.policy(origin).is_frmcs {
            self.ask_caller_to_call(context, index, request, entry);
        }
        self.conclude_diversions(context, Ok(DiversionOutcome::HandedOver));
        let cause = Cause::from(CauseKind::Redirected);
        self.participants[CALLER].release(context, &CallEnd { party, ..cause.clone().into() });
        self.leave(context, index, cause.into());
        Ok(())
    }

    /// Ahead of the refusal, since a server passes it on only while the call rings.
    fn ask_caller_to_call(&self, context: &mut Context, index: usize, request: &CallRequest, target: &Entry) {
        let caller = &self.participants[CALLER];
        let Some(moved) = caller.party.id.clone().filter(|_| caller.side() == Side::Mcptt) else { return };
        let by = Party { id: self.name_in(context, index, caller.origin), ..Party::default() };
        let mut forwardings = request.forwardings.clone();
        by.id.iter().for_each(|id| forwardings.list(id, true));
        let target = context.router().party_of(caller.origin.network(), target);
        let request =
            Request { kind: DiversionKind::Forwarding, moved, by, target, reason: Forwarding::Immediate, forwardings };
        context.partners().send_to(caller.origin, None, |psis| request.to_request(caller.leg.is_focus(), psis));
    }
}
