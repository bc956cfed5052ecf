//! Calls in which both parties talk without a pause.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::stack::{Cpu, Stack, percentile};
use crate::support::audio::*;
use crate::support::conversation::numbered_packet;
use crate::support::peer::*;
use crate::support::*;

const ALAW_CODEC: Codec = Codec::G711("al");
/// Each call has its own millisecond of the 20, as real calls do not send in step.
pub const SLOTS: usize = 20;
pub const SLOT: Duration = Duration::from_millis(1);
pub const WARM_UP: Duration = Duration::from_secs(1);
pub const WINDOW: Duration = Duration::from_millis(3800);
pub const FRAMES: usize = 250;
/// The calls whose speech is decoded and timed. Of the others, the packets are counted.
const WITNESSES: usize = 2;

#[derive(Clone, Copy)]
pub struct Figures {
    pub cpu: Cpu,
    /// In ms, by the side that listens.
    pub delay: [f64; 2],
}

pub struct Party {
    socket: UdpSocket,
    sent: Vec<Instant>,
    received: usize,
    heard: Vec<(Instant, Vec<u8>)>,
}

impl Party {
    pub fn new(socket: UdpSocket) -> Self {
        socket.set_nonblocking(true).unwrap();
        Self { socket, sent: Vec::new(), received: 0, heard: Vec::new() }
    }
}

/// The MCPTT side has AMR-WB 12.65 if `is_transcoded`, and otherwise A-law like GSM-R. Gives each side's format
/// in SDP, and its [`FRAMES`] packets.
pub fn script(site: &Site, is_transcoded: bool) -> ([String; 2], [Vec<Vec<u8>>; 2]) {
    // The Rust codec sends every frame.
    let sends = if is_transcoded { Codec::RustAmr } else { ALAW_CODEC };
    let format = format!("{}{}", sends.sdp(), if is_transcoded { ";mode-set=2" } else { "" });
    let words = [SIGNALLERS_WORDS, DRIVERS_WORDS].map(|text| speak(site, &text.replace([',', '.'], " ").repeat(3)));
    let packets = [(sends, MCPTT), (ALAW_CODEC, GSMR)]
        .map(|(codec, side)| codec.encode(site, &words[side]).into_iter().flatten().take(FRAMES).collect());
    ([format, "8".into()], packets)
}

/// Whether this side of the `nth` call sends in this millisecond.
pub fn is_due(tick: usize, nth: usize, side: usize) -> bool {
    tick % SLOTS == (nth + side * (nth / SLOTS + 7)) % SLOTS
}

/// Gives each call's sockets, and its BYE. `formats` is by side.
pub fn connect_calls(site: &Site, calls: usize, formats: [&str; 2]) -> Vec<([UdpSocket; 2], String)> {
    let (server, core) = (Peer::new(site, MCPTT), Peer::new(site, GSMR));
    let connect = |_| {
        let sockets = site.peers.map(|peer| UdpSocket::bind((peer.ip(), 0)).unwrap());
        let port = |side: usize| sockets[side].local_addr().unwrap().port();
        let mut invite = Invite::from(MCPTT).offering(formats[MCPTT]);
        invite.body.port = Some(port(MCPTT));
        server.send(&server.invite(&invite, &format!("{:x}", rand::random::<u64>())));
        let (onward, mut answer) = (core.receive("INVITE"), Body::audio(formats[GSMR]));
        answer.port = Some(port(GSMR));
        core.send(&core.response(&onward, 200, &answer));
        let confirmed = server.acknowledge();
        for (socket, description) in sockets.iter().zip([&confirmed, &onward]) {
            socket.connect((server.gateway.ip(), media_port(description, "audio").unwrap())).unwrap();
        }
        (sockets, server.request("BYE", 2, &confirmed))
    };
    (0..calls).map(connect).collect()
}

pub fn hang_up(site: &Site, byes: &[String]) {
    let (server, core) = (Peer::new(site, MCPTT), Peer::new(site, GSMR));
    for bye in byes {
        server.send(bye);
        core.accept("BYE");
    }
}

pub fn talk(parties: &mut [[Party; 2]], packets: &[Vec<Vec<u8>>; 2]) {
    let (started, mut buffer) = (Instant::now(), [0; 2048]);
    for tick in 0..FRAMES * SLOTS {
        std::thread::sleep((started + SLOT * tick as u32).saturating_duration_since(Instant::now()));
        for (nth, call) in parties.iter_mut().enumerate() {
            for (side, party) in call.iter_mut().enumerate() {
                let is_due = is_due(tick, nth, side);
                if is_due {
                    party.sent.push(Instant::now());
                    party.socket.send(&packets[side][tick / SLOTS]).unwrap();
                }
                while (is_due || nth < WITNESSES)
                    && let Ok(length) = party.socket.recv(&mut buffer)
                {
                    party.received += 1;
                    party.heard.extend((nth < WITNESSES).then(|| (Instant::now(), buffer[..length].to_vec())));
                }
            }
        }
    }
}

