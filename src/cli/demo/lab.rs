//! The two simulated peers, on real sockets.

use std::collections::VecDeque;
use std::error::Error;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;

use crate::config::{Config, ConfigError};
use crate::iwf::{Cause, Cleared, Side};
use crate::mcptt::floor;
use crate::media::{AmrBackend, FRAME};
use crate::net::{Bound, NetEvent, SipSockets, bind_udp};
use crate::sim::audio::Melody;
use crate::sim::{Ladder, Peer, PeerEvent, Phone};
use crate::timers::earliest;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const USUAL_ADMIN_ADDRESS: &str = "127.0.0.1:8080";
const PATIENCE: Duration = Duration::from_secs(10);
/// A moment of silence, the melody, and time for its end to arrive.
const LEAD_IN: Duration = Duration::from_millis(100);
const TALK_FRAMES: u32 = 95;

/// The names of one end of the two interfaces.
struct Names {
    mcptt_domain: &'static str,
    participating: &'static str,
    controlling: &'static str,
    gsmr_domain: &'static str,
}

const GATEWAY: Names = Names {
    mcptt_domain: "iwf.example.org",
    participating: "iwf-part",
    controlling: "iwf-ctrl",
    gsmr_domain: "iwf.example.org",
};
const PEERS: Names = Names {
    mcptt_domain: "mc.example.org",
    participating: "part",
    controlling: "private-ctrl",
    gsmr_domain: "nss.example.org",
};

/// The peers are configured like a gateway that faces the other way. There is room for one call, so
/// that an emergency has to pre-empt.
fn config(
    we: &Names,
    they: &Names,
    [mcptt, gsmr]: [SocketAddr; 2],
    admin: &str,
    token: &str,
) -> Result<Config, ConfigError> {
    let psis = |Names { mcptt_domain, participating, controlling, .. }: &Names| {
        format!(
            "participating_psi = 'sip:{participating}@{mcptt_domain}'\ncontrolling_psi = 'sip:{controlling}@{mcptt_domain}'"
        )
    };
    let text = format!(
        "log.level = 'error'
        calls.max_calls = 1
        admin = {{ listen = '{admin}', tokens = [{{ name = 'demo', role = 'admin', secret = '{token}' }}] }}
        [mcptt]\nlisten = '{ANY_PORT}'\ndomain = '{}'\n{}
        [[mcptt.systems]]\nname = 'national'\noffer_codecs = ['AMR-WB']\ndomains = ['{}']\npeers = ['udp:{mcptt}']\n{}
        [gsmr]\nlisten = '{ANY_PORT}'\ndomain = '{}'
        [[gsmr.networks]]\nname = 'de'\ndomain = '{}'\ninternational_code = '049'\npeers = ['udp:{gsmr}']",
        we.mcptt_domain,
        psis(we),
        they.mcptt_domain,
        psis(they),
        we.gsmr_domain,
        they.gsmr_domain,
    );
    Config::parse(&text, Path::new("demo"))
}

/// The peers' sockets, bound first so that the gateway can be told where they are.
pub struct Premises([Bound; 2]);

impl Premises {
    pub fn new() -> io::Result<Self> {
        Ok(Self([Bound::new(ANY_PORT, 0)?, Bound::new(ANY_PORT, 0)?]))
    }

    pub fn gateway_config(&self, state_dir: &Path, token: &str) -> Result<Config, ConfigError> {
        let admin = if TcpListener::bind(USUAL_ADMIN_ADDRESS).is_ok() {
            USUAL_ADMIN_ADDRESS.into()
        } else {
            ANY_PORT.to_string()
        };
        let mut config = config(&GATEWAY, &PEERS, self.0.each_ref().map(|bound| bound.address), &admin, token)?;
        config.state_dir = state_dir.into();
        Ok(config)
    }
}

struct Site {
    peer: Peer,
    sip: SipSockets,
    rtp: UdpSocket,
    /// Held so that the gateway's reports reach no stranger.
    _rtcp: std::net::UdpSocket,
    floor: UdpSocket,
}

