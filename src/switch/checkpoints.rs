//! Checkpoints of the calls that are up, and going on from them in another process.
//!
//! A checkpoint holds neither a position nor UUI: their types cannot be serialised. Its keys are sealed.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use metrics::counter;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::any_call::Call;
use super::{Intake, Switch, first_format};
use crate::call::GroupCall;
use crate::call::ending::{self, Conclusion};
use crate::clock::Instant;
use crate::iwf::{Cause, CauseKind};
use crate::record::{CallId, CallRecord, CallState};
use crate::telemetry;
use crate::timers::Timers;

/// Changes come in bursts, such as an answer and its ACK.
const DELAY: Duration = Duration::from_millis(20);
/// A large call takes longer to write, so it is written less often.
const DELAY_PER_PAIR: Duration = Duration::from_millis(1);
/// After a longer silence, the parties have given up.
pub const MAX_OUTAGE: Duration = Duration::from_secs(60);
/// By then, its record keeps an old checkpoint of a call from being offered.
const ENDED_MEMORY: Duration = Duration::from_secs(10);
/// Enough for a private call, and a quarter of it for its record alone.
const USUAL_OCTETS: usize = 12 << 10;
const DISPLACED: &str = "its group has another call by now";

/// A time that has come from another node's clock may be off by this much.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(50);

const FORMAT: u8 = 2;

/// A field that is added to any part of this needs a default, so that an upgrade keeps the calls. Any other
/// change needs a new [`FORMAT`], and a conversion.
#[derive(Serialize, Deserialize)]
struct Checkpoint<S, R, C> {
    format: Option<u8>,
    /// The call names its systems by their indices in these lists.
    systems: [Vec<S>; 2],
    /// When a peer last did something in it.
    #[serde(default)]
    heard_at: Option<Instant>,
    record: R,
    /// `None` once it has ended, until its record is safe.
    call: Option<C>,
}

#[derive(Default)]
pub struct Checkpoints {
    due: Timers<CallId>,
    /// The calls that have a checkpoint, each with its `heard_at`.
    kept: HashMap<CallId, Option<Instant>>,
    ended: VecDeque<(Instant, CallId)>,
}

impl Checkpoints {
    pub fn note_change(&mut self, id: CallId, call: &Call, now: Instant) {
        if call.is_connected() {
            self.kept.entry(id).or_insert(Some(now));
            self.due.set_unless_set(id, now + DELAY + DELAY_PER_PAIR * call.ports_held() as u32);
        } else {
            self.note_end(id, now);
        }
    }

    pub fn note_input(&mut self, id: CallId, now: Instant) {
        self.kept.entry(id).and_modify(|heard_at| *heard_at = Some(now));
    }

    pub fn note_end(&mut self, id: CallId, now: Instant) {
        if self.kept.remove(&id).is_some() {
            while self.ended.pop_front_if(|(at, _)| *at + ENDED_MEMORY < now).is_some() {}
            self.ended.push_back((now, id));
            self.due.set(id, Some(now));
        }
    }

    fn has_just_ended(&self, id: CallId, now: Instant) -> bool {
        self.ended.iter().any(|(at, ended)| *ended == id && now <= *at + ENDED_MEMORY)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.next()
    }
}

impl Switch {
    /// The next checkpoint that is due, in JSON. It stands until the next, or until the call's record.
    pub fn poll_checkpoint(&mut self, at_once: bool) -> Option<(CallId, Vec<u8>)> {
        let by = if at_once { self.checkpoints.deadline()? } else { self.context.now() };
        while let Some(id) = self.checkpoints.due.pop_due(by) {
            let systems = self.context.systems.policies.each_ref().map(|all| all.iter().map(|it| &it.name).collect());
            let call = self.calls.get(&id).filter(|call| call.is_active());
            let heard_at = self.checkpoints.kept.get(&id).copied().flatten();
            let write = |record: &CallRecord| {
                let mut json = Vec::with_capacity(if call.is_some() { USUAL_OCTETS } else { USUAL_OCTETS / 4 });
                serde_json::to_writer(&mut json, &Checkpoint { format: Some(FORMAT), systems, heard_at, record, call })
                    .ok()
                    .map(|()| json)
            };
            if let Some(json) =
                self.context.security.keyring.with_seals(|| self.context.recorder.read(id, write)).flatten()
            {
                return Some((id, json));
            }
        }
        None
    }

