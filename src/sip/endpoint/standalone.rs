//! Requests that belong to no call: MESSAGE, PUBLISH, SUBSCRIBE and NOTIFY.

use super::{Endpoint, SessionId};
use crate::sip::Method;
use crate::sip::body::Content;
use crate::sip::dialog::{Dialog, envelope};
use crate::sip::message::{Headers, Request};
use crate::sip::peers::GroupId;
use crate::sip::transaction::{ClientKey, ServerKey};
use crate::sip::transport::{Hop, Transport};

/// How many peers are tried with one MESSAGE.
const MAX_ATTEMPTS: usize = 8;

/// A peer's request, which must be given to [`Endpoint::answer`].
pub struct Standalone {
    pub(super) transaction: ServerKey,
    pub(super) local_tag: String,
    pub request: Request,
    /// The groups that list the sender, best match first, each with the sender's own address.
    pub groups: Vec<(GroupId, Hop)>,
}

impl Standalone {
    pub fn call_id(&self) -> &str {
        self.request.headers.call_id()
    }

    pub fn is_in_dialog(&self) -> bool {
        self.request.headers.tag("To").is_some()
    }
}

/// A request of ours. `from` is a URI, and `to` is the Request-URI too.
pub struct Outgoing {
    pub method: Method,
    pub from: String,
    pub to: String,
    /// For a request that passes on a peer's.
    pub max_forwards: Option<u8>,
    pub content: Content,
}

/// The notifier's end of a subscription (RFC 6665 §4.2).
pub struct Subscription(Dialog);

impl Subscription {
    pub fn new(subscribe: &Standalone, group: GroupId, hop: Hop) -> Self {
        Self(Dialog::as_callee(&subscribe.request.headers, &subscribe.local_tag, group, hop))
    }

    pub fn owns(&self, request: &Standalone) -> bool {
        self.0.owns(&request.request.headers) && request.groups.iter().any(|(group, _)| *group == self.0.group)
    }

    pub fn notify(&mut self, sip: &mut Endpoint, mut content: Content) {
        content.headers.append(sip.contact(self.0.hop.transport));
        sip.send_in_dialog(None, &mut self.0, Method::Notify, content);
    }
}

impl Endpoint {
    fn contact(&self, transport: Transport) -> Headers {
        Headers::default()
            .with("Contact", format_args!("<sip:{}{}>", self.address_for(transport), transport.uri_param()))
    }

    pub fn answer(&mut self, request: &Standalone, status: u16, mut headers: Headers) {
        if request.request.method == Method::Subscribe && status == 200 {
            headers.append(self.contact(request.groups[0].1.transport));
            headers.append(request.request.headers.copy_of(&["Record-Route"]));
        }
        self.respond(&request.transaction, status, headers.into());
    }

    pub fn accept_with(&mut self, request: &Standalone, content: Content) {
        self.respond(&request.transaction, 200, content);
    }

    pub fn refuse(&mut self, request: &Standalone, status: u16, reason: &str) {
        self.answer(request, status, self.warning(reason));
    }

    /// Sends to the best peer of `group`, and the outcome to `owner`. A MESSAGE goes on to the next peer by
    /// itself. `None` if no address is known.
    pub fn send_standalone(
        &mut self,
        owner: Option<SessionId>,
        group: GroupId,
        outgoing: Outgoing,
    ) -> Option<ClientKey> {
        let hops: Vec<Hop> = self.candidates(group).into_iter().map(|(hop, _)| hop).take(MAX_ATTEMPTS).collect();
        let hop = *hops.first()?;
        let request = self.standalone_request(outgoing, group, hop);
        if request.method != Method::Message {
            return Some(self.send(owner, request, group, hop));
        }
        let key = self.fresh_key();
        self.send_in_turn(owner, key, request, group, hops);
        Some(key)
    }

    /// To the `nth` best peer alone, whose answer is taken however late it comes. `None` if there are fewer.
    pub fn send_to_nth(
        &mut self,
        owner: SessionId,
        group: GroupId,
        nth: usize,
        outgoing: Outgoing,
    ) -> Option<ClientKey> {
        let (hop, _) = *self.candidates(group).get(nth).filter(|_| nth < MAX_ATTEMPTS)?;
        let request = self.standalone_request(outgoing, group, hop);
        Some(self.send(Some(owner), request, group, hop))
    }

    fn standalone_request(&mut self, outgoing: Outgoing, group: GroupId, hop: Hop) -> Request {
        let Outgoing { method, from, to, max_forwards, content } = outgoing;
        let (from, call_id) = (format!("<{from}>;tag={}", self.token()), self.token() + &self.token());
        let mut request = Request::new(method, &to, envelope(&from, &format!("<{to}>"), &call_id, 1, method));
        request.headers.limit_forwards(max_forwards);
        if method == Method::Subscribe {
            request.headers.append(self.contact(hop.transport));
        }
        request.body = self.protected(group, content).write(&mut request.headers);
        request
    }

    /// Stops repeating a request that has ceased to be true.
    pub fn withdraw(&mut self, key: ClientKey) {
        for key in std::iter::successors(Some(key), |key| Some(key.next())).take(MAX_ATTEMPTS) {
            self.remove_client(key);
        }
    }
}
