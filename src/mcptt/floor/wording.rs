//! A floor message in words.

use super::message::*;

const INDICATORS: [(u16, &str); 6] = [
    (NORMAL_CALL, "normal call"),
    (BROADCAST_CALL, "broadcast"),
    (EMERGENCY_CALL, "emergency"),
    (IMMINENT_PERIL_CALL, "imminent peril"),
    (QUEUEING, "queueing"),
    (TEMPORARY_GROUP_CALL, "temporary group"),
];

impl Message {
    pub fn title(&self) -> String {
        let ack = if self.wants_ack { ", to be acknowledged" } else { "" };
        format!("floor {}{ack}", self.kind.label().replace('_', " "))
    }

    /// One phrase for each field.
    pub fn details(&self) -> impl Iterator<Item = String> + use<> {
        let bits =
            |indicator: u16| INDICATORS.into_iter().filter(move |(bit, _)| indicator & bit != 0).map(|(_, name)| name);
        let phrases = [
            self.granted_party.as_ref().map(|id| format!("talker {id}")),
            self.user.as_ref().map(|id| format!("user {id}")),
            self.alias.as_ref().map(|id| format!("alias {id}")),
            self.priority.map(|priority| format!("priority {priority}")),
            self.duration.map(|seconds| format!("for {seconds} s")),
            self.cause.map(|cause| format!("cause {cause}")),
            self.queue.map(|[place, priority]| format!("place {place} in the queue, at priority {priority}")),
            self.may_request.map(|may| format!("others may{} ask for the floor", if may { "" } else { " not" })),
            self.sequence.map(|number| format!("sequence number {number}")),
            self.indicator.map(|indicator| bits(indicator).collect::<Vec<_>>().join(", ")),
        ];
        phrases.into_iter().flatten()
    }
}
