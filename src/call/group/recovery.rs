//! A group call that has been read from its checkpoint.

use super::GroupCall;
use super::participant::Phase;
use super::state::Event;
use crate::call::context::Context;
use crate::iwf::McpttId;
use crate::routing::ParticipantId;

impl GroupCall {
    pub fn group_ids(&self) -> impl Iterator<Item = McpttId> {
        self.scope.groups.iter().map(|group| group.id.clone())
    }

    /// False if a participant's media could not be had again.
    pub fn resume(&mut self, context: &mut Context) -> bool {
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
        }
        self.floor.resume(context.now()).into_iter().for_each(|control| context.media.control(self.id, control));
        self.state.handle(Event::HangTimeStopped);
        self.queue_invitations(context, invited);
        has_media
    }
}
