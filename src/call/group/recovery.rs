//! A group call that has been read from its checkpoint.

use super::GroupCall;
use super::participant::ParticipantState;
use crate::call::Context;
use crate::iwf::McpttId;
use crate::routing::ParticipantId;

impl GroupCall {
    pub fn group_ids(&self) -> impl Iterator<Item = McpttId> {
        self.scope.groups.iter().map(|group| group.id.clone())
    }

    /// False if a station's media could not be had again.
    pub fn resume(&mut self, context: &mut Context) -> bool {
        let titles = self.originator.iter_mut().chain(&mut self.raised_by).chain(&mut self.alerted);
        let waiting = self.roll.iter_mut().chain(self.retries.iter_mut().map(|(place, _)| place));
        let places = self.stations.iter_mut().map(|station| &mut station.place).chain(titles).chain(waiting);
        places.for_each(|place| place.find_group_in(&self.scope));

        // An invitation that was out has gone with its transaction, and is made anew.
        let absent = self.stations.extract_if(.., |station| !matches!(station.standing, ParticipantState::In));
        let invited: Vec<ParticipantId> =
            absent.filter(|it| matches!(it.standing, ParticipantState::Invited { .. })).map(|it| it.place).collect();
        let mut has_media = true;
        for station in &mut self.stations {
            has_media &= station.participant.resume(context, self.id);
        }
        self.floor.resume(context.now()).into_iter().for_each(|control| context.media.control(self.id, control));
        self.idle_until = None;
        self.call_roll(context, invited);
        has_media
    }
}
