//! While an emergency lasts: calling again whoever is not in it, and telling the operator when that fails.

use std::time::Duration;

use super::GroupCall;
use super::attendance::{Attendance, Event, Status};
use super::participant::Participant;
use crate::call::context::Context;
use crate::call::emergencies::Problem;
use crate::clock::Instant;
use crate::iwf::{Cause, CauseKind, EmergencyLevel};
use crate::routing::{ParticipantId, Role};
use crate::timers::{earliest, is_due};

/// EIRENE FRS 3.4 allows 2 s for 95% of railway emergency calls, and 3 s for 99%.
const SET_UP_TIME: Duration = Duration::from_secs(3);
/// An invitation that rings for longer is made anew.
const RING_TIME: Duration = Duration::from_secs(20);
/// With nobody in the call, nobody vouches for the emergency for longer.
const EMPTY_TIME: Duration = Duration::from_secs(10);
/// A network that calls later than this after its leg was last heard has a new emergency.
const CALL_BACK_TIME: Duration = Duration::from_secs(60);
/// Of one call. The record keeps the first, and the latest others.
const RECORDED_EMERGENCIES: usize = 8;

impl Attendance {
    /// Dialling a group's address starts an emergency call in GSM-R if none is up. So one that was raised there is
    /// dialled only while it can hardly have ended.
    fn dial_limit(&self, context: &Context, id: &ParticipantId) -> Option<Instant> {
        let heard_at = || self.find(id).and_then(|attendee| attendee.heard_at).unwrap_or(self.raised_at);
        (id.role == Role::Dispatcher && *id == self.raiser).then(|| heard_at() + context.limits.emergency.redial_window)
    }
}

impl GroupCall {
    pub(super) fn attend_to(&mut self, context: &Context, id: &ParticipantId, event: Event) {
        if let Some(attendance) = self.emergency.attendance_mut() {
            attendance.entry(id).handle(event, context.now());
        }
    }

    /// For an emergency that has just been raised.
    pub(super) fn open_attendance(&mut self, context: &Context) {
        let Some(attendance) = self.emergency.attendance_mut() else { return };
        attendance.verdict_due = Some(context.now() + SET_UP_TIME);
        for participant in self.participants.iter().filter(|participant| participant.is_current()) {
            let event = if participant.is_in() { Event::Joined } else { Event::Expected };
            attendance.entry(&participant.id).handle(event, context.now());
        }
        for id in self.state.invitations().into_iter().flat_map(|it| &it.queue) {
            attendance.entry(id);
        }
    }

    /// For an emergency that is about to end, or to give way to a new one.
    pub(super) fn close_attendance(&mut self, context: &Context) {
        self.judge_set_up(context);
        let Some(outcome) = self.emergency.attendance().map(|it| it.outcome(&context.systems)) else { return };
        context.recorder.amend(|record| {
            if record.emergencies.len() >= RECORDED_EMERGENCIES {
                record.emergencies.remove(1);
            }
            record.emergencies.push(outcome);
        });
    }

    fn judge_set_up(&mut self, context: &Context) {
        let Some(attendance) = self.emergency.attendance_mut() else { return };
        if attendance.verdict_due.take().is_some() && !attendance.has_reached_other_network() {
            context.report(Problem::OtherNetworkUnreached);
            if !attendance.has_reached_anybody() {
                context.report(Problem::NobodyReached);
            }
        }
    }

    /// Whether a call from `id` raises another emergency than the one in progress.
    pub(super) fn is_new_emergency(&self, context: &Context, id: &ParticipantId, stated: EmergencyLevel) -> bool {
        let Some(attendance) = self.emergency.attendance() else { return false };
        let has_ended_its_call = attendance.find(id).is_some_and(|attendee| match attendee.status {
            Status::HungUp | Status::Declined => true,
            Status::GivenUp => attendee.heard_at.is_none_or(|at| at + CALL_BACK_TIME < context.now()),
            Status::Invited | Status::In | Status::Waiting { .. } => false,
        });
        match id.role {
            Role::Dispatcher => has_ended_its_call,
            Role::Subscriber => false,
            Role::Host => stated == EmergencyLevel::Emergency && has_ended_its_call,
            Role::Member => {
                stated == EmergencyLevel::Emergency && (has_ended_its_call || !self.emergency.was_raised_by(id))
            }
        }
    }

    /// Until when an invitation may ring, and how many have failed before it.
    pub(super) fn invitation_terms(&self, context: &Context, id: &ParticipantId) -> (Instant, u16) {
        let usual = context.now() + context.limits.ring_timeout;
        let Some(attendance) = self.emergency.attendance() else { return (usual, 0) };
        let until = earliest([Some(context.now() + RING_TIME), attendance.dial_limit(context, id)]);
        (until.map_or(usual, |until| until.min(usual)), attendance.find(id).map_or(0, |attendee| attendee.failures))
    }

    /// An invitation has failed, or a leg is lost.
    pub(super) fn recall_later(&mut self, context: &Context, id: &ParticipantId, cause: Cause) {
        let (Some(attendance), now) = (self.emergency.attendance_mut(), context.now()) else { return };
        let (dial_limit, attendee) = (attendance.dial_limit(context, id), attendance.entry(id));
        let limited = |at: Instant| dial_limit.map_or(at, |limit| at.min(limit.max(now)));
        if attendee.status == Status::In && id.role.is_network() {
            attendee.loss_due = Some(limited(now + EMPTY_TIME));
        }
        let until = limited(now + context.limits.emergency.pause(attendee.failures.saturating_add(1)));
        attendee.handle(Event::Failed { cause, until }, now);
    }

