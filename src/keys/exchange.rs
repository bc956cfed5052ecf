//! Making an I_MESSAGE, and verifying and opening one (TS 33.180 5.2.2). Each takes milliseconds.

use std::sync::Arc;

use jiff::Timestamp;

use super::certificate::Certificate;
use super::derivation::{IdentityForm, Material, Uid};
use super::domain::Domain;
use super::mikey::{KeyParameters, Message, NTP_OFFSET, Name, Role};
use super::sakke::ReceiverKey;

/// Someone whom a message has been shown to be from, or for.
#[derive(Clone)]
pub struct Named {
    pub certificate: Arc<Certificate>,
    uid: Uid,
    time: Timestamp,
    pub form: IdentityForm,
}

impl Named {
    /// URIs are compared as they are written.
    pub fn is(&self, uri: &str) -> bool {
        self.certificate.uids(uri, self.time).contains(&self.uid)
    }
}

pub struct Verified {
    pub initiator: Named,
    /// Whether the signature covers its own header, as it should.
    pub covers_header: bool,
}

#[derive(Clone)]
pub struct Opened {
    /// With the CSB ID.
    pub material: Material,
    pub time: Timestamp,
    pub initiator: Named,
    pub responder: Named,
    /// `Err` if there are some, and they cannot be read.
    pub parameters: Result<Option<KeyParameters>, ()>,
}

/// Each way in which `role` may be known under `certificate`, the likeliest first.
fn readings(role: &Role, certificate: &Arc<Certificate>, form: IdentityForm, time: Timestamp) -> Vec<Named> {
    let uids = match &role.name {
        _ if role.kms.as_ref().is_some_and(|uri| *uri != certificate.kms_uri) => Vec::new(),
        Some(Name::Uri(uri)) => certificate.uids(uri, time).into(),
        Some(Name::Hidden(uid)) => vec![*uid],
        None => Vec::new(),
    };
    let named = |uid| form.and_others().map(move |form| Named { certificate: certificate.clone(), uid, time, form });
    uids.into_iter().flat_map(named).collect()
}

/// A name from a peer, fit for a log.
fn kms_of(role: &Role) -> String {
    role.kms.as_deref().map_or("an unnamed KMS".into(), |uri| uri.escape_debug().take(100).collect())
}

pub fn verify(message: &Message, certificates: &[Arc<Certificate>], now: Timestamp) -> Result<Verified, String> {
    let (time, (signed, signature)) = (message.time(now), message.signed_part().ok_or("it is not signed")?);
    message.initiator.name.as_ref().ok_or("it does not name its initiator")?;
    let mut fault = format!("there is no certificate of {}", kms_of(&message.initiator));
    for certificate in certificates {
        for initiator in readings(&message.initiator, certificate, certificate.identity_form, time) {
            let identity = initiator.uid.identity(initiator.form);
            let verifies = |covers_header: &bool| {
                let covered = &signed[..signed.len() - if *covers_header { 0 } else { 2 }];
                certificate.authentication.verifies(&identity, covered, signature)
            };
            match [true, false].into_iter().find(verifies) {
                Some(covers_header) => return Ok(Verified { initiator, covers_header }),
                None => fault = "its signature is wrong".into(),
            }
        }
    }
    Err(fault)
}

/// `keys` gives the receiver's keys that are worth trying for a UID in a form.
pub fn open_with(
    message: &Message,
    Verified { initiator, .. }: &Verified,
    certificate: &Arc<Certificate>,
    keys: impl Fn(Uid, IdentityForm) -> Vec<ReceiverKey>,
) -> Option<Opened> {
    let candidates = readings(&message.responder, certificate, initiator.certificate.identity_form, initiator.time);
    let (responder, key) = candidates.into_iter().find_map(|responder| {
        let (identity, keys) = (responder.uid.identity(responder.form), keys(responder.uid, responder.form));
        let key = keys.iter().find_map(|key| certificate.encryption.open(&message.encapsulated, &identity, key))?;
        Some((responder, key))
    })?;
    let parameters = message.key_parameters.as_ref().map(|it| KeyParameters::open(it, &key, message.csb_id).ok_or(()));
    Some(Opened {
        material: Material { key, id: message.csb_id, rand: message.rand.clone() },
        time: initiator.time,
        initiator: initiator.clone(),
        responder,
        parameters: parameters.transpose(),
    })
}

/// Nothing is opened before the signature has been verified.
pub fn open(
    message: &Message,
    partners: &[Arc<Certificate>],
    ours: &[Arc<Domain>],
    now: Timestamp,
) -> Result<Opened, String> {
    let verified = verify(message, partners, now)?;
    verified.initiator.certificate.fault(now).map_or(Ok(()), Err)?;
    let is_named = |it: &&Arc<Domain>| message.responder.kms.as_ref().is_none_or(|uri| *uri == it.certificate.kms_uri);
    ours.iter().find(is_named).ok_or_else(|| format!("it is for a user of {}", kms_of(&message.responder)))?;
    let open_in = |domain: &Arc<Domain>| {
        open_with(message, &verified, &domain.certificate, |uid, form| Vec::from_iter(domain.receiver_key(uid, form)))
    };
    ours.iter().find_map(open_in).ok_or("its key does not open; the sender may have another certificate of ours".into())
}

/// An I_MESSAGE that is to be made.
#[derive(Clone)]
pub struct Draft {
    /// With the CSB ID.
    pub material: Material,
    pub parameters: Option<KeyParameters>,
    pub initiator: (String, Arc<Domain>),
    pub responder: (String, Arc<Certificate>),
    pub time: Timestamp,
}

impl Draft {
    /// Our own keys take the form that the responder's vendor expects.
    pub fn make(&self) -> Result<Vec<u8>, String> {
        let Self { material: Material { key, id, rand }, initiator: (from, domain), responder: (to, theirs), .. } =
            self;
        let signer = domain.signing_key(from, self.time, theirs.identity_form);
        let signer = signer.ok_or_else(|| format!("{from} has no key set for this period"))?;
        let role =
            |uri: &str, kms: &Certificate| Role { name: Some(Name::Uri(uri.into())), kms: Some(kms.kms_uri.clone()) };
        let encapsulated =
            theirs.encryption.encapsulate(key, &theirs.uids(to, self.time)[0].identity(theirs.identity_form));
        let message = Message {
            csb_id: *id,
            ntp_seconds: (self.time.as_second() + NTP_OFFSET) as u32,
            rand: rand.clone(),
            initiator: role(from, &domain.certificate),
            responder: role(to, theirs),
            encapsulated: encapsulated.ok_or_else(|| format!("the certificate of {} is unusable", theirs.kms_uri))?,
            key_parameters: self.parameters.as_ref().and_then(|parameters| parameters.seal(key, *id, self.time)),
            ..Message::default()
        };
        let signed = message.to_be_signed();
        let signature = signer.sign(&signed, rand::random);
        Ok([signed, signature].concat())
    }
}
