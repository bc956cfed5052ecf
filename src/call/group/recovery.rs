//! A group call that passes to another process through its checkpoint.

use std::time::Duration;

use super::GroupCall;
use super::attendance::Status;
use super::participant::{Participant, Phase};
use super::state::Event;
use crate::call::context::Context;
use crate::iwf::{Cause, CauseKind, McpttId};
use crate::media::Control;
use crate::routing::ParticipantId;

/// After a longer outage, an emergency may have ended without our hearing of it.
const STALE_AFTER: Duration = Duration::from_secs(10);

fn interrupted() -> Cause {
    Cause::explained(CauseKind::Draining, "the gateway has restarted or failed over")
}

impl GroupCall {
    pub fn group_ids(&self) -> impl Iterator<Item = McpttId> {
        self.scope.groups.iter().map(|group| group.id.clone())
    }

    /// Only what is connected outlives the process. So an emergency's callers are answered, and its invitations
    /// are left to the next process.
    pub fn hand_on(&mut self, context: &mut Context) {
        if self.emergency.attendance().is_none() || !self.is_active() {
            return;
        }
        self.connect(context);
        let mut absent: Vec<ParticipantId> =
            self.state.invitations_mut().into_iter().flat_map(|it| it.queue.drain(..)).collect();
        for index in 0..self.participants.len() {
            let participant = &self.participants[index];
            if participant.is_invited() {
                absent.extend(participant.is_current().then(|| participant.id.clone()));
                self.release_participant(context, index, &interrupted());
            }
        }
        absent.iter().for_each(|id| self.recall_later(context, id, interrupted()));
        self.settle(context);
    }

    /// False if a participant's media could not be had again.
    pub fn resume(&mut self, context: &mut Context, outage: Duration) -> bool {
        let invitations = self.state.invitations_mut().into_iter();
        let waiting =
            invitations.flat_map(|it| it.queue.iter_mut().chain(it.after_affiliation.iter_mut().map(|(id, _)| id)));
        let ids = self.participants.iter_mut().map(|participant| &mut participant.id);
        ids.chain(&mut self.originator)
            .chain(self.emergency.ids_mut())
            .chain(waiting)
            .for_each(|id| id.find_group_in(&self.scope));

        // An invitation that was out has gone with its transaction, and is made anew.
        let absent = self.participants.extract_if(.., |it| !matches!(it.state.phase(), Some(Phase::Connected { .. })));
        let invited: Vec<ParticipantId> = absent.filter(|it| it.is_invited()).map(|it| it.id).collect();
        let mut has_media = true;
        for participant in &mut self.participants {
            has_media &= participant.connection.resume(context, self.id);
            context.media.control(self.id, Control::Unmuted(participant.end(), participant.is_unmuted()));
        }
        self.floor.resume(context.now()).into_iter().for_each(|control| context.media.control(self.id, control));
        self.state.handle(Event::HangTimeStopped);
        match self.emergency.attendance() {
            Some(_) => self.resume_emergency(context, outage),
            None => self.queue_invitations(context, invited),
        }
        has_media
    }

    fn resume_emergency(&mut self, context: &mut Context, outage: Duration) {
        context.media.control(self.id, Control::Emergency(true));
        for invitations in self.state.invitations_mut().into_iter() {
            invitations.queue.clear();
            invitations.after_affiliation.clear();
        }
        let attendees = self.emergency.attendance().into_iter().flat_map(|it| &it.attendees);
        let expected = attendees.filter(|it| matches!(it.status, Status::Invited | Status::In) && !self.has(&it.id));
        for id in expected.map(|attendee| attendee.id.clone()).collect::<Vec<_>>() {
            self.recall_later(context, &id, interrupted());
        }
        let Some(attendance) = self.emergency.attendance_mut() else { return };
        attendance.is_stale |= outage > STALE_AFTER;
        if attendance.is_stale {
            for Participant { id, connection, .. } in &mut self.participants {
                if id.role.is_network() || self.emergency.was_raised_by(id) {
                    connection.leg.probe(context.interface(id.system.side));
                }
            }
        }
    }
}
