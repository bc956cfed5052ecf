//! A party hands the other to a third (TS 24.379 11.1.8, RFC 3515). The first call stays up until that has worked.
//!
//! ```text
//! the party who is moved is in GSM-R:  Calling ──the target answers──> it takes the requester's place
//! the party who is moved is in MCPTT:  Asked ──their client reports success──> Done ──> the requester hangs up
//! ```

use std::time::Duration;

use super::changes::Statement;
use super::diversions::named_target;
use super::state::{Event, Invitation, Setup, Transfer, TransferStage as Stage};
use super::{CALLEE, PrivateCall};
use crate::call::Context;
use crate::call::connection::{Ports, no_port};
use crate::directory::Entry;
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, Change, Commencement, DiversionKind, Forwarding, History,
    McpttId, Party, Side,
};
use crate::mcptt::diversion::{Request, Response};
use crate::mcptt::warning;
use crate::media::{Control, EndId, Talker};
use crate::record::DiversionOutcome;
use crate::routing::SystemId;
use crate::sip::{GroupId, Input, SessionId};
use crate::timers::is_due;

/// The links of one chain, counted from call to call. No transfer is followed after that.
const MAX_CHAIN: usize = 16;
/// Each transfer numbers its legs and its ends from a multiple of this.
const SERIALS: u16 = 256;
/// For a requester to hang up after a transfer that has worked, or for its outcome to arrive.
const MARGIN: Duration = Duration::from_secs(5);

impl PrivateCall {
    /// A REFER from the participant at `index`.
    pub(super) fn take_refer(&mut self, context: &mut Context, index: usize, named: &Party) {
        let (side, time) = (self.participants[index].side(), context.limits.ring_timeout + 2 * MARGIN);
        let prepared = self.check_room(context, index).and_then(|()| {
            self.prepare_transfer(context, index, named)
                .inspect_err(|cause| self.conclude_diversions(context, Err(cause)))
        });
        let leg = &mut self.participants[index].leg;
        match prepared {
            Ok((request, entry)) => {
                leg.accept_transfer(context.interface(side), time);
                self.start_transfer(context, index, request, entry, named);
            }
            Err(cause) => leg.refuse_transfer(context.interface(side), &cause),
        }
    }

    /// Whether the participant at `index` may ask for a transfer just now.
    pub fn check_room(&self, context: &Context, index: usize) -> Result<(), Cause> {
        if !self.is_connected() || index > CALLEE || self.state.transfer().is_some() {
            return Err(Cause::explained(CauseKind::Busy, "another transfer is under way"));
        }
        if self.chain_length(context) >= MAX_CHAIN {
            return Err(Cause::explained(CauseKind::ForwardingLimit, "the call has been passed on too often"));
        }
        Ok(())
    }

    /// A MESSAGE from the participant at `index`, for which there is room.
    pub fn take_transfer(&mut self, context: &mut Context, index: usize, request: &Request) {
        self.owe_report(context, index, request);
        match self.prepare_transfer(context, index, &request.target) {
            Ok((mut call, entry)) => {
                // The server has allowed the transfer for the ID that it knows them by.
                call.caller.id = call.caller.id.or(Some(request.moved.clone()));
                self.start_transfer(context, index, call, entry, &request.target)
            }
            Err(cause) => self.conclude_diversions(context, Err(&cause)),
        }
    }

    fn prepare_transfer(&self, context: &Context, index: usize, named: &Party) -> Result<(CallRequest, Entry), Cause> {
        let (requester, moved) = (&self.participants[index], &self.participants[self.opposite(index)]);
        let target = named_target(context, requester.origin, named);
        self.begin_diversion(context, DiversionKind::Transfer, requester.party.clone(), target);
        let as_unknown = |cause: Cause| match cause.kind {
            CauseKind::Unavailable => Cause { kind: CauseKind::UnknownCallee, ..cause }.with_q850(1),
            _ => cause,
        };
        let entry = context.router().diversion_target(requester.origin, named).map_err(as_unknown)?;
        if named.private && moved.side() == Side::Mcptt && context.systems.policy(moved.origin).is_foreign {
            return Err(Cause::explained(CauseKind::Forbidden, "a private target cannot be named to a foreign system"));
        }
        let request = CallRequest {
            commencement: Some(Commencement::Manual),
            history: History { transferred: true, ..History::default() },
            ..CallRequest::new(moved.party.clone(), Party::default(), self.urgency())
        };
        Ok((context.router().authorise_diversion(moved.origin, &request, &entry)?, entry))
    }