impl Site {
    fn new(side: Side, bound: Bound, config: &Config) -> io::Result<Self> {
        let pair = || {
            let rtp = bind_udp(ANY_PORT, 0)?;
            Ok((bind_udp(SocketAddr::new(ANY_PORT.ip(), rtp.local_addr()?.port().wrapping_add(1)), 0)?, rtp))
        };
        let (rtcp, rtp) = (0..32).fold(pair(), |found: io::Result<_>, _| found.or_else(|_| pair()))?;
        let interface = config.interface(side, bound.address.port(), &mut rand::make_rng(), Instant::now());
        let mut sip = SipSockets::new("simulator", bound)?;
        sip.set_peers(&interface.sip.peer_status());
        let floor = UdpSocket::from_std(bind_udp(ANY_PORT, 0)?)?;
        let peer = Peer::new(interface, rtp.local_addr()?.port(), floor.local_addr()?.port());
        Ok(Self { peer, sip, rtp: UdpSocket::from_std(rtp)?, _rtcp: rtcp, floor })
    }
}

/// The first packet of an RFC 4733 event has the marker, and four octets of payload.
fn key_pressed(datagram: &[u8]) -> Option<char> {
    let packet: &[u8; 16] = datagram.try_into().ok().filter(|packet: &&[u8; 16]| packet[1] & 0x80 != 0)?;
    "0123456789*#".chars().nth(packet[12].into())
}

pub struct Lab {
    sites: [Site; 2],
    phones: Option<[Phone; 2]>,
    /// The floor messages that the MCPTT party has had.
    floor_inbox: VecDeque<floor::Message>,
    /// The DTMF that the GSM-R core has had.
    keys: String,
    backend: AmrBackend,
    pub ladder: Ladder,
}

impl Lab {
    pub fn new(
        Premises([mcptt, gsmr]): Premises,
        gateway: [SocketAddr; 2],
        backend: AmrBackend,
    ) -> Result<Self, Box<dyn Error>> {
        let config = config(&PEERS, &GATEWAY, gateway, &ANY_PORT.to_string(), "the-peers-serve-no-rest")?;
        let sites = [Site::new(Side::Mcptt, mcptt, &config)?, Site::new(Side::Gsmr, gsmr, &config)?];
        Ok(Self {
            sites,
            phones: None,
            floor_inbox: VecDeque::new(),
            keys: String::new(),
            backend,
            ladder: Ladder::default(),
        })
    }

    pub fn peer(&mut self, side: Side) -> &mut Peer {
        &mut self.sites[side.index()].peer
    }

    pub async fn next_event(&mut self, side: Side) -> Result<(u64, PeerEvent), String> {
        self.wait_for(|lab| lab.peer(side).poll_event()).await.ok_or_else(|| format!("the {side} side waited in vain"))
    }

    pub async fn next_end(&mut self, side: Side) -> Result<Cause, String> {
        self.wait_for(|lab| lab.peer(side).poll_end()).await.ok_or_else(|| format!("the {side} side was not released"))
    }

