//! The floor control server (TS 24.380 6.3.4).
//!
//! ```text
//! Idle ──request──> Taken ──T2, or a higher priority──> pending revoke
//!   ^                 │ release, T1                          │ release, T3
//!   └─────────────────┴──── or on to the head of the queue ──┘
//! ```

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::{Kind, Message, NOT_QUEUED};
use crate::clock::Instant;
use crate::iwf::McpttId;
use crate::media::{EndId, SENDING_INTERVAL};
use crate::timers::{earliest, is_due};

const T1_END_OF_MEDIA: Duration = Duration::from_secs(4);
const T3_GRACE: Duration = Duration::from_secs(3);
/// T7, T8 and T20.
const REPEAT: Duration = Duration::from_secs(1);
const C7_IDLE: u8 = 10;
const C20_GRANTED: u8 = 3;
const MAX_QUEUE: usize = 32;
const SOURCE: u16 = 2;

/// Deny causes (8.2.6.2).
const ANOTHER_HAS_THE_FLOOR: u16 = 1;
const ONLY_ONE_PARTICIPANT: u16 = 3;
const RECEIVE_ONLY: u16 = 5;
const QUEUE_FULL: u16 = 7;
/// Revoke causes (8.2.10.2).
const BURST_TOO_LONG: u16 = 2;
const NO_PERMISSION_TO_SEND: u16 = 3;
const PREEMPTED: u16 = 4;

type Out = Vec<(EndId, Message)>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// The name that the others see.
    pub id: Option<McpttId>,
    pub queueing: bool,
    /// The priority of a request that states none, and the most that one may state.
    pub usual_priority: u8,
    pub highest_priority: u8,
    /// Whoever has raised an emergency outranks every priority.
    pub in_emergency: bool,
    /// For whoever is in charge of an emergency: the priority from which a request outranks even that.
    #[serde(default)]
    pub outranks_from: Option<u8>,
    /// In a broadcast, all but its originator.
    pub is_receive_only: bool,
}

#[derive(Serialize, Deserialize)]
struct Attached {
    member: Member,
    /// Until when media without the floor is overlooked: it may still be on its way.
    excused_until: Instant,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Claim {
    end: EndId,
    priority: u8,
    #[serde(default)]
    outranks: bool,
}

#[derive(Serialize, Deserialize)]
struct Holder {
    claim: Claim,
    t1: Instant,
    /// Runs from the first media.
    t2: Option<Instant>,
    /// The cause, and T3.
    revoked: Option<(u16, Instant)>,
}

#[derive(Serialize, Deserialize)]
pub struct Server {
    participants: BTreeMap<EndId, Attached>,
    holder: Option<Holder>,
    /// Highest priority first.
    queue: Vec<Claim>,
    /// When to repeat the Idle, Granted or Revoke that the state calls for, and how often yet.
    repeat: Option<(Instant, u8)>,
    sequence: u16,
    is_open: bool,
    max_talk: Duration,
}

impl Server {
    pub fn new(max_talk: Duration) -> Self {
        Self {
            participants: BTreeMap::new(),
            holder: None,
            queue: Vec::new(),
            repeat: None,
            sequence: 0,
            is_open: false,
            max_talk,
        }
    }

    pub fn holder(&self) -> Option<EndId> {
        self.holder.as_ref().map(|holder| holder.claim.end)
    }

    /// Adds a member, or updates one. A newcomer to an open floor is told its state.
    pub fn add_participant(&mut self, end: EndId, member: Member, now: Instant, out: &mut Out) {
        let excused_until = self.participants.get(&end).map_or(now + REPEAT, |attached| attached.excused_until);
        let name = member.id.clone();
        match self.participants.insert(end, Attached { member, excused_until }) {
            None if self.is_open => out.push(self.state(end)),
            // A member may stand for a whole system, in which the floor has changed hands.
            Some(old) if old.member.id != name && self.holder() == Some(end) => {
                self.sequence = self.sequence.wrapping_add(1);
                self.announce(out);
            }
            _ => {}
        }
    }

