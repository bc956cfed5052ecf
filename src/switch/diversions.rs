//! The MESSAGEs of forwarding and transfer. They name no dialog, so their call is found by its parties.

use super::Switch;
use super::any_call::Call;
use super::standalone::Refusal;
use crate::call::{Context, PrivateCall};
use crate::iwf::DiversionKind;
use crate::mcptt::diversion::{Message, Request};
use crate::mcptt::warning::{NO_FORWARDING, NO_TRANSFER, TOO_MANY_FORWARDINGS};
use crate::record::CallId;
use crate::sip::{GroupId, Standalone};

impl Switch {
    fn private_calls(&self) -> impl Iterator<Item = (CallId, &PrivateCall)> {
        self.calls
            .iter()
            .filter_map(|(id, call)| if let Call::Private(call) = call { Some((*id, &**call)) } else { None })
    }

    fn with_private_call<T>(
        &mut self,
        id: CallId,
        change: impl FnOnce(&mut PrivateCall, &mut Context) -> T,
    ) -> Option<T> {
        let mut result = None;
        self.with_call(id, |call, context| {
            if let Call::Private(call) = call {
                result = Some(change(call, context));
            }
        });
        result
    }

    /// Answers `standalone`, unless it is to be refused.
    pub(super) fn take_diversion_message(
        &mut self,
        standalone: &Standalone,
        senders: &[GroupId],
        message: Message,
    ) -> Result<(), Refusal> {
        let response = match message {
            Message::Request(request) => return self.take_diversion_request(standalone, senders, &request),
            Message::Response(response) => response,
        };
        // A forwarded call has ended here by now, and so may a transferred one.
        self.accept(standalone);
        tracing::info!(kind = response.kind.label(), by = %response.requester, response.is_success, "an outcome is reported");
        let waiting = self.private_calls().filter(|(_, call)| call.awaits_outcome(&self.context, senders, &response));
        let waiting = waiting.max_by_key(|(_, call)| call.started).filter(|_| response.kind == DiversionKind::Transfer);
        if let Some((id, _)) = waiting {
            self.with_private_call(id, |call, context| call.take_outcome(context, response.is_success));
        }
        Ok(())
    }

    fn take_diversion_request(
        &mut self,
        standalone: &Standalone,
        senders: &[GroupId],
        request: &Request,
    ) -> Result<(), Refusal> {
        let refusal = |warning: &str| (403, warning.to_owned());
        let fitting = self.private_calls().filter_map(|(id, call)| {
            call.requester_of(&self.context, senders, request).map(|(fit, index)| (fit, call.started, id, index))
        });
        let Some((.., id, index)) = fitting.max() else {
            tracing::warn!(kind = request.kind.label(), by = %request.by, moved = %request.moved, "there is no such call to pass on");
            return Err(refusal(if request.kind == DiversionKind::Transfer { NO_TRANSFER } else { NO_FORWARDING }));
        };
        let allowed = self.with_private_call(id, |call, context| match request.kind {
            DiversionKind::Forwarding => {
                call.may_forward(context, index, request).then_some(()).ok_or(refusal(TOO_MANY_FORWARDINGS))
            }
            DiversionKind::Transfer => call.check_room(context, index).map_err(|_| refusal(NO_TRANSFER)),
        });
        allowed.unwrap_or(Err((500, "the call has failed".into())))?;
        self.accept(standalone);
        self.with_private_call(id, |call, context| match request.kind {
            DiversionKind::Forwarding => call.take_forwarding(context, index, request),
            DiversionKind::Transfer => call.take_transfer(context, index, request),
        });
        Ok(())
    }
}
