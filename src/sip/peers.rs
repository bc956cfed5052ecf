//! The configured peers: who may reach us, where we may send, and who is alive.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use super::syntax::{self, SipUri};
use super::transport::{Hop, Transport};
use crate::clock::Instant;

pub const DEFAULT_PORT: u16 = 5060;
/// How often a peer that is down is asked at least, so that it is back in use soon.
const RECOVERY_PROBE_INTERVAL: Duration = Duration::from_secs(2);

/// A peer as configured: `udp:192.0.2.10:5060`, `tcp:[2001:db8::1]`, `udp:msc.example.org`.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerName {
    pub transport: Transport,
    pub host: String,
    pub port: u16,
}

impl PeerName {
    /// `None` for a host name, which the shell resolves.
    pub fn address(&self) -> Option<SocketAddr> {
        syntax::host_ip(&self.host).map(|ip| SocketAddr::new(ip, self.port))
    }
}

impl FromStr for PeerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (transport, rest) = text.trim().split_once(':')?;
            let (host, port) = syntax::host_port(rest).filter(|(_, port)| *port != Some(0))?;
            Some(Self {
                transport: Transport::from_name(transport)?,
                host: host.to_owned(),
                port: port.unwrap_or(DEFAULT_PORT),
            })
        };
        parse().ok_or_else(|| {
            format!(
                "{text:?} is not a peer; write \"udp:HOST:PORT\" or \"tcp:HOST:PORT\", with an IPv6 address in brackets"
            )
        })
    }
}

impl fmt::Display for PeerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.transport.name(), self.host, self.port)
    }
}

/// Peers that can stand in for each other, in order of preference.
#[derive(Clone)]
pub struct PeerGroup {
    pub name: String,
    pub peers: Vec<PeerName>,
    /// `None` turns probing off; the peers then always count as up.
    pub probe_interval: Option<Duration>,
    /// How long a peer may leave an INVITE without any response before the next is tried.
    pub failover_after: Duration,
}

/// The position of a group in the list given to the endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GroupId(pub usize);

pub struct PeerStatus {
    pub group: GroupId,
    pub name: PeerName,
    pub addresses: Vec<SocketAddr>,
    pub up: bool,
}

/// One address of one peer.
struct Target {
    group: GroupId,
    peer: usize,
    hop: Hop,
    up: bool,
    /// `None` while a probe is out, or when there are no probes.
    next_probe: Option<Instant>,
}

pub struct Peers {
    groups: Vec<PeerGroup>,
    /// In order of preference.
    targets: Vec<Target>,
    /// Addresses that a host name has lost, and when. Calls from before then may still use them.
    retired: Vec<(Target, Instant)>,
}

impl Peers {
    pub fn new(groups: Vec<PeerGroup>, now: Instant) -> Self {
        let names: Vec<PeerName> = groups.iter().flat_map(|group| group.peers.clone()).collect();
        let mut peers = Self { groups, targets: Vec::new(), retired: Vec::new() };
        for name in names {
            peers.set_addresses(&name, name.address().as_slice(), now);
        }
        peers
    }

    pub fn group(&self, id: GroupId) -> &PeerGroup {
        &self.groups[id.0]
    }

    /// Addresses that stay keep their health.
    pub fn set_addresses(&mut self, name: &PeerName, addresses: &[SocketAddr], now: Instant) {
        for (index, config) in self.groups.iter().enumerate() {
            let Some(peer) = config.peers.iter().position(|peer| peer == name) else { continue };
            let group = GroupId(index);
            let is_ours = |target: &Target| (target.group, target.peer) == (group, peer);
            let lost =
                self.targets.extract_if(.., |target| is_ours(target) && !addresses.contains(&target.hop.address));
            self.retired.extend(lost.map(|target| (target, now)));
            self.retired.retain(|(target, _)| !is_ours(target) || !addresses.contains(&target.hop.address));
            for hop in addresses.iter().map(|address| Hop::new(name.transport, *address)) {
                if !self.targets.iter().any(|target| is_ours(target) && target.hop == hop) {
                    self.targets.push(Target {
                        group,
                        peer,
                        hop,
                        up: true,
                        next_probe: config.probe_interval.map(|_| now),
                    });
                }
            }
        }
        self.targets.sort_by_key(|target| (target.group.0, target.peer));
    }

    pub fn forget_retired_before(&mut self, oldest_dialog: Instant) {
        self.retired.retain(|(_, at)| *at >= oldest_dialog);
    }

