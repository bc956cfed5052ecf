//! The `[security]` table and the `protection` tables, and the keys in the files that they name.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::SignedDuration;
use serde::Deserialize;

use super::checks::Findings;
use super::values::Bounded;
use super::{Config, file};
use crate::iwf::{McpttId, Side};
use crate::keys::{self, Certificate, Domain, IdentityForm, KeySet, MasterSecrets, Partner, Spk};
use crate::leg::protection::{Level, McpttKeys, ProtectionPolicy};
use crate::mcptt::{Psis, XmlForm, XmlProtection};
use crate::media::srtp::LANES;
use crate::routing::Gms;

const SECRETS_FILE: &str = "master-secrets";
const DAY_SECONDS: u64 = 86_400;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Security {
    pub kms_uri: String,
    secrets_file: Option<PathBuf>,
    #[serde(default)]
    other_secrets_files: Vec<PathBuf>,
    key_period_days: Option<Bounded<1, 3660>>,
    gms: Option<McpttId>,
    group_key_days: Option<Bounded<1, 3660>>,
    #[serde(default)]
    nodes: Vec<String>,
    node: Option<String>,
    #[serde(default)]
    issued: Vec<Issued>,
}

/// Key sets from the operator's own KMS.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Issued {
    certificate: PathBuf,
    key_sets: Vec<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NetworkProtection {
    policy: Level,
    emergency_in_the_clear: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SystemProtection {
    policy: Level,
    emergency_in_the_clear: Option<bool>,
    #[serde(default)]
    certificates: Vec<PathBuf>,
    #[serde(default)]
    identity_form: IdentityForm,
    #[serde(default)]
    periods_from_1970: bool,
    #[serde(default)]
    spks: Vec<PathBuf>,
    floor_control: Option<bool>,
    xml: Option<XmlForm>,
    our_xml_identity: Option<String>,
    their_xml_identity: Option<String>,
    gms: Option<String>,
    gms_psi: Option<McpttId>,
    gms_token_file: Option<PathBuf>,
    #[serde(default)]
    ignore_gmk_status: bool,
    /// After loading.
    #[serde(skip)]
    gms_token: Option<String>,
}

fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
    file::read_keys(path).and_then(|text| parse(&text)).map_err(|reason| format!("{}: {reason}", path.display()))
}

