//! A leg's I_MESSAGE, which is made on another thread while its offer or answer waits.

use super::protection::GroupKeyNames;
use super::sdp::Description;
use super::{Interface, Leg, LegEvent, Workaround};
use crate::iwf::{Cause, CauseKind, Party, Urgency};
use crate::keys::exchange::Draft;
use crate::sip::{Content, GroupId, Message, SessionId, parse};

/// Its outcome is for [`Input::Prepared`](crate::sip::Input::Prepared).
pub struct KeyOrder {
    pub session: SessionId,
    pub system: GroupId,
    pub urgency: Urgency,
    pub draft: Result<Draft, String>,
}

/// The I_MESSAGE that a leg would find in a SIP message.
pub fn i_message_in(message: &[u8]) -> Option<Vec<u8>> {
    let (headers, body) = match parse(message).ok()? {
        Message::Request(request) => (request.headers, request.body),
        Message::Response(response) => (response.headers, response.body),
    };
    Description::parse(Content::read_partly(&headers, &body).sdp()?, &[], true).ok()?.keys.i_message()?.ok()
}

impl Leg {
    /// For a leg that has called us, once its call has been routed: whether it may be, as it is protected.
    pub fn settle_protection(
        &mut self,
        interface: &Interface,
        group: Option<(GroupKeyNames, bool)>,
    ) -> Result<(), Cause> {
        let (has_offer, now, keying) =
            (self.media().has_offer(), interface.sip.now(), &mut self.session.media_mut().keying);
        group.into_iter().for_each(|(names, is_emergency)| keying.describe_group(names, is_emergency));
        if has_offer { keying.check_offer(now) } else { keying.choose_offer(now) }
    }

    /// Orders the PCK that our answer to the caller lacks. `sender` is who answers.
    pub(super) fn order_pck(&mut self, interface: &mut Interface, sender: &Party, urgency: Urgency) {
        let (session, system) = (self.id(), self.system);
        let draft = self.media_mut().keying.draft_pck(Some(sender), interface.sip.now());
        interface.key_orders.extend(draft.map(|draft| KeyOrder { session, system, urgency, draft }));
    }

    pub(super) fn take_i_message(
        &mut self,
        interface: &mut Interface,
        made: Result<Vec<u8>, String>,
    ) -> Option<LegEvent> {
        let is_offer = !self.media().has_offer();
        let keying = &mut self.session.media_mut().keying;
        let event = match made {
            _ if keying.is_ready() => return None,
            Ok(message) => {
                keying.take_message(message);
                None
            }
            Err(_) if is_offer && keying.fall_back() => Some(LegEvent::Reworded(Workaround::InTheClear)),
            Err(reason) => return Some(LegEvent::End(Cause::explained(CauseKind::NoKey, reason).into())),
        };
        let failure = self.session.go_on(&mut interface.sip);
        failure.and_then(|failure| self.translate(interface, failure)).or(event)
    }
}
