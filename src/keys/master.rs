//! The master secrets of our security domain (TS 33.180 L.3.2), and their file.

use serde::Deserialize;

use super::certificate::Certificate;
use super::derivation::IdentityForm;
use super::secret::{Secret, hmac};
use super::{eccsi, sakke};

const HEADING: &str = "# Railbridge's master secrets. Whoever reads this file can listen to every protected call.";

pub struct MasterSecrets {
    /// Less than SAKKE's q, and than the order of P-256.
    z: Secret<127>,
    ksak: Secret<32>,
    /// For our GMKs, and for sealing the keys that are stored.
    seed: Secret<32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    sakke_z: String,
    eccsi_ksak: String,
    seed: String,
}

impl MasterSecrets {
    pub fn random() -> Self {
        let ksak = std::iter::repeat_with(Secret::random).find(|it| eccsi::MasterKey::new(it.expose()).is_some());
        Self { z: Secret::random(), ksak: ksak.expect("the search has no end"), seed: Secret::random() }
    }

    pub fn read(text: &str) -> Result<Self, String> {
        let read = |file: File| {
            let ksak = Secret::from_hex(&file.eccsi_ksak).filter(|it| eccsi::MasterKey::new(it.expose()).is_some())?;
            let z = Secret::from_hex(&file.sakke_z).filter(|z| z.expose().iter().any(|octet| *octet != 0))?;
            Some(Self { z, ksak, seed: Secret::from_hex(&file.seed)? })
        };
        // The parser's own message could quote a secret.
        toml::from_str(text).ok().and_then(read).ok_or("is not a whole file of master secrets; restore it".into())
    }

    pub fn to_text(&self) -> String {
        let [z, ksak, seed] = [&self.z.expose()[..], self.ksak.expose(), self.seed.expose()].map(hex::encode);
        format!("{HEADING}\nsakke_z = \"{z}\"\neccsi_ksak = \"{ksak}\"\nseed = \"{seed}\"\n")
    }

    /// Tells two sets of secrets apart, and nothing else.
    pub fn fingerprint(&self) -> String {
        hex::encode(&self.derive(&[b"fingerprint", self.z.expose(), self.ksak.expose()]).expose()[..8])
    }

    pub(super) fn derive(&self, label: &[&[u8]]) -> Secret<32> {
        Secret::new(hmac(self.seed.expose(), label))
    }

    pub(super) fn sakke(&self) -> sakke::MasterKey {
        sakke::MasterKey::new(self.z.expose())
    }

    pub(super) fn eccsi(&self) -> eccsi::MasterKey {
        eccsi::MasterKey::new(self.ksak.expose()).expect("it was checked when it was made or read")
    }

    /// `period` is in seconds. `domain` is that of our users.
    pub fn certificate(&self, kms_uri: &str, period: u64, domain: &str) -> Certificate {
        Certificate {
            kms_uri: kms_uri.into(),
            valid_from: None,
            valid_to: None,
            is_revoked: false,
            period,
            offset: 0,
            encryption: self.sakke().public_key().expect("z is not 0"),
            authentication: self.eccsi().public_key(),
            domains: vec![domain.into()],
            identity_form: IdentityForm::Raw,
            counts_from_1970: false,
        }
    }
}
