//! A gateway without sockets, on a clock that leaps to the next deadline.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, LazyLock, Once};
use std::time::Duration;

use metrics::LocalRecorderGuard;
use metrics_exporter_prometheus::{PrometheusHandle, PrometheusRecorder};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::media::Media;
use super::wire::*;
use crate::clock::Instant;
use crate::config::Config;
use crate::directory::{Change, Directory};
use crate::gsmr::sms::Wire;
use crate::iwf::Side;
use crate::media::Channel;
use crate::messaging::Output;
use crate::record::{CallId, CallView, GroupCallView, LiveCall};
use crate::switch::Switch;
use crate::timers::earliest;

pub const EXAMPLE: &str = include_str!("../../../config/railbridge.toml");

/// The example configuration without probes. Each setting is a table's header and lines to put in it.
pub fn config_text(settings: &[(&str, &str)]) -> String {
    let no_probes =
        [("[[mcptt.systems]]", "probe_interval_seconds = 0"), ("[[gsmr.networks]]", "probe_interval_seconds = 0")];
    no_probes.iter().chain(settings).fold(EXAMPLE.to_owned(), |text, (table, lines)| {
        let Some((before, after)) = text.split_once(&format!("\n{table}\n")) else {
            return format!("{text}\n{table}\n{lines}\n");
        };
        let (own, rest) = after.split_at(after.find("\n[").unwrap_or(after.len()));
        let key = |line: &str| line.split_once(" = ").map(|(key, _)| key.to_owned());
        let kept: Vec<&str> =
            own.lines().filter(|old| key(old).is_none() || !lines.lines().any(|new| key(new) == key(old))).collect();
        format!("{before}\n{table}\n{}\n{lines}\n{rest}", kept.join("\n"))
    })
}

pub const SYSTEM: &str = "[[mcptt.systems]]";
pub const NETWORK: &str = "[[gsmr.networks]]";

thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

thread_local!(static BODIES: RefCell<Option<Vec<String>>> = const { RefCell::new(None) });

/// Of all messages that the gateway sends in those scenarios.
pub fn bodies_sent_by(scenarios: &[fn()]) -> Vec<String> {
    BODIES.set(Some(Vec::new()));
    scenarios.iter().for_each(|scenario| scenario());
    BODIES.take().unwrap_or_default()
}

struct ThreadLog;

impl std::io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A datagram from one of the gateway's media ports.
pub struct Sent {
    pub at: u64,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// A call that is up.
pub struct Call {
    pub caller: Dialog,
    pub callee: Dialog,
    /// What the gateway sent the callee, and the caller.
    pub invite: Msg,
    pub answer: Msg,
}

#[derive(Default)]
pub struct TextTraffic {
    /// The PDUs for the message centre. An empty one closes the connection.
    pub to_centre: VecDeque<Vec<u8>>,
    /// Of each MESSAGE, by its Call-ID, as they are not all text.
    pub octets: BTreeMap<String, Vec<u8>>,
    /// The latest version of each, the oldest first.
    pub records: Vec<Value>,
    pub has_no_disk: bool,
}

pub struct World {
    pub switch: Switch,
    /// Each with its trace.
    pub records: Vec<(Value, Value)>,
    pub checkpoints: BTreeMap<CallId, Vec<u8>>,
    /// The panics that the test has asked for.
    faults: u64,
    /// Whether I_MESSAGEs are left waiting, as if the thread for them were busy.
    pub holds_key_work: bool,
    pub texts: TextTraffic,
    pub config: Config,
    config_text: String,
    start: Instant,
    now: Instant,
    pub directory: Directory,
    media: Arc<Mutex<Media>>,
    inboxes: [VecDeque<Msg>; 2],
    /// By side and channel.
    datagrams: [[Vec<Sent>; 3]; 2],
    metrics: PrometheusHandle,
    _recorder: LocalRecorderGuard<'static>,
}

fn assemble(config: &Config, directory: &Directory, now: Instant) -> (Switch, Arc<Mutex<Media>>) {
    let mut rng = StdRng::seed_from_u64(7 + directory.group_changes);
    let media = Arc::new(Mutex::new(Media::new(config.media_settings().unwrap(), config.media.ports.0.len() / 2, now)));
    let interfaces = Side::BOTH.map(|side| config.interface(side, 5060, &mut rng, now));
    (
        Switch::new(config.call_context(interfaces, Box::new(media.clone()), Arc::new(directory.clone()), usize::MAX)),
        media,
    )
}

impl World {
    pub fn new() -> Self {
        Self::with(&[])
    }

