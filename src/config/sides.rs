//! The `[mcptt]` and `[gsmr]` tables, and the call core that they describe.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Deserialize;

use super::Config;
use super::values::{self, Bounded, Domain, InternationalCode, Peer};
use crate::call::{Context, Limits, MediaPlane, Systems};
use crate::directory::{DialPlan, Directory, NetworkCodes};
use crate::iwf::{McpttId, Priority, Side};
use crate::leg::headers::UuiForm;
use crate::leg::{Dialect, Interface, MediaPolicy};
use crate::mcptt::{PriorityTable, Psis};
use crate::media::Codec;
use crate::sip::{Endpoint, PeerGroup};
use crate::{gsmr, mcptt};

/// CS5, the class for signalling in RFC 4594.
const SIGNALLING_DSCP: u32 = 40;
const PROBE_INTERVAL_SECONDS: u32 = 10;
/// Long enough for an INVITE to be sent twice; a railway emergency call has 2 s in all.
const FAILOVER_MS: u32 = 1000;
const MCPTT_SESSION_EXPIRES: u32 = 1800;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mcptt {
    #[serde(deserialize_with = "values::socket_address")]
    listen: SocketAddr,
    advertised_address: Option<IpAddr>,
    media_address: Option<IpAddr>,
    dscp: Option<Bounded<0, 63>>,
    domain: Domain,
    participating_psi: McpttId,
    controlling_psi: McpttId,
    pub(super) systems: Vec<System>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct System {
    name: String,
    pub(super) domains: Vec<Domain>,
    peers: Vec<Peer>,
    participating_psi: McpttId,
    controlling_psi: McpttId,
    probe_interval_seconds: Option<Bounded<0, 3600>>,
    failover_ms: Option<Bounded<100, 32_000>>,
    session_expires_seconds: Option<Bounded<90, 86_400>>,
    offer_codecs: Option<Vec<Codec>>,
    accept_codecs: Option<Vec<Codec>>,
    #[serde(default)]
    uui_form: UuiForm,
    #[serde(default)]
    priorities: PriorityTable,
    default_priority: Option<Priority>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gsmr {
    #[serde(deserialize_with = "values::socket_address")]
    listen: SocketAddr,
    advertised_address: Option<IpAddr>,
    media_address: Option<IpAddr>,
    dscp: Option<Bounded<0, 63>>,
    domain: Domain,
    pub(super) networks: Vec<Network>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum NumberForm {
    #[default]
    International,
    National,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    name: String,
    domain: Domain,
    pub(super) international_code: InternationalCode,
    peers: Vec<Peer>,
    probe_interval_seconds: Option<Bounded<0, 3600>>,
    failover_ms: Option<Bounded<100, 32_000>>,
    session_expires_seconds: Option<Bounded<90, 86_400>>,
    offer_codecs: Option<Vec<Codec>>,
    accept_codecs: Option<Vec<Codec>>,
    #[serde(default)]
    uui_form: UuiForm,
    setup_uui_octets: Option<Bounded<1, 129>>,
    #[serde(default)]
    number_form: NumberForm,
    pub(super) msisdn_prefix: Option<String>,
    automatic_priorities: Option<Vec<Priority>>,
    #[serde(default)]
    send_answer_mode: bool,
}

/// The addresses of one side.
#[derive(Clone, Copy)]
pub struct Listener {
    pub listen: SocketAddr,
    pub dscp: u8,
    /// What peers are told, for SIP and for media.
    pub advertised: IpAddr,
    pub media_advertised: IpAddr,
    pub media_bind: IpAddr,
}

fn peer_group(
    name: &str,
    peers: &[Peer],
    probe: Option<Bounded<0, 3600>>,
    failover: Option<Bounded<100, 32_000>>,
) -> PeerGroup {
    let probe = probe.map_or(PROBE_INTERVAL_SECONDS, |seconds| seconds.0);
    PeerGroup {
        name: name.to_owned(),
        peers: peers.iter().map(|peer| peer.0.clone()).collect(),
        probe_interval: (probe > 0).then(|| Duration::from_secs(probe.into())),
        failover_after: Duration::from_millis(failover.map_or(FAILOVER_MS, |ms| ms.0).into()),
    }
}

/// Unless both are set, each list stays within the other.
fn media_policy(offer: &Option<Vec<Codec>>, accept: &Option<Vec<Codec>>, usual: MediaPolicy) -> MediaPolicy {
    let accept = accept.clone().unwrap_or(usual.accept);
    let usable: Vec<Codec> = usual.offer.into_iter().filter(|codec| accept.contains(codec)).collect();
    let offer = offer.clone().unwrap_or(if usable.is_empty() { accept.clone() } else { usable });
    MediaPolicy { offer, accept, ..usual }
}

impl System {
    fn dialect(&self, side: &Mcptt) -> mcptt::System {
        let usual = MediaPolicy {
            offer: Codec::ALL.into(),
            accept: Codec::ALL.into(),
            mandatory: Some(Codec::AmrWb),
            title: Some("speech"),
        };
        mcptt::System {
            our_domain: side.domain.0.clone(),
            ours: Psis { participating: side.participating_psi.clone(), controlling: side.controlling_psi.clone() },
            theirs: Psis { participating: self.participating_psi.clone(), controlling: self.controlling_psi.clone() },
            domains: self.domains.iter().map(|domain| domain.0.clone()).collect(),
            priorities: self.priorities.clone(),
            default_priority: self.default_priority.unwrap_or(Priority::LOWEST),
            session_expires: self.session_expires_seconds.map_or(MCPTT_SESSION_EXPIRES, |seconds| seconds.0),
            uui_form: self.uui_form,
            media: media_policy(&self.offer_codecs, &self.accept_codecs, usual),
        }
    }
}

impl Network {
    fn dialect(&self, side: &Gsmr) -> gsmr::Network {
        let usual = MediaPolicy {
            offer: vec![Codec::Pcma, Codec::Pcmu],
            accept: Codec::ALL.into(),
            mandatory: None,
            title: None,
        };
        gsmr::Network {
            our_domain: side.domain.0.clone(),
            domain: self.domain.0.clone(),
            automatic_levels: self.automatic_priorities.clone().unwrap_or_else(|| Priority::ALL[..3].into()),
            send_answer_mode: self.send_answer_mode,
            session_expires: self.session_expires_seconds.map_or(gsmr::SESSION_EXPIRES, |seconds| seconds.0),
            uui_form: self.uui_form,
            setup_uui_octets: self.setup_uui_octets.map_or(gsmr::SETUP_UUI_OCTETS, |octets| octets.0 as usize),
            media: media_policy(&self.offer_codecs, &self.accept_codecs, usual),
        }
    }
}

impl Config {
    pub fn listener(&self, side: Side) -> Listener {
        let (listen, advertised, media, dscp) = match side {
            Side::Mcptt => {
                (self.mcptt.listen, self.mcptt.advertised_address, self.mcptt.media_address, self.mcptt.dscp)
            }
            Side::Gsmr => (self.gsmr.listen, self.gsmr.advertised_address, self.gsmr.media_address, self.gsmr.dscp),
        };
        let (advertised, dscp) = (advertised.unwrap_or(listen.ip()), dscp.map_or(SIGNALLING_DSCP, |dscp| dscp.0) as u8);
        Listener {
            listen,
            dscp,
            advertised,
            media_advertised: media.unwrap_or(advertised),
            media_bind: media.unwrap_or(listen.ip()),
        }
    }

    pub fn peer_groups(&self, side: Side) -> Vec<PeerGroup> {
        match side {
            Side::Mcptt => self
                .mcptt
                .systems
                .iter()
                .map(|it| peer_group(&it.name, &it.peers, it.probe_interval_seconds, it.failover_ms))
                .collect(),
            Side::Gsmr => self
                .gsmr
                .networks
                .iter()
                .map(|it| peer_group(&it.name, &it.peers, it.probe_interval_seconds, it.failover_ms))
                .collect(),
        }
    }

    pub(super) fn dialects(&self, side: Side) -> Vec<Box<dyn Dialect>> {
        match side {
            Side::Mcptt => self.mcptt.systems.iter().map(|system| Box::new(system.dialect(&self.mcptt)) as _).collect(),
            Side::Gsmr => self.gsmr.networks.iter().map(|network| Box::new(network.dialect(&self.gsmr)) as _).collect(),
        }
    }

    pub fn dial_plan(&self) -> DialPlan {
        let codes = |network: &Network| NetworkCodes {
            international_code: network.international_code.0.clone(),
            msisdn_prefix: network.msisdn_prefix.clone(),
            dials_national: network.number_form == NumberForm::National,
        };
        DialPlan(self.gsmr.networks.iter().map(codes).collect())
    }

    /// `sip_port` is the one that was bound, which differs from the configured one if that is 0.
    pub fn interface(&self, side: Side, sip_port: u16, rng: &mut StdRng, now: Instant) -> Interface {
        let listener = self.listener(side);
        let extensions = if side == Side::Mcptt { mcptt::EXTENSIONS } else { gsmr::EXTENSIONS };
        let address = SocketAddr::new(listener.advertised, sip_port);
        let sip = Endpoint::new(side.key(), address, extensions, self.peer_groups(side), StdRng::from_rng(rng), now);
        Interface { side, sip, dialects: self.dialects(side), media_address: listener.media_advertised }
    }

    pub fn call_context(
        &self,
        interfaces: [Interface; 2],
        media: Box<dyn MediaPlane>,
        directory: Arc<Directory>,
    ) -> Context {
        let domains = |system: &System| system.domains.iter().map(|domain| domain.0.clone()).collect();
        let systems = Systems {
            names: Side::BOTH.map(|side| self.peer_groups(side).into_iter().map(|group| group.name).collect()),
            mcptt_domains: self.mcptt.systems.iter().map(domains).collect(),
        };
        let ring_timeout = Duration::from_secs(self.calls.ring_timeout_seconds.0.into());
        Context {
            interfaces,
            media,
            directory,
            systems,
            limits: Limits { max_calls: self.calls.max_calls.0 as usize, ring_timeout },
        }
    }
}
