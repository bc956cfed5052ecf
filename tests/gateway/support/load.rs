//! Both peers of many short calls, in one thread and at little cost.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use socket2::SockRef;

use super::conversation::numbered_packet;
use super::peer::*;
use super::*;

const T1: Duration = Duration::from_millis(500);
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);

/// What the caller does, and the name that its outcome is tallied under.
#[derive(Clone)]
pub struct Attempt {
    pub kind: &'static str,
    pub invite: Invite,
    pub packets: u32,
}

struct Open {
    kind: &'static str,
    side: usize,
    packets: u32,
    /// The request that has had no response, and when to repeat it.
    unheard: Option<(String, Instant)>,
    started: Instant,
}

/// A callee answers at once. Bob and cab 18 are busy.
pub struct Load<'a> {
    peers: [&'a Peer; 2],
    open: HashMap<String, Open>,
    run: u32,
    placed: u64,
    swept: Instant,
    /// By kind, and by `completed`, `lost` or the refusal's status.
    tally: BTreeMap<(&'static str, String), u64>,
}

impl<'a> Load<'a> {
    pub fn new(peers: [&'a Peer; 2]) -> Self {
        for peer in peers {
            SockRef::from(&peer.sip).set_recv_buffer_size(4 << 20).unwrap();
            peer.sip.set_nonblocking(true).unwrap();
        }
        Self {
            peers,
            open: HashMap::new(),
            run: rand::random(),
            placed: 0,
            swept: Instant::now(),
            tally: BTreeMap::new(),
        }
    }

    pub fn open_calls(&self) -> usize {
        self.open.len()
    }

    pub fn count(&self, kind: &'static str, outcome: &str) -> u64 {
        self.tally.get(&(kind, outcome.into())).copied().unwrap_or(0)
    }

    pub fn take_tally(&mut self) -> BTreeMap<(&'static str, String), u64> {
        std::mem::take(&mut self.tally)
    }

    pub fn place(&mut self, &Attempt { kind, ref invite, packets }: &Attempt) {
        self.placed += 1;
        let (call_id, side, now) = (format!("{:x}-{}", self.run, self.placed), invite.side, Instant::now());
        let request = self.peers[side].invite(invite, &call_id);
        self.peers[side].send(&request);
        self.open.insert(call_id, Open { kind, side, packets, unheard: Some((request, now + T1)), started: now });
    }

    pub fn finish(&mut self) {
        while self.open_calls() > 0 {
            self.step();
        }
    }

    /// Handles what has come, after waiting for a millisecond at most.
    pub fn step(&mut self) {
        poll(&mut self.peers.map(|peer| PollFd::new(peer.sip.as_fd(), PollFlags::POLLIN)), 1u8).unwrap();
        let mut buffer = [0; 4096];
        for side in [MCPTT, GSMR] {
            while let Ok(length) = self.peers[side].sip.recv(&mut buffer) {
                let message = std::str::from_utf8(&buffer[..length]).unwrap();
                match message.strip_prefix("SIP/2.0 ") {
                    Some(status) => self.take_response(&status[..3], message),
                    None => self.answer(side, message),
                }
            }
        }
        if self.swept.elapsed() > T1 / 5 {
            self.sweep();
        }
    }

    fn answer(&self, side: usize, request: &str) {
        let (status, body) = match request.split(' ').next().unwrap() {
            "ACK" => return,
            "INVITE" if request.contains("sip:bob@") || request.starts_with("INVITE sip:04981230018") => {
                (486, Body::default())
            }
            "INVITE" if request.contains("udp MCPTT") => (200, Body::audio(&with_floor(AMR, "mc_queueing"))),
            "INVITE" => (200, answer_of(side)),
            _ => (200, Body::default()),
        };
        self.peers[side].send(&self.peers[side].response(request, status, &body));
    }

    fn take_response(&mut self, status: &str, response: &str) {
        let (call_id, is_to_invite) = (header(response, "Call-ID"), header(response, "CSeq").ends_with("INVITE"));
        let Some(call) = self.open.get_mut(call_id) else { return };
        let peer = self.peers[call.side];
        let outcome = match status {
            _ if status.starts_with('1') => return call.unheard = None,
            "200" if is_to_invite => {
                peer.send(&peer.request("ACK", 1, response));
                let port = media_port(response, "audio").unwrap();
                (0..call.packets)
                    .for_each(|nth| _ = peer.rtp.send_to(&numbered_packet(nth), (peer.gateway.ip(), port)));
                let bye = peer.request("BYE", 2, response);
                peer.send(&bye);
                return call.unheard = Some((bye, Instant::now() + T1));
            }
            "200" => "completed",
            _ => {
                let copied =
                    ["Via", "From", "To", "Call-ID"].map(|name| format!("{name}: {}\r\n", header(response, name)));
                peer.send(&format!("ACK sip:gateway@example.org SIP/2.0\r\n{}CSeq: 1 ACK\r\n\r\n", copied.concat()));
                if status == "503" && !header(response, "Retry-After").is_empty() { "shed" } else { status }
            }
        };
        *self.tally.entry((call.kind, outcome.into())).or_default() += 1;
        self.open.remove(call_id);
    }

    fn sweep(&mut self) {
        self.swept = Instant::now();
        for (_, call) in self.open.extract_if(|_, call| call.started.elapsed() > TRANSACTION_TIMEOUT) {
            *self.tally.entry((call.kind, "lost".into())).or_default() += 1;
        }
        for call in self.open.values_mut() {
            if let Some((request, due)) = call.unheard.as_mut().filter(|(_, due)| *due <= self.swept) {
                *due = self.swept + call.started.elapsed().max(T1);
                self.peers[call.side].send(request);
            }
        }
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.peers.into_iter().for_each(|peer| peer.sip.set_nonblocking(false).unwrap());
    }
}

impl Attempt {
    /// From GSM-R, at that eMLPP level.
    pub fn at_priority(kind: &'static str, level: u8) -> Self {
        Self { kind, invite: Invite::from(GSMR).with(&format!("Resource-Priority: q735.{level}")), packets: 0 }
    }
}