    pub async fn settle(&mut self) -> Result<(), &'static str> {
        self.wait_for(|lab| lab.sites.iter().all(|site| site.peer.is_idle()).then_some(()))
            .await
            .ok_or("a leg stayed up")
    }

    /// Lets the messages that are on their way arrive.
    pub async fn pause(&mut self, duration: Duration) {
        let until = Instant::now() + duration;
        while Instant::now() < until {
            self.step(until).await;
        }
    }

    /// Keeps answering the gateway's probes.
    pub async fn idle(&mut self) -> ! {
        loop {
            self.pause(PATIENCE).await;
            self.ladder.take();
        }
    }

    /// The `talkers` play a melody at once, and the other party of each must hear it. `calls` is by side.
    pub async fn talk(&mut self, calls: [u64; 2], talkers: &[Side]) -> Result<(), Box<dyn Error>> {
        let [Some(mcptt), Some(gsmr)] = Side::BOTH.map(|side| self.peer(side).plan(calls[side.index()]).cloned())
        else {
            return Err("no media was agreed".into());
        };
        let (plans, melodies, start) = ([mcptt, gsmr], [Melody::RISING, Melody::FALLING], Instant::now());
        let phones = plans.each_ref().map(|plan| Phone::new(plan.speech, self.backend, &mut rand::make_rng(), start));
        let mut speech = [0, 1].map(|index| {
            let rate = phones[index].rate();
            std::iter::repeat_n(0, (LEAD_IN.as_secs_f32() * rate as f32) as usize).chain(melodies[index].samples(rate))
        });
        self.phones = Some(phones);
        for frame in 1..=TALK_FRAMES {
            for index in talkers.iter().map(|side| side.index()) {
                if let Some(packet) =
                    self.phones.as_mut().and_then(|phones| phones[index].say(&mut speech[index], Instant::now()))
                {
                    self.sites[index].rtp.send_to(&packet, plans[index].rtp).await?;
                }
            }
            self.pause((start + FRAME * frame).saturating_duration_since(Instant::now())).await;
        }
        for (side, phone) in Side::BOTH.into_iter().zip(self.phones.take().into_iter().flatten()) {
            if talkers.contains(&side.other()) && !melodies[side.other().index()].is_in(&phone.heard, phone.rate()) {
                return Err(format!("the {side} party did not hear the other").into());
            }
        }
        let note = match talkers {
            [talker] => format!("the {} party heard the {talker} party's test melody", talker.other()),
            _ => "each party heard the other's test melody".into(),
        };
        self.ladder.speech(plans.map(|plan| plan.speech.encoding.codec().map_or("", |codec| codec.name())), &note);
        Ok(())
    }

    /// From the MCPTT party of `call`.
    pub async fn send_floor(&mut self, call: u64, message: floor::Message) -> Result<(), Box<dyn Error>> {
        let address =
            self.peer(Side::Mcptt).plan(call).and_then(|plan| plan.floor).ok_or("no floor control was agreed")?;
        self.ladder.floor(false, &message, false);
        self.sites[Side::Mcptt.index()].floor.send_to(&message.to_bytes(1, &Cleared::default()), address).await?;
        Ok(())
    }

    /// Messages of other kinds are passed over.
    pub async fn await_floor(&mut self, kind: floor::Kind) -> Result<floor::Message, String> {
        let next =
            |lab: &mut Self| std::iter::from_fn(|| lab.floor_inbox.pop_front()).find(|message| message.kind == kind);
        self.wait_for(next).await.ok_or_else(|| format!("no Floor {kind:?} came"))
    }

    pub async fn await_keys(&mut self, keys: &str, meaning: &str) -> Result<(), String> {
        self.wait_for(|lab| lab.keys.ends_with(keys).then_some(()))
            .await
            .ok_or_else(|| format!("GSM-R was not sent {keys}"))?;
        self.ladder.keys(&std::mem::take(&mut self.keys), meaning);
        Ok(())
    }

    async fn wait_for<T>(&mut self, mut condition: impl FnMut(&mut Self) -> Option<T>) -> Option<T> {
        let until = Instant::now() + PATIENCE;
        while Instant::now() < until {
            self.flush();
            if let Some(result) = condition(self) {
                return Some(result);
            }
            self.step(until).await;
        }
        None
    }

    fn flush(&mut self) {
        for (side, site) in Side::BOTH.into_iter().zip(&mut self.sites) {
            while let Some(transmit) = site.peer.interface.sip.poll_transmit() {
                self.ladder.message(side, false, &transmit.bytes);
                site.sip.send(transmit);
            }
        }
    }

    /// Waits for one datagram, message or timer.
    async fn step(&mut self, until: Instant) {
        self.flush();
        let wake_at =
            earliest(self.sites.iter().map(|site| site.peer.deadline())).map_or(until, |deadline| deadline.min(until));
        let ([mcptt, gsmr], [mcptt_buffer, gsmr_buffer, floor_buffer]) = (&mut self.sites, &mut [[0; 2048]; 3]);
        let mut hear = |side: Side, datagram: &[u8]| {
            self.keys.extend(key_pressed(datagram).filter(|_| side == Side::Gsmr));
            self.phones.iter_mut().for_each(|phones| phones[side.index()].hear(datagram));
            None
        };
        let signal = tokio::select! {
            event = mcptt.sip.next() => Some((Side::Mcptt, event)),
            event = gsmr.sip.next() => Some((Side::Gsmr, event)),
            Ok(length) = mcptt.rtp.recv(mcptt_buffer) => hear(Side::Mcptt, &mcptt_buffer[..length]),
            Ok(length) = gsmr.rtp.recv(gsmr_buffer) => hear(Side::Gsmr, &gsmr_buffer[..length]),
            Ok(length) = mcptt.floor.recv(floor_buffer) => {
                for (message, location) in floor::parse(&floor_buffer[..length]) {
                    self.ladder.floor(true, &message, location.is_some());
                    self.floor_inbox.push_back(message);
                }
                None
            }
            () = tokio::time::sleep_until(wake_at.into()) => None,
        };
        self.sites.iter_mut().for_each(|site| site.peer.advance(Instant::now()));
        match signal {
            Some((side, NetEvent::Message(source, bytes))) => {
                self.ladder.message(side, true, &bytes);
                self.peer(side).handle_message(source, &bytes);
            }
            Some((side, NetEvent::Unreachable { address, was_open })) => {
                self.peer(side).interface.sip.handle_unreachable(address, was_open)
            }
            None => {}
        }
    }
}
