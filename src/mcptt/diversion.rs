//! The MESSAGEs of a private call's transfer (TS 24.379 11.1.8) and forwarding (11.1.9).
//!
//! Each asks the party who is to be moved to call the target, and that party reports how it went.

use serde::{Deserialize, Serialize};

use super::info::{self, Info, plain};
use super::service::{self, Function, Psis};
use crate::iwf::{DiversionKind, Forwarding, Forwardings, McpttId, Party};
use crate::sip::{Content, Method, Outgoing};

struct Words {
    request: &'static str,
    response: &'static str,
    outcome: &'static str,
}

fn words(kind: DiversionKind) -> Words {
    match kind {
        DiversionKind::Forwarding => Words {
            request: "forward-private-call-request",
            response: "forward-private-call-response",
            outcome: "forwarding-call-outcome",
        },
        DiversionKind::Transfer => Words {
            request: "transfer-private-call-request",
            response: "transfer-private-call-response",
            outcome: "transfer-call-outcome",
        },
    }
}

pub struct Request {
    pub kind: DiversionKind,
    /// Who is to call the target.
    pub moved: McpttId,
    pub by: Party,
    pub target: Party,
    pub reason: Forwarding,
    pub forwardings: Forwardings,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Response {
    pub kind: DiversionKind,
    pub requester: McpttId,
    pub moved: Option<McpttId>,
    pub target: Option<McpttId>,
    pub is_success: bool,
}

pub enum Message {
    Request(Box<Request>),
    Response(Response),
}

impl Message {
    /// `None` if it is about something else. The error is about a party that it does not name.
    pub fn read(content: &Content) -> Option<Result<Self, &'static str>> {
        let info = Info::read(content).ok()??;
        // 11.1.9.2.2 has another spelling than the schema.
        let response_type = info.text("response-type").map(|name| name.replacen("forwarding-", "forward-", 1));
        let is_it = |kind: &DiversionKind| {
            info.request_type.as_deref() == Some(words(*kind).request)
                || response_type.as_deref() == Some(words(*kind).response)
        };
        let kind = [DiversionKind::Forwarding, DiversionKind::Transfer].into_iter().find(is_it)?;
        // A participating function names the recipient in a list, and a controlling function in the body.
        let listed = info::read_list(content).ok().and_then(|list| list.into_iter().next());
        let Some(recipient) = listed.or(info.request_uri.clone()) else { return Some(Err("it names no recipient")) };
        Some(match response_type {
            None => Request::read(kind, recipient, &info).map(Box::new).map(Self::Request),
            Some(_) => Ok(Self::Response(Response {
                kind,
                requester: recipient,
                is_success: info.text(words(kind).outcome) == Some("success"),
                moved: info.calling_user,
                target: info.called_party,
            })),
        })
    }
}

impl Request {
    fn read(kind: DiversionKind, moved: McpttId, info: &Info) -> Result<Self, &'static str> {
        let id = |name| McpttId::from_wire(info.text(name)?).ok();
        let resolved = id("forwarding-target-id").or(info.called_party.clone());
        let asked = id("forwarding-target-orig-id").or(info.called_alias.clone());
        let target = match (resolved, asked) {
            (None, None) => return Err("it names no target"),
            (Some(id), alias) => Party { alias: alias.filter(|alias| *alias != id), id: Some(id), ..Party::default() },
            (None, id) => Party { id, ..Party::default() },
        };
        let by = Party {
            id: id("forwarded-by-mcptt-id").or(info.calling_user.clone()),
            alias: id("forwarded-by-functional-alias").or(info.calling_alias.clone()),
            ..Party::default()
        };
        let reason = info::forwarding_reason(info.text("forwarding-reason"));
        Ok(Self { kind, moved, by, target, reason, forwardings: info.forwardings.clone() })
    }

    /// `is_focus` is our role in the call that it is about.
    pub fn to_request(&self, is_focus: bool, psis: &[Psis; 2]) -> Outgoing {
        let Self { kind, by, target, .. } = self;
        let (called, is_alias) = (target.id.as_ref().or(target.alias.as_ref()), target.id.is_none());
        let mut info = Info {
            calling_user: by.id.clone(),
            calling_alias: by.alias.clone(),
            called_party: called.cloned(),
            calls_alias: is_alias,
            request_type: Some(words(*kind).request.into()),
            ..Info::default()
        };
        if *kind == DiversionKind::Forwarding {
            info.forwardings = self.forwardings.clone();
            info.extensions = [
                plain("forwarding-reason", info::forwarding_word(self.reason)),
                plain("forwarded-by-mcptt-id", by.id.as_ref()),
                plain("forwarded-by-functional-alias", by.alias.as_ref()),
                plain("forwarding-target-id", called),
                plain("forwarding-target-is-functional-alias", is_alias.then_some(true)),
            ]
            .concat();
        }
        addressed(&self.moved, info, is_focus, psis)
    }
}

impl Response {
    pub fn to_request(&self, is_focus: bool, psis: &[Psis; 2]) -> Outgoing {
        let Words { response, outcome, .. } = words(self.kind);
        let extensions = plain("response-type", Some(response))
            + &plain(outcome, Some(if self.is_success { "success" } else { "fail" }));
        let info =
            Info { calling_user: self.moved.clone(), called_party: self.target.clone(), extensions, ..Info::default() };
        addressed(&self.requester, info, is_focus, psis)
    }
}

fn addressed(recipient: &McpttId, info: Info, is_focus: bool, [ours, theirs]: &[Psis; 2]) -> Outgoing {
    let client_id = (!is_focus).then(|| ours.client_id());
    let info = Info { request_uri: Some(recipient.clone()), client_id, ..info };
    let list = (!is_focus).then(|| info::write_list(std::slice::from_ref(recipient)));
    let (from, to) = (ours.of(Function::of(is_focus)), theirs.of(Function::of(!is_focus)));
    service::request(Method::Message, from, to, std::iter::once(info.to_part()).chain(list).collect())
}
