//! The settings of text messages: `[texts]`, a network's `smsc` or `texts`, and a system's `mcdata`.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::Config;
use super::checks::Findings;
use super::values::{Bounded, Domain, HostPort, Secret};
use crate::gsmr::sms::coding::{Alphabet, Rules};
use crate::gsmr::sms::{self, pdu};
use crate::iwf::{McpttId, Side, Text};
use crate::mcptt::{Psis, mcdata};
use crate::routing::{Connector, TextLimits};

const SMPP_PORT: u16 = 2775;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Texts {
    validity_seconds: Option<Bounded<1, 259_200>>,
    max_characters: Option<Bounded<1, 10_000>>,
    max_parts: Option<Bounded<1, 255>>,
    max_waiting: Option<Bounded<1, 40_000>>,
    max_per_second: Option<Bounded<1, 3000>>,
    #[serde(default)]
    record_text: bool,
    participating_psi: Option<McpttId>,
    controlling_psi: Option<McpttId>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Smsc {
    address: HostPort<SMPP_PORT>,
    system_id: String,
    password: Secret,
    #[serde(default)]
    system_type: String,
    default_alphabet: Option<Alphabet>,
    ia5_alphabet: Option<Alphabet>,
    unicode: Option<bool>,
    part_characters: Option<Bounded<1, 160>>,
    ton: Option<Bounded<0, 6>>,
    npi: Option<Bounded<0, 18>>,
    #[serde(default)]
    prefix: String,
    window: Option<Bounded<1, 1000>>,
    max_per_second: Option<Bounded<1, 10_000>>,
    enquire_link_seconds: Option<Bounded<1, 3600>>,
    response_seconds: Option<Bounded<1, 600>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SipForm {
    Plain,
    Cpim,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mcdata {
    participating_psi: Option<McpttId>,
    controlling_psi: Option<McpttId>,
    group_psi: Option<McpttId>,
    user_ids: Option<String>,
    charset: Option<String>,
}

fn or<const MIN: u32, const MAX: u32>(setting: Option<Bounded<MIN, MAX>>, usual: u32) -> u32 {
    setting.map_or(usual, |it| it.0)
}

impl Texts {
    pub(super) fn limits(&self) -> TextLimits {
        TextLimits {
            validity: Duration::from_secs(or(self.validity_seconds, 600).into()),
            max_characters: or(self.max_characters, 2000) as usize,
            max_parts: or(self.max_parts, 16) as usize,
            max_waiting: or(self.max_waiting, 10_000) as usize,
            max_per_second: or(self.max_per_second, 1200),
            records_text: self.record_text,
        }
    }
}

impl Smsc {
    pub(super) fn connector(&self) -> Connector {
        Connector::Smsc(Arc::new(sms::Smsc {
            address: self.address.0.clone(),
            system_id: self.system_id.clone(),
            password: self.password.expose().into(),
            system_type: self.system_type.clone(),
            coding: Rules {
                default: self.default_alphabet.unwrap_or(Alphabet::Gsm),
                ia5: self.ia5_alphabet.unwrap_or(Alphabet::Ascii),
                has_unicode: self.unicode.unwrap_or(true),
                max_characters: or(self.part_characters, 160) as usize,
            },
            ton: or(self.ton, 0) as u8,
            npi: or(self.npi, 1) as u8,
            prefix: self.prefix.clone(),
            window: or(self.window, 10) as usize,
            max_per_second: self.max_per_second.map(|rate| rate.0),
            enquire_link: Duration::from_secs(or(self.enquire_link_seconds, 30).into()),
            response_timeout: Duration::from_secs(or(self.response_seconds, 10).into()),
        }))
    }
}

impl Mcdata {
    /// `psis` are MCPTT's.
    pub(super) fn service(&self, texts: &Texts, [ours, theirs]: [Psis; 2], domains: &[Domain]) -> mcdata::Service {
        let replaced = |psis: Psis, [participating, controlling, group]: [&Option<McpttId>; 3]| Psis {
            participating: participating.clone().unwrap_or(psis.participating),
            group: group.clone().or(controlling.clone()).unwrap_or(psis.group),
            controlling: controlling.clone().unwrap_or(psis.controlling),
            ..psis
        };
        let form = |Domain(domain): &Domain| {
            let (before, after) = self.user_ids.as_ref()?.split_once("{user}")?;
            Some([before.into(), after.replace("{domain}", domain), domain.clone()])
        };
        mcdata::Service {
            psis: [
                replaced(ours, [&texts.participating_psi, &texts.controlling_psi, &None]),
                replaced(theirs, [&self.participating_psi, &self.controlling_psi, &self.group_psi]),
            ],
            id_forms: domains.iter().filter_map(form).collect(),
            charset: self.charset.clone().unwrap_or("utf-8".into()),
        }
    }
}

impl Config {
    /// Each with its network.
    pub fn smscs(&self) -> Vec<(usize, Arc<sms::Smsc>)> {
        let networks = std::mem::take(&mut self.systems().policies[Side::Gsmr.index()]).into_iter().enumerate();
        networks
            .filter_map(|(nth, it)| if let Some(Connector::Smsc(smsc)) = it.texts { Some((nth, smsc)) } else { None })
            .collect()
    }

    pub(super) fn check_texts(&self, findings: &mut Findings) {
        for (network, smsc) in self.smscs() {
            let key = format!("gsmr.networks[{network}].smsc");
            let lengths = "SMPP takes ASCII: up to 15 characters in system_id, 8 in password and 12 in system_type";
            findings.unless(pdu::bind_body(&smsc).is_some(), &key, lengths);
            findings.unless(
                smsc.prefix.len() <= 8 && smsc.prefix.bytes().all(|it| it.is_ascii_digit()),
                format!("{key}.prefix"),
                "write up to 8 digits",
            );
            findings.unless(
                self.gsmr.networks[network].texts.is_none(),
                key,
                "texts go one way only; remove this, or `texts`",
            );
        }
        for (index, system) in self.mcptt.systems.iter().enumerate() {
            let (key, Mcdata { user_ids, charset, .. }) = (format!("mcptt.systems[{index}].mcdata"), &system.mcdata);
            let is_id =
                |form: &String| form.replacen("{user}", "u", 1).replace("{domain}", "d").parse::<McpttId>().is_ok();
            let is_two_way =
                |form: &String| form.contains("{user}") && (system.domains.len() < 2 || form.contains("{domain}"));
            let fix = "write it like \"sip:{user}.mcdata@{domain}\"";
            findings.unless(
                user_ids.as_ref().is_none_or(|it| is_id(it) && is_two_way(it)),
                format!("{key}.user_ids"),
                fix,
            );
            let is_known = charset.as_ref().is_none_or(|name| Text::from_charset(name, &[]).is_some());
            findings.unless(is_known, format!("{key}.charset"), "use utf-8, utf-16, iso-8859-1 or us-ascii");
        }
    }
}