    pub fn has_host(&self, source: SocketAddr) -> bool {
        let mut targets = self.targets.iter().chain(self.retired.iter().map(|(target, _)| target));
        targets.any(|target| target.hop.address.ip() == source.ip())
    }

    pub fn retired_matching(&self, source: SocketAddr) -> Vec<(GroupId, SocketAddr)> {
        let on_host = self.retired.iter().filter(|(target, _)| target.hop.address.ip() == source.ip());
        on_host.map(|(target, _)| (target.group, target.hop.address)).collect()
    }

    /// The groups that list the host of `source`, each with the peer's own address. A match on
    /// the port as well comes first.
    pub fn matching(&self, source: SocketAddr) -> Vec<(GroupId, SocketAddr)> {
        let on_host = self.targets.iter().filter(|target| target.hop.address.ip() == source.ip());
        let mut matches: Vec<_> = on_host.map(|target| (target.group, target.hop.address)).collect();
        matches.sort_by_key(|(_, address)| *address != source);
        matches
    }

    /// Where to try a new request, and whether that peer is up. Those that are down come last.
    pub fn candidates(&self, group: GroupId) -> Vec<(Hop, bool)> {
        let mut targets: Vec<&Target> = self.targets.iter().filter(|target| target.group == group).collect();
        targets.sort_by_key(|target| !target.up);
        targets.into_iter().map(|target| (target.hop, target.up)).collect()
    }

    /// Where a request within a dialog goes. `uri` is followed only to a host of the same group;
    /// otherwise the dialog's own peer serves as outbound proxy (RFC 3261 §8.1.2). So a Contact
    /// or Record-Route cannot aim us at a stranger.
    pub fn next_hop(&self, group: GroupId, uri: &str, dialog_hop: Hop) -> Hop {
        let Some(uri) = SipUri::parse(uri) else { return dialog_hop };
        let named = |target: &&Target| {
            target.group == group
                && (syntax::host_ip(uri.host) == Some(target.hop.address.ip())
                    || self.group(group).peers[target.peer].host.eq_ignore_ascii_case(uri.host))
        };
        let is_dialog_host = |target: &Target| target.hop.address.ip() == dialog_hop.address.ip();
        let Some(target) = self.targets.iter().filter(named).min_by_key(|target| !is_dialog_host(target)) else {
            return dialog_hop;
        };
        let mut hop = if is_dialog_host(target) { dialog_hop } else { target.hop };
        hop.transport = uri.param("transport").and_then(Transport::from_name).unwrap_or(hop.transport);
        hop.address.set_port(uri.port.unwrap_or(hop.address.port()));
        hop
    }

    pub fn next_probe(&self) -> Option<Instant> {
        self.targets.iter().filter_map(|target| target.next_probe).min()
    }

    pub fn take_due_probe(&mut self, now: Instant) -> Option<(GroupId, Hop)> {
        let target = self.targets.iter_mut().find(|target| target.next_probe.is_some_and(|at| at <= now))?;
        target.next_probe = None;
        Some((target.group, target.hop))
    }

    /// Takes the outcome of a probe, or the failure of a call attempt.
    pub fn report(&mut self, group: GroupId, hop: Hop, up: bool, now: Instant) {
        let config = &self.groups[group.0];
        let Some(interval) = config.probe_interval else { return };
        for target in self.targets.iter_mut().filter(|target| target.group == group && target.hop == hop) {
            match (target.up, up) {
                (false, true) => tracing::info!(system = config.name, peer = %hop, "peer is up"),
                (true, false) => tracing::warn!(system = config.name, peer = %hop, "peer is down"),
                _ => {}
            }
            target.up = up;
            target.next_probe = Some(now + if up { interval } else { interval.min(RECOVERY_PROBE_INTERVAL) });
        }
    }

    pub fn status(&self) -> Vec<PeerStatus> {
        let peers = self.groups.iter().enumerate().flat_map(|(group, config)| {
            config.peers.iter().enumerate().map(move |(peer, name)| (GroupId(group), peer, name))
        });
        let status = |(group, peer, name): (GroupId, usize, &PeerName)| {
            let targets = || self.targets.iter().filter(|target| (target.group, target.peer) == (group, peer));
            let retired = self
                .retired
                .iter()
                .map(|(target, _)| target)
                .filter(|target| (target.group, target.peer) == (group, peer));
            let addresses = targets().chain(retired).map(|target| target.hop.address).collect();
            PeerStatus { group, name: name.clone(), addresses, up: targets().any(|target| target.up) }
        };
        peers.map(status).collect()
    }
}
