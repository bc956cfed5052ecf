//! All calls of one node, behind one way in and one way out.
//!
//! The owner calls [`Switch::advance`] whenever it wakes, then any `handle_*` method, then drains
//! [`Switch::poll_transmit`], and sleeps until [`Switch::deadline`].

mod ad_hoc;
mod admission;
mod any_call;
mod checkpoints;
mod confirmations;
mod counters;
mod diversions;
mod dry_run;
mod first_format;
mod gms;
mod group_calls;
mod host_names;
mod key_queue;
mod key_work;
mod labels;
mod masking;
mod outlook;
mod overload;
mod panics;
mod setup;
mod standalone;
mod texts;
mod unmatched;
pub mod wording;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, gauge};

use crate::affiliation::{AffiliationClient, AffiliationView, AliasActivations};
use crate::call::{Context, Ending, Limits, ending};
use crate::clock::Instant;
use crate::directory::Directory;
use crate::iwf::{Cause, CauseKind, Confirmation, McpttId, Side};
use crate::leg::Dialect;
use crate::media::{Control, EndId, Notice};
use crate::record::{CallId, CallRecord, LiveCall, Path, PeerView, StepKind, Trace, Way};
use crate::routing::SystemId;
use crate::routing::Systems;
use crate::routing::readiness::Links;
use crate::sip::{Event, Glance, GroupId, Hop, Input, PeerGroup, PeerName, PeerStatus, SessionId, Transmit};
use crate::telemetry;
use crate::timers::{Timers, catch_up, earliest, is_due};
use admission::Load;
use any_call::Call;
use confirmations::Confirmations;

pub use checkpoints::MAX_OUTAGE;
pub use confirmations::MAX_WAITING as MAX_WAITING_CONFIRMATIONS;
pub use counters::start_counters;
pub use dry_run::{Resolution, ResolveQuery};
pub use key_queue::KeyOutcome;
pub use masking::masked;
pub use outlook::Outlook;

/// How often, at most, the state of the peers is looked at for the affiliations' sake.
const PEER_WATCH: Duration = Duration::from_millis(500);

pub struct Switch {
    context: Context,
    calls: BTreeMap<CallId, Call>,
    /// The live call of each group that has one.
    group_calls: HashMap<McpttId, CallId>,
    affiliations: AffiliationClient,
    activations: AliasActivations,
    confirmations: Confirmations,
    load: Load,
    timers: Timers<CallId>,
    checkpoints: checkpoints::Checkpoints,
    new_calls: overload::NewCallQueue,
    host_names: host_names::HostNames,
    keys: key_work::KeyWork,
    gms: gms::Subscriptions,
    texts: texts::Texts,
    ad_hoc_changes: ad_hoc::AdHocChanges,
    unmatched: unmatched::Unmatched,
    peers_seen: Instant,
    pub panics: u64,
    intake: Intake,
}

/// Which new calls are taken.
#[derive(Clone, Copy, PartialEq)]
enum Intake {
    All,
    Emergencies,
    Nothing,
}

/// The settings that can change while calls are up. The pairs are by [`Side::index`].
pub struct Policies {
    pub peers: [Vec<PeerGroup>; 2],
    pub dialects: [Vec<Box<dyn Dialect>>; 2],
    pub systems: Systems,
    pub limits: Limits,
}

impl Switch {
    pub fn new(mut context: Context) -> Self {
        gauge!(telemetry::CALLS_ACTIVE).set(0);
        start_counters();
        let (calls, group_calls, affiliations, confirmations, load, timers) = Default::default();
        let peers_seen = context.now();
        let mut switch = Self {
            texts: texts::Texts::new(&mut context),
            context,
            calls,
            group_calls,
            affiliations,
            activations: AliasActivations::default(),
            confirmations,
            load,
            timers,
            checkpoints: Default::default(),
            new_calls: Default::default(),
            host_names: Default::default(),
            keys: Default::default(),
            gms: Default::default(),
            ad_hoc_changes: Default::default(),
            unmatched: Default::default(),
            peers_seen,
            panics: 0,
            intake: Intake::All,
        };
        switch.follow_groups();
        switch.activations.follow(&mut switch.context.partners(), None, None);
        switch
    }

