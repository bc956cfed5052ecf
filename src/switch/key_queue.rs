//! The work on I_MESSAGEs that waits for another thread. The most urgent goes first, and no peer can fill the queue.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use metrics::{counter, histogram};

use crate::clock::Instant;
use crate::iwf::Urgency;
use crate::keys::exchange::Opened;
use crate::keys::group_keys::GroupKey;
use crate::sip::GroupId;
use crate::telemetry;

/// For ordinary calls, and as many again for emergencies and for GMKs.
const MAX_WAITING: usize = 128;
const MAX_WAITING_FOR_PEER: usize = 32;
/// A caller repeats its INVITE meanwhile, and may soon try another gateway.
const MAX_WAIT: Duration = Duration::from_millis(800);
pub const NO_ROOM: &str = "too many keys are waiting to be made or opened";

pub enum Done {
    Opened(Result<Box<Opened>, String>),
    Gmk(Result<GroupKey, String>),
    Made(Result<Vec<u8>, String>),
    /// It was not started, or has met a fault.
    Dropped,
}

/// It takes milliseconds of one core.
pub struct KeyJob {
    id: u64,
    work: Box<dyn FnOnce() -> Done + Send>,
}

pub struct KeyOutcome(u64, Done);

impl KeyJob {
    pub fn run(self) -> KeyOutcome {
        let started = Instant::now();
        let done = catch_unwind(AssertUnwindSafe(self.work)).unwrap_or_else(|_| {
            counter!(telemetry::PANICS, "part" => "keys").increment(1);
            Done::Dropped
        });
        let kind = if matches!(done, Done::Made(_)) { "make" } else { "open" };
        histogram!(telemetry::KEY_WORK_SECONDS, "kind" => kind).record(started.elapsed());
        KeyOutcome(self.id, done)
    }
}

/// Whose share of the queue a job counts towards.
#[derive(Clone, Copy, PartialEq)]
pub enum Share {
    From(IpAddr),
    To(GroupId),
}

struct Waiting {
    job: KeyJob,
    share: Share,
    /// `None` for an ordinary group's GMK, which no call is waiting for.
    urgency: Option<Urgency>,
    since: Instant,
}

fn class(urgency: Option<Urgency>) -> Option<bool> {
    urgency.map(|urgency| urgency.is_emergency)
}

/// `P` says what a job is for.
pub struct KeyQueue<P> {
    waiting: Vec<Waiting>,
    /// Of those that wait and those that run.
    purposes: HashMap<u64, P>,
    last_id: u64,
}

impl<P> Default for KeyQueue<P> {
    fn default() -> Self {
        Self { waiting: Vec::new(), purposes: HashMap::new(), last_id: 0 }
    }
}

impl<P> KeyQueue<P> {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn purposes(&self) -> impl Iterator<Item = &P> {
        self.purposes.values()
    }

    /// Gives the purpose back if there is no room.
    pub fn push(
        &mut self,
        purpose: P,
        (share, urgency): (Share, Option<Urgency>),
        now: Instant,
        work: impl FnOnce() -> Done + Send + 'static,
    ) -> Result<(), P> {
        let rivals = || self.waiting.iter().filter(|it| class(it.urgency) == class(urgency));
        if rivals().count() >= MAX_WAITING || rivals().filter(|it| it.share == share).count() >= MAX_WAITING_FOR_PEER {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "keys").increment(1);
            return Err(purpose);
        }
        self.last_id += 1;
        self.purposes.insert(self.last_id, purpose);
        self.waiting.push(Waiting {
            job: KeyJob { id: self.last_id, work: Box::new(work) },
            share,
            urgency,
            since: now,
        });
        Ok(())
    }

    /// The outcome of an ordinary call's job that has waited for too long.
    pub fn pop_overdue(&mut self, now: Instant) -> Option<KeyOutcome> {
        let index =
            self.waiting.iter().position(|it| class(it.urgency) == Some(false) && it.since + MAX_WAIT <= now)?;
        counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "keys").increment(1);
        Some(KeyOutcome(self.waiting.remove(index).job.id, Done::Dropped))
    }

    pub fn pop(&mut self) -> Option<KeyJob> {
        let (index, _) = self.waiting.iter().enumerate().max_by_key(|(index, it)| (it.urgency, Reverse(*index)))?;
        Some(self.waiting.remove(index).job)
    }

    pub fn finish(&mut self, KeyOutcome(id, done): KeyOutcome) -> Option<(P, Done)> {
        Some((self.purposes.remove(&id)?, done))
    }
}
