//! Ending a group call (TS 23.379 10.6.2.4.1.2).

use super::GroupCall;
use super::participant::{Participant, ParticipantState};
use crate::call::ending::Conclusion;
use crate::call::{Context, ending};
use crate::iwf::{Cause, CauseKind, GroupCommand, Party, Side};
use crate::media::KEY_INTERVAL;
use crate::routing::Role;
use crate::timers::is_due;

/// Time for the keys of a kill, and for those of a mute that may be under way.
const KILL_KEYS: u32 = 7;

pub struct Ending {
    pub cause: Cause,
    /// `None` for the gateway.
    pub by: Option<Side>,
    /// Whether the calls in GSM-R are ended too, rather than left.
    pub kills: bool,
    /// Whether the alarm, if there is one, is known to be over.
    pub is_all_clear: bool,
}

impl<C: Into<Cause>> From<C> for Ending {
    fn from(cause: C) -> Self {
        Self { cause: cause.into(), by: None, kills: false, is_all_clear: false }
    }
}

impl GroupCall {
    /// A host has the right under the group's own ID.
    pub(super) fn may_kill(&self, index: usize) -> bool {
        let Participant { place, participant, .. } = &self.stations[index];
        let as_host = Party { id: Some(place.name.clone()), ..Default::default() };
        let party = if place.role == Role::Host { &as_host } else { &participant.party };
        !self.scope.groups.is_empty() && self.scope.groups.iter().all(|group| group.may_be_ended_by(party))
    }

    pub(super) fn take_kill(&mut self, context: &mut Context, index: usize) {
        let Participant { place, participant, .. } = &self.stations[index];
        if !self.may_kill(index) {
            return tracing::warn!(by = %participant.party, "not in may_end, so the call goes on");
        }
        let cause = Cause::explained(CauseKind::Normal, "ended for everyone");
        self.end(context, Ending { cause, by: Some(place.system.side), kills: true, is_all_clear: true });
    }

    pub(super) fn drop_station(&mut self, context: &mut Context, index: usize, cause: &Cause) {
        let station = &mut self.stations[index];
        (station.standing, station.spare_until) = (ParticipantState::Gone, None);
        station.participant.release(context, &cause.clone().into());
        context.media.close(self.id, Some(station.end()));
        if self.is_active() {
            self.refresh(context, index);
        } else if self.stations.iter().all(|station| matches!(station.standing, ParticipantState::Gone)) {
            context.media.close(self.id, None);
        }
    }

    pub(super) fn check_standing(&mut self, context: &mut Context, index: usize) {
        let (station, now) = (&self.stations[index], context.now());
        match &station.standing {
            ParticipantState::Killing(until, cause) if *until <= now => {
                self.drop_station(context, index, &cause.clone())
            }
            _ if is_due(station.spare_until, now) => self.drop_station(context, index, &CauseKind::NotSelected.into()),
            ParticipantState::Invited { until, .. } if *until <= now => {
                self.take_leave(context, index, CauseKind::NoAnswer.into())
            }
            _ => {}
        }
    }

    pub(super) fn check_limits(&mut self, context: &mut Context) {
        if is_due(self.time_limit(), context.now()) {
            self.end(context, ending::too_long().into());
        }
        if self.idle_until.take_if(|until| *until <= context.now()).is_some() {
            let cause = Cause::explained(CauseKind::Inactivity, "nobody has talked for the hang time");
            if !self.is_chat() {
                return self.end(context, cause.into());
            }
            for index in 0..self.stations.len() {
                if self.stations[index].place.role == Role::Dispatcher && self.stations[index].is_present() {
                    self.drop_station(context, index, &cause);
                }
            }
        }
    }

    /// It takes two. One is enough where others may yet join: in a chat, and in an emergency that
    /// is still up in GSM-R.
    pub(super) fn has_quorum(&self) -> bool {
        let mut present = self.present().filter(|station| station.spare_until.is_none());
        let waits = |station: &Participant| {
            station.is_in() && station.place.role == Role::Dispatcher && self.urgency().is_emergency
        };
        let has_more_coming = !self.roll.is_empty() || !self.retries.is_empty();
        has_more_coming
            || present.next().is_some_and(|first| present.next().is_some() || self.is_chat() || waits(first))
    }

    pub(super) fn check_quorum(&mut self, context: &mut Context) {
        if self.is_active() && !self.has_quorum() {
            let nobody = Cause::explained(CauseKind::Unavailable, "nobody else is in the group call");
            let cause = self.last_refusal.take().unwrap_or(nobody);
            self.end(context, cause.into());
        }
    }

    /// The one way out.
    pub fn end(&mut self, context: &mut Context, Ending { cause, by, kills, is_all_clear }: Ending) {
        let Some(state) = self.state.take() else { return };
        (self.roll, self.roll_due, self.retries, self.idle_until, self.holder) = Default::default();
        for index in 0..self.stations.len() {
            let station = &self.stations[index];
            if kills
                && station.is_in()
                && station.place.role == Role::Dispatcher
                && self.command(context, index, GroupCommand::Kill)
            {
                self.stations[index].participant.record(context);
                self.stations[index].standing =
                    ParticipantState::Killing(context.now() + KEY_INTERVAL * KILL_KEYS, cause.clone());
            } else if self.stations[index].is_present() {
                self.drop_station(context, index, &cause);
            }
        }
        if self.stations.iter().all(|station| matches!(station.standing, ParticipantState::Gone)) {
            context.media.close(self.id, None);
        }
        if is_all_clear {
            self.give_all_clear(context);
        }

        let is_cancelled = by == Some(self.from) && cause.kind == CauseKind::Normal;
        let (outcome, ended_by) =
            ending::conclude(context, Conclusion { from: self.from, state, by, is_cancelled, cause: &cause });
        let seconds = (context.now() - self.started).as_secs_f64();
        tracing::info!(outcome, by = ended_by, kills, q850 = cause.q850, cause = cause.text(), seconds, "call ended");
    }
}
