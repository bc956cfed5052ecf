//! What differs between the two sides: how each words the information flows in SIP.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{MediaPolicy, Workaround};
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, Change, Cleared, GroupCommand, GroupMode, McpttId, Party, Reply, Urgency,
};
use crate::sip::{BodyProtection, Content, Endpoint, Glance, Invitation, Invite, Profile, Request};

/// Whom our requests within a dialog are for.
#[derive(Clone, Serialize, Deserialize)]
pub enum Addressee {
    User(McpttId),
    /// The controlling function of `group`, which knows us as `member`.
    Host {
        group: McpttId,
        mode: GroupMode,
        member: Option<McpttId>,
    },
}

impl Addressee {
    /// `is_ours` if we have sent the request.
    pub(super) fn of(request: &CallRequest, is_ours: bool) -> Option<Self> {
        let (caller, callee) = (request.caller.id.clone(), request.callee.id.clone());
        match (&request.group, is_ours) {
            (Some(group), true) if !group.from_host => {
                Some(Self::Host { group: callee?, mode: group.mode, member: caller })
            }
            (Some(group), false) if group.from_host => {
                Some(Self::Host { group: group.name.clone().or(callee.clone())?, mode: group.mode, member: callee })
            }
            (_, true) => callee.map(Self::User),
            (_, false) => caller.map(Self::User),
        }
    }
}

/// How one MCPTT system or one GSM-R network words the information flows.
pub trait Dialect: Send {
    fn media(&self) -> &MediaPolicy;

    fn body_protection(&self) -> Option<Arc<dyn BodyProtection>> {
        None
    }

    /// Settles whose call it is when several systems share a host.
    fn recognises(&self, invitation: &Invitation) -> bool;

    /// How urgent an INVITE looks before it is parsed. In doubt, more rather than less.
    fn guess_urgency(&self, invite: &Glance<'_>) -> Urgency;

    /// Whether an INVITE says that it is an emergency call, before it is parsed.
    fn states_emergency(&self, invite: &Glance<'_>) -> bool {
        self.guess_urgency(invite).is_emergency
    }

    /// The IDs in an INVITE that may be a group's.
    fn guess_groups(&self, _invite: &Glance<'_>) -> Vec<McpttId> {
        Vec::new()
    }

    /// For a session that `invite` begins. Without one, what every session has.
    fn answering_profile(&self, sip: &mut Endpoint, invite: Option<&Request>) -> Profile;

    fn read_request(&self, request_uri: &str, content: &Content) -> Result<(CallRequest, Attachments), Cause>;

    /// The same for what looks like an emergency call, passing over all that a call can do without.
    fn read_emergency_request(&self, invitation: &Invitation, content: &Content) -> Option<(CallRequest, Attachments)>;

    /// Whether the caller is to be told at once that the call is under way.
    fn expects_progress(&self, _request: &CallRequest) -> bool {
        false
    }

    fn write_request(&self, sip: &mut Endpoint, request: &CallRequest, attachments: &Cleared) -> (Invite, Profile);

    fn read_reply(&self, content: &Content) -> (Party, Attachments);

    fn write_reply(&self, is_focus: bool, request: &CallRequest, reply: &Reply<Cleared>) -> Content;

    /// The holder named by a functional alias resolution response.
    fn read_resolution(&self, _status: u16, _content: &Content) -> Option<McpttId> {
        None
    }

    /// The temporary group that a refusal of a group call points to.
    fn read_redirection(&self, _status: u16, _content: &Content) -> Option<McpttId> {
        None
    }

    fn read_command(&self, _content: &Content) -> Option<GroupCommand> {
        None
    }

    /// The party to whom a refusal says that the call is to go instead (RFC 3261 §8.1.3.4).
    fn read_forwarding(&self, status: u16, content: &Content) -> Option<Party>;

    /// Whether a refusal says that the call is forwarded, and leaves it to another message to say where.
    fn announces_forwarding(&self, _refusal: &Content) -> bool {
        false
    }

    /// The party whom a REFER asks us to call.
    fn read_transfer(&self, _refer: &Content) -> Option<Party> {
        None
    }

    /// The ID that the host of an ad hoc call has given its group.
    fn read_group(&self, _answer: &Content) -> Option<McpttId> {
        None
    }

    /// Whether a refusal is the callee's own, in so many words.
    fn declines(&self, status: u16, _refusal: &Content) -> bool {
        status == 603
    }

    /// Whether a refusal says what is wrong with our offer, so that there is nothing to guess.
    fn names_fault_in_offer(&self, _refusal: &Content) -> bool {
        false
    }

    /// What in `sent` a 403 may be about, the likeliest first. `priority` is about its Resource-Priority.
    fn suspects(&self, _refusal: &Content, _sent: &Content, _priority: Option<Workaround>) -> Vec<Workaround> {
        Vec::new()
    }

    /// The workaround that would take its emergency alert out of a request, if it has one.
    fn alert_in(&self, _request: &Content) -> Option<Workaround> {
        None
    }

    fn withdraw_alert(&self, _request: &mut Content) {}

    /// The fields of our every re-INVITE and UPDATE, and the bodies of a re-INVITE that has no news.
    fn standing_content(&self, _is_focus: bool, _addressee: Option<&Addressee>) -> Content {
        Content::default()
    }

    /// The Resource-Priority that fits the state which the peer has just set, where that field tells the state.
    fn priority_after(&self, _change: &Change<Attachments>) -> Option<String> {
        None
    }

    fn read_change(&self, content: &Content) -> Change<Attachments>;

    /// `change` states the priority, and is about the other party: the caller if `of_caller`.
    fn write_change(&self, change: &Change<Cleared>, of_caller: bool, addressee: Option<&Addressee>) -> Content;

    /// `status` is that of a refusal; a BYE or CANCEL has none.
    fn read_end(&self, status: Option<u16>, content: &Content) -> CallEnd<Attachments>;

    /// The status counts only if `is_refusal`.
    fn write_end(&self, end: &CallEnd<Cleared>, is_refusal: bool) -> (u16, Content);
}
