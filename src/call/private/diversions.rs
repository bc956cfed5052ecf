//! What forwarding and transfer share: whose MESSAGE it is, the chain in the record, and the outcomes that are owed.

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::{CALLEE, CALLER, PrivateCall};
use crate::call::Context;
use crate::iwf::{Cause, CauseKind, DiversionKind, McpttId, Party, Side};
use crate::mcptt::diversion::{Request, Response};
use crate::record::{Diversion, DiversionOutcome};
use crate::routing::SystemId;
use crate::sip::GroupId;
use crate::telemetry;

/// An outcome that a user in MCPTT is waiting for.
#[derive(Serialize, Deserialize)]
pub struct Report {
    system: SystemId,
    is_focus: bool,
    response: Response,
    /// Its place in the record's chain.
    #[serde(default)]
    link: usize,
}

/// How well a MESSAGE fits a call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    /// We have not been told who is behind the alias that the sender's leg was called by.
    BehindAlias,
    ByName,
}

impl PrivateCall {
    /// The ID by which `system` knows the participant at `index`.
    pub(super) fn name_in(&self, context: &Context, index: usize, system: SystemId) -> Option<McpttId> {
        let shown = context.router().present(&self.participants[index].party, system);
        let called = self.request.callee.id.clone().filter(|_| index == CALLEE && !shown.private);
        shown.id.or(called).or(shown.alias).or_else(|| McpttId::anonymous(&context.systems.our_mcptt_domain))
    }

    fn goes_by(&self, context: &Context, index: usize, system: SystemId, name: &McpttId) -> bool {
        let first = if index == CALLER { &self.request.caller } else { &self.request.callee };
        let mut names =
            [&self.participants[index].party, first].into_iter().flat_map(|party| [&party.id, &party.alias]);
        names.any(|known| known.as_ref() == Some(name))
            || (name.user() == "anonymous" && self.name_in(context, index, system).as_ref() == Some(name))
    }

    /// The participant who has sent `request` through one of `senders`, if it is about this call.
    pub fn requester_of(&self, context: &Context, senders: &[GroupId], request: &Request) -> Option<(Fit, usize)> {
        let indices = match request.kind {
            DiversionKind::Forwarding => self.state.inviting().map(|_| self.callees())?,
            DiversionKind::Transfer => self.is_connected().then_some(CALLER..CALLEE + 1)?,
        };
        let fit = |index: usize| {
            let (participant, by) = (&self.participants[index], &request.by);
            let is_sender = participant.side() == Side::Mcptt && senders.contains(&participant.origin.system);
            (is_sender && self.goes_by(context, self.opposite(index), participant.origin, &request.moved))
                .then_some(())?;
            let called = self.state.inviting().and_then(|it| it.invitations.get(&participant.ports.end));
            let known = called.map_or(&participant.party, |invitation| &invitation.request.callee);
            let is_named = |name: &Option<McpttId>| name.is_some() && [&known.id, &known.alias].contains(&name);
            let is_by_name = is_named(&by.id) || (known.id.is_none() && is_named(&by.alias));
            if is_by_name { Some(Fit::ByName) } else { known.id.is_none().then_some(Fit::BehindAlias) }
        };
        indices.filter_map(|index| Some((fit(index)?, index))).max()
    }

    pub(super) fn chain_length(&self, context: &Context) -> usize {
        context.recorder.read(self.id, |record| record.diversions.len()).unwrap_or_default()
    }

    /// The participant at `index` has sent `request`, which is to be the chain's next link.
    pub(super) fn owe_report(&mut self, context: &Context, index: usize, request: &Request) {
        let participant = &self.participants[index];
        let names = [&request.by.id, &participant.party.id, &request.by.alias, &participant.party.alias];
        let Some(requester) = names.into_iter().flatten().next().cloned() else { return };
        let (moved, target) = (Some(request.moved.clone()), request.target.id.clone());
        let response = Response { kind: request.kind, requester, moved, target, is_success: false };
        let (is_focus, link) = (participant.leg.is_focus(), self.chain_length(context));
        self.reports.push(Report { system: participant.origin, is_focus, response, link });
    }

    pub(super) fn begin_diversion(&self, context: &Context, kind: DiversionKind, by: Party, to: Party) {
        tracing::info!(kind = kind.label(), %by, %to, "the call is passed on");
        let verb = if kind == DiversionKind::Forwarding { "Forwarded" } else { "Transferred" };
        context.recorder.note(&format!("{verb} to {to} by {by}"));
        context.recorder.amend(|record| {
            record.diversions.push(Diversion { kind, by, to, outcome: DiversionOutcome::UnderWay, cause: None })
        });
    }

    /// Of all that are under way, as each forwarding fares as the last does.
    pub(super) fn conclude_diversions(&mut self, context: &mut Context, outcome: Result<DiversionOutcome, &Cause>) {
        self.conclude_links(context, outcome, |_, _| true);
    }

    /// Of those that have led to the callee at `index`, who is out.
    pub(super) fn fail_forwardings_to(&mut self, context: &mut Context, index: usize, cause: &Cause) {
        if let Some(links) = self.invitation(index).map(|it| it.links.clone()).filter(|links| !links.is_empty()) {
            self.conclude_links(context, Err(cause), |link, _| links.contains(&link));
        }
    }

    /// Of those that have not led to the callee at `index`, who has answered.
    pub(super) fn fail_other_forwardings(&mut self, context: &mut Context, index: usize) {
        let links = self.invitation(index).map(|it| it.links.clone()).unwrap_or_default();
        let is_other = |link, kind| kind == DiversionKind::Forwarding && !links.contains(&link);
        self.conclude_links(context, Err(&CauseKind::NotSelected.into()), is_other);
    }

    fn conclude_links(
        &mut self,
        context: &mut Context,
        outcome: Result<DiversionOutcome, &Cause>,
        is_meant: impl Fn(usize, DiversionKind) -> bool,
    ) {
        let (mut concluded, label) = (
            0,
            match outcome {
                Ok(DiversionOutcome::Connected) => "connected",
                Ok(_) => "handed_over",
                Err(_) => "failed",
            },
        );
        context.recorder.amend(|record| {
            let under_way =
                record.diversions.iter_mut().enumerate().filter(|(_, it)| it.outcome == DiversionOutcome::UnderWay);
            for (_, diversion) in under_way.filter(|(link, it)| is_meant(*link, it.kind)) {
                diversion.outcome = outcome.unwrap_or(DiversionOutcome::Failed);
                diversion.cause = outcome.err().map(|cause| cause.plain_words().into());
                counter!(telemetry::DIVERSIONS, "kind" => diversion.kind.label(), "outcome" => label).increment(1);
                concluded += 1;
            }
        });
        if let Some(cause) = outcome.err().filter(|_| concluded > 0) {
            tracing::warn!(cause = cause.plain_words(), "passing the call on has failed");
            context.recorder.note(&format!("Passing the call on has failed: {}", cause.plain_words()));
        }
        for Report { system, is_focus, response, .. } in
            self.reports.extract_if(.., |it| is_meant(it.link, it.response.kind))
        {
            let response = Response { is_success: outcome.is_ok(), ..response };
            context.partners().send_to(system, None, |psis| response.to_request(is_focus, psis));
        }
    }
}

/// For a record: with the names of both sides, if the directory has them.
pub(super) fn named_target(context: &Context, from: SystemId, named: &Party) -> Party {
    let (router, entry) = (context.router(), context.router().diversion_target(from, named).ok());
    entry.map_or(named.clone(), |entry| Party { private: named.private, ..router.party_of(from.network(), &entry) })
}
