//! A callee's network answers that the call is to go to someone else (RFC 3261 §8.1.3.4).

use super::state::Invitation;
use super::{CALLER, PrivateCall};
use crate::call::Context;
use crate::directory::Entry;
use crate::iwf::{Attachments, CallEnd, CallRequest, Cause, CauseKind, Forwarding, History, Party, Side};
use crate::routing::{SystemId, Target};

const MAX_FORWARDINGS: usize = 3;

impl PrivateCall {
    /// The new callee is routed to like the first, so permission and privacy are checked anew.
    pub(super) fn follow_forwarding(
        &mut self,
        context: &mut Context,
        index: usize,
        named: &Party,
        refusal: CallEnd<Attachments>,
    ) {
        let Some(Invitation { request, mut forwarded_by, .. }) = self.take_invitation(index, |_| true) else {
            return self.leave(context, index, refusal);
        };
        forwarded_by.push(request.callee.clone());
        let origin = self.participants[CALLER].origin;
        let target = match context.router().forwarding_target(self.participants[index].origin, named) {
            Ok(entry) if entry.home == origin.side && !named.private && self.request.rivals.is_none() => {
                return self.redirect_caller(context, index, &entry);
            }
            entry => entry.and_then(|entry| route(context, origin, request, &entry, &forwarded_by)),
        };
        match target {
            Ok(mut target) => {
                target.request.callee.private = named.private;
                context.recorder.note(&format!("Forwarded to {}", target.request.callee));
                self.invite_again(context, index, target.destination, Invitation::new(target, forwarded_by));
            }
            Err(cause) => self.leave(context, index, cause.into()),
        }
    }

    /// The gateway joins two sides, so a call within one is for that side to make.
    fn redirect_caller(&mut self, context: &mut Context, index: usize, entry: &Entry) {
        let (caller, cause) = (&mut self.participants[CALLER], Cause::from(CauseKind::Redirected));
        let party = context
            .router()
            .present(&context.router().party(caller.origin.network(), Some(entry), None), caller.origin);
        context.recorder.note(&format!("Forwarded to {party}, whom the caller is told to call"));
        caller.release(context, &CallEnd { party, ..cause.clone().into() });
        self.leave(context, index, cause.into());
    }
}

fn route(
    context: &Context,
    origin: SystemId,
    first: CallRequest,
    entry: &Entry,
    forwarded_by: &[Party],
) -> Result<Target, Cause> {
    let has_forwarded = |party: &Party| party.id.as_ref().or(party.alias.as_ref()) == Some(&entry.id);
    if forwarded_by.len() > MAX_FORWARDINGS || forwarded_by.iter().any(has_forwarded) {
        return Err(CauseKind::RoutingLoop.into());
    }
    let callee = match origin.side {
        Side::Mcptt => Party { id: Some(entry.id.clone()), ..Party::default() },
        Side::Gsmr => Party { number: Some(entry.number.clone()), ..Party::default() },
    };
    let history = History { forwarded: Some(Forwarding::Immediate), ..first.history };
    let request = CallRequest { callee, history, rivals: None, ..first.clone() };
    // An explanation may quote the callee's name, which the caller has not sent.
    let route = context.router().route(origin, &request, None).map_err(|cause| Cause::from(cause.kind))?;
    let target = route.targets.into_iter().next().ok_or(CauseKind::NoCalledParty)?;
    Ok(Target { request: CallRequest { rivals: first.rivals, ..target.request }, ..target })
}
