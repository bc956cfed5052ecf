//! All calls of one node, behind one way in and one way out.
//!
//! The owner calls [`Switch::advance`] whenever it wakes, then any `handle_*` method, then drains
//! [`Switch::poll_transmit`], and sleeps until [`Switch::deadline`].

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use metrics::{counter, gauge};

use super::admission::{self, Load};
use super::participant::{Ports, no_port};
use super::private_call::PrivateCall;
use super::resolve::{self, Resolution, ResolveQuery};
use super::routing::{Origin, Route, count_resolution};
use super::view::CallView;
use super::{CallId, Context, direction};
use crate::directory::Directory;
use crate::iwf::{Cause, Ground, Side};
use crate::leg::{Incoming, Leg};
use crate::media::{EndId, Notice};
use crate::sip::{Event, Hop, Invitation, PeerName, PeerStatus, SessionId, Transmit};
use crate::telemetry;
use crate::timers::{Timers, earliest};

pub struct Switch {
    context: Context,
    calls: BTreeMap<CallId, Box<PrivateCall>>,
    load: Load,
    timers: Timers<CallId>,
    is_stopping: bool,
}

/// Puts the call's ID on every line that is logged meanwhile.
fn enter(id: CallId) -> tracing::span::EnteredSpan {
    tracing::error_span!(parent: None, "call", call_id = %id).entered()
}

impl Switch {
    pub fn new(context: Context) -> Self {
        gauge!(telemetry::CALLS_ACTIVE).set(0);
        for side in Side::BOTH {
            counter!(telemetry::CALLS, "direction" => direction(side), "outcome" => "answered").absolute(0);
        }
        Self { context, calls: BTreeMap::new(), load: Load::default(), timers: Timers::default(), is_stopping: false }
    }