    pub fn with(settings: &[(&str, &str)]) -> Self {
        Self::from_text(&config_text(settings))
    }

    pub fn from_text(text: &str) -> Self {
        static SUBSCRIBER: Once = Once::new();
        // The fuzzer has no use for a log, and cannot afford a recorder for each run.
        static FUZZERS: LazyLock<PrometheusRecorder> = LazyLock::new(crate::telemetry::recorder);
        let recorder: &_ = if cfg!(test) { Box::leak(Box::new(crate::telemetry::recorder())) } else { &*FUZZERS };
        if cfg!(test) {
            let log = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_ansi(false);
            SUBSCRIBER.call_once(|| log.with_writer(|| ThreadLog).init());
        }
        LOG.take();
        let (metrics, _recorder) = (recorder.handle(), metrics::set_default_local_recorder(recorder));

        let config = Config::parse(text, Path::new("test.toml")).unwrap_or_else(|error| panic!("{error}"));
        let (now, directory) = (Instant::now(), Directory::new(Arc::new(config.dial_plan())));
        let (switch, media) = assemble(&config, &directory, now);
        let (records, checkpoints, inboxes, datagrams) = Default::default();
        let mut world = Self {
            switch,
            records,
            checkpoints,
            faults: 0,
            holds_key_work: false,
            texts: TextTraffic::default(),
            config_text: text.into(),
            config,
            start: now,
            now,
            directory,
            media,
            inboxes,
            datagrams,
            metrics,
            _recorder,
        };
        world.user(ANN, json!({"home": "mcptt", "numbers": ["81110001"]}));
        world.user(BOB, json!({"home": "mcptt", "numbers": ["81110002"], "share_location": true}));
        world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017"]}));
        world.user(CAB_18, json!({"home": "gsmr", "numbers": ["81230018"], "share_location": true}));
        world.alias(SIGNALLER, json!({"home": "mcptt", "number": "71234501"}));
        world.rule(
            "drivers",
            json!({"home": "gsmr", "number": "2{train:5-8}01", "uri": "sip:driver.{train}@iwf.example.org"}),
        );
        world
    }

    /// `null` deletes, here and below.
    pub fn user(&mut self, id: &str, entry: Value) {
        self.change(Change::User(id.parse().unwrap(), serde_json::from_value(entry).unwrap()));
    }

    pub fn alias(&mut self, id: &str, entry: Value) {
        self.change(Change::Alias(id.parse().unwrap(), serde_json::from_value(entry).unwrap()));
    }

    pub fn group(&mut self, id: &str, entry: Value) {
        self.change(Change::Group(id.parse().unwrap(), serde_json::from_value(entry).unwrap()));
    }

    pub fn regroup(&mut self, id: &str, entry: Value) {
        self.change(Change::Regroup(id.parse().unwrap(), serde_json::from_value(entry).unwrap()));
    }

    pub fn rule(&mut self, name: &str, entry: Value) {
        self.change(Change::Rule(name.parse().unwrap(), serde_json::from_value(entry).unwrap()));
    }

    fn change(&mut self, change: Change) {
        self.directory.apply(change);
        self.switch.set_directory(Arc::new(self.directory.clone()));
        self.collect();
    }

    /// Kills the gateway, and starts it again after that long.
    pub fn restart(&mut self, milliseconds: u64) {
        let outage = Duration::from_millis(milliseconds);
        self.now += outage;
        // Also gives the new process other random numbers.
        self.directory.group_changes += 1;
        if self.config.security.is_some() {
            let group_keys = self.config.keys.keyring.sealed_group_keys().unwrap();
            self.config = Config::parse(&self.config_text, Path::new("test.toml")).unwrap();
            let _ = self.config.keys.keyring.merge_sealed(&group_keys);
        }
        (self.switch, self.media) = assemble(&self.config, &self.directory, self.now);
        std::mem::take(&mut self.checkpoints).values().for_each(|state| self.switch.restore(state, outage));
        self.collect();
    }

