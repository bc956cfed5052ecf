//! The simulated peers, on real sockets.

use std::collections::VecDeque;
use std::error::Error;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::time::Duration;

use crate::clock::Instant;
use crate::config::{Config, ConfigError};
use crate::iwf::{Cause, Side};
use crate::mcptt::floor;
use crate::media::{AmrBackend, FRAME};
use crate::net::Bound;
use crate::sim::audio::Melody;
use crate::sim::{Arrival, Correspondent, Frmcs, Kms, Ladder, Peer, PeerEvent, Phone, Server, Site};
use crate::timers::earliest;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const USUAL_ADMIN_ADDRESS: &str = "127.0.0.1:8080";
const PATIENCE: Duration = Duration::from_secs(10);
/// A moment of silence, the melody, and time for its end to arrive.
const LEAD_IN: Duration = Duration::from_millis(100);
const TALK_FRAMES: u32 = 95;

/// There is room for one call, so that an emergency has to pre-empt.
fn config(
    (peers, smsc): ([SocketAddr; 4], SocketAddr),
    admin: &str,
    token: &str,
    folder: &Path,
) -> Result<Config, ConfigError> {
    let [mcptt, gsmr, frmcs, secure] = peers;
    let text = format!(
        "state_dir = '.'
        security = {{ kms_uri = 'kms.iwf.example.org', node = 'demo' }}
        log.level = 'error'
        calls.max_calls = 1
        admin = {{ listen = '{admin}', tokens = [{{ name = 'demo', role = 'admin', secret = '{token}' }}] }}
        [mcptt]
        listen = '{ANY_PORT}'
        domain = 'iwf.example.org'
        participating_psi = 'sip:iwf-part@iwf.example.org'
        controlling_psi = 'sip:iwf-ctrl@iwf.example.org'
        [[mcptt.systems]]
        name = 'national'
        domains = ['mc.example.org']
        peers = ['udp:{mcptt}']
        participating_psi = 'sip:part@mc.example.org'
        controlling_psi = 'sip:private-ctrl@mc.example.org'
        offer_codecs = ['AMR-WB']
        [[mcptt.systems]]
        name = 'frmcs'
        profile = 'frmcs'
        domains = ['frmcs.example.org']
        peers = ['udp:{frmcs}']
        participating_psi = 'sip:part@frmcs.example.org'
        controlling_psi = 'sip:ctrl@frmcs.example.org'
        offer_codecs = ['AMR-WB']

        [[mcptt.systems]]
        name = 'secure'
        domains = ['secure.example.org']
        peers = ['udp:{secure}']
        participating_psi = 'sip:part@secure.example.org'
        controlling_psi = 'sip:ctrl@secure.example.org'
        offer_codecs = ['AMR-WB']
        [mcptt.systems.protection]
        policy = 'required'
        emergency_in_the_clear = false
        certificates = ['kms.xml']
        spks = ['spk']
        gms = 'sip:gms@secure.example.org'
        [gsmr]
        listen = '{ANY_PORT}'
        domain = 'iwf.example.org'
        [[gsmr.networks]]
        name = 'de'
        domain = 'nss.example.org'
        international_code = '049'
        smsc = {{ address = '{smsc}', system_id = 'iwf', password = 'demo', response_seconds = 600 }}
        peers = ['udp:{gsmr}']"
    );
    Config::parse(&text, &folder.join("demo"))
}

/// The peers' sockets, bound first so that the gateway can be told where they are.
pub struct PeerSockets([Bound; 4]);

impl PeerSockets {
    pub fn new() -> io::Result<Self> {
        let bind = || Bound::new(ANY_PORT, 0);
        Ok(Self([bind()?, bind()?, bind()?, bind()?]))
    }

    pub fn gateway_config(&self, state_dir: &Path, token: &str, smsc: SocketAddr) -> Result<Config, ConfigError> {
        // Two demos that start together would both find the TCP port free. The one that holds the UDP port gets it.
        let is_ours = UdpSocket::bind(USUAL_ADMIN_ADDRESS).map(std::mem::forget).is_ok();
        let admin = if is_ours && TcpListener::bind(USUAL_ADMIN_ADDRESS).is_ok() {
            USUAL_ADMIN_ADDRESS.into()
        } else {
            ANY_PORT.to_string()
        };
        config((self.0.each_ref().map(|bound| bound.address), smsc), &admin, token, state_dir)
    }
}

