//! One session with a message centre: the bind, the window, throttling and the watch on the link. It does no I/O.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::Smsc;
use super::pdu::{self, Pdu, RESPONSE, Sms, status};
use crate::clock::Instant;
use crate::timers::earliest;

const LAST_SEQUENCE: u32 = 0x7FFF_FFFF;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

/// For whoever has the socket.
pub enum Wire {
    Send(Vec<u8>),
    Close,
}

/// What it takes to answer a request of the centre's.
#[derive(Clone, Copy)]
pub struct Ticket {
    connection: u64,
    command: u32,
    sequence: u32,
}

/// `T` is the owner's name for a submission.
pub enum LinkEvent<T> {
    Bound,
    Down(String),
    /// With its ID at the centre.
    Accepted(T, String),
    Refused(T, u32),
    /// It has not been taken, as far as is known, and is to be submitted again.
    Returned(T),
    /// The same, for a reason that may be its recipient's alone.
    Deferred(T),
    /// It must be given to [`Link::answer`].
    Received(Ticket, Box<Sms>),
}

#[derive(PartialEq)]
enum State {
    Down,
    Binding,
    Bound,
}

pub struct Link<T> {
    pub smsc: Arc<Smsc>,
    state: State,
    connection: u64,
    sequence: u32,
    /// By sequence number, with when each was sent.
    unanswered: BTreeMap<u32, (Instant, Option<T>)>,
    heard_at: Instant,
    /// It shrinks to one when the centre is overloaded, and grows back with each acceptance.
    window: usize,
    pause: Duration,
    next_submission: Instant,
    pub wire: VecDeque<Wire>,
    pub events: VecDeque<LinkEvent<T>>,
}

impl<T> Link<T> {
    pub fn new(smsc: Arc<Smsc>, now: Instant) -> Self {
        let (unanswered, wire, events, connection, sequence) = Default::default();
        let (state, window, pause, [heard_at, next_submission]) = (State::Down, smsc.window, FIRST_PAUSE, [now; 2]);
        Self { smsc, state, connection, sequence, unanswered, heard_at, window, pause, next_submission, wire, events }
    }

    pub fn is_bound(&self) -> bool {
        self.state == State::Bound
    }

    pub fn awaits_submissions(&self) -> bool {
        self.unanswered.values().any(|(_, submission)| submission.is_some())
    }

    pub fn handle_connected(&mut self, now: Instant) {
        (self.state, self.connection, self.heard_at) = (State::Binding, self.connection + 1, now);
        self.request(pdu::BIND_TRANSCEIVER, &pdu::bind_body(&self.smsc).unwrap_or_default(), None, now);
    }

    /// The connection has ended, or could not be made.
    pub fn handle_closed(&mut self, reason: String) {
        self.state = State::Down;
        let unanswered = std::mem::take(&mut self.unanswered).into_values();
        self.events.extend(unanswered.filter_map(|(_, submission)| submission).map(LinkEvent::Returned));
        self.events.push_back(LinkEvent::Down(reason));
    }

    fn close(&mut self, reason: String) {
        self.wire.push_back(Wire::Close);
        self.handle_closed(reason);
    }

    fn request(&mut self, command: u32, body: &[u8], submission: Option<T>, now: Instant) {
        self.sequence = self.sequence % LAST_SEQUENCE + 1;
        self.unanswered.insert(self.sequence, (now, submission));
        self.wire.push_back(Wire::Send(Pdu { command, status: status::OK, sequence: self.sequence, body }.to_octets()));
    }

    /// When [`Self::submit`] may be called next. `None` while that takes a bind or a response.
    pub fn ready_at(&self) -> Option<Instant> {
        (self.is_bound() && self.unanswered.len() < self.window).then_some(self.next_submission)
    }

    pub fn submit(&mut self, submission: T, sms: &Sms, now: Instant) {
        match sms.to_body() {
            Some(body) => self.request(pdu::SUBMIT_SM, &body, Some(submission), now),
            None => self.events.push_back(LinkEvent::Refused(submission, status::INVALID_DESTINATION)),
        }
        self.next_submission =
            now + self.smsc.max_per_second.map_or(Duration::ZERO, |rate| Duration::from_secs(1) / rate);
    }

