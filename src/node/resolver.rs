//! Looks up the peers that are configured by host name, off the call path.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::admin::Calls;
use crate::config::Config;
use crate::iwf::Side;
use crate::sip::PeerName;

const REFRESH: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);
const LOOKUP_DEADLINE: Duration = Duration::from_secs(3);
const MAX_ADDRESSES: usize = 8;

struct Lookup {
    side: Side,
    name: PeerName,
    wants_ipv4: bool,
    has_failed: bool,
}

pub struct Lookups(Vec<Lookup>);

impl Lookups {
    pub fn of(config: &Config) -> Self {
        let of_side = |side: Side| {
            let names = config.peer_groups(side).into_iter().flat_map(|group| group.peers);
            let wants_ipv4 = config.listener(side).listen.is_ipv4();
            names.filter(|name| name.address().is_none()).map(move |name| Lookup {
                side,
                name,
                wants_ipv4,
                has_failed: false,
            })
        };
        Self(Side::BOTH.into_iter().flat_map(of_side).collect())
    }

    /// Gives the addresses of those that have some.
    pub async fn try_all(&mut self) -> Vec<(Side, PeerName, Vec<SocketAddr>)> {
        let mut tasks = JoinSet::new();
        for mut lookup in self.0.drain(..) {
            tasks.spawn(async move { (lookup.find().await, lookup) });
        }
        let mut found = Vec::new();
        for (addresses, lookup) in tasks.join_all().await {
            found.extend(addresses.map(|addresses| (lookup.side, lookup.name.clone(), addresses)));
            self.0.push(lookup);
        }
        found
    }

    /// A failure leaves the last addresses in force: a DNS outage must not stop calls.
    pub fn keep_current(self, calls: &Calls) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        for (mut lookup, calls) in self.0.into_iter().map(|lookup| (lookup, calls.clone())) {
            tasks.spawn(async move {
                loop {
                    sleep(if lookup.has_failed { RETRY } else { REFRESH }).await;
                    let Some(addresses) = lookup.find().await else { continue };
                    let (side, name) = (lookup.side, lookup.name.clone());
                    lookup.has_failed =
                        calls.ask(move |switch| switch.handle_resolved(side, &name, &addresses)).await.is_err();
                }
            });
        }
        tasks
    }
}

impl Lookup {
    async fn find(&mut self) -> Option<Vec<SocketAddr>> {
        let found = timeout(LOOKUP_DEADLINE, tokio::net::lookup_host((self.name.host.as_str(), self.name.port))).await;
        let usable = found.into_iter().flatten().flatten().filter(|address| address.is_ipv4() == self.wants_ipv4);
        let addresses: Vec<SocketAddr> = usable.take(MAX_ADDRESSES).collect();
        if !std::mem::replace(&mut self.has_failed, addresses.is_empty()) && addresses.is_empty() {
            tracing::warn!(peer = %self.name, "the host name has no IPv{} address", if self.wants_ipv4 { 4 } else { 6 });
        }
        (!addresses.is_empty()).then_some(addresses)
    }
}