    /// The end of a drain, which [`Self::restart`] is to follow.
    pub fn hand_on(&mut self) {
        self.switch.release_ordinary_calls();
        self.switch.abandon();
        self.checkpoints.extend(std::iter::from_fn(|| self.switch.poll_checkpoint(true)));
        self.collect();
    }

    /// To that many pairs of ports.
    pub fn limit_sockets(&mut self, pairs: Option<usize>) {
        self.media.lock().sockets = pairs;
    }

    pub fn configure(&mut self, settings: &[(&str, &str)]) {
        self.config_text = config_text(settings);
        let mut config = Config::parse(&self.config_text, Path::new("test.toml")).unwrap();
        config.take_over_keys(&self.config);
        self.config = config;
    }

    pub fn reload(&mut self, settings: &[(&str, &str)]) {
        self.configure(settings);
        self.switch.reconfigure(self.config.policies(usize::MAX));
    }

    pub fn tolerate_faults(&mut self) {
        self.faults = u64::MAX;
    }

    /// The next call that gives the media plane a command panics there.
    pub fn rig_fault(&mut self) {
        (self.media.lock().is_rigged, self.faults) = (true, self.faults + 1);
    }

    pub fn time_of_day(&self) -> jiff::Timestamp {
        self.now.time_of_day()
    }

    pub fn ms(&self) -> u64 {
        (self.now - self.start).as_millis() as u64
    }

    pub fn send(&mut self, message: &Msg) {
        self.send_bytes(message, &message.bytes());
    }

    /// Sends `bytes` from where `like` comes from.
    pub fn send_bytes(&mut self, like: &Msg, bytes: &[u8]) {
        self.switch.handle_message(like.side, like.hop, bytes);
        self.collect();
    }

    /// The TCP connection for `message` is refused.
    pub fn refuse_connection(&mut self, message: &Msg) {
        self.switch.handle_unreachable(message.side, message.hop.address, false);
        self.collect();
    }

    /// The TCP connection closes after `message` was written to it.
    pub fn drop_connection(&mut self, message: &Msg) {
        self.switch.handle_unreachable(message.side, message.hop.address, true);
        self.collect();
    }

    /// ICMP says that nobody listens where `message` went, and quotes its beginning.
    pub fn bounce(&mut self, message: &Msg) {
        self.switch.handle_bounce(message.side, &message.bytes()[..200]);
        self.collect();
    }

    pub fn send_rtp(&mut self, side: Side, bytes: &[u8]) {
        self.send_media(side, Channel::Rtp, media_address(side), bytes);
    }

    pub fn send_media(&mut self, side: Side, channel: Channel, source: SocketAddr, bytes: &[u8]) {
        self.media.lock().receive(side, channel, source, bytes);
        self.collect();
    }

    pub fn run(&mut self, milliseconds: u64) {
        self.run_while(milliseconds, |_| true);
    }

    /// Stops early when the gateway has sent some SIP.
    pub fn run_until_message(&mut self, milliseconds: u64) {
        self.run_while(milliseconds, |world| world.inboxes.iter().all(VecDeque::is_empty));
    }

    fn run_while(&mut self, milliseconds: u64, goes_on: impl Fn(&Self) -> bool) {
        let until = self.now + Duration::from_millis(milliseconds);
        loop {
            let media_deadline = self.media.lock().deadline();
            let due = earliest([self.switch.deadline(), media_deadline]).filter(|deadline| *deadline <= until);
            self.now = due.unwrap_or(until).max(self.now);
            self.media.lock().advance(self.now);
            self.switch.advance(self.now);
            self.collect();
            if due.is_none() || !goes_on(self) {
                return;
            }
        }
    }

