//! In a pair: the passing of calls from one node to the other.

use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{sleep, timeout};

use crate::admin::Calls;
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::store::{CheckpointLog, Delivery, EndedTerms, Orphan, Store, StoreError, Term};
use crate::switch::Switch;

/// New calls wait for the database no longer than this. Calls that it gives up later are still restored.
const TAKEOVER_DEADLINE: Duration = Duration::from_secs(1);
/// Four heartbeats. A term that has missed them is over.
const SILENCE: Duration = Duration::from_secs(2);
const TAKEOVER_WATCH: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// By then, calls that were taken over have checkpoints of this node's.
const SETTLING: Duration = Duration::from_secs(2);

pub fn restore(switch: &mut Switch, orphans: &[Orphan]) {
    orphans.iter().for_each(|orphan| orphan.shift.reading(|| switch.restore(&orphan.state, orphan.outage())));
}

/// A standby follows the other node's heartbeat, so that it need not trust any clock but its own when it takes over.
pub async fn watch_terms(pair: String, store: Store) {
    loop {
        // A failure has been logged and counted.
        let _ = (store.look_at_terms(&pair).await, store.announce_standby(&pair).await);
        sleep(TAKEOVER_WATCH).await;
    }
}

/// A call whose record is still in our spool is over too, and the database must know that first.
async fn ended_terms(term: &Term, silence: Duration, delivery: &Delivery) -> Result<EndedTerms, StoreError> {
    let first_look = term.ended_terms(silence).await?;
    if first_look.orphans.is_empty() || delivery.spool.octets() == 0 {
        return Ok(first_look);
    }
    delivery.deliver().await?;
    term.ended_terms(silence).await
}

/// Having just got the addresses, we take over from a node that may seem to be alive. Its term is read
/// again once it has fallen silent, for the calls that it was still writing.
pub async fn take_over_at_once(term: Option<&Term>, delivery: &Delivery) -> Vec<Orphan> {
    let Some(term) = term else { return Vec::new() };
    let ended_terms = timeout(TAKEOVER_DEADLINE, ended_terms(term, Duration::ZERO, delivery)).await;
    ended_terms.ok().and_then(Result::ok).unwrap_or_default().orphans
}

/// A standby's log may be the only copy of its last calls, so it stays until the database has them.
pub async fn hand_over_log(log: PathBuf, pair: String, store: Store, delivery: Delivery) {
    while delivery.deliver().await.is_err()
        || Term::hand_over_log(&store, &pair, &block_in_place(|| CheckpointLog::left_at(&log))).await.is_err()
    {
        sleep(TAKEOVER_WATCH).await;
    }
    let _ = block_in_place(|| std::fs::remove_file(log));
}

pub struct Handle {
    stop: oneshot::Sender<()>,
    task: JoinSet<()>,
}

impl Handle {
    pub async fn stop(mut self, patience: Duration) {
        drop(self.stop);
        let _ = timeout(patience, self.task.join_next()).await;
        Alarm::BothActive.clear();
    }
}

/// Keeps the checkpoints in the database, and takes up those that a term which is over has left.
pub fn start(mut term: Term, delivery: Delivery, calls: Calls) -> Handle {
    let ((stop, mut stopped), mut task) = (oneshot::channel(), JoinSet::new());
    task.spawn(async move {
        let (mut taken_over, mut looked_at, started) = (Vec::new(), Instant::now(), Instant::now());
        while matches!(stopped.try_recv(), Err(oneshot::error::TryRecvError::Empty)) {
            let is_settled = looked_at.elapsed() > SETTLING;
            match term.write(if is_settled { &taken_over } else { &[] }).await {
                Err(_) => sleep(RETRY_PAUSE).await,
                Ok(()) if is_settled => taken_over.clear(),
                Ok(()) => {}
            }
            if taken_over.is_empty() && looked_at.elapsed() > TAKEOVER_WATCH {
                let EndedTerms { terms, orphans, has_rival } =
                    ended_terms(&term, SILENCE, &delivery).await.unwrap_or_default();
                let has_rival = has_rival && started.elapsed() > SILENCE + SETTLING;
                Alarm::BothActive.set(has_rival.then_some("both have the service addresses; look at keepalived"));
                if !orphans.is_empty() {
                    calls.tell(move |switch| restore(switch, &orphans)).await;
                }
                (taken_over, looked_at) = (terms, Instant::now());
            }
            term.due().await;
        }
        let _ = term.write(&[]).await;
    });
    Handle { stop, task }
}