    /// Goes on with a call that nobody has served for `outage`, or else completes its record.
    pub fn restore(&mut self, json: &[u8], outage: Duration) {
        if self.texts.messenger.restore(&mut super::texts::surroundings(&mut self.context), json) {
            return;
        }
        let read = serde_json::from_slice::<Checkpoint<String, CallRecord, &RawValue>>(json).ok();
        let Some((id, checkpoint)) = read.and_then(|it| Some((it.record.id.parse::<CallId>().ok()?, it))) else {
            counter!(telemetry::RESTORED, "outcome" => "lost").increment(1);
            return tracing::error!("a call's checkpoint cannot be read");
        };
        let Checkpoint { format, systems, heard_at, record, call } = checkpoint;
        let are_the_same = systems
            .iter()
            .zip(&self.context.systems.policies)
            .all(|(saved, current)| saved.iter().eq(current.iter().take(saved.len()).map(|policy| &policy.name)));
        let keyring = &self.context.security.keyring;
        let call = call.map(|call| keyring.with_seals(|| read_call(format, call.get())).filter(|_| are_the_same));
        // In a partition the other node has taken the call from us, and the peers have followed it.
        let is_later =
            self.checkpoints.kept.get(&id).is_some_and(|ours| ours.map(|at| at + CLOCK_TOLERANCE) < heard_at);
        if is_later && matches!(call, Some(Some(_))) && outage <= MAX_OUTAGE {
            self.forget(id);
            self.context.recorder.discard(id);
        }
        let (from, has_ended) = (record.from, self.checkpoints.has_just_ended(id, self.context.now()));
        if has_ended || self.calls.contains_key(&id) || !self.context.recorder.reopen(id, record) {
            return;
        }
        let Some(call) = call else { return };
        self.working_on(id, |switch| {
            let outcome = match call {
                Some(call) => {
                    switch.checkpoints.kept.insert(id, heard_at);
                    switch.resume(id, call, outage)
                }
                None => {
                    let cause = lost(match are_the_same {
                        true => "its checkpoint is of a later release, or sealed under other master secrets",
                        false => "its systems are no longer configured in the same order",
                    });
                    let (state, by) = (CallState::Connected, None);
                    ending::conclude(
                        &mut switch.context,
                        Conclusion { from, state, by, is_cancelled: false, cause: &cause },
                    );
                    "lost"
                }
            };
            counter!(telemetry::RESTORED, "outcome" => outcome).increment(1);
            tracing::warn!(outcome, seconds = outage.as_secs_f64(), "call taken up from its checkpoint");
        });
    }

    fn resume(&mut self, id: CallId, mut call: Call, outage: Duration) -> &'static str {
        self.context.recorder.note("The gateway has restarted or failed over. Earlier steps are not kept");
        let groups: Vec<_> = if let Call::Group(call) = &call { call.group_ids().collect() } else { Vec::new() };
        let rivals: Vec<CallId> = groups.iter().filter_map(|group| self.call_of(group)).collect();
        // Of two calls of one group, the more urgent stays. Or else the later, which the peers are in.
        let claim = |call: &Call| (!call.is_dormant(), call.urgency(), call.started());
        let is_outranked = rivals.iter().filter_map(|id| self.calls.get(id)).any(|rival| claim(rival) >= claim(&call));
        let obstacle = [
            (outage > MAX_OUTAGE, "the gateway was down for too long"),
            (!call.resume(&mut self.context, outage), "its media ports are no longer to be had"),
            (is_outranked, DISPLACED),
        ];
        let obstacle = obstacle.into_iter().find_map(|(holds, reason)| holds.then(|| lost(reason)));
        if obstacle.is_none() {
            rivals.into_iter().for_each(|rival| self.end(rival, lost(DISPLACED).into()));
            self.group_calls.extend(groups.into_iter().map(|group| (group, id)));
        }
        self.add(id, call, false);
        let outcome = if obstacle.is_some() { "released" } else { "resumed" };
        self.with_call(id, |call, context| match obstacle {
            Some(cause) => call.end(context, cause.into()),
            None => call.handle_timeout(context),
        });
        outcome
    }

    /// Leaves the calls that are up to whoever has their checkpoints. The others end here.
    pub fn abandon(&mut self) {
        self.intake = Intake::Nothing;
        for id in self.group_calls.values().copied().collect::<BTreeSet<_>>() {
            self.with_group_call(id, GroupCall::hand_on);
        }
        let unanswered = self.calls.iter().filter(|(_, call)| !call.is_connected());
        for id in unanswered.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.end(id, super::stopping().into());
        }
    }
}

fn read_call(format: Option<u8>, json: &str) -> Option<Call> {
    match format {
        None => serde_json::from_value(first_format::convert(serde_json::from_str(json).ok()?)?).ok(),
        Some(FORMAT) => serde_json::from_str(json).ok(),
        Some(_) => None,
    }
}

fn lost(reason: &str) -> Cause {
    Cause::explained(CauseKind::Congestion, format!("the call could not be restored: {reason}"))
}