/// What is in each of the files that `key` lists, as far as they can be read.
fn read_each<T>(
    (key, paths): (&str, &[PathBuf]),
    folder: &Path,
    findings: &mut Findings,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Vec<T> {
    let read = |(nth, path)| findings.keep(format!("{key}[{nth}]"), read(&folder.join::<&PathBuf>(path), &parse));
    paths.iter().enumerate().filter_map(read).collect()
}

impl Security {
    fn node(&self) -> String {
        let host = || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into();
        self.node.clone().unwrap_or_else(host)
    }

    fn place_in(&self, nodes: &[String]) -> Option<usize> {
        nodes.iter().position(|listed| listed.eq_ignore_ascii_case(&self.node()))
    }

    pub fn lane(&self) -> u8 {
        self.place_in(&self.nodes).unwrap_or(0) as u8
    }

    /// What a new SPK's file lists.
    pub fn nodes(&self) -> Vec<String> {
        if self.nodes.is_empty() { vec![self.node()] } else { self.nodes.clone() }
    }
}

impl NetworkProtection {
    pub(super) fn policy(&self, config: &Config) -> Option<Arc<ProtectionPolicy>> {
        let (level, emergency_in_the_clear) = (self.policy, self.emergency_in_the_clear.unwrap_or(false));
        let policy = ProtectionPolicy { level, emergency_in_the_clear, mcptt: None, security: config.keys.clone() };
        (level != Level::Off).then(|| policy.into())
    }
}

impl SystemProtection {
    pub(super) fn policy(&self, config: &Config, partner: usize) -> Option<Arc<ProtectionPolicy>> {
        let anonymous = McpttId::anonymous(&config.mcptt.domain.0).map(|id| id.to_string()).unwrap_or_default();
        let protects_floor = self.floor_control.unwrap_or(!self.spks.is_empty());
        let policy = ProtectionPolicy {
            level: self.policy,
            emergency_in_the_clear: self.emergency_in_the_clear.unwrap_or(false),
            mcptt: Some(McpttKeys { partner, protects_floor, anonymous }),
            security: config.keys.clone(),
        };
        (self.policy != Level::Off || !self.spks.is_empty()).then(|| policy.into())
    }

    pub(super) fn xml_form(&self) -> XmlForm {
        self.xml.unwrap_or(if self.spks.is_empty() { XmlForm::Clear } else { XmlForm::EncryptedAndSigned })
    }

    pub(super) fn xml(&self, policy: Arc<ProtectionPolicy>, [ours, theirs]: &[Psis; 2]) -> Option<XmlProtection> {
        let psis =
            [&theirs.participating, &theirs.controlling, &theirs.group, &theirs.alias].into_iter().chain(&self.gms_psi);
        let mut their_identities =
            self.their_xml_identity.clone().map_or(psis.map(McpttId::to_string).collect(), |it| vec![it]);
        their_identities.sort();
        their_identities.dedup();
        let (our_identity, our_psi) = (self.our_xml_identity.clone(), ours.participating.to_string());
        (!self.spks.is_empty()).then(|| XmlProtection {
            form: self.xml_form(),
            our_identity,
            our_psi,
            their_identities,
            policy,
        })
    }

    pub(super) fn gms(&self) -> Option<Gms> {
        self.gms_psi.clone().map(|psi| Gms { psi, token: self.gms_token.clone() })
    }

    fn check(&self, key: &str, findings: &mut Findings) {
        let mut unless = |holds, name: &str, problem| findings.unless(holds, format!("{key}.{name}"), problem);
        let (has_spk, is_off) = (!self.spks.is_empty(), self.policy == Level::Off);
        unless(
            is_off || !self.certificates.is_empty(),
            "certificates",
            "list the file of this system's KMS certificate",
        );
        let is_decided =
            has_spk || (self.floor_control.is_some() && self.xml.is_some()) || self.policy != Level::Required;
        unless(is_decided, "spks", "list an SPK's file, or set floor_control = false and xml = \"clear\"");
        let needs_spk = self.floor_control == Some(true) || self.xml_form() != XmlForm::Clear;
        unless(has_spk || !needs_spk, "spks", "floor_control and xml need an SPK; list its file");
        unless(self.gms.is_some() || self.gms_psi.is_none(), "gms", "gms_psi needs the URI under which the GMS signs");
    }

    fn load(&mut self, key: &str, security: &Security, folder: &Path, findings: &mut Findings) -> Partner {
        self.check(key, findings);
        let certificates =
            read_each((&format!("{key}.certificates"), &self.certificates), folder, findings, Certificate::read_all);
        let as_used = |it| {
            Arc::new(Certificate { identity_form: self.identity_form, counts_from_1970: self.periods_from_1970, ..it })
        };
        let spks = read_each((&format!("{key}.spks"), &self.spks), folder, findings, |text| {
            let (spk, node) = (Spk::read(text)?, security.node());
            match security.place_in(&spk.nodes) {
                Some(place) if place == usize::from(security.lane()) => Ok(spk),
                Some(_) => Err(format!(
                    "{node} has another place in its nodes than in security.nodes; make the lists the same"
                )),
                None => Err(format!("its nodes lack {node}; add that at their end, here and in security.nodes")),
            }
        });
        let ids = spks.iter().enumerate().map(|(nth, spk)| (format!("{key}.spks[{nth}]"), spk.material.id));
        findings.distinct(ids, "each SPK needs an ID of its own");
        let token =
            self.gms_token_file.as_ref().map(|path| read(&folder.join(path), |text| Ok(text.trim().to_owned())));
        self.gms_token = findings.keep(format!("{key}.gms_token_file"), token.transpose()).flatten();
        let certificates = certificates.into_iter().flatten().map(as_used).collect();
        Partner {
            name: String::new(),
            certificates,
            spks,
            gms: self.gms.clone(),
            heeds_gmk_status: !self.ignore_gmk_status,
        }
    }
}

impl Config {
    pub fn secrets_file(&self) -> Option<PathBuf> {
        self.security.as_ref().map(|it| it.secrets_file.clone().unwrap_or(self.state_dir.join(SECRETS_FILE)))
    }

    pub fn own_domain(&self, secrets: MasterSecrets) -> Option<Arc<Domain>> {
        let security = self.security.as_ref()?;
        let period = u64::from(security.key_period_days.map_or(30, |days| days.0)) * DAY_SECONDS;
        Some(Domain::own(secrets, security.kms_uri.trim(), period, &self.mcptt.domain.0).into())
    }

    /// For the first start. They come after the operator's KMS and before our other secrets.
    pub fn add_secrets(&self, secrets: MasterSecrets) {
        let mut settings = keys::Settings::clone(&self.keys.keyring.settings());
        let place = settings.domains.iter().take_while(|domain| domain.secrets().is_none()).count();
        settings.domains.splice(place..place, self.own_domain(secrets));
        self.keys.keyring.set_settings(settings.into());
    }

    /// For a reload: calls that are up go on with `earlier`, so that takes these settings and stays in use.
    pub fn take_over_keys(&mut self, earlier: &Self) {
        earlier.keys.keyring.set_settings(self.keys.keyring.settings());
        self.keys = earlier.keys.clone();
    }

    fn check_protection(&self, findings: &mut Findings) {
        let systems =
            self.mcptt.systems.iter().map(|it| it.protection.as_ref().map(|it| (it.policy, it.emergency_in_the_clear)));
        let networks =
            self.gsmr.networks.iter().map(|it| it.protection.as_ref().map(|it| (it.policy, it.emergency_in_the_clear)));
        let tables = [("mcptt.systems", Vec::from_iter(systems)), ("gsmr.networks", Vec::from_iter(networks))];
        for (side, (list, all)) in Side::BOTH.into_iter().zip(tables) {
            for ((index, protection), group) in all.into_iter().enumerate().zip(self.peer_groups(side)) {
                let (Some((level, emergency)), key) = (protection, format!("{list}[{index}].protection")) else {
                    continue;
                };
                findings.unless(self.security.is_some(), &key, "this needs the table [security], with its kms_uri");
                let choice = "say whether an emergency call may cross in the clear: true or false";
                findings.unless(
                    level != Level::Required || emergency.is_some(),
                    format!("{key}.emergency_in_the_clear"),
                    choice,
                );
                let is_hidden =
                    side == Side::Mcptt || level == Level::Off || group.peers.iter().all(|it| it.transport.is_secure());
                findings.unless(
                    is_hidden,
                    &key,
                    "SDES has its keys in the SDP, so every peer of this network must use TLS",
                );
            }
        }
        let Some(security) = &self.security else { return };
        let is_word = (1..=255).contains(&security.kms_uri.trim().len())
            && security.kms_uri.trim().bytes().all(|it| it.is_ascii_graphic());
        findings.unless(is_word, "security.kms_uri", "write a name without spaces, like \"kms.iwf.example.org\"");
        let is_protected = self.mcptt.systems.iter().any(|system| system.protection.is_some());
        let (key, node) = ("security.nodes", security.node());
        let is_listed = security.place_in(&security.nodes).is_some()
            || (security.nodes.is_empty() && !(self.pair.is_some() && is_protected));
        findings.unless(
            is_listed,
            key,
            format!("list the host name of each node that shares a key with this one, and {node} itself"),
        );
        findings.unless(
            security.nodes.len() <= LANES.into(),
            key,
            format!("no more than {LANES} nodes can share a key"),
        );
        findings.distinct(
            security.nodes.iter().enumerate().map(|(nth, it)| (format!("{key}[{nth}]"), it.to_lowercase())),
            "remove one",
        );
    }

    /// Master secrets that are not there yet are no mistake: the first start makes them.
    pub(super) fn load_keys(&mut self, folder: &Path, findings: &mut Findings) {
        self.check_protection(findings);
        let Some(security) = &mut self.security else { return };
        security.secrets_file = security.secrets_file.take().map(|path| folder.join(path));
        let mut partners = Vec::new();
        for (index, system) in self.mcptt.systems.iter_mut().enumerate() {
            let key = format!("mcptt.systems[{index}].protection");
            let partner = system.protection.as_mut().map(|it| it.load(&key, security, folder, findings));
            partners.push(partner.map(|it| Partner { name: system.name.clone(), ..it }).unwrap_or_default());
        }
        let Some((security, path)) = self.security.as_ref().zip(self.secrets_file()) else { return };
        let issued = security
            .issued
            .iter()
            .enumerate()
            .filter_map(|(index, it)| it.load(&format!("security.issued[{index}]"), folder, findings));
        let mut domains: Vec<Arc<Domain>> = issued.collect();
        let own = (path.try_exists().unwrap_or(true))
            .then(|| findings.keep("security.secrets_file", read(&path, MasterSecrets::read)));
        let others = read_each(
            ("security.other_secrets_files", &security.other_secrets_files),
            folder,
            findings,
            MasterSecrets::read,
        );
        domains.extend(own.flatten().into_iter().chain(others).filter_map(|secrets| self.own_domain(secrets)));
        let gms = security.gms.as_ref().map_or(format!("sip:gms@{}", self.mcptt.domain.0), McpttId::to_string);
        let gmk_lifetime = security.group_key_days.map(|days| SignedDuration::from_hours(24 * i64::from(days.0)));
        self.keys.keyring.set_settings(keys::Settings { domains, partners, gms, gmk_lifetime }.into());
    }
}

impl Issued {
    fn load(&self, key: &str, folder: &Path, findings: &mut Findings) -> Option<Arc<Domain>> {
        let certificate =
            findings.keep(format!("{key}.certificate"), read(&folder.join(&self.certificate), Certificate::read_all));
        let sets = read_each((&format!("{key}.key_sets"), &self.key_sets), folder, findings, KeySet::read_all);
        let domain = Domain::issued(certificate?.swap_remove(0), sets.into_iter().flatten().collect());
        findings.keep(format!("{key}.key_sets"), domain).map(Arc::new)
    }
}
