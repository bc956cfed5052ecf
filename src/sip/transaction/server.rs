//! Server transactions (RFC 3261 §17.2, RFC 6026 §7.1, RFC 3262 §3).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Backoff, T2, T4, TIMEOUT};
use crate::clock::Instant;
use crate::sip::Method;
use crate::sip::body::Content;
use crate::sip::message::{Headers, Request, Response};
use crate::sip::syntax;
use crate::sip::transport::{Hop, Transmit};
use crate::timers::{earliest, is_due};

/// §17.2.3. Call-ID and CSeq are always part of it, which also serves RFC 2543 peers, whose
/// branches are not unique.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerKey(Arc<str>);

impl ServerKey {
    /// The key of the `method` transaction that `request` belongs to, acknowledges or cancels.
    pub fn of(request: &Headers, method: Method, source: SocketAddr) -> Self {
        let (branch, host, port) = request.top_via().map_or((None, "", None), |via| (via.branch, via.host, via.port));
        let (branch, port) = (branch.unwrap_or_default(), port.unwrap_or_default());
        let (ip, call_id, sequence) = (source.ip(), request.call_id(), request.sequence());
        Self(format!("{branch} {host} {port} {ip} {call_id} {sequence} {method}").into())
    }
}

#[derive(PartialEq)]
enum State {
    /// Also "Trying".
    Proceeding,
    Accepted,
    Completed,
    Confirmed,
}

pub struct ServerTransaction {
    is_invite: bool,
    /// The fields that each response copies from the request, until the final one is sent.
    echo: Headers,
    /// Our To tag, if the request had none.
    pub tag: Option<String>,
    hop: Hop,
    state: State,
    last_response: Option<Transmit>,
    /// Timer G, or its like for a 2xx or a reliable provisional response.
    repeat: Option<Backoff>,
    /// Timer H, I, J or L, or the wait for a PRACK.
    ends: Option<Instant>,
}

pub struct Expiry {
    /// A 2xx or a reliable provisional response was repeated in vain.
    pub unacknowledged: bool,
    pub terminated: bool,
}

/// The fields that a response copies from `request` (§8.2.6.2), and where it goes (§18.2.2).
pub fn response_headers(request: &Headers, source: Hop) -> Option<(Headers, Hop)> {
    let via = request.top_via()?;
    let mut vias = request.list("Via");
    let is_ours = |item: &&str| {
        let name = item.split('=').next().unwrap_or_default().trim();
        name.eq_ignore_ascii_case("rport") || name.eq_ignore_ascii_case("received")
    };
    let mut top = syntax::split(vias.next()?, b';')
        .filter(|item| !item.is_empty() && !is_ours(item))
        .collect::<Vec<_>>()
        .join(";");
    if via.rport || syntax::host_ip(via.host) != Some(source.address.ip()) {
        top += &format!(";received={}", source.address.ip());
    }
    if via.rport {
        top += &format!(";rport={}", source.address.port());
    }
    let mut headers = Headers::default().with("Via", top);
    vias.for_each(|via| headers.push("Via", via));
    headers.append(request.copy_of(&["From", "To", "Call-ID", "CSeq"]));

    let mut hop = source;
    if source.transport.is_reliable() {
        hop.connection = Some(source.address);
    }
    if source.transport.is_reliable() || !via.rport {
        hop.address.set_port(via.port.unwrap_or(source.transport.default_port()));
    }
    Some((headers, hop))
}

impl ServerTransaction {
    pub fn new(request: &Request, source: Hop, fresh_tag: String) -> Option<Self> {
        let (mut echo, hop) = response_headers(&request.headers, source)?;
        let is_invite = request.method == Method::Invite;
        let tag = echo.tag("To").is_none().then_some(fresh_tag);
        if is_invite && tag.is_some() {
            echo.append(request.headers.copy_of(&["Record-Route"]));
        }
        Some(Self {
            is_invite,
            echo,
            tag,
            hop,
            state: State::Proceeding,
            last_response: None,
            repeat: None,
            ends: None,
        })
    }

    pub fn is_pending(&self) -> bool {
        self.state == State::Proceeding
    }

    pub fn was_refused(&self) -> bool {
        matches!(self.state, State::Completed | State::Confirmed)
    }

    /// A provisional response with an RSeq is repeated until [`Self::acknowledge`].
    pub fn respond(&mut self, status: u16, content: Content, now: Instant, out: &mut VecDeque<Transmit>) {
        if !self.is_pending() {
            return;
        }
        let is_reliable = content.headers.get("RSeq").is_some();
        let mut headers = if status < 200 { self.echo.clone() } else { std::mem::take(&mut self.echo) };
        if let Some(tag) = self.tag.as_ref().filter(|_| status > 100) {
            headers.add_tag("To", tag);
        }
        if !(101..300).contains(&status) {
            headers.remove("Record-Route");
        }
        let body = content.write(&mut headers);
        let transmit = Transmit { hop: self.hop, bytes: Response { status, headers, body }.to_bytes().into() };
        out.push_back(transmit.clone());
        self.last_response = Some(transmit);

        let lossy = !self.hop.transport.is_reliable();
        let (state, cap, lasts) = match status {
            ..200 if is_reliable => (State::Proceeding, Some(Duration::MAX), TIMEOUT),
            ..200 => return,
            // §13.3.1.4: on every transport, since a later hop may be UDP.
            200..300 if self.is_invite => (State::Accepted, Some(T2), TIMEOUT),
            _ if self.is_invite => (State::Completed, lossy.then_some(T2), TIMEOUT),
            _ => (State::Completed, None, if lossy { TIMEOUT } else { Duration::ZERO }),
        };
        (self.state, self.repeat, self.ends) = (state, cap.map(|cap| Backoff::new(now, cap)), Some(now + lasts));
    }

    pub fn request_repeated(&self, out: &mut VecDeque<Transmit>) {
        if matches!(self.state, State::Proceeding | State::Completed) {
            out.extend(self.last_response.clone());
        }
    }

    /// The ACK or PRACK for the last response has come.
    pub fn acknowledge(&mut self, now: Instant) {
        self.repeat = None;
        match self.state {
            State::Proceeding => self.ends = None,
            State::Accepted | State::Confirmed => self.last_response = None,
            State::Completed => {
                self.state = State::Confirmed;
                self.ends = Some(if self.hop.transport.is_reliable() { now } else { now + T4 });
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.ends, self.repeat.as_ref().map(|timer| timer.at)])
    }

    pub fn handle_timeout(&mut self, now: Instant, out: &mut VecDeque<Transmit>) -> Option<Expiry> {
        if is_due(self.ends, now) {
            self.ends = None;
            let unacknowledged = self.repeat.take().is_some() && !self.was_refused();
            return Some(Expiry { unacknowledged, terminated: !self.is_pending() });
        }
        if self.repeat.as_mut().is_some_and(|timer| timer.fire(now)) {
            out.extend(self.last_response.clone());
        }
        None
    }
}