    pub fn collect(&mut self) {
        let notices = std::mem::take(&mut self.media.lock().notices);
        notices.into_iter().for_each(|(call, end, notice)| self.switch.handle_notice(call, end, notice));
        self.collect_texts();
        self.switch.sort_key_work();
        while let Some(job) = (!self.holds_key_work).then(|| self.switch.poll_key_job()).flatten() {
            self.switch.handle_key_outcome(job.run());
            self.switch.sort_key_work();
        }
        while let Some((side, transmit)) = self.switch.poll_transmit() {
            let message = Msg::parse(side, transmit.hop, self.ms(), &transmit.bytes);
            BODIES.with_borrow_mut(|bodies| bodies.iter_mut().for_each(|bodies| bodies.push(message.body.clone())));
            if message.kind() == "MESSAGE" {
                self.texts.octets.insert(message.header("Call-ID").into(), transmit.bytes.to_vec());
            }
            self.inboxes[side.index()].push_back(message);
        }
        assert!(self.switch.panics <= self.faults, "a call has panicked");
        self.checkpoints.extend(std::iter::from_fn(|| self.switch.poll_checkpoint(false)));
        while let Some((record, trace)) = self.switch.poll_record(false) {
            self.checkpoints.remove(&record.id.parse().unwrap());
            self.records.push((json!(record), json!(trace.with_messages(crate::switch::masked))));
        }
        let at = self.ms();
        for (side, datagram) in self.media.lock().datagrams.drain(..) {
            self.datagrams[side.index()][datagram.channel as usize].push(Sent {
                at,
                to: datagram.to,
                bytes: datagram.bytes,
            });
        }
    }

    fn collect_texts(&mut self) {
        while let Some(output) = self.switch.poll_text_output(false) {
            match output {
                Output::Record(record) => match self.texts.records.iter_mut().rfind(|known| known["id"] == record.id) {
                    Some(known) => *known = json!(record),
                    None => self.texts.records.push(json!(record)),
                },
                Output::Checkpoint(id, Some(state)) if !self.texts.has_no_disk => {
                    _ = self.checkpoints.insert(id, state)
                }
                Output::Checkpoint(id, _) => _ = self.checkpoints.remove(&id),
                Output::Sync(number) => self.switch.handle_synced(number, !self.texts.has_no_disk),
            }
        }
        while let Some((_, wire)) = self.switch.poll_smsc() {
            self.texts.to_centre.push_back(if let Wire::Send(pdu) = wire { pdu } else { Vec::new() });
        }
    }

    /// The one live call.
    #[track_caller]
    fn live_call(&self) -> LiveCall {
        let mut calls = self.switch.calls(std::ops::Bound::Unbounded);
        calls.next().filter(|_| calls.next().is_none()).expect("exactly one call")
    }

    /// The trace of the one live call.
    #[track_caller]
    pub fn trace(&self) -> String {
        json!(self.switch.trace(self.live_call().id().parse().unwrap())).to_string()
    }

    #[track_caller]
    pub fn view(&self) -> CallView {
        let LiveCall::Private(call) = self.live_call() else { panic!("a group call") };
        *call
    }

    #[track_caller]
    pub fn group_view(&self) -> GroupCallView {
        let LiveCall::Group(call) = self.live_call() else { panic!("a private call") };
        call
    }

    /// The next message for `side`, which must be of this [`Msg::kind`]. A 100 may be skipped.
    #[track_caller]
    pub fn expect(&mut self, side: Side, kind: &str) -> Msg {
        let inbox = &mut self.inboxes[side.index()];
        while kind != "100" && inbox.pop_front_if(|message| message.kind() == "100").is_some() {}
        let message = inbox.pop_front().unwrap_or_else(|| panic!("{side} got nothing, not {kind}"));
        assert_eq!(message.kind(), kind, "{}", message.text());
        message
    }

    /// The first message of this kind for `side`, whatever has come before it.
    #[track_caller]
    pub fn pick(&mut self, side: Side, kind: &str) -> Msg {
        let inbox = &mut self.inboxes[side.index()];
        let found = inbox.iter().position(|message| message.kind() == kind).and_then(|index| inbox.remove(index));
        found.unwrap_or_else(|| panic!("{side} got no {kind}"))
    }

    /// All that `side` has been sent, 100 apart.
    pub fn drain(&mut self, side: Side) -> Vec<Msg> {
        self.inboxes[side.index()].drain(..).filter(|message| message.kind() != "100").collect()
    }

    /// When each of the waiting messages came; all must be of `kind`.
    #[track_caller]
    pub fn times(&mut self, side: Side, kind: &str) -> Vec<u64> {
        self.drain(side).iter().inspect(|message| assert_eq!(message.kind(), kind)).map(|message| message.at).collect()
    }

