//! What protection costs: an I_MESSAGE beside wolfSSL's, and a relayed call with a PCK beside one in the clear.

mod keys;
#[allow(dead_code)]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;

use keys::certificate::Certificate;
use keys::cipher::{Cipher, Master, Suite};
use keys::derivation::{Material, Purpose, Stream};
use keys::domain::Domain;
use keys::exchange::{self, Draft};
use keys::master::MasterSecrets;
use keys::mikey::Message;
use keys::wolfssl::WolfSsl;
use support::conversation::numbered_packet;
use support::gateway::Gateway;
use support::peer::*;
use support::*;

const MESSAGES: usize = 200;
const CALLS: usize = 200;
/// Of 20 ms, in each of the turns that the two gateways take.
const FRAMES: u32 = 500;
const TURNS: u32 = 5;

fn domain(name: &str) -> Arc<Domain> {
    Domain::own(MasterSecrets::random(), &format!("kms.{name}"), 2_592_000, name).into()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn timed<T>(times: &mut Vec<f64>, work: impl FnOnce() -> T) -> T {
    let (start, outcome) = (Instant::now(), work());
    times.push(start.elapsed().as_secs_f64() * 1000.0);
    outcome
}

fn draft(from: (&str, &Arc<Domain>), to: (&str, &Arc<Certificate>)) -> Draft {
    let (initiator, responder) = ((from.0.into(), from.1.clone()), (to.0.into(), to.1.clone()));
    Draft { material: Material::random(Purpose::Pck), parameters: None, initiator, responder, time: Timestamp::now() }
}

/// Each message is between two new users. Our times include deriving their keys, which wolfSSL is given.
fn compare_with_wolfssl() {
    let (sender, receiver, mut times) =
        (domain("a.example.org"), [domain("b.example.org")], <[Vec<f64>; 4]>::default());
    let (signers, receivers) = ([sender.certificate.clone()], &receiver[0].certificate);
    let wolf = WolfSsl::new(&receivers.encryption.to_octets(), &signers[0].authentication.to_octets());
    for nth in 0..MESSAGES {
        let [from, to] = ["a", "b"].map(|name| format!("sip:{nth}@{name}.example.org"));
        let draft = draft((&from, &sender), (&to, receivers));
        let made = timed(&mut times[0], || draft.make().unwrap());
        timed(&mut times[2], || {
            exchange::open(&Message::read(&made).unwrap(), &signers, &receiver, draft.time).unwrap()
        });

        let (from_uid, to_uid) = (signers[0].uids(&from, draft.time)[0], receivers.uids(&to, draft.time)[0]);
        let (pair, rsk) = (keys::ssk_and_pvt(&sender, &from, draft.time), keys::rsk(&receiver[0], to_uid));
        let (sealed, signature) =
            timed(&mut times[1], || (wolf.encapsulate([7; 16], &to_uid.0), wolf.sign(&made, &from_uid.0, &pair)));
        assert!(timed(&mut times[3], || {
            wolf.verifies(&made, &from_uid.0, &signature) && wolf.open(&sealed, &to_uid.0, &rsk).is_some()
        }));
    }
    let [make, wolf_makes, open, wolf_opens] = times.map(median);
    println!("making an I_MESSAGE:  {make:.2} ms, wolfSSL {wolf_makes:.2} ms, ratio {:.2}", make / wolf_makes);
    println!("opening an I_MESSAGE: {open:.2} ms, wolfSSL {wolf_opens:.2} ms, ratio {:.2}", open / wolf_opens);
}

/// A gateway whose calls are up, with G.711 on both legs.
struct Relay {
    gateway: Gateway,
    peers: [Peer; 2],
    /// By side: the gateway's port. And the caller's key.
    calls: Vec<([u16; 2], Option<Cipher>)>,
    _site: Site,
}

impl Relay {
    fn new(is_protected: bool) -> Self {
        let (mut site, theirs) = (Site::new(), domain("mc.example.org"));
        let ours = is_protected
            .then(|| Arc::new(Certificate::read_all(&site.require_protection(["iwf", "mc"])).unwrap().remove(0)));
        std::fs::write(site.path("partner.xml"), theirs.certificate.to_xml()).unwrap();
        let gateway = site.set("log.level", "info").set("calls.media_timeout_seconds", 120).start_with_directory();
        let mut relay =
            Self { gateway, peers: [MCPTT, GSMR].map(|side| Peer::new(&site, side)), calls: Vec::new(), _site: site };
        let before = relay.cpu_ms();
        for nth in 0..CALLS {
            relay.connect(nth, ours.as_ref().map(|ours| draft((ANN, &theirs), (CAB_17, ours))));
        }
        let kind = if is_protected { "with a PCK" } else { "in the clear" };
        println!("setting up a call {kind}: {:.2} ms of CPU", (relay.cpu_ms() - before) / CALLS as f64);
        relay
    }

    fn connect(&mut self, nth: usize, draft: Option<Draft>) {
        let line =
            draft.as_ref().map(|it| format!("\na=key-mgmt:mikey {}", BASE64_STANDARD.encode(it.make().unwrap())));
        let mut invite = Invite::from_mcptt(ANN, CAB_17, "").offering(&format!("{ALAW}{}", line.unwrap_or_default()));
        invite.body.is_secure = draft.is_some();
        let [server, core] = &self.peers;
        server.send(&server.invite(&invite, &format!("call{nth}")));
        let onward = core.receive("INVITE");
        core.send(&core.response(&onward, 200, &answer_of(GSMR)));
        let key = draft.map(|Draft { material, .. }| {
            let master = material.srtp_master(Stream::FromCaller, material.id);
            Master::new(Suite::AesGcm, master.expose(), material.id.to_be_bytes().into()).for_rtp()
        });
        self.calls.push(([&server.acknowledge(), &onward].map(|sdp| media_port(sdp, "audio").unwrap()), key));
    }

    fn cpu_ms(&self) -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.gateway.id())).unwrap();
        let stats = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        stats.filter_map(|stat| stat.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e6
    }

    /// Gives the CPU for one second of one call. Each millisecond, a twentieth of the calls send.
    fn talk(&self, turn: u32) -> f64 {
        let (start, before) = (Instant::now(), self.cpu_ms());
        let send = |side: usize, port, packet: &[u8]| {
            let peer: &Peer = &self.peers[side];
            UdpSocket::send_to(&peer.rtp, packet, (peer.gateway.ip(), port)).unwrap();
        };
        for tick in 0..FRAMES * 20 {
            std::thread::sleep((start + Duration::from_millis(tick.into())).saturating_duration_since(Instant::now()));
            let nth = turn * FRAMES + tick / 20;
            for (ports, key) in self.calls.iter().skip(tick as usize % 20).step_by(20) {
                let clear = numbered_packet(nth);
                let protected = key.as_ref().and_then(|key| key.protect_rtp(clear.clone(), nth.into()));
                send(MCPTT, ports[MCPTT], protected.as_ref().unwrap_or(&clear));
                send(GSMR, ports[GSMR], &clear);
            }
        }
        (self.cpu_ms() - before) / CALLS as f64 / f64::from(FRAMES / 50)
    }
}

fn main() {
    compare_with_wolfssl();
    let (relays, mut costs) = ([false, true].map(Relay::new), <[Vec<f64>; 2]>::default());
    for turn in 0..TURNS {
        relays.iter().zip(&mut costs).for_each(|(relay, costs)| costs.push(relay.talk(turn)));
    }
    let all = f64::from(TURNS * FRAMES) * CALLS as f64;
    for (relay, side) in relays.iter().flat_map(|relay| ["mcptt", "gsmr"].map(|side| (relay, side))) {
        let series = format!("media_packets_sent_total{{side=\"{side}\"}}");
        wait_for("all speech to have crossed", || (relay.gateway.metric(&series) > 0.99 * all).then_some(()));
    }
    let [clear, protected] = costs.map(median);
    println!(
        "a relayed call-second: {protected:.3} ms of CPU with a PCK, {clear:.3} ms in the clear, ratio {:.2}",
        protected / clear
    );
}
