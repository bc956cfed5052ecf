//! A security domain that our users belong to, and their private keys in it.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;

use super::certificate::{Certificate, KeySet};
use super::derivation::{IdentityForm, Uid};
use super::master::MasterSecrets;
use super::{eccsi, sakke};

struct UserKeys {
    form: IdentityForm,
    receiver: sakke::ReceiverKey,
    signing: eccsi::SigningKey,
}

enum Source {
    /// Ours: every user has keys, for every period.
    Master(MasterSecrets),
    /// The operator's KMS has issued them. With the periods of each user.
    Issued(HashMap<Uid, UserKeys>, HashMap<String, Vec<u64>>),
}

pub struct Domain {
    pub certificate: Arc<Certificate>,
    source: Source,
}

impl Domain {
    pub fn own(secrets: MasterSecrets, kms_uri: &str, period: u64, users_domain: &str) -> Self {
        Self { certificate: secrets.certificate(kms_uri, period, users_domain).into(), source: Source::Master(secrets) }
    }

    /// Each set's signing key is checked. A pairing takes too long for that to be done with each decryption key, so
    /// only the first of those is.
    pub fn issued(certificate: Certificate, sets: Vec<KeySet>) -> Result<Self, String> {
        let (mut keys, mut periods) = (HashMap::new(), HashMap::<String, Vec<u64>>::new());
        for KeySet { user, period_number, receiver, signing, .. } in sets.into_iter().filter(|set| !set.is_revoked) {
            let fault = |what: &str| format!("the key set of {user} {what}");
            let (number, [ssk, pvt]) =
                period_number.zip(signing).ok_or_else(|| fault("lacks its period or its signing key"))?;
            let uid = certificate.uid_in(&user, number);
            let check = |form| Some((form, certificate.authentication.signing_key(&uid.identity(form), &ssk, &pvt)?));
            let is_whole = |(form, _): &(IdentityForm, _)| {
                !keys.is_empty() || certificate.encryption.has_issued(&receiver, &uid.identity(*form))
            };
            let checked = certificate.identity_form.and_others().find_map(check).filter(is_whole);
            let (form, signing) = checked.ok_or_else(|| fault(&format!("does not fit {}", certificate.kms_uri)))?;
            keys.insert(uid, UserKeys { form, receiver, signing });
            periods.entry(user).or_default().push(number);
        }
        Ok(Self { certificate: certificate.into(), source: Source::Issued(keys, periods) })
    }

    pub fn secrets(&self) -> Option<&MasterSecrets> {
        if let Source::Master(secrets) = &self.source { Some(secrets) } else { None }
    }

    pub(super) fn knows(&self, uid: Uid) -> bool {
        if let Source::Issued(keys, _) = &self.source { keys.contains_key(&uid) } else { true }
    }

    /// The users who have been issued keys, and have none at `time`.
    pub fn users_without_keys(&self, time: Timestamp) -> Vec<&str> {
        let Source::Issued(_, periods) = &self.source else { return Vec::new() };
        let wanted = self.certificate.period_numbers(time);
        let lacking = periods.iter().filter(|(_, numbers)| !numbers.iter().any(|number| wanted.contains(number)));
        lacking.map(|(user, _)| user.as_str()).collect()
    }

    /// `form` is the one that is asked for. An issued key has the form that it has.
    pub(super) fn receiver_key(&self, uid: Uid, form: IdentityForm) -> Option<sakke::ReceiverKey> {
        match &self.source {
            Source::Master(secrets) => secrets.sakke().receiver_key(&uid.identity(form)),
            Source::Issued(keys, _) => keys.get(&uid).filter(|it| it.form == form).map(|it| it.receiver.clone()),
        }
    }

    pub(super) fn signing_key(&self, uri: &str, time: Timestamp, form: IdentityForm) -> Option<eccsi::SigningKey> {
        let uids = self.certificate.uids(uri, time);
        match &self.source {
            Source::Master(secrets) => Some(secrets.eccsi().signing_key(&uids[0].identity(form), rand::random)),
            Source::Issued(keys, _) => uids.iter().find_map(|uid| keys.get(uid)).map(|it| it.signing.clone()),
        }
    }
}
