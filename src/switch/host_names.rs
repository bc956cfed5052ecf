//! Host names in the `c=` lines of SDP (RFC 8866 §5.7).
//!
//! A message that has one waits here, with the later ones of its call, while the owner looks the name up.
//! It goes on with the address in the name's place, or after a deadline as it came, to be refused.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use memchr::memmem::Finder;
use metrics::counter;

use super::Switch;
use crate::clock::Instant;
use crate::iwf::Side;
use crate::sip::{self, Glance, Hop, Message, syntax};
use crate::telemetry;

const DEADLINE: Duration = Duration::from_secs(2);
/// An older answer is still used, while the name is looked up again.
const LIFETIME: Duration = Duration::from_secs(30);
const FAILURE_LIFETIME: Duration = Duration::from_secs(2);
const MAX_NAMES: usize = 256;
const MAX_LOOKUPS: usize = 16;
const MAX_WAITING: usize = 256;
const MAX_NAME_OCTETS: usize = 253;

#[derive(Default)]
struct Name {
    addresses: Vec<IpAddr>,
    /// `None` while it is being looked up.
    good_until: Option<Instant>,
}

struct Waiting {
    until: Instant,
    side: Side,
    source: Hop,
    call_id: String,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub struct HostNames {
    names: HashMap<String, Name>,
    to_look_up: VecDeque<String>,
    waiting: VecDeque<Waiting>,
}

/// Each host name in a `c=` line, and where it stands.
fn names_in(bytes: &[u8]) -> impl Iterator<Item = (Range<usize>, &str)> {
    static LINE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\nc=IN IP"));
    LINE.find_iter(bytes).filter_map(|at| {
        let start = at + "\nc=IN IP4 ".len();
        let end = start + bytes.get(start..)?.iter().take_while(|byte| byte.is_ascii_graphic()).count();
        let host = std::str::from_utf8(&bytes[start..end]).ok().filter(|host| host.len() <= MAX_NAME_OCTETS)?;
        let is_name = syntax::host_ip(host).is_none() && syntax::host_port(host) == Some((host, None));
        is_name.then_some((start..end, host))
    })
}

impl HostNames {
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|oldest| oldest.until)
    }

    fn look_up(&mut self, name: &str, now: Instant) {
        let is_current = |known: &Name| known.good_until.is_none_or(|until| now < until);
        if self.names.len() >= MAX_NAMES {
            self.names.retain(|_, known| is_current(known));
        }
        let lookups = self.names.values().filter(|known| known.good_until.is_none()).count();
        if !self.names.get(name).is_some_and(is_current) && self.names.len() < MAX_NAMES && lookups < MAX_LOOKUPS {
            self.names.entry(name.to_owned()).or_default().good_until = None;
            self.to_look_up.push_back(name.to_owned());
        }
    }

    fn lacks_answer(&self, bytes: &[u8]) -> bool {
        names_in(bytes)
            .filter_map(|(_, name)| self.names.get(name))
            .any(|it| it.good_until.is_none() && it.addresses.is_empty())
    }

    /// `None` if there is no name in the message.
    fn with_addresses(&self, bytes: &[u8], is_ipv4: bool) -> Option<Vec<u8>> {
        names_in(bytes).next()?;
        let mut message = sip::parse(bytes).ok()?;
        let body = match &mut message {
            Message::Request(request) => &mut request.body,
            Message::Response(response) => &mut response.body,
        };
        let address = |name| self.names.get(name)?.addresses.iter().find(|address| address.is_ipv4() == is_ipv4);
        let found: Vec<_> =
            names_in(body).filter_map(|(place, name)| Some((place, address(name)?.to_string()))).collect();
        for (place, address) in found.into_iter().rev() {
            body.splice(place, address.into_bytes());
        }
        Some(message.to_bytes())
    }
}

impl Switch {
    /// The next host name to look up, and to tell [`Self::handle_lookup`] of however that ends.
    pub fn poll_lookup(&mut self) -> Option<String> {
        self.host_names.to_look_up.pop_front()
    }

    /// A failure leaves the last addresses in force.
    pub fn handle_lookup(&mut self, name: &str, addresses: Vec<IpAddr>) {
        let Some(known) = self.host_names.names.get_mut(name) else { return };
        known.good_until = Some(self.context.now() + if addresses.is_empty() { FAILURE_LIFETIME } else { LIFETIME });
        if !addresses.is_empty() {
            known.addresses = addresses;
        }
        self.release_waiting_messages();
    }

    pub fn handle_message(&mut self, side: Side, source: Hop, bytes: &[u8]) {
        let (now, names) = (self.context.now(), &mut self.host_names);
        let is_plain = names.waiting.is_empty() && names_in(bytes).next().is_none();
        if is_plain || !self.context.interfaces[side.index()].sip.is_peer(source) {
            return self.take_with_keys(side, source, bytes);
        }
        names_in(bytes).for_each(|(_, name)| names.look_up(name, now));
        let call_id = Glance::at(bytes).and_then(|message| message.call_id()).unwrap_or_default();
        if names.lacks_answer(bytes) || names.waiting.iter().any(|earlier| earlier.call_id == call_id) {
            if names.waiting.len() < MAX_WAITING {
                let (call_id, bytes) = (call_id.to_owned(), bytes.to_vec());
                return names.waiting.push_back(Waiting { until: now + DEADLINE, side, source, call_id, bytes });
            }
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "host_names").increment(1);
        }
        self.take_with_addresses(side, source, bytes);
    }

    pub(super) fn release_waiting_messages(&mut self) {
        for message in std::mem::take(&mut self.host_names.waiting) {
            let names = &mut self.host_names;
            let is_behind = names.waiting.iter().any(|earlier| earlier.call_id == message.call_id);
            if self.context.now() < message.until && (is_behind || names.lacks_answer(&message.bytes)) {
                names.waiting.push_back(message);
            } else {
                self.take_with_addresses(message.side, message.source, &message.bytes);
            }
        }
    }

    fn take_with_addresses(&mut self, side: Side, source: Hop, bytes: &[u8]) {
        let rewritten =
            self.host_names.with_addresses(bytes, self.context.interfaces[side.index()].media_address.is_ipv4());
        self.take_with_keys(side, source, rewritten.as_deref().unwrap_or(bytes));
    }
}
