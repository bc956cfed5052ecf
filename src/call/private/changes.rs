//! Changes to a call that is up: of party, of priority, and into or out of an emergency
//! (TS 23.379 10.7.2.4.2).

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::{CALLEE, CALLER, PrivateCall};
use crate::call::Context;
use crate::iwf::{Attachments, Change, Priority, Side, Urgency};
use crate::telemetry;

/// What a party last said. A refresh repeats it, which must not undo what the other has done since.
#[derive(Clone, Serialize, Deserialize)]
struct Statement {
    priority: Priority,
    is_emergency: bool,
    #[serde(skip)]
    attachments: Attachments,
}

#[derive(Serialize, Deserialize)]
pub struct Statements {
    /// By place among the participants.
    last: [Statement; 2],
    /// The priority to go back to after an emergency.
    usual: Priority,
    /// Who has raised the emergency, and whether there has ever been one.
    pub raised_by: Option<usize>,
    has_been_emergency: bool,
}

impl Statements {
    pub fn new(Urgency { is_emergency, priority }: Urgency) -> Self {
        let statement = Statement { priority, is_emergency, attachments: Attachments::default() };
        let (usual, raised_by) = if is_emergency { (Priority::LOWEST, Some(CALLER)) } else { (priority, None) };
        Self { last: [statement.clone(), statement], usual, raised_by, has_been_emergency: is_emergency }
    }
}

impl PrivateCall {
    pub(super) fn pass_change(&mut self, context: &mut Context, index: usize, change: Change<Attachments>) {
        if !self.is_connected() {
            return;
        }
        let (known, urgency) = (self.participants[index].party.clone(), self.urgency);
        self.identify(context, index, &known, &change.party);
        self.take_urgency(context, index, &change);
        let last = &mut self.statements.last[index].attachments;
        let has_news = change.attachments != Attachments::default()
            && std::mem::replace(last, change.attachments.clone()) != change.attachments;
        if !has_news && self.participants[index].party == known && self.urgency == urgency {
            return;
        }

        let (party, to) = (self.participants[index].party.clone(), self.participants[Self::opposite(index)].origin);
        tracing::info!(%party, priority = self.urgency.priority.level(), emergency = self.urgency.is_emergency, "call changed");
        let emergency = if self.urgency.is_emergency { ", an emergency" } else { "" };
        context.recorder.note(&format!("Changed by {party}: priority {}{emergency}", self.urgency.priority));
        let change = Change {
            party: context.router().present(&party, to),
            priority: Some(self.urgency.priority),
            // An explicit `false` cancels, so it is said only where there was something to cancel.
            is_emergency: self.statements.has_been_emergency.then_some(self.urgency.is_emergency),
            attachments: self.screen(context, index, change.attachments),
            ..Change::default()
        };
        self.participants[Self::opposite(index)].leg.announce(context.interface(to.side), &change);
        if self.urgency.is_emergency && !urgency.is_emergency {
            self.press_claim(context, index);
        }
    }

    fn take_urgency(&mut self, context: &Context, index: usize, change: &Change<Attachments>) {
        // GSM-R has only the priority to say it with, and may just be repeating ours.
        let participant = &mut self.participants[index];
        if participant.side() == Side::Gsmr && participant.leg.repeats(change.priority) {
            let last = &mut self.statements.last[index];
            (last.priority, last.is_emergency) = (change.priority.unwrap_or(last.priority), self.urgency.is_emergency);
            return;
        }
        let statements = &mut self.statements;
        let last = &mut statements.last[index];
        let priority = change.priority.filter(|priority| std::mem::replace(&mut last.priority, *priority) != *priority);
        let is_emergency =
            change.is_emergency.filter(|stated| std::mem::replace(&mut last.is_emergency, *stated) != *stated);
        match is_emergency {
            Some(true) if statements.raised_by.is_none() => {
                (statements.raised_by, statements.has_been_emergency) = (Some(index), true);
                counter!(telemetry::EMERGENCIES, "side" => self.participants[index].side().key()).increment(1);
            }
            Some(false) if statements.raised_by.take().is_some() => {
                [CALLER, CALLEE].into_iter().for_each(|index| statements.last[index].is_emergency = false);
            }
            _ => {}
        }
        if let Some(priority) = priority.filter(|_| statements.raised_by.is_none()) {
            // The request has been accepted already, so too high a priority is cut down, not refused.
            let user = self.participants[index].party.id.as_ref().and_then(|id| context.directory.by_id(id));
            statements.usual = priority
                .min(user.map_or(Priority::LOWEST, |user| user.permissions().highest_priority).max(statements.usual));
        }
        self.urgency = if statements.raised_by.is_some() { Urgency::EMERGENCY } else { statements.usual.into() };
    }
}