    fn start_transfer(
        &mut self,
        context: &mut Context,
        requester: usize,
        request: CallRequest,
        entry: Entry,
        named: &Party,
    ) {
        self.transfers += 1;
        let started = match self.participants[self.opposite(requester)].side() {
            Side::Gsmr => self.call_target(context, requester, request, entry, named),
            Side::Mcptt => self.ask_client(context, requester, &entry),
        };
        if let Err(cause) = started {
            self.report_transfer(context, requester, Err(&cause));
            self.fail_transfer(context, &cause);
        }
    }

    fn call_target(
        &mut self,
        context: &mut Context,
        requester: usize,
        request: CallRequest,
        entry: Entry,
        named: &Party,
    ) -> Result<(), Cause> {
        let (moved, first) = (&self.participants[self.opposite(requester)], self.transfers * SERIALS);
        let as_known = CallRequest { caller: moved.party.clone(), ..request.clone() };
        let targets = context.router().divert(moved.origin, &as_known, entry, named)?;
        let setup =
            Setup::new(context.now() + context.limits.ring_timeout, moved.recent_position(context.now()), first);
        let stage = Stage::Calling(Some(Box::new(setup)));
        self.state.handle(Event::Transfer(Some(Box::new(Transfer { requester, has_left: None, stage }))));
        let mut failure = no_port();
        for (mut target, end) in targets.into_iter().zip((first..).map(EndId)) {
            target.request.caller.id.clone_from(&request.caller.id);
            let Some(ports) = Ports::open(context, self.id, end, target.destination.side, false) else { continue };
            match self.invite(context, target.destination, ports, Invitation::new(target.request, Vec::new())) {
                Ok(callee) => self.participants.push(callee),
                Err(cause) => {
                    context.media.close(self.id, Some(end));
                    failure = cause;
                }
            }
        }
        if self.callees().is_empty() { Err(failure) } else { Ok(()) }
    }

    fn ask_client(&mut self, context: &mut Context, requester: usize, target: &Entry) -> Result<(), Cause> {
        let (moved, serial) = (&self.participants[self.opposite(requester)], self.transfers * SERIALS);
        let nameless = || Cause::explained(CauseKind::UnknownCaller, "the party who is to be moved has no MCPTT ID");
        let request = Request {
            kind: DiversionKind::Transfer,
            moved: moved.party.id.clone().or(moved.party.alias.clone()).ok_or_else(nameless)?,
            by: Party { id: self.name_in(context, requester, moved.origin), ..Party::default() },
            target: context.router().party_of(moved.origin.network(), target),
            reason: Forwarding::Other,
            forwardings: Default::default(),
        };
        let (owner, is_focus) = (SessionId { owner: self.id.0, serial }, moved.leg.is_focus());
        context
            .partners()
            .send_to(moved.origin, Some(owner), |psis| request.to_request(is_focus, psis))
            .ok_or(CauseKind::OutOfOrder)?;
        let (now, chain) = (context.now(), context.recorder.read(self.id, |record| record.diversions.clone()));
        context.handovers.note(self.id, request.moved, chain.unwrap_or_default(), now);
        let stage = Stage::Asked { serial, is_accepted: false, until: now + context.limits.ring_timeout + MARGIN };
        self.state.handle(Event::Transfer(Some(Box::new(Transfer { requester, has_left: None, stage }))));
        Ok(())
    }

