//! Ending a group call (TS 23.379 10.6.2.4.1.2).

use super::attendance::Attendee;
use super::participant::{self, Participant, Phase};
use super::{GroupCall, state};
use crate::call::context::Context;
use crate::call::ending::{self, Conclusion};
use crate::iwf::{Cause, CauseKind, McpttId, Party, Side};
use crate::routing::{ParticipantId, Role};
use crate::timers::is_due;

pub struct Ending {
    pub cause: Cause,
    /// `None` for the gateway.
    pub by: Option<Side>,
    /// Whether the calls in GSM-R are ended too, rather than left.
    pub kills: bool,
    /// Whether the emergency or peril, if there is one, is known to be over.
    pub is_all_clear: bool,
}

impl<C: Into<Cause>> From<C> for Ending {
    fn from(cause: C) -> Self {
        Self { cause: cause.into(), by: None, kills: false, is_all_clear: false }
    }
}

pub(super) fn named(id: &McpttId) -> Party {
    Party { id: Some(id.clone()), ..Party::default() }
}

impl GroupCall {
    pub(super) fn may_kill(&self, index: usize) -> bool {
        let Participant { id, connection, .. } = &self.participants[index];
        if id.role == Role::Host { self.may_end_as_host(id) } else { self.is_in_may_end(&connection.party) }
    }

    /// A host has the right under the group's own ID. One that has picked several needs it in each.
    pub(super) fn may_end_as_host(&self, host: &ParticipantId) -> bool {
        match Self::is_ad_hoc_host(host) && !self.scope.is_regroup {
            true => self.may_server_end_areas(),
            false => self.is_in_may_end(&named(&host.name)),
        }
    }

    pub(super) fn may_server_end_areas(&self) -> bool {
        self.scope.groups.iter().all(|group| group.may_be_ended_by(&named(&group.id)))
    }

    pub(super) fn is_in_may_end(&self, party: &Party) -> bool {
        !self.scope.groups.is_empty() && self.scope.groups.iter().all(|group| group.may_be_ended_by(party))
    }

    pub(super) fn take_kill(&mut self, context: &mut Context, index: usize) {
        let connection = &self.participants[index].connection;
        if !self.may_kill(index) {
            return tracing::warn!(by = %connection.party, "not in may_end, so the call goes on");
        }
        let cause = Cause::explained(CauseKind::Normal, "ended for everyone");
        self.end(context, Ending { cause, by: Some(connection.side()), kills: true, is_all_clear: true });
    }

    pub(super) fn release_participant(&mut self, context: &mut Context, index: usize, cause: &Cause) {
        let participant = &mut self.participants[index];
        participant.state.handle(participant::Event::Released);
        participant.connection.release(context, &cause.clone().into());
        context.media.close(self.id, Some(participant.end()));
        if self.is_active() {
            self.refresh(context, index);
        } else if self.participants.iter().all(Participant::is_released) {
            context.media.close(self.id, None);
        }
    }

    pub(super) fn check_participant_timers(&mut self, context: &mut Context, index: usize) {
        let (state, now) = (&self.participants[index].state, context.now());
        match (state, state.phase()) {
            (participant::State::Replaced { until, .. }, _) if *until <= now => {
                self.release_participant(context, index, &CauseKind::NotSelected.into());
            }
            (_, Some(Phase::Invited { until, .. })) if *until <= now => {
                self.take_departure(context, index, CauseKind::NoAnswer.into())
            }
            _ => {}
        }
    }

    pub(super) fn check_limits(&mut self, context: &mut Context) {
        if is_due(self.time_limit(), context.now()) {
            self.end(context, ending::too_long().into());
        }
        if is_due(self.state.idle_until(), context.now()) {
            self.state.handle(state::Event::HangTimeStopped);
            let cause = Cause::explained(CauseKind::Inactivity, "nobody has talked for the hang time");
            if !self.is_chat() {
                return self.end(context, cause.into());
            }
            for index in 0..self.participants.len() {
                if self.participants[index].id.role == Role::Dispatcher && self.participants[index].is_present() {
                    self.release_participant(context, index, &cause);
                }
            }
        }
    }

    /// It takes two. One is enough where others may yet join: in a chat, and in an emergency that
    /// is still up in GSM-R, or may be.
    pub(super) fn has_quorum(&self) -> bool {
        let has_more_coming =
            self.state.invitations().is_some_and(|it| !it.queue.is_empty() || !it.after_affiliation.is_empty())
                || self.emergency.attendance().is_some_and(|it| it.attendees.iter().any(Attendee::is_waiting))
                || self.alerts.delays_a_call()
                || self.has_lost_gsmr();
        let is_emergency_in_gsmr =
            |only: &Participant| only.is_in() && only.id.role == Role::Dispatcher && self.urgency().is_emergency;
        let mut current = self.participants.iter().filter(|participant| participant.is_current());
        match (current.next(), current.next()) {
            (Some(only), None) => has_more_coming || self.is_chat() || is_emergency_in_gsmr(only),
            (_, second) => has_more_coming || second.is_some(),
        }
    }

    fn has_lost_gsmr(&self) -> bool {
        self.emergency.attendance().is_some_and(|attendance| attendance.lost_in_gsmr().next().is_some())
    }

    pub(super) fn check_quorum(&mut self, context: &mut Context) {
        if self.is_active() && !self.has_quorum() {
            let nobody = || Cause::explained(CauseKind::Unavailable, "nobody else is in the group call");
            let cause = self.state.invitations().and_then(|it| it.last_refusal.clone()).unwrap_or_else(nobody);
            self.end(context, cause.into());
        }
    }

    /// The one way out.
    pub fn end(&mut self, context: &mut Context, Ending { cause, by, kills, is_all_clear }: Ending) {
        let Some(state) = self.state.view() else { return };
        // Nobody has told a call in GSM-R that we have lost.
        let is_all_clear = is_all_clear && self.is_in_emergency_or_peril() && !self.has_lost_gsmr();
        self.close_attendance(context);
        self.state.handle(match is_all_clear {
            true => state::Event::Terminated { last_raised: context.emergencies.last_raised(&self.name) },
            false => state::Event::Released,
        });
        for index in 0..self.participants.len() {
            let participant = &self.participants[index];
            if kills && participant.is_in() && participant.id.role == Role::Dispatcher {
                self.kill(context, index, cause.clone());
            } else if participant.is_present() {
                self.release_participant(context, index, &cause);
            }
        }
        if self.participants.iter().all(Participant::is_released) {
            context.media.close(self.id, None);
        }
        self.finish_termination(context);
        self.leave_alerts_standing(context);
        let is_cancelled = by == Some(self.from) && cause.kind == CauseKind::Normal;
        let (outcome, ended_by) =
            ending::conclude(context, Conclusion { from: self.from, state, by, is_cancelled, cause: &cause });
        let seconds = (context.now() - self.started).as_secs_f64();
        tracing::info!(outcome, by = ended_by, kills, q850 = cause.q850, cause = cause.text(), seconds, "call ended");
    }
}