    pub fn remove_participant(&mut self, end: EndId, now: Instant, out: &mut Out) {
        self.participants.remove(&end);
        self.queue.retain(|queued| queued.end != end);
        if self.holder() == Some(end) {
            self.next_talker(now, out);
        }
    }

    /// 6.3.4.2.2: starts with a grant for the implicit request, if there is one.
    pub fn open(&mut self, implicit: Option<EndId>, now: Instant, out: &mut Out) {
        self.is_open = true;
        implicit.into_iter().for_each(|end| self.receive(end, &Kind::Request.into(), now, out));
        if self.holder.is_none() {
            self.next_talker(now, out);
        }
    }

    pub fn receive(&mut self, end: EndId, message: &Message, now: Instant, out: &mut Out) {
        let Some(Attached { member, .. }) = self.participants.get(&end) else { return };
        let stated = message.priority.unwrap_or(member.usual_priority);
        let outranks = member.outranks_from.is_some_and(|high| stated >= high);
        let claim = Claim { end, priority: stated.min(member.highest_priority), outranks };
        out.extend(message.ack(SOURCE).map(|ack| (end, ack)));
        let is_holder = self.holder() == Some(end);
        match message.kind {
            Kind::Request | Kind::QueuePositionRequest if is_holder => out.extend(self.reminder()),
            Kind::Request if member.is_receive_only => out.push((end, Message::because(Kind::Deny, RECEIVE_ONLY))),
            Kind::Request => self.request(claim, now, out),
            Kind::QueuePositionRequest => out.push((end, self.position(end))),
            Kind::Release if is_holder => self.next_talker(now, out),
            Kind::Release => {
                self.queue.retain(|queued| queued.end != end);
                out.push(self.state(end));
            }
            Kind::Ack if is_holder && self.holder.as_ref().is_some_and(|holder| holder.revoked.is_none()) => {
                self.repeat = None
            }
            _ => {}
        }
    }

    fn rank(&self, claim: Claim) -> (bool, bool, u8) {
        (
            claim.outranks,
            self.participants.get(&claim.end).is_some_and(|attached| attached.member.in_emergency),
            claim.priority,
        )
    }

    fn request(&mut self, claim: Claim, now: Instant, out: &mut Out) {
        let Some(holder) = &self.holder else {
            return match self.participants.len() {
                1 => out.push((claim.end, Message::because(Kind::Deny, ONLY_ONE_PARTICIPANT))),
                _ => self.grant(claim, now, out),
            };
        };
        let (preempts, may_queue) =
            (self.rank(claim) > self.rank(holder.claim), self.participants[&claim.end].member.queueing);
        // A repeated request keeps its position.
        self.queue.retain(|queued| queued.end != claim.end || (queued.priority == claim.priority && !preempts));
        if !self.queue.iter().any(|queued| queued.end == claim.end) {
            let refusal = if may_queue {
                (self.queue.len() >= MAX_QUEUE).then_some(QUEUE_FULL)
            } else {
                Some(ANOTHER_HAS_THE_FLOOR)
            };
            if let Some(cause) = refusal.filter(|_| !preempts) {
                return out.push((claim.end, Message::because(Kind::Deny, cause)));
            }
            let position = self.queue.iter().take_while(|queued| self.rank(**queued) >= self.rank(claim)).count();
            self.queue.insert(position, claim);
        }
        if may_queue {
            out.push((claim.end, self.position(claim.end)));
        }
        if preempts {
            self.revoke(PREEMPTED, now, out);
        }
    }

    fn position(&self, end: EndId) -> Message {
        let queued = self.queue.iter().zip(1..).find(|(claim, _)| claim.end == end);
        Message {
            queue: Some(queued.map_or([NOT_QUEUED, 0], |(claim, position)| [position, claim.priority])),
            ..Kind::QueuePositionInfo.into()
        }
    }