    /// Gives the input back unless it is the outcome of our MESSAGE.
    pub(super) fn take_clients_answer(
        &mut self,
        context: &mut Context,
        session: SessionId,
        input: Input,
    ) -> Option<Input> {
        let Some(Transfer { stage: Stage::Asked { serial, is_accepted, .. }, has_left, .. }) =
            self.state.transfer_mut()
        else {
            return Some(input);
        };
        match input {
            _ if *serial != session.serial => return Some(input),
            Input::Response(_, response) if response.status < 200 => {}
            Input::Response(_, response) if response.status < 300 => {
                *is_accepted = true;
                has_left.clone().into_iter().for_each(|cause| self.end_for_requester(context, cause));
            }
            Input::Response(_, response) => {
                self.fail_transfer(context, &warning::read(Some(response.status), &response.headers))
            }
            _ => self.fail_transfer(context, &CauseKind::NoResponse.into()),
        }
        None
    }

    /// Whether `response`, from one of `senders`, is the outcome that this call waits for.
    pub fn awaits_outcome(&self, context: &Context, senders: &[GroupId], response: &Response) -> bool {
        let Some(Transfer { requester, stage: Stage::Asked { .. }, .. }) = self.state.transfer() else { return false };
        let moved = &self.participants[self.opposite(*requester)];
        let is_moved = |id: &McpttId| moved.party.id.as_ref().is_none_or(|known| known == id);
        senders.contains(&moved.origin.system)
            && response.moved.as_ref().is_none_or(is_moved)
            && self.name_in(context, *requester, moved.origin).as_ref() == Some(&response.requester)
    }

    pub fn take_outcome(&mut self, context: &mut Context, is_success: bool) {
        if !is_success {
            return self.fail_transfer(
                context,
                &Cause::explained(CauseKind::Unavailable, "the target has not taken the call"),
            );
        }
        let Some(transfer) = self.state.transfer_mut() else { return };
        transfer.stage = Stage::Done { until: context.now() + MARGIN };
        let (requester, has_left) = (transfer.requester, transfer.has_left.clone());
        self.report_transfer(context, requester, Ok(DiversionOutcome::Connected));
        has_left.into_iter().for_each(|cause| self.end_for_requester(context, cause));
    }

    fn report_transfer(&mut self, context: &mut Context, requester: usize, outcome: Result<DiversionOutcome, &Cause>) {
        let requester = &mut self.participants[requester];
        requester.leg.report_transfer(context.interface(requester.origin.side), outcome.map(drop));
        self.conclude_diversions(context, outcome);
    }

    /// The target at `index` has answered.
    pub(super) fn complete_transfer(&mut self, context: &mut Context, index: usize, attachments: Attachments) {
        let Some(place) = self.state.transfer().map(|transfer| transfer.requester) else { return };
        let invited_as = self.invitation(index).map_or(self.urgency(), |invitation| invitation.request.urgency);
        self.report_transfer(context, place, Ok(DiversionOutcome::Connected));
        self.participants.swap(place, index);
        let requester = self.participants.remove(index);
        requester.record(context);
        context.media.close(self.id, Some(requester.ports.end));
        self.release_requester(context);
        self.requester = Some(Box::new((requester, context.now() + MARGIN))).filter(|it| !it.0.leg.is_closed());
        self.drop_targets(context, &CauseKind::NotSelected.into());
        // The new leg has its own role in floor control.
        self.state.handle(Event::FloorControlAgreed(None));
        context.media.control(self.id, Control::Talker(Talker::Everyone));
        self.statements[place] = Statement::new(self.urgency());
        let (party, moved) = (self.participants[place].party.clone(), self.opposite(place));
        tracing::info!(by = %party, "the transferred call is answered");
        let to: SystemId = self.participants[moved].origin;
        let (party, priority) = (context.router().present(&party, to), Some(self.urgency().priority));
        let change =
            Change { party, priority, attachments: self.screen(context, place, attachments), ..Change::default() };
        self.participants[moved].leg.announce(context.interface(to.side), &change);
        if invited_as != self.urgency() {
            // It has changed while the target rang.
            let (to, is_emergency) = (self.participants[place].origin, self.urgency().is_emergency);
            let party = context.router().present(&self.participants[moved].party, to);
            let is_emergency = (is_emergency || invited_as.is_emergency).then_some(is_emergency);
            let change = Change { party, priority, is_emergency, ..Change::default() };
            self.participants[place].leg.announce(context.interface(to.side), &change);
        }
    }

