//! What a dispatcher tells a GSM-R group call: to let its mobiles hear us, to stop that, and to end (EIRENE SRS 8.3).

use std::time::Duration;

use super::participant::{self, Participant, State};
use super::{GroupCall, emergency_state, state};
use crate::call::context::Context;
use crate::gsmr::group_control;
use crate::iwf::{Cause, GroupCommand};
use crate::leg::LegEvent;
use crate::media::{Control, KEY_INTERVAL};
use crate::record::{StepKind, Way};
use crate::routing::GroupControl;

/// Time for the keys of a kill, and for those of a mute that may be under way.
const KILL_KEYS: u32 = 7;
/// Without an answer by then, a kill in INFO is sent as keys.
const INFO_TIME: Duration = Duration::from_secs(2);

impl GroupCall {
    /// True if it goes as keys, which takes a while.
    fn command(&mut self, context: &mut Context, index: usize, command: GroupCommand) -> bool {
        let Participant { id, connection, refuses_info, .. } = &mut self.participants[index];
        let is_by_keys = *refuses_info || context.systems.policy(id.system).group_control == GroupControl::Dtmf;
        tracing::debug!(?command, group = %id.name, "command to GSM-R");
        let (label, end) = (format!("{command:?}").to_lowercase(), connection.ports.end);
        context.recorder.note_media(end, Way::Out, StepKind::Signal, &label, Vec::new());
        match is_by_keys {
            true => context.media.control(self.id, Control::Press(end, group_control::keys(command).into())),
            false => connection.leg.inform(context.interface(id.system.side), group_control::info(command)),
        }
        is_by_keys
    }

    /// Tells GSM-R what its participant's state says.
    pub(super) fn send_mute_state(&mut self, context: &mut Context, index: usize) {
        let (end, is_unmuted) = (self.participants[index].end(), self.participants[index].is_unmuted());
        self.command(context, index, if is_unmuted { GroupCommand::Unmute } else { GroupCommand::Mute });
        context.media.control(self.id, Control::Unmuted(end, is_unmuted));
    }

    /// From now on, its commands go as keys.
    pub(super) fn take_info_refusal(&mut self, context: &mut Context, index: usize) {
        context.recorder.note("GSM-R has not taken a command in INFO, so it is sent as keys");
        self.participants[index].refuses_info = true;
        match &self.participants[index].state {
            State::Terminating { cause, .. } => self.kill(context, index, cause.clone()),
            _ => self.send_mute_state(context, index),
        }
    }

    /// Ends the call in GSM-R, and then releases the participant.
    pub(super) fn kill(&mut self, context: &mut Context, index: usize, cause: Cause) {
        let is_by_keys = self.command(context, index, GroupCommand::Kill);
        let participant = &mut self.participants[index];
        if is_by_keys && participant.connection.plan().is_none_or(|plan| !plan.send) {
            return self.give_up_kill(context, index, &cause);
        }
        // Only an all-clear depends on the answer to an INFO.
        if !is_by_keys && !matches!(self.state, state::State::Terminating { .. }) {
            return self.release_participant(context, index, &cause);
        }
        let until = context.now() + if is_by_keys { KEY_INTERVAL * KILL_KEYS } else { INFO_TIME };
        if is_by_keys {
            context.emergencies.note_kill(&participant.id.name, until, context.now());
        }
        participant.connection.record(context);
        participant.state.handle(participant::Event::Killed { until, cause, is_by_keys });
    }

    fn give_up_kill(&mut self, context: &mut Context, index: usize, cause: &Cause) {
        tracing::error!(group = %self.participants[index].id.name, "GSM-R could not be told to end its call");
        context.recorder.note("GSM-R could not be told to end its call");
        // A call that ends so gives no all-clear. One that only an area has left goes on.
        if !self.is_active() {
            self.state.handle(state::Event::Released);
        }
        self.release_participant(context, index, cause);
    }

    /// For a participant that is being killed.
    pub(super) fn follow_kill(&mut self, context: &mut Context, index: usize, event: Option<LegEvent>) {
        let Participant { state: State::Terminating { until, cause, is_by_keys }, connection, .. } =
            &self.participants[index]
        else {
            return;
        };
        let (cause, is_time_up) = (cause.clone(), *until <= context.now());
        match (event, *is_by_keys) {
            (Some(LegEvent::End(end)), _) if !(connection.leg.is_closed_by_peer() && end.cause.is_deliberate()) => {
                self.give_up_kill(context, index, &cause)
            }
            (Some(LegEvent::End(_)), _) | (Some(LegEvent::InfoAnswered(true)), false) => {
                self.release_participant(context, index, &cause)
            }
            (Some(LegEvent::InfoAnswered(false)), false) => self.take_info_refusal(context, index),
            (_, true) if is_time_up => self.release_participant(context, index, &cause),
            (_, false) if is_time_up => self.take_info_refusal(context, index),
            _ => {}
        }
    }

    /// Once every call in GSM-R has been told to end.
    pub(super) fn finish_termination(&mut self, context: &mut Context) {
        let state::State::Terminating { last_raised } = self.state else { return };
        if self.participants.iter().all(Participant::is_released) {
            self.state.handle(state::Event::Released);
            // The group may have a new emergency by now, even under the same ad hoc group.
            if context.emergencies.last_raised(&self.name) <= last_raised {
                let owed = self.emergency.handle(emergency_state::Event::Over);
                self.give_all_clear(context, self.emergency.level(), &owed);
                self.cancel_alerts(context);
            }
        }
    }
}