    /// Sets the clock and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.context.interfaces.iter_mut().for_each(|interface| interface.sip.advance(now));
        self.dispatch();
        while let Some(id) = self.timers.pop_due(now) {
            self.with_call(id, PrivateCall::handle_timeout);
        }
    }

    pub fn handle_message(&mut self, side: Side, source: Hop, bytes: &[u8]) {
        self.context.interface(side).sip.handle_message(source, bytes);
        self.dispatch();
    }

    pub fn handle_unreachable(&mut self, side: Side, address: SocketAddr, was_open: bool) {
        self.context.interface(side).sip.handle_unreachable(address, was_open);
        self.dispatch();
    }

    pub fn handle_notice(&mut self, id: CallId, end: EndId, notice: Notice) {
        self.with_call(id, |call, context| call.handle_notice(context, end, notice));
    }

    /// False if no such call is live.
    pub fn release(&mut self, id: CallId) -> bool {
        let was_active = self.calls.get(&id).is_some_and(|call| call.is_active());
        self.end(id, Cause::explained(Ground::Administrator, "released by an administrator"));
        was_active
    }

    fn end(&mut self, id: CallId, cause: Cause) {
        self.with_call(id, |call, context| call.end(context, None, cause.into()));
    }

    pub fn handle_resolved(&mut self, side: Side, name: &PeerName, addresses: &[SocketAddr]) {
        self.context.interface(side).sip.handle_resolved(name, addresses);
    }

    pub fn set_directory(&mut self, directory: Arc<Directory>) {
        self.context.directory = directory;
    }

    pub fn poll_transmit(&mut self) -> Option<(Side, Transmit)> {
        self.context.interfaces.iter_mut().find_map(|interface| Some((interface.side, interface.sip.poll_transmit()?)))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.context.interfaces.iter().map(|interface| interface.sip.deadline()).chain([self.timers.next()]))
    }

    /// Releases every call, and refuses new ones from now on.
    pub fn stop(&mut self) {
        self.is_stopping = true;
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.end(id, stopping());
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// Whether every call is over, as far as our peers know too.
    pub fn is_idle(&self) -> bool {
        self.calls.is_empty() && !self.context.interfaces.iter().any(|interface| interface.sip.awaits_responses())
    }

    pub fn calls(&self, from: Bound<CallId>) -> impl Iterator<Item = CallView> {
        self.calls.range((from, Bound::Unbounded)).filter_map(|(_, call)| call.view(&self.context))
    }

    pub fn resolve(&self, query: &ResolveQuery) -> Result<Resolution, String> {
        resolve::resolve(&self.context, query)
    }

    pub fn peers(&self, side: Side) -> Vec<PeerStatus> {
        self.context.interfaces[side.index()].sip.peer_status()
    }

    /// Sets the gauges that are not worth keeping current message by message.
    pub fn publish_gauges(&self) {
        for side in Side::BOTH {
            gauge!(telemetry::SIP_TRANSACTIONS, "side" => side.key()).set(self.transactions(side) as f64);
            for peer in self.peers(side) {
                let system = self.context.systems.policy(Origin { side, system: peer.group }).name.clone();
                gauge!(telemetry::PEER_UP, "side" => side.key(), "system" => system, "peer" => peer.name.to_string())
                    .set(u8::from(peer.up));
            }
        }
    }

    pub fn transactions(&self, side: Side) -> usize {
        self.context.interfaces[side.index()].sip.transactions()
    }

    fn dispatch(&mut self) {
        for side in Side::BOTH {
            while let Some(event) = self.context.interface(side).sip.poll_event() {
                match event {
                    Event::Invitation(invitation) => self.admit(side, &invitation),
                    Event::Session(session, input) if self.calls.contains_key(&CallId(session.owner)) => {
                        self.with_call(CallId(session.owner), |call, context| {
                            call.handle(context, side, session, input)
                        });
                    }
                    Event::Session(_, input) => self.context.interface(side).sip.dismiss(input),
                }
            }
        }
    }

    fn admit(&mut self, side: Side, invitation: &Invitation) {
        let id = CallId(self.context.interface(side).sip.random(0..=u64::MAX));
        let _span = enter(id);
        match self.set_up(id, side, invitation) {
            Ok(call) => {
                self.timers.set(id, call.deadline());
                self.load.add(&call.systems);
                self.calls.insert(id, Box::new(call));
            }
            Err(cause) => {
                if cause.ground == Ground::UnknownCallee {
                    count_resolution("not_found");
                }
                counter!(telemetry::CALLS, "direction" => direction(side), "outcome" => cause.ground.label())
                    .increment(1);
                let (outcome, peer) = (cause.ground.label(), invitation.source);
                tracing::warn!(direction = direction(side), %peer, outcome, q850 = cause.q850, cause = cause.text(), "call refused");
            }
        }
    }

    /// The caller of a call that cannot be set up has been told why.
    fn set_up(&mut self, id: CallId, side: Side, invitation: &Invitation) -> Result<PrivateCall, Cause> {
        let session = SessionId { owner: id.0, serial: 0 };
        let Incoming { mut leg, request, attachments } =
            Leg::incoming(self.context.interface(side), session, invitation)?;
        tracing::info!(
            direction = direction(side),
            caller = %request.caller,
            callee = %request.callee,
            priority = request.urgency.priority.level(),
            emergency = request.urgency.is_emergency,
            sip_call_id = leg.sip_call_id(),
            "call requested"
        );
        let origin = Origin { side, system: leg.system };
        let route = if self.is_stopping {
            Err(stopping())
        } else {
            self.context.router().route(origin, &request, attachments.uui.as_ref())
        };
        match route.and_then(|route| self.make_room(id, &leg, &route).map(|ports| (route, ports))) {
            Ok((route, ports)) => PrivateCall::start(&mut self.context, id, leg, route, ports, attachments),
            Err(cause) => {
                leg.release(self.context.interface(side), &cause.clone().into());
                Err(cause)
            }
        }
    }

    /// Pre-empts as far as the limits and the ports require, and takes the call's ports.
    fn make_room(&mut self, id: CallId, leg: &Leg, route: &Route) -> Result<Vec<Ports>, Cause> {
        let urgency = route.urgency();
        for victim in self.load.victims(&self.context, &route.systems(), urgency, &self.calls)? {
            self.preempt(victim, id);
        }
        loop {
            if let Some(ports) = PrivateCall::open_ports(&mut self.context, id, leg, route) {
                return Ok(ports);
            }
            self.context.media.close(id, None);
            let victim = admission::least_urgent(&self.calls, urgency, |_, _| true);
            self.preempt(victim.ok_or_else(no_port)?, id);
        }
    }

    fn preempt(&mut self, victim: CallId, by: CallId) {
        tracing::warn!(%victim, %by, "pre-empting a call");
        self.end(victim, Ground::Preempted.into());
    }

    /// Every change to a call goes through here, so its timer and the count always follow.
    fn with_call(&mut self, id: CallId, change: impl FnOnce(&mut PrivateCall, &mut Context)) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (_span, was_active) = (enter(id), call.is_active());
        change(call, &mut self.context);
        if was_active && !call.is_active() {
            self.load.remove(&call.systems);
        }
        self.timers.set(id, call.deadline());
        if call.is_finished() {
            self.calls.remove(&id);
        }
    }
}

fn stopping() -> Cause {
    Cause::explained(Ground::Congestion, "the gateway is shutting down")
}