    /// Sets the clock and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.context.recorder.advance(now);
        self.context.interfaces.iter_mut().for_each(|interface| interface.sip.advance(now));
        self.dispatch();
        while let Some(id) = self.timers.pop_due(now) {
            self.working_on(id, |switch| {
                catch_up(now, || {
                    switch.change_call(id, true, Call::handle_timeout);
                    switch.timers.get(&id)
                });
            });
        }
        if self.peers_seen + PEER_WATCH <= now {
            self.peers_seen = now;
            self.unmatched.forget_old(now);
            self.context.interfaces.iter_mut().for_each(|interface| interface.sip.forget_retired_peers());
            for system in self.affiliations.follow_peers(&self.context.partners()) {
                self.activations.follow(&mut self.context.partners(), None, Some(system));
            }
        }
        self.affiliations.handle_timeout(&mut self.context.partners());
        self.activations.send_due(&mut self.context.partners());
        self.confirmations.handle_timeout(&mut self.context);
        self.apply_ad_hoc_changes();
        self.renew_subscriptions();
        self.advance_texts(now);
        if is_due(self.host_names.deadline(), now) {
            self.release_waiting_messages();
        }
    }

    fn take_message(&mut self, side: Side, source: Hop, bytes: &[u8]) {
        let is_emergency = self.is_emergency_call(side, source, bytes) || self.is_of_unsigned_emergency(side, bytes);
        let sip = &mut self.context.interfaces[side.index()].sip;
        sip.handle_message_as(source, bytes, is_emergency);
        if sip.is_peer(source) {
            let begins_call = sip.is_invited();
            self.trace_message(side, Way::In, source, bytes, begins_call);
        }
        self.dispatch();
    }

    fn call_with(&self, side: Side, sip_call_id: &str) -> Option<&Call> {
        self.calls.get(&self.context.recorder.leg(side, sip_call_id)?.0).filter(|call| call.is_active())
    }

    /// Whether a message belongs to an emergency call that is under way, where that could excuse it from a signature.
    fn is_of_unsigned_emergency(&self, side: Side, bytes: &[u8]) -> bool {
        let is_signed = self.context.systems.policies[side.index()].iter().any(|policy| policy.xml.is_signed());
        let message = is_signed.then(|| Glance::at(bytes)).flatten().filter(|it| it.recipient_tag().is_some());
        message.and_then(|it| self.call_with(side, it.call_id()?)).is_some_and(|call| call.urgency().is_emergency)
    }

    fn trace_message(&mut self, side: Side, way: Way, peer: Hop, bytes: &[u8], begins_call: bool) {
        let (ours, transport) = (self.context.interface(side).sip.address_for(peer.transport), peer.transport);
        let (from, to) = if way == Way::In { (peer.address, ours) } else { (ours, peer.address) };
        if let Some(message) = Glance::at(bytes) {
            let describe = || (wording::label(&message), wording::notes(&message));
            self.context.recorder.note_message(
                side,
                way,
                (&message, bytes, Path { transport, from, to }),
                begins_call,
                describe,
            );
        }
    }

    pub fn handle_unreachable(&mut self, side: Side, address: SocketAddr, was_open: bool) {
        self.context.interface(side).sip.handle_unreachable(address, was_open);
        self.dispatch();
    }

    pub fn handle_bounce(&mut self, side: Side, quoted: &[u8]) {
        self.context.interface(side).sip.handle_bounce(quoted);
        self.dispatch();
    }

    pub fn handle_notice(&mut self, id: CallId, end: EndId, notice: Notice) {
        // Which key it was is left out: it may be part of a PIN.
        let signal = match notice {
            Notice::Quality(quality) => return self.context.recorder.note_quality(id, end, &quality),
            Notice::Transcoding => return self.load.set_transcoded(id, true),
            Notice::Broken => return self.end(id, ending::fault().into()),
            Notice::Voice(true) => Some("speech begins"),
            Notice::Voice(false) => Some("speech ends"),
            Notice::Digit(_) => Some("a key is pressed"),
            Notice::Floor(_) | Notice::Sending | Notice::Behind(_) | Notice::Dead => None,
        };
        if !matches!(notice, Notice::Dead | Notice::Behind(_)) {
            self.checkpoints.note_input(id, self.context.now());
        }
        // Speech only moves a timer on, which a call that is restored does anyway.
        let is_worth_saving = notice != Notice::Sending;
        self.working_on(id, |switch| {
            let recorder = &switch.context.recorder;
            signal.into_iter().for_each(|label| recorder.note_media(end, Way::In, StepKind::Signal, label, Vec::new()));
            switch.change_call(id, is_worth_saving, |call, context| call.handle_notice(context, end, notice));
        });
    }

    /// False if no such call is live. `kills` ends a group call in GSM-R too.
    pub fn release(&mut self, id: CallId, kills: bool) -> bool {
        let was_active = self.calls.get(&id).is_some_and(Call::is_active);
        let cause = Cause::explained(CauseKind::Administrator, "released by an administrator");
        self.end(id, Ending { cause, by: None, kills, is_all_clear: kills });
        was_active
    }

    fn end(&mut self, id: CallId, ending: Ending) {
        self.with_call(id, |call, context| call.end(context, ending));
    }

    /// The next confirmation to store, and to tell [`Self::answer_confirmation`] about.
    pub fn poll_confirmation(&mut self) -> Option<(CallId, Confirmation)> {
        self.confirmations.to_store.pop_front()
    }

    pub fn answer_confirmation(&mut self, id: CallId, is_recorded: bool) {
        self.confirmations.answer(&mut self.context, id, is_recorded);
    }

    pub fn handle_resolved(&mut self, side: Side, name: &PeerName, addresses: &[SocketAddr]) {
        self.context.interface(side).sip.handle_resolved(name, addresses);
    }

    pub fn set_directory(&mut self, directory: Arc<Directory>) {
        let before = std::mem::replace(&mut self.context.directory, directory);
        self.activations.follow(&mut self.context.partners(), Some(&before), None);
        if before.group_changes != self.context.directory.group_changes {
            self.follow_groups();
            self.follow_user_lists(&before);
            self.unmatched.forget_mended(&self.context);
        }
    }

    pub fn poll_transmit(&mut self) -> Option<(Side, Transmit)> {
        let mut interfaces = self.context.interfaces.iter_mut();
        let (side, transmit) =
            interfaces.find_map(|interface| Some((interface.side, interface.sip.poll_transmit()?)))?;
        if self.context.interface(side).sip.is_peer(transmit.hop) {
            self.trace_message(side, Way::Out, transmit.hop, &transmit.bytes, false);
        }
        Some((side, transmit))
    }

    /// The record of a call that has ended. With `at_once`, its last messages are not waited for.
    pub fn poll_record(&mut self, at_once: bool) -> Option<(CallRecord, Trace)> {
        let (mut record, trace) = self.context.recorder.poll_record(at_once)?;
        labels::label_record(self.context.router(), &mut record);
        for side in Side::BOTH.into_iter().filter(|side| record.one_way_legs().any(|leg| leg.side == *side)) {
            counter!(telemetry::ONE_WAY_CALLS, "side" => side.key()).increment(1);
        }
        Some((record, trace))
    }

    pub fn trace(&self, id: CallId) -> Option<Trace> {
        self.context.recorder.trace(id)
    }

    /// `None` unless the message is a peer's, and part of a call.
    pub fn first_call_id(&self, side: Side, peer: Hop, message: &[u8]) -> Option<String> {
        self.context
            .recorder
            .first_call_id(side, message)
            .filter(|_| self.context.interfaces[side.index()].sip.is_peer(peer))
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn has_open_records(&self) -> bool {
        !self.context.recorder.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = [
            self.timers.next(),
            self.affiliations.deadline(),
            self.activations.deadline(),
            self.confirmations.deadline(),
            self.context.recorder.deadline(),
            self.checkpoints.deadline(),
            self.host_names.deadline(),
            self.ad_hoc_changes.deadline(),
            self.gms.deadline(),
            self.texts.messenger.deadline(),
        ];
        earliest(self.context.interfaces.iter().map(|interface| interface.sip.deadline()).chain(own))
    }

    pub fn set_directory_stale(&mut self, is_stale: bool) {
        self.context.is_directory_stale = is_stale;
    }

    /// The systems keep their indices, and more may follow.
    pub fn reconfigure(&mut self, Policies { peers, dialects, systems, limits }: Policies) {
        for ((interface, peers), dialects) in self.context.interfaces.iter_mut().zip(peers).zip(dialects) {
            interface.sip.reconfigure(peers);
            interface.set_dialects(dialects);
        }
        (self.context.systems, self.context.limits) = (systems, limits);
        self.unmatched.forget_mended(&self.context);
        self.affiliations.follow_directory(&mut self.context.partners());
        self.follow_subscriptions();
    }

    /// Refuses new calls from now on, emergencies apart. A group call that is up can still be joined.
    pub fn drain(&mut self) {
        self.intake = Intake::Emergencies;
        self.context.interfaces.iter_mut().for_each(|interface| interface.sip.drain());
        let dormant = self.calls.iter().filter(|(_, call)| call.is_dormant());
        for id in dormant.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.end(id, stopping().into());
        }
    }

    /// The end of a drain: releases every call but the emergencies, which are for [`Self::abandon`].
    pub fn release_ordinary_calls(&mut self) {
        self.texts.messenger.stop();
        self.drain();
        let ordinary = self.calls.iter().filter(|(_, call)| !call.urgency().is_emergency);
        for id in ordinary.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.end(id, stopping().into());
        }
    }

    /// Releases every call, and refuses new ones from now on.
    pub fn stop(&mut self) {
        self.texts.messenger.stop();
        self.drain();
        self.intake = Intake::Nothing;
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.end(id, stopping().into());
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.intake != Intake::All
    }

    /// Whether every call is over, as far as our peers know too.
    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
            && self.texts.messenger.is_idle()
            && !self.context.interfaces.iter().any(|interface| interface.sip.awaits_responses())
    }

    pub fn calls(&self, from: Bound<CallId>) -> impl Iterator<Item = LiveCall> {
        self.calls.range((from, Bound::Unbounded)).filter_map(|(_, call)| {
            let mut view = call.view(&self.context)?;
            labels::label_live_call(self.context.router(), &mut view);
            Some(view)
        })
    }

    /// The figures of a call's speech are otherwise as old as its last RTCP report.
    pub fn measure(&mut self, id: CallId) {
        self.context.media.control(id, Control::Measure);
    }

    pub fn resolve(&self, query: &ResolveQuery) -> Result<Resolution, String> {
        dry_run::resolve(&self.context, (&self.affiliations, &self.texts.messenger), &self.links(), query)
    }

    fn links(&self) -> Links {
        let mut down = HashMap::<SystemId, Vec<String>>::new();
        for side in Side::BOTH {
            let peers = self.peers(side);
            for peer in peers.iter().filter(|peer| !peers.iter().any(|other| other.group == peer.group && other.up)) {
                down.entry(SystemId { side, system: peer.group }).or_default().push(peer.name.to_string());
            }
        }
        Links { down, unaffiliated: self.affiliations.unconfirmed() }
    }

    pub fn outlook(&self) -> Outlook {
        let router = self.context.router();
        let (systems, memberships) = (router.systems.clone(), router.memberships.clone());
        Outlook { systems, memberships, links: self.links(), is_directory_stale: router.is_directory_stale }
    }

    pub fn affiliations(&self) -> Vec<AffiliationView> {
        self.affiliations.views(&self.context.systems)
    }

    /// Those who may connect to us, each with the name that it is listed by.
    pub fn admitted_hosts(&self, side: Side) -> Vec<(Hop, GroupId, String)> {
        self.context.interfaces[side.index()].sip.admitted_hosts()
    }

    pub fn peers(&self, side: Side) -> Vec<PeerStatus> {
        self.context.interfaces[side.index()].sip.peer_status()
    }

    /// Sets the gauges that are not worth keeping current message by message.
    pub fn publish_gauges(&self) {
        self.affiliations.publish_gauges();
        self.texts.messenger.publish_gauges();
        gauge!(telemetry::TRANSCODED).set(self.load.transcoded() as f64);
        gauge!(telemetry::TRANSCODING_CAPACITY).set(self.context.limits.max_transcoded as f64);
        for side in Side::BOTH {
            gauge!(telemetry::SIP_TRANSACTIONS, "side" => side.key()).set(self.transactions(side) as f64);
        }
        for PeerView { side, system, peer, up, .. } in self.peer_views() {
            gauge!(telemetry::PEER_UP, "side" => side.key(), "system" => system, "peer" => peer).set(u8::from(up));
        }
    }

    pub fn peer_views(&self) -> Vec<PeerView> {
        let peers = Side::BOTH.into_iter().flat_map(|side| self.peers(side).into_iter().map(move |peer| (side, peer)));
        let view = |(side, peer): (Side, PeerStatus)| PeerView {
            side,
            system: self.context.systems.policy(SystemId { side, system: peer.group }).name.clone(),
            peer: peer.name.to_string(),
            addresses: peer.addresses.iter().map(ToString::to_string).collect(),
            up: peer.up,
        };
        peers.map(view).collect()
    }

    pub fn active_calls(&self) -> usize {
        self.load.total()
    }

    pub fn transactions(&self, side: Side) -> usize {
        self.context.interfaces[side.index()].sip.transactions()
    }

    fn dispatch(&mut self) {
        for side in Side::BOTH {
            while let Some(event) = self.context.interface(side).sip.poll_event() {
                match event {
                    Event::Invitation(invitation) => self.admit(side, &invitation),
                    Event::Standalone(request) => self.take_standalone(side, request),
                    Event::Session(session, input) => self.deliver(side, session, input),
                }
            }
        }
    }

    fn deliver(&mut self, side: Side, session: SessionId, input: Input) {
        let id = CallId(session.owner);
        if self.calls.contains_key(&id) {
            if matches!(input, Input::Request(..) | Input::Response(..)) {
                self.checkpoints.note_input(id, self.context.now());
            }
            self.with_call(id, |call, context| call.handle(context, side, session, input));
        } else if self.texts.messenger.owns(session) {
            self.texts.messenger.handle(&mut texts::surroundings(&mut self.context), session, &input);
        } else if self.affiliations.owns(session) {
            let confirmed = self.affiliations.handle(&mut self.context.partners(), session, &input);
            confirmed
                .and_then(|id| self.context.directory.group(&id))
                .into_iter()
                .for_each(|group| self.attend_chat(group));
        } else if self.activations.owns(session) {
            self.activations.handle(&mut self.context.partners(), session, &input);
        } else if let Some(input) = self.confirmations.handle(&mut self.context, id, input) {
            self.context.interface(side).sip.dismiss(input);
        }
    }

    /// Every change to a call goes through here, so its timer and the counts always follow.
    fn with_call(&mut self, id: CallId, change: impl FnOnce(&mut Call, &mut Context)) {
        self.working_on(id, |switch| switch.change_call(id, true, change));
    }

    fn change_call(&mut self, id: CallId, is_worth_saving: bool, change: impl FnOnce(&mut Call, &mut Context)) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        change(call, &mut self.context);
        self.assist_private_call(id);
        self.assist_group_call(id);
        let Some(call) = self.calls.get(&id) else { return };
        self.context.recorder.note_state(call.urgency(), call.is_connected());
        if is_worth_saving || !call.is_active() {
            self.checkpoints.note_change(id, call, self.context.now());
        }
        if matches!(call, Call::Private(call) if call.is_relayed()) {
            self.load.set_transcoded(id, false);
        }
        let is_finished = call.is_finished();
        self.timers.set(id, call.deadline().filter(|_| !is_finished));
        if !call.is_active() && self.load.remove(id, call.systems()) && matches!(call, Call::Group(_)) {
            self.group_calls.retain(|_, of_group| *of_group != id);
        }
        if is_finished {
            self.calls.remove(&id);
        }
    }
}

fn stopping() -> Cause {
    Cause::explained(CauseKind::Congestion, "the gateway is shutting down")
}
