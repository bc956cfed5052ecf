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
    calls: Calls,
    has_failed: bool,
}

/// Returns once every name has been tried, and gives the tasks that keep them current.
pub async fn start(config: &Config, calls: &Calls) -> JoinSet<()> {
    let (mut first_round, mut tasks) = (JoinSet::new(), JoinSet::new());
    for side in Side::BOTH {
        for name in
            config.peer_groups(side).into_iter().flat_map(|group| group.peers).filter(|name| name.address().is_none())
        {
            let mut lookup = Lookup {
                side,
                name,
                wants_ipv4: config.listener(side).listen.is_ipv4(),
                calls: calls.clone(),
                has_failed: false,
            };
            first_round.spawn(async move {
                lookup.refresh().await;
                lookup
            });
        }
    }
    for mut lookup in first_round.join_all().await {
        tasks.spawn(async move {
            loop {
                sleep(if lookup.has_failed { RETRY } else { REFRESH }).await;
                lookup.refresh().await;
            }
        });
    }
    tasks
}

impl Lookup {
    /// A failure leaves the last addresses in force: a DNS outage must not stop calls.
    async fn refresh(&mut self) {
        let found = timeout(LOOKUP_DEADLINE, tokio::net::lookup_host((self.name.host.as_str(), self.name.port))).await;
        let usable = found.into_iter().flatten().flatten().filter(|address| address.is_ipv4() == self.wants_ipv4);
        let addresses: Vec<SocketAddr> = usable.take(MAX_ADDRESSES).collect();
        if addresses.is_empty() {
            if !std::mem::replace(&mut self.has_failed, true) {
                tracing::warn!(peer = %self.name, "the host name has no IPv{} address", if self.wants_ipv4 { 4 } else { 6 });
            }
            return;
        }
        let (side, name) = (self.side, self.name.clone());
        self.has_failed = self.calls.ask(move |switch| switch.handle_resolved(side, &name, &addresses)).await.is_err();
    }
}