    fn drop_targets(&mut self, context: &mut Context, cause: &Cause) {
        while self.participants.len() > CALLEE + 1 {
            self.drop_callee(context, CALLEE + 1, cause.clone());
        }
        self.state.handle(Event::Transfer(None));
    }

    /// The call goes on as it was, if the requester is still there.
    pub(super) fn fail_transfer(&mut self, context: &mut Context, cause: &Cause) {
        let Some((requester, has_left)) = self.state.transfer().map(|it| (it.requester, it.has_left.is_some())) else {
            return;
        };
        self.report_transfer(context, requester, Err(cause));
        self.drop_targets(context, cause);
        if has_left {
            self.end(context, Some(requester), Cause::from(cause.kind).with_q850(cause.q850).into());
        }
    }

    /// Gives the end back unless the call is to go on without the participant at `index`, who has asked for a transfer.
    pub(super) fn wait_without(
        &mut self,
        context: &Context,
        index: usize,
        end: CallEnd<Attachments>,
    ) -> Option<CallEnd<Attachments>> {
        let is_closed = self.participants[index].leg.is_closed();
        match self.state.transfer_mut().filter(|transfer| transfer.requester == index && is_closed) {
            // A server passes our MESSAGE on only while the call is up.
            Some(Transfer { has_left, stage: Stage::Calling(_) | Stage::Asked { is_accepted: false, .. }, .. }) => {
                context.recorder.note("The requester has hung up, and the transfer goes on");
                *has_left = Some(end.cause);
                None
            }
            _ => Some(end),
        }
    }

    fn end_for_requester(&mut self, context: &mut Context, cause: Cause) {
        let requester = self.state.transfer().map(|transfer| transfer.requester);
        self.end(context, requester, cause.into());
    }

    /// For a call that is ending. A client that has been asked makes its call whatever becomes of this one.
    pub(super) fn abandon_transfer(&mut self, context: &mut Context, cause: &Cause) {
        match self.state.transfer().map(|it| (it.requester, matches!(it.stage, Stage::Calling(_)))) {
            Some((requester, false)) => {
                self.conclude_diversions(context, Ok(DiversionOutcome::HandedOver));
                self.report_transfer(context, requester, Err(cause));
            }
            Some((requester, true)) => self.report_transfer(context, requester, Err(cause)),
            None => self.conclude_diversions(context, Err(cause)),
        }
        self.release_requester(context);
    }

    fn release_requester(&mut self, context: &mut Context) {
        if let Some(mut requester) = self.requester.take() {
            requester.0.release(context, &Cause::explained(CauseKind::Normal, "the call has been transferred").into());
        }
    }

    pub(super) fn check_transfer_timers(&mut self, context: &mut Context) {
        if is_due(self.requester.as_ref().map(|requester| requester.1), context.now()) {
            self.release_requester(context);
        }
        match self.state.transfer().filter(|transfer| is_due(transfer.deadline(), context.now())).map(|it| &it.stage) {
            Some(Stage::Calling(_)) => self.fail_transfer(context, &CauseKind::NoAnswer.into()),
            Some(Stage::Asked { .. }) => self.fail_transfer(
                context,
                &Cause::explained(CauseKind::TimerExpiry, "the MCPTT client has reported no outcome"),
            ),
            Some(Stage::Done { .. }) => {
                self.end(context, None, Cause::explained(CauseKind::Normal, "the call has been transferred").into())
            }
            None => {}
        }
    }

    /// After a checkpoint has been read. An invitation has gone with its transaction, and an outcome may yet come.
    pub(super) fn resume_transfer(&mut self, context: &mut Context) {
        match self.state.transfer_mut() {
            Some(Transfer { stage: Stage::Asked { is_accepted, .. }, has_left: None, .. }) => *is_accepted = true,
            Some(Transfer { stage: Stage::Done { .. }, .. }) | None => {}
            Some(_) => self.fail_transfer(
                context,
                &Cause::explained(CauseKind::Draining, "the gateway has restarted or failed over"),
            ),
        }
    }
}
