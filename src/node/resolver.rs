//! Looks up the peers that are configured by host name, off the call path. A failure leaves the last addresses in
//! force, also across a restart and on a standby: a DNS outage must not stop calls.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout, timeout_at};

use crate::admin::Calls;
use crate::alarms::Alarm;
use crate::config::Config;
use crate::iwf::Side;
use crate::sip::PeerName;
use crate::store;
use crate::switch::Switch;

const REFRESH: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);
const LOOKUP_DEADLINE: Duration = Duration::from_secs(3);
/// For the first answer about a name whose last addresses are known.
const BRIEF_WAIT: Duration = Duration::from_millis(200);
const MAX_ADDRESSES: usize = 8;

/// By the side and the peer as it is written, such as `gsmr udp:msc.example.org:5060`.
#[derive(Clone, Default)]
pub struct Addresses(BTreeMap<String, Vec<SocketAddr>>);

pub struct Resolver {
    pub addresses: watch::Sender<Addresses>,
    file: Option<PathBuf>,
    tasks: JoinSet<()>,
}

fn key(side: Side, name: &PeerName) -> String {
    format!("{} {name}", side.key())
}

impl Addresses {
    pub fn apply(&self, switch: &mut Switch) {
        for (key, addresses) in &self.0 {
            let of_side = |side: Side| Some((side, key.strip_prefix(side.key())?.trim().parse::<PeerName>().ok()?));
            Side::BOTH
                .into_iter()
                .filter_map(of_side)
                .for_each(|(side, name)| switch.handle_resolved(side, &name, addresses));
        }
    }
}

/// Runs until it is dropped.
pub async fn keep_applying(mut addresses: watch::Receiver<Addresses>, calls: Calls) {
    while addresses.changed().await.is_ok() {
        let addresses = addresses.borrow_and_update().clone();
        calls.tell(move |switch| addresses.apply(switch)).await;
    }
}

impl Resolver {
    pub fn new(file: Option<PathBuf>) -> Self {
        let saved = file.as_ref().and_then(|file| serde_json::from_slice(&std::fs::read(file).ok()?).ok());
        Self { addresses: watch::Sender::new(Addresses(saved.unwrap_or_default())), file, tasks: JoinSet::new() }
    }

    /// Turns to the names in `config`, and waits for their first answers.
    pub async fn follow(&mut self, config: &Config) {
        let (mut keys, mut first_tries, started) = (Vec::new(), Vec::new(), tokio::time::Instant::now());
        self.tasks = JoinSet::new();
        for side in Side::BOTH {
            let wants_ipv4 = config.listener(side).listen.is_ipv4();
            let names = config.peer_groups(side).into_iter().flat_map(|group| group.peers);
            for name in names.filter(|name| name.address().is_none()) {
                let (key, (tried, first_try)) = (key(side, &name), oneshot::channel());
                let is_known = self.addresses.borrow().0.contains_key(&key);
                first_tries.push(timeout_at(started + if is_known { BRIEF_WAIT } else { LOOKUP_DEADLINE }, first_try));
                keys.push(key.clone());
                self.tasks.spawn(keep_current(key, name, wants_ipv4, self.addresses.clone(), tried));
            }
        }
        self.addresses.send_modify(|addresses| addresses.0.retain(|key, _| keys.contains(key)));
        Alarm::NameUnresolved.keep_for(|key| keys.iter().any(|it| it == key));
        let mut to_save = self.addresses.subscribe();
        to_save.mark_changed();
        self.file.clone().filter(|_| !keys.is_empty()).map(|file| self.tasks.spawn(keep_saved(to_save, file)));
        for first_try in first_tries {
            let _ = first_try.await;
        }
    }
}

async fn keep_current(
    key: String,
    name: PeerName,
    wants_ipv4: bool,
    all: watch::Sender<Addresses>,
    tried: oneshot::Sender<()>,
) {
    let mut tried = Some(tried);
    loop {
        let found = timeout(LOOKUP_DEADLINE, tokio::net::lookup_host((name.host.as_str(), name.port))).await;
        let usable = found.into_iter().flatten().flatten().filter(|address| address.is_ipv4() == wants_ipv4);
        let mut found: Vec<SocketAddr> = usable.take(MAX_ADDRESSES).collect();
        let has_failed = found.is_empty();
        all.send_if_modified(|all| {
            let is_news = !has_failed && all.0.get(&key) != Some(&found);
            all.0.extend(is_news.then(|| (key.clone(), std::mem::take(&mut found))));
            is_news
        });
        let problem = has_failed.then(|| {
            let so = if all.borrow().0.contains_key(&key) { "its last ones stay in use" } else { "it is out of reach" };
            format!("{name} has no IPv{} address, so {so}", if wants_ipv4 { 4 } else { 6 })
        });
        Alarm::NameUnresolved.set_for(&key, problem);
        drop(tried.take());
        sleep(if has_failed { RETRY } else { REFRESH }).await;
    }
}

async fn keep_saved(mut addresses: watch::Receiver<Addresses>, file: PathBuf) {
    while addresses.changed().await.is_ok() {
        let (json, file) = (serde_json::to_vec(&addresses.borrow_and_update().0).unwrap_or_default(), file.clone());
        let write = move || {
            store::replace_file(&file, |out| {
                out.write_all(&json).and_then(|()| out.flush()).and_then(|()| out.get_ref().sync_all())
            })
        };
        // The watch on state_dir raises the alarm.
        if !matches!(spawn_blocking(write).await, Ok(Ok(_))) {
            sleep(REFRESH).await;
            addresses.mark_changed();
        }
    }
}
