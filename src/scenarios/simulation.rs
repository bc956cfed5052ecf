//! Ten thousand private and group calls between two simulated peers, over a network that loses, repeats and reorders,
//! with parties who hang up at any moment.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::harness::media::Media;
use super::prelude::*;
use crate::clock::Instant;
use crate::config::Config;
use crate::directory::{self, Directory};
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, Change, GroupRequest, Location, Party, Priority, Reply, Stage,
    Urgency, Uui,
};
use crate::leg::{Direction, FloorParams, LegEvent};
use crate::mcptt::floor;
use crate::media::{Channel, Notice};
use crate::sim::{Peer, PeerEvent, Server, strict};
use crate::sip::{Hop, Transmit};
use crate::switch::Switch;
use crate::timers::earliest;

const CALLS: u32 = 10_000;
const LOSS: f64 = 0.08;
const DUPLICATION: f64 = 0.08;
/// Timer H, then Timer F, and the network's delay: the longest that a release can take to arrive.
const RELEASE_BOUND: Duration = Duration::from_secs(66);
/// Those who share are north of the equator, and those who do not are south of it.
const SHARES: [&str; 2] = [BOB, "81230018"];

const EMERGENCY_GROUP: &str = "sip:alarm@iwf.example.org";
const ALARM_ADDRESS: &str = "5012345299";
/// Stands for the number of a call on a leg of a group call, which many callers share.
const IN_GROUP: u32 = u32::MAX;

enum Action {
    Dial(u32),
    Deliver { side: Side, to_gateway: bool, hop: Hop, bytes: Arc<[u8]> },
    Respond(Side, u64, u32),
    Change(Side, u64),
    HangUp(Side, u64),
    Floor,
    Regroup,
    Audit(u32),
}

/// One peer's leg of a call.
struct Leg {
    call: u32,
    request: CallRequest,
    shares: bool,
}

struct Simulation {
    rng: StdRng,
    now: Instant,
    switch: Switch,
    directory: Directory,
    media: Arc<Mutex<Media>>,
    peers: [Peer; 2],
    gateway: [SocketAddr; 2],
    agenda: BTreeMap<(Instant, u64), Action>,
    legs: HashMap<(Side, u64), Leg>,
    recorded: std::collections::HashSet<String>,
    tally: BTreeMap<&'static str, u32>,
}