/// The first packet of an RFC 4733 event has the marker, and four octets of payload.
fn key_pressed(datagram: &[u8]) -> Option<char> {
    let packet: &[u8; 16] = datagram.try_into().ok().filter(|packet: &&[u8; 16]| packet[1] & 0x80 != 0)?;
    "0123456789*#".chars().nth(packet[12].into())
}

pub struct Lab {
    /// By side, and then the MCPTT systems that have no part just now, the next one first.
    sites: [Site; 4],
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
        PeerSockets([mcptt, gsmr, frmcs, secure]): PeerSockets,
        (config, kms): (&Config, &Kms),
        gateway: [SocketAddr; 2],
    ) -> Result<Self, Box<dyn Error>> {
        let site = |side: Side, system: usize, bound: Bound| {
            let interface = config.peer_interface(
                side,
                system,
                bound.address,
                gateway[side.index()],
                None,
                Some(kms.security.clone()),
            );
            Site::new(bound, interface, Server::of(config, side, system))
        };
        let mut sites = [
            site(Side::Mcptt, 0, mcptt)?,
            site(Side::Gsmr, 0, gsmr)?,
            site(Side::Mcptt, 1, frmcs)?,
            site(Side::Mcptt, 2, secure)?,
        ];
        sites[0].peer.texts =
            config.systems().policies[Side::Mcptt.index()].first().cloned().and_then(Correspondent::of);
        let backend = config.media_settings()?.amr_backend;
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

    /// From now on, the MCPTT side is the next system of the configuration.
    pub fn turn_to_next_system(&mut self) {
        self.sites.swap(Side::Mcptt.index(), 2);
        self.sites.swap(2, 3);
    }

    pub fn frmcs(&mut self) -> Option<&mut Frmcs> {
        self.peer(Side::Mcptt).frmcs()
    }

    pub async fn next_event(&mut self, side: Side) -> Result<(u64, PeerEvent), String> {
        self.wait_for(|lab| lab.peer(side).poll_event()).await.ok_or_else(|| format!("the {side} side waited in vain"))
    }

    pub async fn next_end(&mut self, side: Side) -> Result<Cause, String> {
        self.wait_for(|lab| lab.peer(side).poll_end()).await.ok_or_else(|| format!("the {side} side was not released"))
    }

    /// Waits for every leg to close. Fails too if the MCPTT server has found a fault.
    pub async fn settle(&mut self) -> Result<(), &'static str> {
        let is_idle = |lab: &mut Self| lab.sites.iter().all(|site| site.peer.is_idle()).then_some(());
        self.wait_for(is_idle).await.ok_or("a leg stayed up")?;
        self.sites[Side::Mcptt.index()].fault.map_or(Ok(()), Err)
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
                    self.sites[index].send_rtp(packet, plans[index].rtp).await?;
                }
            }
            self.pause(start + FRAME * frame - Instant::now()).await;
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
        Ok(self.sites[Side::Mcptt.index()].send_floor(call, &message, &mut self.ladder).await?)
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

    pub async fn wait_for<T>(&mut self, mut condition: impl FnMut(&mut Self) -> Option<T>) -> Option<T> {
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
        self.sites.iter_mut().for_each(|site| site.flush(&mut self.ladder));
    }

    /// Waits for one datagram, message or timer.
    async fn step(&mut self, until: Instant) {
        self.flush();
        let wake_at =
            earliest(self.sites.iter().map(|site| site.peer.deadline())).map_or(until, |deadline| deadline.min(until));
        let [mcptt, gsmr, next, last] = &mut self.sites;
        let arrival = tokio::select! {
            arrival = mcptt.next() => Some((0, arrival)),
            arrival = gsmr.next() => Some((1, arrival)),
            arrival = next.next() => Some((2, arrival)),
            arrival = last.next() => Some((3, arrival)),
            () = tokio::time::sleep_until(wake_at.into()) => None,
        };
        self.sites.iter_mut().for_each(|site| site.peer.advance(Instant::now()));
        let Some((site, arrival)) = arrival else { return };
        match (Side::BOTH.get(site).copied(), arrival) {
            (_, Arrival::Sip(event)) => self.sites[site].take_sip(event, &mut self.ladder),
            (Some(side), Arrival::Rtp(datagram)) => {
                self.keys.extend(key_pressed(&datagram).filter(|_| side == Side::Gsmr));
                self.phones.iter_mut().for_each(|phones| phones[side.index()].hear(&datagram));
            }
            (Some(side), Arrival::Floor(datagram)) => {
                self.floor_inbox.extend(self.sites[side.index()].read_floor(&datagram, &mut self.ladder))
            }
            (None, _) => {}
        }
    }
}
