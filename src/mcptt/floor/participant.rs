//! A floor participant (TS 24.380 6.2.4) for a party who has no talk button.
//!
//! Such a party cannot be told to try again, so while they want to talk this keeps asking.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::{Kind, Message, NOT_QUEUED};
use crate::clock::Instant;
use crate::timers::{earliest, is_due};

/// T100, T101 and T104, and their counters.
const REPEAT: Duration = Duration::from_secs(1);
const ATTEMPTS: u8 = 3;
const T103_END_OF_MEDIA: Duration = Duration::from_secs(4);
const T132_UNUSED_GRANT: Duration = Duration::from_secs(2);
/// After a refusal, unless the floor falls idle sooner.
const ASK_AGAIN: Duration = Duration::from_secs(2);
/// In the queue: how often to ask for our position, which also finds a grant that was lost.
const QUEUE_POLL: Duration = Duration::from_secs(4);
const SOURCE: u16 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    NoPermission,
    PendingRequest,
    Queued,
    HasPermission,
    PendingRelease,
}

#[derive(Serialize, Deserialize)]
pub struct Participant {
    state: State,
    /// The state's own timer, and how many more times its message may be sent.
    timer: Option<Instant>,
    attempts_left: u8,
    wants_floor: bool,
    may_request: bool,
    /// T103: until when someone else is taken to be talking.
    other_talks_until: Option<Instant>,
    idle_since: Option<Instant>,
    last_sequence: Option<u16>,
}

impl Participant {
    pub fn new() -> Self {
        Self {
            state: State::NoPermission,
            timer: None,
            attempts_left: 0,
            wants_floor: false,
            may_request: true,
            other_talks_until: None,
            idle_since: None,
            last_sequence: None,
        }
    }

    pub fn has_permission(&self) -> bool {
        self.state == State::HasPermission
    }

    pub fn wants_floor(&self) -> bool {
        self.wants_floor
    }

    pub fn is_floor_in_use(&self) -> bool {
        self.has_permission() || self.other_talks_until.is_some()
    }

    /// The request was made in the SDP offer, so only its repeats are messages (6.2.4.2.2).
    pub fn requested_implicitly(&mut self, now: Instant) {
        (self.state, self.timer, self.attempts_left) = (State::PendingRequest, Some(now + REPEAT), ATTEMPTS - 1);
    }

    /// The party has begun to talk, or has finished.
    pub fn want(&mut self, wants_floor: bool, now: Instant, out: &mut Vec<Message>) {
        self.wants_floor = wants_floor;
        match (self.state, wants_floor) {
            (State::NoPermission, true) => self.rest(Duration::ZERO, now, out),
            (State::NoPermission, false) | (State::HasPermission, true) => self.timer = None,
            (State::PendingRequest | State::Queued | State::HasPermission, false) => {
                self.send(State::PendingRelease, ATTEMPTS, now, out)
            }
            _ => {}
        }
    }

    pub fn heard_media(&mut self, now: Instant) {
        // Media that is still on its way after Floor Idle is no new talker. Later, Floor Taken was lost.
        if self.other_talks_until.is_some()
            || (!self.has_permission() && self.idle_since.is_none_or(|since| since + REPEAT <= now))
        {
            self.other_talks_until = Some(now + T103_END_OF_MEDIA);
        }
    }

    /// Asks again at once, if the party is waiting for the floor.
    pub fn insist(&mut self, now: Instant, out: &mut Vec<Message>) {
        if self.wants_floor && matches!(self.state, State::Queued | State::NoPermission) {
            self.rest(Duration::ZERO, now, out);
        }
    }

    pub fn receive(&mut self, message: &Message, now: Instant, out: &mut Vec<Message>) {
        out.extend(message.ack(SOURCE));
        match (message.kind, self.state) {
            (Kind::Taken | Kind::Idle, _) if self.is_stale(message) => {}
            (Kind::Taken, state) => {
                (self.may_request, self.other_talks_until) =
                    (message.may_request != Some(false), Some(now + T103_END_OF_MEDIA));
                if state != State::Queued {
                    self.rest(ASK_AGAIN, now, out);
                }
            }
            (Kind::Idle, state) => {
                (self.may_request, self.other_talks_until, self.idle_since) = (true, None, Some(now));
                if state != State::PendingRequest {
                    self.rest(Duration::ZERO, now, out);
                }
            }
            (Kind::Granted, State::PendingRelease | State::HasPermission) => {}
            (Kind::Granted, _) => {
                (self.state, self.other_talks_until) = (State::HasPermission, None);
                self.timer = (!self.wants_floor).then_some(now + T132_UNUSED_GRANT);
            }
            (Kind::Deny, State::PendingRequest | State::Queued) => self.rest(ASK_AGAIN, now, out),
            (Kind::Revoke, State::HasPermission | State::NoPermission) => {
                self.send(State::PendingRelease, ATTEMPTS, now, out)
            }
            (Kind::QueuePositionInfo, State::PendingRequest | State::Queued | State::NoPermission) => match message
                .queue
            {
                Some([NOT_QUEUED, _]) => self.rest(REPEAT, now, out),
                _ if !self.wants_floor => self.send(State::PendingRelease, ATTEMPTS, now, out),
                _ => (self.state, self.timer, self.attempts_left) = (State::Queued, Some(now + QUEUE_POLL), ATTEMPTS),
            },
            _ => {}
        }
    }

    /// Taken and Idle share a counter, so one that was overtaken can be told. A repeat of the last
    /// is harmless, unless a grant has come since.
    fn is_stale(&mut self, message: &Message) -> bool {
        let step = message.sequence.zip(self.last_sequence).map(|(new, last)| new.wrapping_sub(last) as i16);
        let is_stale = matches!(step, Some(-16..0)) || (step == Some(0) && self.has_permission());
        if !is_stale {
            self.last_sequence = message.sequence;
        }
        is_stale
    }

    /// Without the floor: asks for it after `pause`, if the party wants it.
    fn rest(&mut self, pause: Duration, now: Instant, out: &mut Vec<Message>) {
        let will_ask = self.wants_floor && self.may_request;
        if will_ask && pause.is_zero() {
            return self.send(State::PendingRequest, ATTEMPTS, now, out);
        }
        (self.state, self.timer) = (State::NoPermission, will_ask.then_some(now + pause));
    }

    /// Sends the message that `state` waits on.
    fn send(&mut self, state: State, attempts: u8, now: Instant, out: &mut Vec<Message>) {
        (self.state, self.timer, self.attempts_left) = (state, Some(now + REPEAT), attempts - 1);
        out.push(Message::from(match state {
            State::PendingRequest => Kind::Request,
            State::Queued => Kind::QueuePositionRequest,
            _ => Kind::Release,
        }));
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timer, self.other_talks_until])
    }

    pub fn handle_timeout(&mut self, now: Instant, out: &mut Vec<Message>) {
        if self.other_talks_until.take_if(|until| *until <= now).is_some() && self.state == State::NoPermission {
            self.may_request = true;
            self.rest(Duration::ZERO, now, out);
        }
        if !is_due(self.timer, now) {
            return;
        }
        match self.state {
            State::NoPermission => self.rest(Duration::ZERO, now, out),
            State::HasPermission => self.send(State::PendingRelease, ATTEMPTS, now, out),
            _ if self.attempts_left == 0 => self.rest(ASK_AGAIN, now, out),
            waiting => self.send(waiting, self.attempts_left, now, out),
        }
    }
}