/// The example configuration, seen from the peers' side.
fn mirrored(text: &str) -> String {
    let swap = |text: String, (ours, theirs): (&str, &str)| {
        text.replace(ours, "\0").replace(theirs, ours).replace('\0', theirs)
    };
    let pairs = [
        ("192.0.2.20", "192.0.2.10"),
        ("198.51.100.20", "198.51.100.10"),
        ("iwf-part@iwf", "\u{1}part@mc"),
        ("iwf-ctrl@iwf", "private-ctrl@mc"),
    ];
    let swapped = pairs.into_iter().fold(text.replace(":part@mc", ":\u{1}part@mc"), swap).replace('\u{1}', "");
    swapped.replace("domains = [\"mc.example.org\"]", "domains = [\"iwf.example.org\"]")
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let text = config_text(&[("[calls]", "max_calls = 12"), ("[media]", "ports = [20000, 20063]")]);
        let [mirror, config] =
            [mirrored(&text), text].map(|text| Config::parse(&text, Path::new("test.toml")).unwrap());
        let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(seed));
        let mut directory = Directory::new(Arc::new(config.dial_plan()));
        for (id, home, number) in [
            (ANN, "mcptt", "81110001"),
            (BOB, "mcptt", "81110002"),
            (CAB_17, "gsmr", "81230017"),
            (CAB_18, "gsmr", "81230018"),
        ] {
            let user = json!({"home": home, "numbers": [number], "share_location": SHARES.contains(&id) || SHARES.contains(&number)});
            directory.apply(directory::Change::User(id.parse().unwrap(), serde_json::from_value(user).unwrap()));
        }
        for (id, alias) in [
            (SIGNALLER, json!({"home": "mcptt", "number": "71234501"})),
            (
                "sip:desk@mc.example.org",
                json!({"home": "mcptt", "number": "71234502", "holders": [ANN, BOB], "first_to_answer": true}),
            ),
            (
                DRIVER,
                json!({"home": "gsmr", "number": "21234501", "holders": [CAB_17, CAB_18], "first_to_answer": true}),
            ),
        ] {
            directory.apply(directory::Change::Alias(id.parse().unwrap(), serde_json::from_value(alias).unwrap()));
        }
        for (id, group) in [
            (OURS, json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN, BOB], "may_end": [BOB]})),
            (THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "may_end": [THEIRS]})),
            (EMERGENCY_GROUP, json!({"home": "gsmr", "number": ALARM_ADDRESS, "members": [ANN, BOB]})),
        ] {
            directory.apply(directory::Change::Group(id.parse().unwrap(), serde_json::from_value(group).unwrap()));
        }
        let media =
            Arc::new(Mutex::new(Media::new(config.media_settings().unwrap(), config.media.ports.0.len() / 2, now)));
        let interfaces = Side::BOTH.map(|side| config.interface(side, 5060, &mut rng, now));
        let switch = Switch::new(config.call_context(
            interfaces,
            Box::new(media.clone()),
            Arc::new(directory.clone()),
            usize::MAX,
        ));
        let peers = Side::BOTH.map(|side| {
            Peer::new(mirror.interface(side, 5060, &mut rng, now), Server::of(&config, side, 0), 40_000, 40_002)
        });
        let gateway = Side::BOTH.map(|side| config.listener(side).listen);
        Self {
            rng,
            now,
            switch,
            directory,
            media,
            peers,
            gateway,
            agenda: BTreeMap::new(),
            legs: HashMap::new(),
            recorded: Default::default(),
            tally: BTreeMap::new(),
        }
    }

    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    /// Short waits are as likely as long ones, so that messages often cross.
    fn within(&mut self, milliseconds: f64, action: Action) {
        let wait = Duration::from_secs_f64(milliseconds.powf(self.rng.random()) / 1000.0);
        self.agenda.insert((self.now + wait, self.rng.random()), action);
    }

    fn carry(&mut self, side: Side, to_gateway: bool, Transmit { hop, bytes }: Transmit) {
        let source = if to_gateway { peer_address(side) } else { self.gateway[side.index()] };
        let copies = if hop.transport.is_reliable() {
            1
        } else {
            usize::from(!self.rng.random_bool(LOSS)) + usize::from(self.rng.random_bool(DUPLICATION))
        };
        for _ in 0..copies {
            self.within(
                400.0,
                Action::Deliver { side, to_gateway, hop: Hop::new(hop.transport, source), bytes: bytes.clone() },
            );
        }
    }

    fn attachments(call: u32, shares: bool) -> Attachments {
        let uui = Uui::new([&[0, 200, 4], &call.to_be_bytes()[..]].concat());
        Attachments { location: Location::new(if shares { 48.0 } else { -48.0 }, 11.0, None), uui }
    }

    fn check(&mut self, location: Option<Location>) {
        assert!(location.is_none_or(|location| location.latitude() > 0.0), "a withheld position has crossed");
        self.count(if location.is_some() { "positions shared" } else { "messages without a position" });
    }

    fn dial(&mut self, call: u32) {
        let side = *Side::BOTH.choose(&mut self.rng).unwrap();
        let (callers, callees) = match side {
            Mcptt => ([ANN, BOB], [CAB_17, CAB_18, DRIVER, DRIVER]),
            Gsmr => (["81230017", "81230018"], ["81110001", "81110002", "71234501", "71234502"]),
        };
        let [caller, callee] = [*callers.choose(&mut self.rng).unwrap(), *callees.choose(&mut self.rng).unwrap()];
        let party = |name: &str| Party { id: name.parse().ok(), number: name.parse().ok(), ..Party::default() };
        let priority = *Priority::ALL.choose(&mut self.rng).unwrap();
        let mut request = CallRequest::new(
            party(caller),
            party(callee),
            if priority == Priority::HIGHEST { Urgency::EMERGENCY } else { priority.into() },
        );
        let is_group_call = call.is_multiple_of(4);
        let call = if is_group_call { IN_GROUP } else { call };
        if is_group_call {
            let (id, address) = *[(OURS, OUR_ADDRESS), (THEIRS, THEIR_ADDRESS), (EMERGENCY_GROUP, ALARM_ADDRESS)]
                .choose(&mut self.rng)
                .unwrap();
            request.callee = party(if side == Mcptt { id } else { address });
            request.group =
                Some(GroupRequest { from_host: id == THEIRS, name: id.parse().ok(), ..GroupRequest::default() });
        }
        let floor =
            (side == Mcptt && self.rng.random()).then_some(FloorParams { queueing: true, ..FloorParams::default() });
        let shares = SHARES.contains(&caller);
        let leg = self.peers[side.index()].dial(request.clone(), Self::attachments(call, shares), floor).unwrap();
        self.legs.insert((side, leg), Leg { call, request, shares });
        // Some callers never hang up, and depend on hearing of the other's release.
        if is_group_call || self.rng.random_bool(0.7) {
            let wait = if self.rng.random() { 20_000.0 } else { 2000.0 };
            self.within(wait, Action::HangUp(side, leg));
        }
        if !is_group_call {
            self.agenda.insert((self.now + Duration::from_secs(25), call.into()), Action::Audit(call));
        }
    }

    fn respond(&mut self, side: Side, leg: u64, step: u32) {
        let Some(Leg { call, request, shares }) = self.legs.get(&(side, leg)) else { return };
        let (attachments, is_alias, peer) = (
            Self::attachments(*call, *shares),
            side == Mcptt && request.callee.id.is_none(),
            &mut self.peers[side.index()],
        );
        let reply = |stage| Reply { stage, party: Party::default(), attachments: attachments.clone() };
        let refusal = match (step, self.rng.random_range(0..10)) {
            _ if is_alias => {
                peer.resolve(leg, [ANN, BOB].choose(&mut self.rng).unwrap().parse().unwrap());
                return self.close(side, leg);
            }
            (0, 0..3) if side == Mcptt && !peer.offers_floor(leg) => CauseKind::FloorRequired,
            (_, 3) => CauseKind::Busy,
            (0, ..8) => {
                peer.reply(leg, reply(Stage::Ringing));
                return self.within(3000.0, Action::Respond(side, leg, 1));
            }
            _ => {
                peer.reply(leg, reply(Stage::Answered));
                self.within(5000.0, Action::Change(side, leg));
                if self.rng.random() {
                    self.within(20_000.0, Action::HangUp(side, leg));
                }
                return;
            }
        };
        peer.release(leg, CallEnd { attachments, ..Cause::from(refusal).into() });
        self.close(side, leg);
    }

    fn close(&mut self, side: Side, leg: u64) {
        self.legs.remove(&(side, leg));
    }

    fn hang_up(&mut self, side: Side, leg: u64) {
        if let Some(Leg { call, shares, .. }) = self.legs.remove(&(side, leg)) {
            self.peers[side.index()].release(
                leg,
                CallEnd { attachments: Self::attachments(call, shares), ..Cause::from(CauseKind::Normal).into() },
            );
        }
    }

    /// Ends one side of a call that is still up, and looks later that nothing of it is left.
    fn audit(&mut self, call: u32) {
        let mut left: Vec<(Side, u64)> =
            self.legs.iter().filter(|(_, leg)| leg.call == call % CALLS).map(|(key, _)| *key).collect();
        left.sort_by_key(|(side, leg)| (side.index() ^ (call as usize & 1), *leg));
        if call >= CALLS {
            return assert!(left.is_empty(), "call {} has a leg that is up alone: {left:?}", call % CALLS);
        }
        let is_two_sided = left.first().map(|(side, _)| side) != left.last().map(|(side, _)| side);
        for (side, leg) in left.clone().into_iter().filter(|(side, _)| is_two_sided && *side == left[0].0) {
            self.hang_up(side, leg);
        }
        self.agenda.insert((self.now + RELEASE_BOUND, call.into()), Action::Audit(call + CALLS));
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Dial(call) => {
                self.dial(call);
                self.within(1000.0, Action::Floor);
                if call + 1 < CALLS {
                    self.within(3000.0, Action::Dial(call + 1));
                }
                if call.is_multiple_of(50) {
                    self.within(3000.0, Action::Regroup);
                }
            }
            Action::Deliver { side, to_gateway: true, hop, bytes } => self.switch.handle_message(side, hop, &bytes),
            Action::Deliver { side, hop, bytes, .. } => self.peers[side.index()].handle_message(hop, &bytes),
            Action::Respond(side, leg, step) => self.respond(side, leg, step),
            Action::HangUp(side, leg) => self.hang_up(side, leg),
            Action::Audit(call) => self.audit(call),
            Action::Change(side, leg) => {
                let Some(Leg { call, shares, request, .. }) = self.legs.get(&(side, leg)) else { return };
                let (priority, attachments) =
                    (Priority::ALL.choose(&mut self.rng).copied(), Self::attachments(*call, *shares));
                let party = if side == Mcptt { request.callee.clone() } else { Party::default() };
                let change = Change {
                    party,
                    priority,
                    is_emergency: Some(priority == Some(Priority::HIGHEST)),
                    attachments,
                    ..Change::default()
                };
                self.peers[side.index()].change(leg, Direction { send: true, receive: self.rng.random() }, change);
            }
            Action::Regroup => {
                let regroup = self
                    .rng
                    .random_bool(0.5)
                    .then(|| serde_json::from_value(json!({"groups": [OURS, THEIRS]})).unwrap());
                self.directory.apply(directory::Change::Regroup("sip:both@iwf.example.org".parse().unwrap(), regroup));
                self.switch.set_directory(Arc::new(self.directory.clone()));
            }
            Action::Floor => {
                let ends = self.media.lock().ends();
                for (call, end, side) in ends {
                    let name = ["Request", "Granted!", "Taken", "Deny", "Release", "Idle", "Revoke", "Position"]
                        .choose(&mut self.rng)
                        .unwrap();
                    let notice = if side == Gsmr {
                        Notice::Voice(self.rng.random())
                    } else {
                        Notice::Floor(floor_packet(name, &[]))
                    };
                    self.switch.handle_notice(call, end, notice);
                }
            }
        }
    }

    fn react(&mut self, side: Side, leg: u64, event: PeerEvent) {
        let attachments = match event {
            PeerEvent::Request(request, attachments) => {
                let number = attachments
                    .uui
                    .as_ref()
                    .and_then(|uui| uui.octets().strip_prefix(&[0, 200, 4])?.first_chunk().copied());
                let call = number.map_or(IN_GROUP, u32::from_be_bytes);
                if call == IN_GROUP {
                    self.count("invitations to groups");
                    self.agenda
                        .insert((self.now + Duration::from_secs(25), self.rng.random()), Action::HangUp(side, leg));
                }
                let name = request.callee.id.as_ref().map(ToString::to_string).or(request
                    .callee
                    .number
                    .as_ref()
                    .map(ToString::to_string));
                let shares = name.is_some_and(|name| SHARES.iter().any(|sharer| name.ends_with(sharer)));
                self.legs.insert((side, leg), Leg { call, request: *request, shares });
                self.within(2000.0, Action::Respond(side, leg, 0));
                attachments
            }
            PeerEvent::Leg(LegEvent::Reply(reply)) => {
                self.count(if reply.stage == Stage::Answered { "answers" } else { "ringings" });
                reply.attachments
            }
            PeerEvent::Leg(LegEvent::Change(change)) => {
                self.count("changes");
                change.attachments
            }
            PeerEvent::Leg(LegEvent::End(end) | LegEvent::Counter(_, end)) => {
                self.count(end.cause.kind.label());
                self.close(side, leg);
                end.attachments
            }
            PeerEvent::Leg(
                LegEvent::Command(_)
                | LegEvent::Digit(_)
                | LegEvent::InfoAnswered(_)
                | LegEvent::Reworded(_)
                | LegEvent::ChangeRefused { .. },
            ) => Attachments::default(),
            PeerEvent::Leg(
                LegEvent::Resolved(_)
                | LegEvent::Forwarded(..)
                | LegEvent::ForwardingAnnounced(_)
                | LegEvent::Transfer(_),
            ) => panic!("the gateway redirects nobody"),
        };
        self.check(attachments.location);
    }

    fn flush(&mut self) {
        for side in Side::BOTH {
            while let Some((leg, event)) = self.peers[side.index()].poll_event() {
                self.react(side, leg, event);
            }
            for objection in std::mem::take(&mut self.peers[side.index()].objections) {
                assert!(!objection.is_fault(), "{}", objection.text());
                self.count("refusals to work around");
            }
            while let Some(transmit) = self.peers[side.index()].interface.sip.poll_transmit() {
                self.carry(side, true, transmit);
            }
        }
        assert_eq!(self.switch.panics, 0);
        while self.switch.poll_checkpoint(false).is_some() {}
        while let Some((record, _)) = self.switch.poll_record(false) {
            assert!(self.recorded.insert(record.id), "a call has two records");
        }
        while let Some((side, transmit)) = self.switch.poll_transmit() {
            self.carry(side, false, transmit);
        }
        let datagrams = std::mem::take(&mut self.media.lock().datagrams);
        for (message, location) in datagrams
            .iter()
            .filter(|(_, datagram)| datagram.channel == Channel::Floor)
            .flat_map(|(_, datagram)| floor::parse(&datagram.bytes))
        {
            assert_eq!(strict::check_floor(&message), Ok(()));
            self.count("floor messages");
            self.check(location);
        }
    }

    /// Until no timer is left anywhere.
    fn run(&mut self) {
        self.within(1.0, Action::Dial(0));
        let deadlines = |this: &Self| {
            [
                this.agenda.keys().next().map(|(at, _)| *at),
                this.switch.deadline(),
                this.peers[0].deadline(),
                this.peers[1].deadline(),
            ]
        };
        while let Some(next) = earliest(deadlines(self)) {
            // Our affiliation is refreshed for as long as its group is there.
            if self.agenda.is_empty() && self.directory.group(&THEIRS.parse().unwrap()).is_some() {
                self.directory.apply(directory::Change::Group(THEIRS.parse().unwrap(), None));
                self.switch.set_directory(Arc::new(self.directory.clone()));
                self.flush();
                continue;
            }
            assert!(!self.agenda.is_empty() || next < self.now + RELEASE_BOUND, "a timer has outlived the calls");
            self.now = self.now.max(next);
            self.switch.advance(self.now);
            self.peers.iter_mut().for_each(|peer| peer.advance(self.now));
            if let Some(due) = self.agenda.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let action = due.remove();
                self.act(action);
            }
            self.flush();
        }
    }
}

#[test]
fn ten_thousand_calls_over_a_bad_network_leave_nothing_behind() {
    let seed = std::env::var("RAILBRIDGE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut simulation = Simulation::new(seed);
    simulation.run();
    println!("{:?}", simulation.tally);

    let Simulation { switch, media, peers, legs, tally, .. } = simulation;
    assert!(switch.is_idle() && !switch.has_open_records() && legs.is_empty() && peers.iter().all(Peer::is_idle));
    assert_eq!((media.lock().calls(), Side::BOTH.map(|side| switch.transactions(side))), (0, [0, 0]));
    for kind in
        ["answers", "changes", "busy", "preempted", "floor messages", "positions shared", "invitations to groups"]
    {
        assert!(tally.get(kind).is_some_and(|count| *count > 100), "too few {kind} to have been tested: {tally:?}");
    }
}
