//! Text messages among the calls: each waits until no call does, and a flood is turned away unread.

use std::collections::VecDeque;

use metrics::counter;

use super::Switch;
use crate::call::Context;
use crate::clock::Instant;
use crate::gsmr::sms::Wire;
use crate::iwf::Side;
use crate::mcptt::mcdata;
use crate::messaging::{Messenger, Output, SmscInput, Surroundings};
use crate::routing::Router;
use crate::sip::{Glance, Hop, Method, Standalone};
use crate::telemetry;
use crate::timers::RateLimit;

const MAX_WAITING: usize = 256;

pub struct Texts {
    pub messenger: Messenger,
    waiting: VecDeque<(Side, Hop, Vec<u8>)>,
    /// By side, for texts and their reports together.
    intake: [RateLimit; 2],
}

pub(super) fn surroundings(context: &mut Context) -> Surroundings<'_> {
    let Context { interfaces, directory, systems, is_directory_stale, affiliation_server, .. } = context;
    let router = Router {
        directory,
        systems,
        is_directory_stale: *is_directory_stale,
        memberships: &affiliation_server.memberships,
    };
    Surroundings { interfaces, router }
}

impl Texts {
    pub fn new(context: &mut Context) -> Self {
        let intake = Side::BOTH.map(|_| RateLimit::new(context.systems.texts.max_per_second, context.now()));
        Self { messenger: Messenger::new(&mut surroundings(context)), waiting: VecDeque::new(), intake }
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }
}

impl Switch {
    pub(super) fn is_text(&self, side: Side, source: Hop, bytes: &[u8]) -> bool {
        bytes.starts_with(b"MESSAGE ")
            && self.context.systems.carry_texts()
            && (side == Side::Gsmr || mcdata::seems_meant(bytes))
            && self.context.interfaces[side.index()].sip.is_peer(source)
    }

    /// One that is turned away leaves no transaction, as those could crowd calls out.
    pub(super) fn queue_text(&mut self, side: Side, source: Hop, bytes: Vec<u8>) {
        let (now, sip) = (self.context.now(), &mut self.context.interfaces[side.index()].sip);
        if self.texts.waiting.len() < MAX_WAITING
            && !sip.is_half_crowded()
            && self.texts.intake[side.index()].take(now).is_some()
        {
            return self.texts.waiting.push_back((side, source, bytes));
        }
        counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "texts").increment(1);
        Glance::at(&bytes).into_iter().for_each(|message| sip.shed_message(source, &message));
    }

    pub(super) fn take_waiting_text(&mut self) {
        if let Some((side, source, bytes)) = self.texts.waiting.pop_front() {
            self.handle_message(side, source, &bytes);
        }
    }

    pub(super) fn take_standalone(&mut self, side: Side, request: Box<Standalone>) {
        let (is_on, message) = (self.context.systems.carry_texts(), &request.request);
        let around = &mut surroundings(&mut self.context);
        match side {
            Side::Gsmr => self.texts.messenger.take_instant_message(around, request),
            _ if is_on && message.method == Method::Message && mcdata::is_meant(&message.headers, &message.body) => {
                self.texts.messenger.take_sds(around, request)
            }
            Side::Mcptt => self.serve(&request),
        }
    }

    pub fn handle_smsc(&mut self, network: usize, input: SmscInput) {
        self.texts.messenger.handle_smsc(&mut surroundings(&mut self.context), network, input);
    }

    pub fn poll_smsc(&mut self) -> Option<(usize, Wire)> {
        self.texts.messenger.poll_wire()
    }

    /// With `at_once`, no change is left for later.
    pub fn poll_text_output(&mut self, at_once: bool) -> Option<Output> {
        if at_once {
            self.texts.messenger.save_all(self.context.now());
        }
        self.texts.messenger.poll_output()
    }

    pub fn handle_synced(&mut self, last: u64, has_succeeded: bool) {
        self.texts.messenger.handle_synced(&mut surroundings(&mut self.context), last, has_succeeded);
    }

    pub(super) fn advance_texts(&mut self, now: Instant) {
        if crate::timers::is_due(self.texts.messenger.deadline(), now) {
            self.texts.messenger.advance(&mut surroundings(&mut self.context));
        }
    }
}
