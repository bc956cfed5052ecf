//! A panic is a fault of ours. It costs the call that it happened in, and no other.

use std::panic::{AssertUnwindSafe, catch_unwind};

use metrics::counter;

use super::Switch;
use crate::call::Context;
use crate::call::ending::{self, Conclusion};
use crate::iwf::Side;
use crate::record::{CallId, CallState};
use crate::telemetry;

impl Switch {
    /// Whatever is logged or noted meanwhile is about that call. False if the work has panicked.
    pub(super) fn working_on(&mut self, id: CallId, work: impl FnOnce(&mut Self)) -> bool {
        let _span = self.context.recorder.span(id).entered();
        let before = self.context.recorder.turn_to(Some(id));
        let has_succeeded = catch_unwind(AssertUnwindSafe(|| work(self))).is_ok();
        if !has_succeeded {
            self.context.recorder.turn_to(Some(id));
            self.contain_panic(id);
        }
        self.context.recorder.turn_to(before);
        has_succeeded
    }

    fn contain_panic(&mut self, id: CallId) {
        self.panics += 1;
        counter!(telemetry::PANICS, "part" => "call").increment(1);
        tracing::error!("the call is ended because of a fault in the gateway");
        if let Some(call) = self.calls.get_mut(&id) {
            // The peers are told if the call's state still allows it.
            let _ = catch_unwind(AssertUnwindSafe(|| call.end(&mut self.context, ending::fault().into())));
        }
        self.forget(id);
        self.checkpoints.note_end(id, self.context.now());
        conclude(&mut self.context, id);
    }

    /// Frees all that a call holds, whatever its state.
    pub(super) fn forget(&mut self, id: CallId) {
        if let Some(call) = self.calls.remove(&id) {
            self.load.remove(id, call.systems());
            self.group_calls.retain(|_, of_group| *of_group != id);
        }
        self.timers.set(id, None);
        self.context.media.close(id, None);
        self.context.interfaces.iter_mut().for_each(|interface| interface.sip.disown(id.0));
    }
}

fn conclude(context: &mut Context, id: CallId) {
    let unfinished = context.recorder.read(id, |it| it.outcome.is_empty().then(|| (it.from, it.answered_at.is_some())));
    let Some((from, was_answered)): Option<(Side, bool)> = unfinished.flatten() else { return };
    let state = if was_answered { CallState::Connected } else { CallState::Calling };
    ending::conclude(context, Conclusion { from, state, by: None, is_cancelled: false, cause: &ending::fault() });
}
