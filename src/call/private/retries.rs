//! An emergency call that the callee's network has failed is made again, for as long as its caller can be kept waiting.

use std::time::Duration;

use super::state::State;
use super::{CALLEE, PrivateCall};
use crate::call::Context;
use crate::clock::Instant;
use crate::iwf::{Cause, CauseKind};

/// After that, the caller is better served by the refusal, and another way to call.
const RETRY_TIME: Duration = Duration::from_secs(8);

impl PrivateCall {
    fn next_attempt_at(&self, context: &Context) -> Option<Instant> {
        let State::Setup(setup) = &self.state else { return None };
        let invitation = setup.invitations.get(&self.participants[CALLEE].ports.end)?;
        Some(context.now() + context.limits.emergency.pause(invitation.request.earlier_attempts + 1))
    }

    pub(super) fn is_worth_retrying(&self, context: &Context, index: usize, cause: &Cause) -> bool {
        use CauseKind::{Congestion, Interworking, NoResponse, OutOfOrder, TimerExpiry};
        self.emergency.is_in_progress()
            && (index, self.participants.len()) == (CALLEE, 2)
            && matches!(cause.kind, Congestion | Interworking | NoResponse | OutOfOrder | TimerExpiry)
            && self.next_attempt_at(context).is_some_and(|at| at < self.started + RETRY_TIME)
    }

    pub(super) fn retry_later(&mut self, context: &mut Context, cause: &Cause) {
        context.recorder.note(&format!("The emergency call is to be made again: {}", cause.plain_words()));
        self.participants[CALLEE].release(context, &cause.clone().into());
        let retry = self.next_attempt_at(context).zip(self.take_invitation(CALLEE, |_| true));
        if let Some(setup) = self.state.setup() {
            setup.retry = retry;
        }
    }

    pub(super) fn retry_at(&self) -> Option<Instant> {
        if let State::Setup(setup) = &self.state { setup.retry.as_ref().map(|(at, _)| *at) } else { None }
    }

    pub(super) fn retry_if_due(&mut self, context: &mut Context) {
        let now = context.now();
        if let Some((_, mut invitation)) = self.state.setup().and_then(|it| it.retry.take_if(|(at, _)| *at <= now)) {
            invitation.request.earlier_attempts += 1;
            self.invite_again(context, CALLEE, self.participants[CALLEE].origin, invitation);
        }
    }
}
