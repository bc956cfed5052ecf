//! The KMS and the GMS of a simulated MCPTT system. Its key work is done on the spot.

use std::sync::Arc;

use jiff::Timestamp;

use crate::clock::Instant;
use crate::iwf::CallRequest;
use crate::keys::group_keys::in_force;
use crate::keys::mikey::Message;
use crate::keys::{Certificate, Domain, MasterSecrets, Partner, Settings, Spk, exchange};
use crate::leg::protection::{GroupKeyNames, Security, Verdict, key_failure};
use crate::leg::{Interface, i_message_in};
use crate::media::srtp::LANES;
use crate::sip::GroupId;

const KEY_PERIOD_SECONDS: u64 = 30 * 86_400;

pub struct Kms {
    pub security: Arc<Security>,
    pub certificate: Arc<Certificate>,
}

impl Kms {
    pub fn new(domain: &str, spk: Spk, gateways_gms: &str) -> Self {
        let own = Domain::own(MasterSecrets::random(), &format!("kms.{domain}"), KEY_PERIOD_SECONDS, domain);
        let (certificate, security) = (own.certificate.clone(), Arc::<Security>::default());
        let partners = vec![Partner { spks: vec![spk], gms: Some(gateways_gms.into()), ..Partner::default() }];
        let (domains, gms) = (vec![own.into()], format!("sip:gms@{domain}"));
        security.keyring.set_settings(Settings { domains, partners, gms, gmk_lifetime: None }.into());
        security.srtp.numbering.begin(LANES - 1, Instant::now());
        Self { security, certificate }
    }

    pub fn import(&self, gateways_certificate: &str) -> Result<(), String> {
        let mut settings = Settings::clone(&self.security.keyring.settings());
        settings.partners[0]
            .certificates
            .extend(Certificate::read_all(gateways_certificate)?.into_iter().map(Arc::new));
        self.security.keyring.set_settings(settings.into());
        Ok(())
    }

    /// The I_MESSAGE, in hex, that gives the gateway the GMK of a group.
    pub fn gmk_message(&self, group: &str) -> Result<String, String> {
        let (keyring, now) = (&self.security.keyring, Timestamp::now());
        let keys = keyring.own_keys(group, now).concat();
        let gmk = in_force(&keys, now).ok_or("the group has no key")?;
        keyring.settings().draft_gmk(0, group, gmk, now)?.make().map(hex::encode)
    }
}

/// The simulated system is the home of every group.
pub(super) fn names(request: &CallRequest) -> GroupKeyNames {
    let group = request.group.as_ref().and_then(|group| group.name.as_ref().or(request.callee.id.as_ref()));
    let talker = request.caller.id.as_ref().map(ToString::to_string).unwrap_or_default();
    GroupKeyNames {
        groups: Vec::from_iter(group.map(|id| (id.to_string(), true))),
        peers_talker: talker.clone(),
        talker,
    }
}

/// What becomes of the I_MESSAGE in a SIP message from the gateway.
pub(super) fn open(interface: &Interface, message: &[u8]) -> Option<(Arc<Security>, Verdict)> {
    let security = interface.dialect(GroupId(0)).media().protection.as_ref()?.security.clone();
    let (settings, octets) = (security.keyring.settings(), i_message_in(message)?);
    let open =
        |message| exchange::open(&message, &settings.partners[0].certificates, &settings.domains, Timestamp::now());
    let outcome = Message::read(&octets).and_then(open).map_err(key_failure);
    Some((security, Verdict { outcome, is_first_use: true }))
}
