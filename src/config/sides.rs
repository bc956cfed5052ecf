//! The `[mcptt]` and `[gsmr]` tables.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::Config;
use super::security::{NetworkProtection, SystemProtection};
use super::texts::{Mcdata, SipForm, Smsc};
use super::tls::SipTls;
use super::values::{self, Bounded, Domain, InternationalCode, Keys, Peer};
use crate::directory::{CriteriaMatching, DialPlan, NetworkCodes};
use crate::iwf::{GroupCommand, McpttId, Number, Priority, Side, TalkKeys};
use crate::leg::headers::UuiForm;
use crate::leg::protection::ProtectionPolicy;
use crate::leg::{Dialect, FloorPolicy, MediaPolicy};
use crate::mcptt::{PriorityRow, PriorityTable, Psis, SystemProfile};
use crate::media::Codec;
use crate::routing::{Connector, GroupControl, Policy};
use crate::sip::PeerGroup;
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
    pub(super) tls: Option<SipTls>,
    pub(super) domain: Domain,
    participating_psi: McpttId,
    controlling_psi: McpttId,
    pub(super) systems: Vec<System>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct System {
    pub(super) name: String,
    pub(super) domains: Vec<Domain>,
    peers: Vec<Peer>,
    participating_psi: McpttId,
    controlling_psi: McpttId,
    group_psi: Option<McpttId>,
    alias_psi: Option<McpttId>,
    pub(super) protection: Option<SystemProtection>,
    #[serde(default)]
    pub(super) mcdata: Mcdata,
    probe_interval_seconds: Option<Bounded<0, 3600>>,
    failover_ms: Option<Bounded<100, 32_000>>,
    session_expires_seconds: Option<Bounded<90, 86_400>>,
    offer_codecs: Option<Vec<Codec>>,
    accept_codecs: Option<Vec<Codec>>,
    #[serde(default)]
    uui_form: UuiForm,
    #[serde(default)]
    profile: SystemProfile,
    priorities: Option<Vec<PriorityRow>>,
    #[serde(default)]
    criteria_matching: CriteriaMatching,
    default_priority: Option<Priority>,
    #[serde(default)]
    floor_control: FloorPolicy,
    #[serde(default)]
    trust: Trust,
    max_calls: Option<Bounded<1, 100_000>>,
    #[serde(default)]
    share_location: bool,
    receives_location: Option<bool>,
    #[serde(default)]
    emergency_location_override: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gsmr {
    #[serde(deserialize_with = "values::socket_address")]
    listen: SocketAddr,
    advertised_address: Option<IpAddr>,
    media_address: Option<IpAddr>,
    dscp: Option<Bounded<0, 63>>,
    pub(super) tls: Option<SipTls>,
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

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Trust {
    #[default]
    Own,
    Foreign,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum FloorRequest {
    #[default]
    Voice,
    Dtmf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub(super) name: String,
    domain: Domain,
    pub(super) international_code: InternationalCode,
    pub(super) protection: Option<NetworkProtection>,
    smsc: Option<Smsc>,
    pub(super) texts: Option<SipForm>,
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
    emergency_priorities: Option<Vec<Priority>>,
    #[serde(default)]
    imminent_peril_priorities: Vec<Priority>,
    #[serde(default)]
    group_control: GroupControl,
    dispatcher_number: Option<Number>,
    #[serde(default)]
    floor_request: FloorRequest,
    talk_keys: Option<Keys>,
    listen_keys: Option<Keys>,
    implicit_floor_request: Option<bool>,
    #[serde(default)]
    trust: Trust,
    max_calls: Option<Bounded<1, 100_000>>,
    #[serde(default)]
    share_location: bool,
    receives_location: Option<bool>,
    #[serde(default)]
    emergency_location_override: bool,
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

/// The keys that both kinds of table have.
macro_rules! common_policy {
    ($table:expr) => {
        Policy {
            name: $table.name.clone(),
            is_foreign: $table.trust == Trust::Foreign,
            max_calls: $table.max_calls.map(|calls| calls.0 as usize),
            share_location: $table.share_location,
            receives_location: $table.receives_location.unwrap_or(true),
            emergency_location_override: $table.emergency_location_override,
            ..Policy::default()
        }
    };
}

impl System {
    /// Ours, and its own.
    fn psis(&self, side: &Mcptt) -> [Psis; 2] {
        let psis = |participating: &McpttId, controlling: &McpttId, [group, alias]: [&Option<McpttId>; 2]| Psis {
            participating: participating.clone(),
            controlling: controlling.clone(),
            group: group.as_ref().unwrap_or(controlling).clone(),
            alias: alias.as_ref().unwrap_or(controlling).clone(),
        };
        [
            psis(&side.participating_psi, &side.controlling_psi, [&None, &None]),
            psis(&self.participating_psi, &self.controlling_psi, [&self.group_psi, &self.alias_psi]),
        ]
    }

    pub(super) fn priorities(&self) -> Result<PriorityTable, &'static str> {
        self.priorities
            .clone()
            .map_or(Ok(PriorityTable::usual(self.profile)), |rows| PriorityTable::new(self.profile, rows))
    }

    fn protection(&self, config: &Config) -> Option<Arc<ProtectionPolicy>> {
        let place = config.mcptt.systems.iter().position(|system| system.name == self.name)?;
        self.protection.as_ref()?.policy(config, place)
    }

    pub(super) fn policy(&self, config: &Config) -> Policy {
        Policy {
            protection: self.protection(config),
            xml: self.protection.as_ref().map(SystemProtection::xml_form).unwrap_or_default(),
            gms: self.protection.as_ref().and_then(SystemProtection::gms),
            is_frmcs: self.profile == SystemProfile::Frmcs,
            lacks_priorities: self.profile == SystemProfile::Frmcs && self.priorities.is_none(),
            criteria_matching: self.criteria_matching.clone(),
            psis: Some(self.psis(&config.mcptt)),
            mcdata: Some(self.mcdata.service(&config.texts, self.psis(&config.mcptt), &self.domains)),
            domains: self.domains.iter().map(|domain| domain.0.clone()).collect(),
            floor: self.floor_control,
            ..common_policy!(self)
        }
    }

    pub(super) fn dialect(&self, config: &Config) -> mcptt::System {
        let (side, psis) = (&config.mcptt, self.psis(&config.mcptt));
        let xml = self.protection.as_ref().zip(self.protection(config)).and_then(|(it, policy)| it.xml(policy, &psis));
        let usual = MediaPolicy {
            offer: Codec::ALL.into(),
            accept: Codec::ALL.into(),
            mandatory: Some(Codec::AmrWb),
            title: Some("speech"),
            floor: Some(self.floor_control),
            protection: self.protection(config),
        };
        let [ours, theirs] = psis;
        mcptt::System {
            xml: xml.map(Arc::new),
            our_domain: side.domain.0.clone(),
            ours,
            theirs,
            domains: self.domains.iter().map(|domain| domain.0.clone()).collect(),
            profile: self.profile,
            // A table that does not hold up is reported by the checks.
            priorities: self.priorities().unwrap_or(PriorityTable::usual(self.profile)),
            default_priority: self.default_priority.unwrap_or(Priority::LOWEST),
            session_expires: self.session_expires_seconds.map_or(MCPTT_SESSION_EXPIRES, |seconds| seconds.0),
            uui_form: self.uui_form,
            media: media_policy(&self.offer_codecs, &self.accept_codecs, usual),
        }
    }
}

impl Network {
    pub(super) fn policy(&self, config: &Config) -> Policy {
        let keys = |keys: &Option<Keys>, usual| {
            keys.as_ref().map_or(gsmr::group_control::keys(usual).into(), |keys| keys.0.clone())
        };
        let talk_keys = TalkKeys {
            talk: keys(&self.talk_keys, GroupCommand::Unmute),
            listen: keys(&self.listen_keys, GroupCommand::Mute),
        };
        let by_sip = |form| {
            let (our_domain, domain) = (config.gsmr.domain.0.clone(), self.domain.0.clone());
            Connector::Sip(gsmr::instant_message::Profile { our_domain, domain, has_cpim: form == SipForm::Cpim })
        };
        Policy {
            texts: self.smsc.as_ref().map(Smsc::connector).or(self.texts.map(by_sip)),
            talk_keys: (self.floor_request == FloorRequest::Dtmf).then_some(talk_keys),
            protection: self.protection.as_ref().and_then(|it| it.policy(config)),
            group_control: self.group_control,
            dispatcher_number: self.dispatcher_number.clone(),
            implicit_floor_request: self.implicit_floor_request.unwrap_or(true),
            ..common_policy!(self)
        }
    }

    pub(super) fn dialect(&self, config: &Config) -> gsmr::Network {
        let usual = MediaPolicy {
            offer: vec![Codec::Pcma, Codec::Pcmu],
            accept: Codec::ALL.into(),
            mandatory: None,
            title: None,
            floor: None,
            protection: self.protection.as_ref().and_then(|it| it.policy(config)),
        };
        gsmr::Network {
            our_domain: config.gsmr.domain.0.clone(),
            domain: self.domain.0.clone(),
            automatic_levels: self.automatic_priorities.clone().unwrap_or_else(|| Priority::ALL[..3].into()),
            emergency_levels: self.emergency_priorities.clone().unwrap_or_else(|| vec![Priority::HIGHEST]),
            imminent_peril_levels: self.imminent_peril_priorities.clone(),
            offers_info: self.group_control == GroupControl::Info,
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

    pub fn tls(&self, side: Side) -> Option<&SipTls> {
        if side == Side::Mcptt { self.mcptt.tls.as_ref() } else { self.gsmr.tls.as_ref() }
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
            Side::Mcptt => self.mcptt.systems.iter().map(|system| Box::new(system.dialect(self)) as _).collect(),
            Side::Gsmr => self.gsmr.networks.iter().map(|network| Box::new(network.dialect(self)) as _).collect(),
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
}