    /// For whoever has just called, the networks that are missing are tried at once.
    pub(super) fn hurry_networks(&mut self, context: &Context) {
        let attendees = self.emergency.attendance_mut().into_iter().flat_map(|it| &mut it.attendees);
        for network in attendees.filter(|attendee| attendee.id.role.is_network() && attendee.is_waiting()) {
            network.handle(Event::TurnBooked(context.now()), context.now());
        }
    }

    /// A leg that is up has shown so.
    pub(super) fn note_heard(&mut self, context: &Context, index: usize) {
        let participant = &self.participants[index];
        if let Some(attendance) = self.emergency.attendance_mut().filter(|_| participant.is_in()) {
            attendance.entry(&participant.id).heard_at = Some(context.now());
        }
    }

    /// The same, of a leg that has not used that to leave.
    pub(super) fn confirm_emergency(&mut self, index: usize) {
        let participant @ Participant { id, .. } = &self.participants[index];
        let would_know = participant.is_in() && (id.role.is_network() || self.emergency.was_raised_by(id));
        self.emergency.attendance_mut().into_iter().for_each(|attendance| attendance.is_stale &= !would_know);
    }

    /// Whether a leg could not be had again if we released it.
    pub(super) fn is_irreplaceable(&self, context: &Context, id: &ParticipantId) -> bool {
        let limit = self.emergency.attendance().and_then(|attendance| attendance.dial_limit(context, id));
        is_due(limit, context.now() + context.limits.emergency.pause(1))
    }

    pub(super) fn check_attendance_timers(&mut self, context: &mut Context) {
        let (Some(attendance), now) = (self.emergency.attendance().filter(|_| self.is_active()), context.now()) else {
            return;
        };
        if is_due(earliest([attendance.unattended_until, attendance.empty_until]), now) {
            let cause = Cause::explained(CauseKind::TimerExpiry, "nobody who could end the emergency is in the call");
            let refusal =
                self.state.invitations().and_then(|it| it.last_refusal.clone()).filter(|_| !self.is_connected());
            return self.end(context, refusal.unwrap_or(cause).into());
        }
        if is_due(attendance.verdict_due, now) {
            self.judge_set_up(context);
        }
        let due = self.take_due_recalls(context);
        self.queue_invitations(context, due);
    }

    fn take_due_recalls(&mut self, context: &mut Context) -> Vec<ParticipantId> {
        let (Some(attendance), now) = (self.emergency.attendance_mut(), context.now()) else { return Vec::new() };
        let (dial_limit, mut due) = (attendance.dial_limit(context, &attendance.raiser), Vec::new());
        for attendee in &mut attendance.attendees {
            attendee.loss_due.take_if(|at| *at <= now).into_iter().for_each(|_| context.report(Problem::NetworkLost));
            let Status::Waiting { until, has_turn } = attendee.status else { continue };
            if now < until || attendance.is_stale {
                continue;
            }
            if (attendee.id == attendance.raiser && is_due(dial_limit, now)) || !context.router().can_call(&attendee.id)
            {
                context.recorder.note(&format!("{} is not called again", attendee.id.name));
                attendee.handle(Event::GivenUp, now);
            } else if has_turn || attendee.id.role.is_network() {
                attendee.handle(Event::Expected, now);
                due.push(attendee.id.clone());
            } else {
                attendee.handle(Event::TurnBooked(context.emergencies.book_recall(attendee.failures <= 1, now)), now);
            }
        }
        due
    }

    /// Runs the timers of a call that has lost everyone who could end it, or everyone.
    pub(super) fn watch_attendance(&mut self, context: &Context) {
        if self.emergency.attendance().is_none() {
            return;
        }
        let could_end = |(index, participant): (usize, &Participant)| {
            let id = &participant.id;
            participant.is_in()
                && (id.role == Role::Dispatcher || self.emergency.was_raised_by(id) || self.may_kill(index))
        };
        let is_attended = self.participants.iter().enumerate().any(could_end);
        let is_empty = self.present().all(Participant::is_invited);
        let patience =
            if self.is_connected() { context.limits.emergency.unattended } else { context.limits.ring_timeout };
        let run = |timer: &mut Option<Instant>, runs: bool, time| {
            *timer = timer.or(Some(context.now() + time)).filter(|_| runs)
        };
        if let Some(attendance) = self.emergency.attendance_mut() {
            run(&mut attendance.unattended_until, !is_attended, patience);
            run(&mut attendance.empty_until, is_empty, EMPTY_TIME);
        }
    }

    /// Calls those who have become members or affiliated during an emergency, and no longer those who have ceased to be.
    pub fn follow_members(&mut self, context: &Context) {
        let Some(attendance) = self.emergency.attendance_mut() else { return };
        let mut wanted = self.scope.participants(context.router(), EmergencyLevel::Emergency);
        attendance.attendees.retain(|attendee| {
            let is_listed = attendee.id.role == Role::Member && attendee.id.group.is_some();
            !(is_listed && attendee.is_waiting() && attendee.reached_at.is_none()) || wanted.contains(&attendee.id)
        });
        wanted.retain(|id| id.role == Role::Member && attendance.find(id).is_none() && !attendance.is_stale);
        self.queue_invitations(context, wanted);
    }
}
