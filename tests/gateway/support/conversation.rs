//! A call that stays up while a test does things to the gateway.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde_json::json;

use super::gateway::{Gateway, item};
use super::peer::*;
use super::*;

const FRAME: Duration = Duration::from_millis(20);

/// GSM-R has called, and the MCPTT party talks without a pause, in A-law that is relayed.
pub struct Conversation {
    pub server: Peer,
    pub core: Peer,
    /// What the server was sent, and the core.
    invite: String,
    answer: String,
    is_over: Arc<AtomicBool>,
    talker: Option<JoinHandle<()>>,
    started: Instant,
}

/// Its payload says which it is.
pub fn numbered_packet(nth: u32) -> Vec<u8> {
    [
        &[0x80, 8][..],
        &(nth as u16).to_be_bytes(),
        &(160 * nth).to_be_bytes(),
        b"SSRC",
        b"TALK",
        &nth.to_be_bytes(),
        &[0x2A; 152],
    ]
    .concat()
}

impl Conversation {
    pub fn private(site: &Site) -> Self {
        Self::start(site, &Invite::from(GSMR), ALAW)
    }

    /// The member has the floor, and would not get it back without asking. The network must have
    /// `implicit_floor_request` off.
    pub fn in_group(site: &Site, gateway: &Gateway) -> Self {
        gateway.put(
            &item("groups", "sip:area@iwf.example.org"),
            json!({"home": "gsmr", "number": "5012345200", "members": [ANN]}),
        );
        let conversation =
            Self::start(site, &Invite::from_gsmr("5012345200", "79999901"), &with_floor(ALAW, "mc_queueing"));
        conversation.server.send_floor(FLOOR_REQUEST, &[]);
        conversation.server.receive_floor(FLOOR_GRANTED);
        conversation
    }

    fn start(site: &Site, invite: &Invite, audio: &str) -> Self {
        let (server, core) = (Peer::new(site, MCPTT), Peer::new(site, GSMR));
        core.send(&core.invite(invite, &format!("{:x}", rand::random::<u64>())));
        let invite = server.receive("INVITE");
        server.send(&server.response(&invite, 200, &Body::audio(audio)));
        server.follow(&invite);
        let (answer, is_over, started) = (core.confirm(), Arc::new(AtomicBool::new(false)), Instant::now());
        let (socket, stop) = (server.rtp.try_clone().unwrap(), is_over.clone());
        let talker = std::thread::spawn(move || {
            for nth in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                // While the gateway is down, its port refuses.
                let _ = socket.send(&numbered_packet(nth));
                std::thread::sleep((started + FRAME * (nth + 1)).saturating_duration_since(Instant::now()));
            }
        });
        Self { server, core, invite, answer, is_over, talker: Some(talker), started }
    }

    /// The numbers of the packets that have come, up to one that is sent half a second from now.
    /// By then the call has its checkpoint.
    #[track_caller]
    pub fn listen(&self) -> Vec<u32> {
        let (wanted, mut heard, mut buffer) =
            (self.started.elapsed().div_duration_f32(FRAME) as u32 + 25, Vec::new(), [0; 2048]);
        let give_up = Instant::now() + PATIENCE;
        while heard.last().is_none_or(|last| *last < wanted) {
            assert!(Instant::now() < give_up, "the speech has stopped");
            if self.core.rtp.recv(&mut buffer).is_ok() && &buffer[12..16] == b"TALK" {
                heard.push(u32::from_be_bytes(buffer[16..20].try_into().unwrap()));
            }
        }
        heard
    }

    #[track_caller]
    pub fn assert_unbroken(&self) {
        let heard = self.listen();
        assert!(heard.windows(2).all(|pair| pair[1] == pair[0] + 1), "speech was lost: {heard:?}");
    }

    /// Waits for the speech to go on after `fault`, and gives the length of the gap.
    pub fn gap_from(&self, fault: impl FnOnce()) -> Duration {
        let mut heard = self.listen();
        fault();
        heard.drain(..heard.len() - 1);
        heard.extend(self.listen());
        FRAME * heard.windows(2).map(|pair| pair[1].saturating_sub(pair[0] + 1)).max().unwrap()
    }

    /// The other side must get its BYE.
    pub fn hang_up(&self, side: usize) {
        if side == GSMR {
            self.core.send(&self.core.request("BYE", 2, &self.answer));
            self.server.accept("BYE");
        } else {
            self.server.send(&self.server.request("BYE", 1, &as_callee(&self.invite)));
            self.core.accept("BYE");
        }
    }

    /// Sets up and releases another call beside it.
    pub fn call_beside(&self) {
        self.core.send(&self.core.invite(&Invite::from(GSMR), &format!("{:x}", rand::random::<u64>())));
        let onward = self.server.receive("INVITE");
        self.server.send(&self.server.response(&onward, 200, &answer_of(MCPTT)));
        let answer = self.core.acknowledge();
        self.core.send(&self.core.request("BYE", 2, &answer));
        self.server.accept("BYE");
    }
}

impl Drop for Conversation {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        self.talker.take().map(JoinHandle::join);
    }
}