    /// False if its connection is gone, so that the centre will send the message again.
    pub fn answer(&mut self, Ticket { connection, command, sequence }: Ticket, status: u32) -> bool {
        let is_open = connection == self.connection && self.state != State::Down;
        let body: &[u8] = if matches!(command, pdu::DELIVER_SM | pdu::DATA_SM) { &[0] } else { &[] };
        self.wire.extend(
            is_open.then(|| Wire::Send(Pdu { command: command | RESPONSE, status, sequence, body }.to_octets())),
        );
        is_open
    }

    pub fn handle_pdu(&mut self, octets: &[u8], now: Instant) {
        let Some(pdu) = Pdu::read(octets).filter(|_| self.state != State::Down) else { return };
        self.heard_at = now;
        let ticket = Ticket { connection: self.connection, command: pdu.command, sequence: pdu.sequence };
        match pdu.command {
            RESPONSE.. => self.take_response(&pdu, now),
            pdu::DELIVER_SM | pdu::DATA_SM => match pdu.sms() {
                Some(sms) => self.events.push_back(LinkEvent::Received(ticket, sms.into())),
                None => _ = self.answer(ticket, status::PERMANENT),
            },
            pdu::ENQUIRE_LINK => _ = self.answer(ticket, status::OK),
            pdu::UNBIND => {
                self.answer(ticket, status::OK);
                self.close("the message centre has unbound".into());
            }
            pdu::ALERT_NOTIFICATION => {}
            _ => _ = self.answer(Ticket { command: pdu::GENERIC_NACK, ..ticket }, status::INVALID_COMMAND),
        }
    }

    fn take_response(&mut self, response: &Pdu<'_>, now: Instant) {
        let Some((_, submission)) = self.unanswered.remove(&response.sequence) else { return };
        let is_nack = response.command == pdu::GENERIC_NACK;
        match (
            submission,
            if is_nack && response.status == status::OK { status::SYSTEM_ERROR } else { response.status },
        ) {
            (None, _) if self.state == State::Bound => {}
            (None, status::OK) => {
                self.state = State::Bound;
                self.events.push_back(LinkEvent::Bound);
            }
            (None, status) => {
                self.close(format!("the bind is refused with status {status:#04X}; check system_id and password"))
            }
            (Some(submission), status::OK) => {
                (self.window, self.pause) = (self.smsc.window.min(self.window + 1), FIRST_PAUSE);
                self.events.push_back(LinkEvent::Accepted(submission, response.message_id()));
            }
            (
                Some(submission),
                status @ (status::THROTTLED | status::QUEUE_FULL | status::SYSTEM_ERROR | status::TEMPORARY),
            ) => {
                if self.next_submission < now + FIRST_PAUSE / 2 {
                    (self.window, self.next_submission) = (1, now + self.pause);
                    self.pause = LONGEST_PAUSE.min(self.pause * 2);
                }
                let is_for_all = status == status::THROTTLED;
                self.events.push_back(if is_for_all {
                    LinkEvent::Returned(submission)
                } else {
                    LinkEvent::Deferred(submission)
                });
            }
            (Some(submission), status::NOT_BOUND) => {
                self.events.push_back(LinkEvent::Returned(submission));
                self.close("the message centre has forgotten the bind".into());
            }
            (Some(submission), status) => self.events.push_back(LinkEvent::Refused(submission, status)),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let overdue = earliest(self.unanswered.values().map(|(sent, _)| Some(*sent + self.smsc.response_timeout)));
        overdue.or(self.is_bound().then(|| self.heard_at + self.smsc.enquire_link))
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        match self.deadline() {
            Some(due) if due <= now && self.unanswered.is_empty() => self.request(pdu::ENQUIRE_LINK, &[], None, now),
            Some(due) if due <= now => self.close("the message centre does not answer".into()),
            _ => {}
        }
    }
}