    /// Floor Taken or Floor Idle.
    fn state(&self, to: EndId) -> (EndId, Message) {
        let state = match self.holder() {
            Some(end) => Message {
                granted_party: self.participants[&end].member.id.clone(),
                may_request: Some(!self.participants[&to].member.is_receive_only),
                ..Kind::Taken.into()
            },
            None => Kind::Idle.into(),
        };
        (to, Message { sequence: Some(self.sequence), ..state })
    }

    fn announce(&self, out: &mut Out) {
        out.extend(self.participants.keys().filter(|end| Some(**end) != self.holder()).map(|end| self.state(*end)));
    }

    /// Floor Granted or Floor Revoke, for the holder.
    fn reminder(&self) -> Option<(EndId, Message)> {
        let holder = self.holder.as_ref()?;
        let duration = Some(self.max_talk.as_secs().try_into().unwrap_or(u16::MAX));
        let granted =
            Message { wants_ack: true, duration, priority: Some(holder.claim.priority), ..Kind::Granted.into() };
        Some((holder.claim.end, holder.revoked.map_or(granted, |(cause, _)| Message::because(Kind::Revoke, cause))))
    }

    fn grant(&mut self, claim: Claim, now: Instant, out: &mut Out) {
        self.holder = Some(Holder { claim, t1: now + T1_END_OF_MEDIA, t2: None, revoked: None });
        (self.sequence, self.repeat) = (self.sequence.wrapping_add(1), Some((now + REPEAT, C20_GRANTED - 1)));
        out.extend(self.reminder());
        self.announce(out);
    }

    fn revoke(&mut self, cause: u16, now: Instant, out: &mut Out) {
        if let Some(holder) = self.holder.as_mut().filter(|holder| holder.revoked.is_none()) {
            (holder.revoked, holder.t2, self.repeat) =
                (Some((cause, now + T3_GRACE)), None, Some((now + REPEAT, u8::MAX)));
            out.extend(self.reminder());
        }
    }

    fn next_talker(&mut self, now: Instant, out: &mut Out) {
        if let Some(attached) = self.holder.take().and_then(|holder| self.participants.get_mut(&holder.claim.end)) {
            attached.excused_until = now + REPEAT;
        }
        if !self.queue.is_empty() {
            let head = self.queue.remove(0);
            return self.grant(head, now, out);
        }
        (self.sequence, self.repeat) = (self.sequence.wrapping_add(1), Some((now + REPEAT, C7_IDLE - 1)));
        self.announce(out);
    }

    pub fn heard_media(&mut self, end: EndId, now: Instant, out: &mut Out) {
        match (self.holder.as_mut().filter(|holder| holder.claim.end == end), self.participants.get_mut(&end)) {
            (Some(holder), _) => {
                // The packets since this one may go unreported for that long.
                holder.t1 = now + T1_END_OF_MEDIA + SENDING_INTERVAL;
                if holder.revoked.is_none() {
                    (holder.t2, self.repeat) = (holder.t2.or(Some(now + self.max_talk)), None);
                }
            }
            (None, Some(attached)) if attached.excused_until <= now => {
                attached.excused_until = now + REPEAT;
                out.push((end, Message::because(Kind::Revoke, NO_PERMISSION_TO_SEND)));
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers =
            self.holder.iter().flat_map(|holder| [Some(holder.t1), holder.t2, holder.revoked.map(|(_, t3)| t3)]);
        earliest(timers.chain([self.repeat.map(|(at, _)| at)]))
    }

    pub fn handle_timeout(&mut self, now: Instant, out: &mut Out) {
        match &self.holder {
            Some(holder) if holder.t1 <= now || is_due(holder.revoked.map(|(_, t3)| t3), now) => {
                self.next_talker(now, out)
            }
            Some(holder) if is_due(holder.t2, now) => self.revoke(BURST_TOO_LONG, now, out),
            _ => {}
        }
        if let Some((_, left)) = self.repeat.take_if(|(at, _)| *at <= now) {
            self.repeat = (left > 1).then(|| (now + REPEAT, left - 1));
            match self.reminder() {
                Some(reminder) => out.push(reminder),
                None => self.announce(out),
            }
        }
    }
}
