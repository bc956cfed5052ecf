//! Dialog state, and the requests built from it (RFC 3261 §12).

use serde::{Deserialize, Serialize};

use super::message::{Headers, MAX_FORWARDS, Request};
use super::peers::GroupId;
use super::syntax::{self, SipUri};
use super::transport::Hop;
use crate::sip::Method;

#[derive(Clone, Serialize, Deserialize)]
pub struct Dialog {
    call_id: String,
    /// Our From value and the peer's, tags included.
    local: String,
    remote: String,
    pub local_sequence: u32,
    remote_sequence: Option<u32>,
    target: String,
    routes: Vec<String>,
    pub group: GroupId,
    /// The peer through which the dialog was made.
    pub hop: Hop,
}

impl Dialog {
    /// §12.1.1: the route set keeps the order of Record-Route.
    pub fn as_callee(invite: &Headers, local_tag: &str, group: GroupId, hop: Hop) -> Self {
        Self {
            call_id: invite.call_id().to_owned(),
            local: format!("{};tag={local_tag}", invite.get("To").unwrap_or_default()),
            remote: invite.get("From").unwrap_or_default().to_owned(),
            local_sequence: 0,
            remote_sequence: Some(invite.sequence()),
            // An RFC 2543 caller may send no Contact.
            target: invite.uri("Contact").or(invite.uri("From")).unwrap_or_default().to_owned(),
            routes: invite.list("Record-Route").map(str::to_owned).collect(),
            group,
            hop,
        }
    }

    /// §12.1.2: the route set is Record-Route reversed.
    pub fn as_caller(invite: &Request, response: &Headers, group: GroupId, hop: Hop) -> Self {
        let mut dialog = Self {
            call_id: invite.headers.call_id().to_owned(),
            local: invite.headers.get("From").unwrap_or_default().to_owned(),
            remote: response.get("To").unwrap_or_default().to_owned(),
            local_sequence: invite.headers.sequence(),
            remote_sequence: None,
            target: invite.uri.clone(),
            routes: Vec::new(),
            group,
            hop,
        };
        dialog.confirm(response);
        dialog
    }

    /// §13.2.2.4: the 2xx, not the provisional response before it, fixes the route set.
    pub fn confirm(&mut self, response: &Headers) {
        self.routes = response.list("Record-Route").map(str::to_owned).collect();
        self.routes.reverse();
        self.refresh_target(response);
    }

    pub fn refresh_target(&mut self, headers: &Headers) {
        if let Some(contact) = headers.uri("Contact") {
            contact.clone_into(&mut self.target);
        }
    }

    pub fn remote_tag(&self) -> Option<&str> {
        syntax::param(&self.remote, "tag")
    }

    /// The endpoint has already matched our own tag.
    pub fn owns(&self, request: &Headers) -> bool {
        request.call_id() == self.call_id && request.tag("From") == self.remote_tag()
    }

    /// §12.2.2: false for a request that was overtaken.
    pub fn accept_sequence(&mut self, sequence: u32) -> bool {
        let in_order = self.remote_sequence.is_none_or(|last| sequence >= last);
        if in_order {
            self.remote_sequence = Some(sequence);
        }
        in_order
    }

    pub fn next_hop_uri(&self) -> &str {
        self.routes.first().and_then(|route| syntax::address_uri(route)).unwrap_or(&self.target)
    }

    pub fn request(&mut self, method: Method) -> Request {
        self.local_sequence += 1;
        self.request_numbered(method, self.local_sequence)
    }

    /// §12.2.1.1. The endpoint adds the Via.
    pub fn request_numbered(&self, method: Method, sequence: u32) -> Request {
        let first = self.next_hop_uri();
        let strict = !self.routes.is_empty() && SipUri::parse(first).is_some_and(|uri| uri.param("lr").is_none());
        let mut headers = Headers::default();
        for route in &self.routes[usize::from(strict)..] {
            headers.push("Route", route);
        }
        if strict {
            headers.push("Route", format_args!("<{}>", self.target));
        }
        headers.append(envelope(&self.local, &self.remote, &self.call_id, sequence, method));
        Request::new(method, if strict { first } else { &self.target }, headers)
    }
}

/// The fields that every request has (§8.1.1), Via apart.
pub fn envelope(from: &str, to: &str, call_id: &str, sequence: u32, method: Method) -> Headers {
    Headers::default()
        .with("Max-Forwards", MAX_FORWARDS)
        .with("From", from)
        .with("To", to)
        .with("Call-ID", call_id)
        .with("CSeq", format_args!("{sequence} {method}"))
}