/// For each second of `said`: from the sending of its first sample until the arrival of that sample, in ms.
fn delays(said: &[i16], sent: &[Instant], heard: &[i16], arrivals: &[Option<Instant>]) -> Vec<f64> {
    let delay = |start: usize| {
        let second = &said[start..start + 8000];
        let fit =
            |at: &usize| second.iter().zip(&heard[*at..]).map(|(a, b)| i64::from(*a) * i64::from(*b)).sum::<i64>();
        let found = (start - 800..start + 2400).max_by_key(fit)?;
        let within_packets = ((found % 160) as f64 - (start % 160) as f64) / 8.0;
        Some((arrivals[found / 160]? - sent[start / 160]).as_secs_f64() * 1000.0 + within_packets)
    };
    (8000..(FRAMES - 75) * 160).step_by(8000).filter_map(delay).collect()
}

/// By the frame's place in what [`Codec::decode`] gives.
fn arrivals(codec: Codec, heard: &[(Instant, Vec<u8>)]) -> Vec<Option<Instant>> {
    let mut arrivals = Vec::new();
    for (at, packet) in heard {
        if !matches!(codec, Codec::G711(_)) {
            arrivals.resize(codec.frames_between(&heard[0].1, packet), None);
        }
        arrivals.push(Some(*at));
    }
    arrivals
}

pub fn measure(stack: &Stack, calls: usize, is_transcoded: bool) -> Figures {
    let site = &stack.site;
    // sox reads any mode.
    let hears = if is_transcoded { Codec::SystemAmr } else { ALAW_CODEC };
    let (formats, packets) = script(site, is_transcoded);
    let connected = connect_calls(site, calls, formats.each_ref().map(String::as_str)).into_iter();
    let (mut parties, byes): (Vec<_>, Vec<_>) = connected.map(|(sockets, bye)| (sockets.map(Party::new), bye)).unzip();

    let cpu = std::thread::scope(|scope| {
        scope.spawn(|| talk(&mut parties, &packets));
        std::thread::sleep(WARM_UP);
        stack.cpu_over(WINDOW, calls as f64)
    });
    hang_up(site, &byes);
    let fewest = parties.iter().flatten().map(|party| party.received).min().unwrap();
    assert!(fewest * 100 >= FRAMES * 96, "a party has had only {fewest} of {FRAMES} packets");
    let delay = [MCPTT, GSMR].map(|side| {
        let (codecs, talker) = ([hears, ALAW_CODEC], 1 - side);
        let said = codecs[talker].decode(site, &packets[talker]);
        let of_witness = |call: &[Party; 2]| {
            let heard = codecs[side].decode(site, &call[side].heard.iter().map(|it| it.1.clone()).collect::<Vec<_>>());
            let [right, wrong] = [&said, &codecs[side].decode(site, &packets[side])].map(|it| likeness(it, &heard));
            assert_likeness(right, wrong);
            delays(&said, &call[talker].sent, &heard, &arrivals(codecs[side], &call[side].heard))
        };
        percentile(parties[..WITNESSES].iter().flat_map(of_witness), 50)
    });
    Figures { cpu, delay }
}

/// The growth of the resident memory, in kB for each relayed call that is up and has carried speech.
pub fn memory_per_call(stack: &Stack, calls: usize) -> f64 {
    let gateway = stack.gateway().unwrap();
    // What the import has freed must first go back to the system, or the calls would reuse it unseen.
    std::thread::sleep(WARM_UP * 4);
    let before = gateway.resident_kb();
    let sockets = connect_calls(&stack.site, calls, ["8"; 2]);
    for (call, _) in &sockets {
        for (talker, listener) in [(&call[0], &call[1]), (&call[1], &call[0])] {
            listener.set_read_timeout(Some(PATIENCE)).unwrap();
            talker.send(&numbered_packet(0)).unwrap();
            listener.recv(&mut [0; 2048]).unwrap();
        }
    }
    std::thread::sleep(WARM_UP);
    gateway.await_metric("calls_active", calls as u64);
    (gateway.resident_kb() - before) / calls as f64
}