    #[track_caller]
    pub fn expect_silence(&mut self, side: Side) {
        assert_eq!(self.drain(side).iter().map(Msg::kind).collect::<Vec<_>>(), [""; 0]);
    }

    pub fn datagrams(&mut self, side: Side, channel: Channel) -> Vec<Sent> {
        std::mem::take(&mut self.datagrams[side.index()][channel as usize])
    }

    /// Sends an INVITE and gives the one that comes out on the other side.
    #[track_caller]
    pub fn place(&mut self, invite: &Msg) -> Msg {
        self.send(invite);
        self.expect(invite.side.other(), "INVITE")
    }

    /// Sends an INVITE that the gateway must refuse with `status`, and gives that refusal.
    #[track_caller]
    pub fn refused(&mut self, invite: &Msg, status: u16) -> Msg {
        self.send(invite);
        self.expect_silence(invite.side.other());
        let refusal = self.expect(invite.side, &status.to_string());
        self.send(&invite.companion("ACK").set("To", refusal.header("To")));
        refusal
    }

    #[track_caller]
    pub fn connect(&mut self, invite: &Msg) -> Call {
        self.connect_with(invite, Msg::answer)
    }

    #[track_caller]
    pub fn connect_with(&mut self, invite: &Msg, answer: impl FnOnce(&Msg) -> Msg) -> Call {
        let onward = self.place(invite);
        self.complete(&onward, &answer(&onward))
    }

    /// The callee sends `answer` to `invite`, and the caller acknowledges what comes of it.
    #[track_caller]
    pub fn complete(&mut self, invite: &Msg, answer: &Msg) -> Call {
        self.send(answer);
        self.expect(invite.side, "ACK");
        let answer = self.expect(invite.side.other(), "200");
        let caller = Dialog::of_caller(&answer);
        self.send(&caller.ack(&answer));
        Call { caller, callee: Dialog::of_callee(invite), invite: invite.clone(), answer }
    }

    /// Sends a re-INVITE, acknowledges its 200 and gives that.
    #[track_caller]
    pub fn reinvite(&mut self, dialog: &mut Dialog, audio: &str) -> Msg {
        self.send(&dialog.request("INVITE").audio(audio));
        let answer = self.expect(dialog.side, "200");
        self.send(&dialog.ack(&answer));
        answer
    }

    /// Sends `bye`, and gives the BYE that reaches the other side, which accepts it.
    #[track_caller]
    pub fn hang_up(&mut self, bye: &Msg) -> Msg {
        self.send(bye);
        self.expect(bye.side, "200 BYE");
        self.accept(bye.side.other(), "BYE")
    }

    /// Answers the next request with 200, and gives it.
    #[track_caller]
    pub fn accept(&mut self, side: Side, method: &str) -> Msg {
        let request = self.expect(side, method);
        self.send(&request.reply(200));
        request
    }

    pub fn calls_with_ports(&self) -> usize {
        self.media.lock().calls()
    }

    pub fn port_pairs(&self) -> usize {
        self.media.lock().pairs()
    }

    /// Lets every timer run out, after which nothing may be left.
    #[track_caller]
    pub fn assert_all_released(&mut self) {
        assert_eq!(self.calls_with_ports(), 0, "ports are held");
        self.run(100_000);
        assert!(self.switch.is_idle(), "a call is left");
        assert!(!self.switch.has_open_records() && self.checkpoints.is_empty(), "a record is left");
        assert_eq!(Side::BOTH.map(|side| self.switch.transactions(side)), [0, 0], "transactions are left");
        assert_eq!(self.switch.deadline(), None, "a timer is left");
        assert!(self.switch.active_calls() == 0 && (!cfg!(test) || self.metric("calls_active") == 0.0));
    }

    pub fn exposition(&self) -> String {
        self.switch.publish_gauges();
        self.metrics.render()
    }

    /// The value of the series `railbridge_{series}`, or 0.
    pub fn metric(&self, series: &str) -> f64 {
        let prefix = format!("railbridge_{series} ");
        self.exposition()
            .lines()
            .find_map(|line| line.strip_prefix(&prefix))
            .map_or(0.0, |value| value.parse().unwrap())
    }

    pub fn log(&self) -> String {
        LOG.with_borrow(|log| String::from_utf8_lossy(log).into_owned())
    }
}
