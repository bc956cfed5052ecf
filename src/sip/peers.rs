//! The configured peers: who may reach us, where we may send, and who is alive.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::syntax::{self, SipUri};
use super::transport::{Hop, Transport};
use crate::clock::Instant;

/// How often a peer that is down is asked at least, so that it is back in use soon.
const RECOVERY_PROBE_INTERVAL: Duration = Duration::from_secs(2);

/// The longest Retry-After that is heeded.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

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
            let transport = Transport::from_name(transport)?;
            Some(Self { transport, host: host.to_owned(), port: port.unwrap_or(transport.default_port()) })
        };
        parse().ok_or_else(|| {
            format!(
                "{text:?} is not a peer; write \"udp:HOST:PORT\", or tcp or tls for udp, with an IPv6 address in brackets"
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    peer: PeerName,
    hop: Hop,
    up: bool,
    /// `None` while a probe is out, or when there are no probes.
    next_probe: Option<Instant>,
    /// Until when it has asked to be spared (RFC 3261 §21.5.4).
    paused_until: Option<Instant>,
}

pub struct Peers {
    groups: Vec<PeerGroup>,
    /// In order of preference.
    targets: Vec<Target>,
    /// Addresses that are no longer a peer's, and since when. Calls from before then may still use them.
    retired: Vec<(Target, Instant)>,
}

impl Peers {
    pub fn new(groups: Vec<PeerGroup>, now: Instant) -> Self {
        let mut peers = Self { groups: Vec::new(), targets: Vec::new(), retired: Vec::new() };
        peers.reconfigure(groups, now);
        peers
    }

    /// The groups keep their indices, and more may follow. Peers that stay keep their health.
    pub fn reconfigure(&mut self, groups: Vec<PeerGroup>, now: Instant) {
        let gone = self.targets.extract_if(.., |target| !groups[target.group.0].peers.contains(&target.peer));
        self.retired.extend(gone.map(|target| (target, now)));
        for target in &mut self.targets {
            let interval = groups[target.group.0].probe_interval;
            if interval != self.groups[target.group.0].probe_interval {
                (target.up, target.next_probe) = (target.up || interval.is_none(), interval.map(|_| now));
            }
        }
        self.groups = groups;
        for name in self.groups.iter().flat_map(|group| group.peers.clone()).collect::<Vec<_>>() {
            name.address().into_iter().for_each(|address| self.set_addresses(&name, &[address], now));
        }
        self.sort();
    }

    fn sort(&mut self) {
        let place = |target: &Target| self.groups[target.group.0].peers.iter().position(|peer| *peer == target.peer);
        self.targets.sort_by_key(|target| (target.group.0, place(target)));
    }

    pub fn group(&self, id: GroupId) -> &PeerGroup {
        &self.groups[id.0]
    }

    /// Addresses that stay keep their health.
    pub fn set_addresses(&mut self, name: &PeerName, addresses: &[SocketAddr], now: Instant) {
        for (index, config) in self.groups.iter().enumerate().filter(|(_, config)| config.peers.contains(name)) {
            let group = GroupId(index);
            let is_ours = |target: &Target| target.group == group && target.peer == *name;
            let lost =
                self.targets.extract_if(.., |target| is_ours(target) && !addresses.contains(&target.hop.address));
            self.retired.extend(lost.map(|target| (target, now)));
            self.retired.retain(|(target, _)| !is_ours(target) || !addresses.contains(&target.hop.address));
            for hop in addresses.iter().map(|address| Hop::new(name.transport, *address)) {
                if !self.targets.iter().any(|target| is_ours(target) && target.hop == hop) {
                    let next_probe = config.probe_interval.map(|_| now);
                    self.targets.push(Target {
                        group,
                        peer: name.clone(),
                        hop,
                        up: true,
                        next_probe,
                        paused_until: None,
                    });
                }
            }
        }
        self.sort();
    }

    pub fn has_unresolved(&self) -> bool {
        let mut names = self.groups.iter().flat_map(|group| &group.peers);
        names.any(|name| self.targets.iter().all(|target| target.peer != *name))
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    pub fn forget_retired_before(&mut self, oldest_dialog: Instant) {
        self.retired.retain(|(_, at)| *at >= oldest_dialog);
    }

    fn admitted(&self) -> impl Iterator<Item = &Target> {
        self.targets.iter().chain(self.retired.iter().map(|(target, _)| target))
    }

    /// Every address that we talk to, with the host name or address that it was listed by.
    pub fn admitted_hosts(&self) -> Vec<(Hop, GroupId, String)> {
        // A certificate need not name what an address once was.
        let is_replaced = |old: &Target| self.targets.iter().any(|target| target.hop.may_be(old.hop));
        let retired = self.retired.iter().map(|(target, _)| target).filter(|old| !is_replaced(old));
        self.targets.iter().chain(retired).map(|target| (target.hop, target.group, target.peer.host.clone())).collect()
    }

    pub fn has_host(&self, source: Hop) -> bool {
        self.admitted().any(|target| target.hop.may_be(source))
    }

    pub fn groups_of(&self, source: Hop) -> impl Iterator<Item = GroupId> {
        self.targets.iter().filter(move |target| target.hop.may_be(source)).map(|target| target.group)
    }

    /// Whether `source` may speak in the dialogs and transactions that we have with `group`.
    pub fn speaks_for(&self, group: GroupId, source: Hop) -> bool {
        self.admitted().any(|target| target.group == group && target.hop.may_be(source))
    }

    /// For a dialog from a checkpoint. Its peer may have been retired, or its name not be resolved yet.
    pub fn admit(&mut self, group: GroupId, hop: Hop, now: Instant) {
        let unresolved =
            self.groups[group.0].peers.iter().find(|it| it.transport == hop.transport && it.address().is_none());
        let host = unresolved.map_or_else(|| hop.address.ip().to_string(), |peer| peer.host.clone());
        if !self.speaks_for(group, hop) {
            let peer = PeerName { transport: hop.transport, host, port: hop.address.port() };
            self.retired.push((Target { group, peer, hop, up: true, next_probe: None, paused_until: None }, now));
        }
    }

    /// The groups that list the host of `source`, each with the peer's own address. A match on
    /// the port as well comes first.
    pub fn matching(&self, source: Hop) -> Vec<(GroupId, SocketAddr)> {
        let on_host = self.targets.iter().filter(|target| target.hop.may_be(source));
        let mut matches: Vec<_> = on_host.map(|target| (target.group, target.hop.address)).collect();
        matches.sort_by_key(|(_, address)| *address != source.address);
        matches
    }

    /// Where to try a new request, and whether that peer is up. Those that have asked for a pause come
    /// after the others, and those that are down come last.
    pub fn candidates(&self, group: GroupId, now: Instant) -> Vec<(Hop, bool)> {
        let mut targets: Vec<&Target> = self.targets.iter().filter(|target| target.group == group).collect();
        targets.sort_by_key(|target| (!target.up, target.paused_until.is_some_and(|until| now < until)));
        targets.into_iter().map(|target| (target.hop, target.up)).collect()
    }

    /// Where a request within a dialog goes. `uri` is followed only to a host of the same group;
    /// otherwise the dialog's own peer serves as outbound proxy (RFC 3261 §8.1.2). So a Contact
    /// or Record-Route cannot aim us at a stranger, nor take a dialog out of TLS.
    pub fn next_hop(&self, group: GroupId, uri: &str, dialog_hop: Hop) -> Hop {
        let Some(uri) = SipUri::parse(uri) else { return dialog_hop };
        let is_secure = dialog_hop.transport.is_secure();
        let named = |target: &&Target| {
            target.group == group
                && target.hop.transport.is_secure() == is_secure
                && (syntax::host_ip(uri.host) == Some(target.hop.address.ip())
                    || target.peer.host.eq_ignore_ascii_case(uri.host))
        };
        let is_dialog_host = |target: &Target| target.hop.address.ip() == dialog_hop.address.ip();
        let Some(target) = self.targets.iter().filter(named).min_by_key(|target| !is_dialog_host(target)) else {
            return dialog_hop;
        };
        let mut hop = if is_dialog_host(target) { dialog_hop } else { target.hop };
        let transport = uri.param("transport").and_then(Transport::from_name).unwrap_or(hop.transport);
        if transport.is_secure() != is_secure {
            return hop;
        }
        hop.transport = transport;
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

    pub fn pause(&mut self, group: GroupId, hop: Hop, duration: Duration, now: Instant) {
        for target in self.targets.iter_mut().filter(|target| target.group == group && target.hop == hop) {
            target.paused_until = Some(now + duration.min(MAX_PAUSE));
        }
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
        let groups = self.groups.iter().enumerate();
        let peers = groups.flat_map(|(group, config)| config.peers.iter().map(move |name| (GroupId(group), name)));
        let status = |(group, name): (GroupId, &PeerName)| {
            let targets = || self.targets.iter().filter(|target| target.group == group && target.peer == *name);
            let addresses = targets().map(|target| target.hop.address).collect();
            PeerStatus { group, name: name.clone(), addresses, up: targets().any(|target| target.up) }
        };
        peers.map(status).collect()
    }
}
