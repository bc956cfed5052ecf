//! Changes to a call that is up: of party, of priority, and into or out of an emergency
//! (TS 23.379 10.7.2.4.2).

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::PrivateCall;
use super::state::{EmergencyEvent, EmergencyState};
use crate::call::Context;
use crate::iwf::{Attachments, Change, Priority, Side, Urgency};
use crate::telemetry;

/// What a party last said. A refresh repeats it, which must not undo what the other has done since.
#[derive(Clone, Serialize, Deserialize)]
pub struct Statement {
    priority: Priority,
    is_emergency: bool,
    #[serde(skip)]
    attachments: Attachments,
}

impl Statement {
    pub fn new(Urgency { is_emergency, priority }: Urgency) -> Self {
        Self { priority, is_emergency, attachments: Attachments::default() }
    }
}

impl PrivateCall {
    pub(super) fn pass_change(&mut self, context: &mut Context, index: usize, change: Change<Attachments>) {
        if !self.is_connected() {
            return;
        }
        let (known, urgency) = (self.participants[index].party.clone(), self.urgency());
        self.identify(context, index, &known, &change.party);
        self.take_urgency(context, index, &change);
        let last = &mut self.statements[index].attachments;
        let has_news = change.attachments != Attachments::default()
            && std::mem::replace(last, change.attachments.clone()) != change.attachments;
        if !has_news && self.participants[index].party == known && self.urgency() == urgency {
            return;
        }

        let (party, to) = (self.participants[index].party.clone(), self.participants[self.opposite(index)].origin);
        tracing::info!(%party, priority = self.urgency().priority.level(), emergency = self.emergency.is_in_progress(), "call changed");
        let emergency = if self.emergency.is_in_progress() { ", an emergency" } else { "" };
        context.recorder.note(&format!("Changed by {party}: priority {}{emergency}", self.urgency().priority));
        let change = Change {
            party: context.router().present(&party, to),
            priority: Some(self.urgency().priority),
            // An explicit `false` cancels, so it is said only where there was something to cancel.
            is_emergency: (self.emergency != EmergencyState::NoEmergency).then_some(self.emergency.is_in_progress()),
            attachments: self.screen(context, index, change.attachments),
            ..Change::default()
        };
        let other = self.opposite(index);
        self.participants[other].leg.announce(context.interface(to.side), &change);
        if self.emergency.is_in_progress() && !urgency.is_emergency {
            self.press_claim(context, index);
        }
    }

    fn take_urgency(&mut self, context: &Context, index: usize, change: &Change<Attachments>) {
        // GSM-R has only the priority to say it with, and may just be repeating ours.
        let participant = &mut self.participants[index];
        if participant.side() == Side::Gsmr && participant.leg.repeats(change.priority) {
            let last = &mut self.statements[index];
            last.priority = change.priority.unwrap_or(last.priority);
            last.is_emergency = self.emergency.is_in_progress();
            return;
        }
        let last = &mut self.statements[index];
        let priority = change.priority.filter(|priority| std::mem::replace(&mut last.priority, *priority) != *priority);
        let is_emergency =
            change.is_emergency.filter(|stated| std::mem::replace(&mut last.is_emergency, *stated) != *stated);
        match is_emergency {
            Some(true) if self.emergency.handle(EmergencyEvent::Raised { by: index }) => {
                self.raiser = self.participants[index].party.clone();
                counter!(telemetry::EMERGENCIES, "side" => self.participants[index].side().key()).increment(1);
            }
            Some(false) if self.emergency.handle(EmergencyEvent::Cancelled) => {
                self.statements.iter_mut().for_each(|statement| statement.is_emergency = false);
            }
            _ => {}
        }
        if let Some(priority) = priority.filter(|_| !self.emergency.is_in_progress()) {
            // The request has been accepted already, so too high a priority is cut down, not refused.
            let user = self.participants[index].party.id.as_ref().and_then(|id| context.directory.by_id(id));
            let permitted = user.map_or(Priority::LOWEST, |user| user.permissions().highest_priority);
            self.priority = priority.min(permitted.max(self.priority));
        }
    }
}
