//! Certificates and keys in PEM, and the watch on when they expire.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use metrics::gauge;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::alarms::Alarm;
use crate::telemetry;

pub const TLS_VERSIONS_SUPPORTED: &str = "the provider has TLS 1.2 and 1.3";
const WARNING_TIME: SignedDuration = SignedDuration::from_hours(30 * 24);

/// A file with more is a system's or a provider's bundle, in which some unused one is always about to expire.
const MAX_OWN_AUTHORITIES: usize = 8;

/// The certificates in use, by the setting that names them.
static WATCHED: Mutex<BTreeMap<String, Validity>> = Mutex::new(BTreeMap::new());

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds and with cc alone")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// At least one. `what` is the word for it.
pub fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, String> {
    let pem = std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    // The parser's own message could quote a key.
    let found = T::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|all| !all.is_empty()).ok_or_else(|| format!("{} holds no {what}", path.display()))
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    read_pem(path, "certificate in PEM")
}

pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    read_pem(path, "private key in PEM without a password").map(|mut keys| keys.swap_remove(0))
}

pub fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    X509Certificate::from_der(certificate).ok().map(|(_, parsed)| parsed)
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Validity {
    until: Timestamp,
    from: Timestamp,
}

impl Validity {
    fn of(certificate: &X509Certificate<'_>) -> Self {
        let time = |seconds| Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX);
        let validity = certificate.validity();
        Self { from: time(validity.not_before.timestamp()), until: time(validity.not_after.timestamp()) }
    }

    /// A chain holds only while each of its links does.
    pub fn of_chain(chain: &[CertificateDer<'_>]) -> Option<Self> {
        let links = chain.iter().filter_map(parse).map(|link| Self::of(&link));
        links.reduce(|a, b| Self { from: a.from.max(b.from), until: a.until.min(b.until) })
    }

    /// Of the authority that is the next to run out without a successor. Those that have run out already count only
    /// if there is no other.
    pub fn of_authorities(bundle: &[CertificateDer<'_>]) -> Option<Self> {
        let mut by_name = BTreeMap::<Vec<u8>, Self>::new();
        for authority in bundle.iter().filter_map(parse) {
            let it = Self::of(&authority);
            let span = by_name.entry(authority.subject().as_raw().into()).or_insert(it);
            *span = Self { from: span.from.min(it.from), until: span.until.max(it.until) };
        }
        let in_force = by_name.values().filter(|it| it.fault().is_none() && by_name.len() <= MAX_OWN_AUTHORITIES);
        in_force.min().or(by_name.values().max()).copied()
    }

    /// Why nobody would take it now.
    pub fn fault(self) -> Option<String> {
        match Timestamp::now() {
            now if now > self.until => Some(format!("it expired at {}; renew it", self.until)),
            now if now < self.from => Some(format!("it is not valid before {}; look at the clock", self.from)),
            _ => None,
        }
    }

    pub fn warning(self) -> Option<String> {
        let is_near = self.until.duration_since(Timestamp::now()) < WARNING_TIME;
        self.fault().or_else(|| is_near.then(|| format!("it is valid only until {}; renew it", self.until)))
    }
}

/// `None` for one that is no longer in use.
pub fn watch(name: &str, validity: Option<Validity>) {
    match validity {
        Some(validity) => WATCHED.lock().insert(name.into(), validity),
        None => WATCHED.lock().remove(name),
    };
}

pub fn is_void(name: &str) -> bool {
    WATCHED.lock().get(name).is_some_and(|validity| validity.fault().is_some())
}

pub fn review() {
    let watched = WATCHED.lock();
    Alarm::Certificate.keep_for(|name| watched.contains_key(name));
    for (name, validity) in watched.iter() {
        Alarm::Certificate.set_for(name, validity.warning().map(|warning| format!("{name}: {warning}")));
    }
}

pub fn publish_gauges() {
    for (name, validity) in WATCHED.lock().iter() {
        gauge!(telemetry::CERTIFICATE_EXPIRY, "certificate" => name.clone()).set(validity.until.as_second() as f64);
    }
}
