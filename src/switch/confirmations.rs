//! The confirmation centre (EIRENE SRS 13.5). A confirmation is acknowledged only once it is
//! stored; otherwise the mobile is told to repeat it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use metrics::counter;

use crate::call::Context;
use crate::clock::Instant;
use crate::gsmr::uui::confirmation;
use crate::iwf::privacy::{Consent, screen};
use crate::iwf::{Attachments, CallEnd, CallRequest, Cause, CauseKind, Confirmation, Side};
use crate::leg::Leg;
use crate::record::CallId;
use crate::routing::SystemId;
use crate::sip::Input;
use crate::telemetry;
use crate::timers::Timers;

pub const MAX_WAITING: usize = 1024;
/// A little longer than the store takes to give up.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Confirmations {
    waiting: BTreeMap<CallId, Leg>,
    timers: Timers<CallId>,
    pub to_store: VecDeque<(CallId, Confirmation)>,
}

/// A confirmation that is sent to a party of the directory, other than the centre, is just UUI.
pub fn read(
    context: &Context,
    origin: SystemId,
    request: &CallRequest,
    attachments: &Attachments,
) -> Option<Confirmation> {
    let report = confirmation::read(attachments.uui.as_ref().filter(|_| origin.side == Side::Gsmr)?)?;
    let (plan, called) = (&context.directory.plan, request.callee.number.as_ref()?);
    let is_centre = plan
        .locate(&plan.international_from(origin.system.0, called))
        .is_some_and(|(_, national)| national == confirmation::CENTRE);
    let (network, calling_line) = (context.systems.policy(origin).name.clone(), request.caller.number.clone());
    (is_centre || context.router().find(origin, None, Some(called)).is_none()).then_some(Confirmation {
        network,
        calling_line,
        ..report
    })
}

impl Confirmations {
    pub fn take(&mut self, context: &mut Context, id: CallId, leg: Leg, report: Confirmation) {
        tracing::info!(
            reference = report.group_call_reference,
            by_initiator = report.by_initiator,
            "confirmation of a high-priority call"
        );
        self.waiting.insert(id, leg);
        if self.waiting.len().max(self.to_store.len()) > MAX_WAITING {
            return self.answer(context, id, false);
        }
        self.timers.set(id, Some(context.now() + PATIENCE));
        self.to_store.push_back((id, report));
    }

    pub fn answer(&mut self, context: &mut Context, id: CallId, is_recorded: bool) {
        let Some(mut leg) = self.waiting.remove(&id) else { return };
        self.timers.set(id, None);
        counter!(telemetry::CONFIRMATIONS, "answer" => if is_recorded { "ack" } else { "repeat" }).increment(1);
        let attachments =
            screen(Attachments { location: None, uui: confirmation::answer(is_recorded) }, Consent::Lacking).0;
        leg.release(context.interface(Side::Gsmr), &CallEnd { attachments, ..Cause::from(CauseKind::Normal).into() });
    }

    /// Gives the input back if it is for no leg that waits here.
    pub fn handle(&mut self, context: &mut Context, id: CallId, input: Input) -> Option<Input> {
        let Some(leg) = self.waiting.get_mut(&id) else { return Some(input) };
        leg.handle(context.interface(Side::Gsmr), input);
        None
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        while let Some(id) = self.timers.pop_due(context.now()) {
            self.answer(context, id, false);
        }
    }
}
