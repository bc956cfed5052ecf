//! TLS towards PostgreSQL, with the meaning that libpq gives its settings (PostgreSQL manual §32.19). sqlx's own
//! trusts the system's authorities beside the one that is named, and reads its files only once.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme, version};
use x509_parser::extensions::GeneralName;

use crate::certificates::{self, Validity, provider};

const SERVER_CERTIFICATE: &str = "database server";

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Mode {
    #[default]
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Default)]
pub struct Tls {
    pub mode: Mode,
    /// `sslrootcert`, `sslcert`, `sslkey` and `sslcrl`.
    files: [Option<String>; 4],
    /// `~/.postgresql`, for the files that are not named.
    home: Option<PathBuf>,
    versions: Vec<&'static rustls::SupportedProtocolVersion>,
    sends_name: bool,
}

#[derive(Clone, Copy)]
enum File {
    Authority,
    Certificate,
    Key,
    Revocations,
}

/// By [`File`]: its key, its usual name, and what it holds.
const FILES: [(&str, &str, &str); 4] = [
    ("sslrootcert", "root.crt", "certificate in PEM"),
    ("sslcert", "postgresql.crt", "certificate in PEM"),
    ("sslkey", "postgresql.key", "private key in PEM without a password"),
    ("sslcrl", "root.crl", "revocation list in PEM"),
];

impl Tls {
    pub fn new<'a>(setting: impl Fn(&str) -> Option<&'a str>, home: Option<String>) -> Result<Self, String> {
        let trusts_system = setting("sslrootcert") == Some("system");
        let mode = match setting("sslmode").map(str::to_lowercase).as_deref() {
            None | Some("verify-full") if trusts_system => Mode::VerifyFull,
            _ if trusts_system => return Err("sslrootcert=system needs sslmode=verify-full".into()),
            Some("disable") => Mode::Disable,
            Some("allow") => Mode::Allow,
            None | Some("prefer") => Mode::Prefer,
            Some("require") => Mode::Require,
            Some("verify-ca") => Mode::VerifyCa,
            Some("verify-full") => Mode::VerifyFull,
            Some(_) => return Err("sslmode: use disable, allow, prefer, require, verify-ca or verify-full".into()),
        };
        let minor = |key: &str, default: usize| {
            let position =
                |name| ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"].iter().position(|it| it.eq_ignore_ascii_case(name));
            setting(key).map_or(Some(default), position).ok_or_else(|| format!("{key}: use TLSv1.2 or TLSv1.3"))
        };
        let range = minor("ssl_min_protocol_version", 2)?..=minor("ssl_max_protocol_version", 3)?;
        let versions = [(2, &version::TLS12), (3, &version::TLS13)].into_iter().filter(|it| range.contains(&it.0));
        let versions: Vec<_> = versions.map(|(_, version)| version).collect();
        if versions.is_empty() {
            return Err("the protocol versions must allow TLSv1.2 or TLSv1.3".into());
        }
        let files = FILES.map(|(key, ..)| setting(key).map(str::to_owned));
        let home = home.map(|home| Path::new(&home).join(".postgresql"));
        Ok(Self { mode, files, home, versions, sends_name: setting("sslsni") != Some("0") })
    }

    /// Empty if it is neither named nor in its usual place.
    fn read<T: PemObject>(&self, file: File) -> Result<Vec<T>, String> {
        let (key, usual_name, content) = FILES[file as usize];
        let usual = || self.home.as_ref().map(|home| home.join(usual_name)).filter(|path| path.exists());
        let found = match self.files[file as usize].as_deref() {
            _ if self.mode == Mode::Disable => Ok(Vec::new()),
            Some("system") => Ok(Vec::new()),
            // sqlx's variables may hold the text itself.
            Some(pem) if pem.trim_start().starts_with("-----BEGIN") => {
                T::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().map_err(|_| format!("it is no {content}"))
            }
            named => named
                .map(PathBuf::from)
                .or_else(usual)
                .map_or(Ok(Vec::new()), |path| certificates::read_pem(&path, content)),
        };
        found.map_err(|problem| format!("{key}: {problem}"))
    }

    pub fn certificates(&self) -> [(String, Option<Validity>); 2] {
        let read = |file| self.read(file).unwrap_or_default();
        [
            ("database.url sslrootcert".into(), Validity::of_authorities(&read(File::Authority))),
            ("database.url sslcert".into(), Validity::of_chain(&read(File::Certificate))),
        ]
    }

    /// Reads the files, and so waits for the disk.
    pub fn client_config(&self) -> Result<Option<ClientConfig>, String> {
        if self.mode == Mode::Disable {
            return Ok(None);
        }
        let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&self.versions);
        let builder = builder.map_err(|error| error.to_string())?.dangerous();
        let builder = builder.with_custom_certificate_verifier(Arc::new(self.verifier()?));
        let chain: Vec<CertificateDer<'_>> = self.read(File::Certificate)?;
        let mut config = match chain.is_empty() {
            true => builder.with_no_client_auth(),
            false => {
                let key: PrivateKeyDer<'_> = self.read(File::Key)?.pop().ok_or("sslcert needs sslkey")?;
                builder.with_client_auth_cert(chain, key).map_err(|error| format!("sslkey: {error}"))?
            }
        };
        config.enable_sni = self.sends_name;
        Ok(Some(config))
    }

    /// An authority that is named is checked in every mode.
    fn verifier(&self) -> Result<Verifier, String> {
        let mut authorities: Vec<CertificateDer<'_>> = self.read(File::Authority)?;
        let is_checked =
            self.mode >= Mode::VerifyCa || self.files[File::Authority as usize].is_some() || !authorities.is_empty();
        if is_checked && authorities.is_empty() {
            authorities = rustls_native_certs::load_native_certs().certs;
        }
        let chain_check = is_checked.then(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(authorities.iter().cloned());
            let revoked: Vec<CertificateRevocationListDer<'_>> = self.read(File::Revocations)?;
            let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
            builder
                .with_crls(revoked)
                .enforce_revocation_expiration()
                .build()
                .map_err(|error| format!("sslrootcert: {error}"))
        });
        Ok(Verifier {
            chain_check: chain_check.transpose()?,
            authorities,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider().signature_verification_algorithms,
        })
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` takes any certificate.
    chain_check: Option<Arc<WebPkiServerVerifier>>,
    authorities: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

/// The Common Name counts only where there is no alternative name of the host's kind (§32.19.1).
fn has_common_name(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let Some(certificate) = certificates::parse(certificate) else { return false };
    let is_of_its_kind = |name: &GeneralName<'_>| match host {
        ServerName::IpAddress(_) => matches!(name, GeneralName::IPAddress(_)),
        _ => matches!(name, GeneralName::DNSName(_)),
    };
    let alternatives = certificate.subject_alternative_name();
    let has_none = alternatives.is_ok_and(|it| it.is_none_or(|it| !it.value.general_names.iter().any(is_of_its_kind)));
    let (host, name) = (host.to_str(), certificate.subject().iter_common_name().next().and_then(|it| it.as_str().ok()));
    let wildcard = host.split_once('.').map(|(_, domain)| format!("*.{domain}"));
    let is_for_host =
        |name: &str| name.eq_ignore_ascii_case(&host) || wildcard.is_some_and(|it| name.eq_ignore_ascii_case(&it));
    has_none && name.is_some_and(is_for_host)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(chain_check) = &self.chain_check else { return Ok(ServerCertVerified::assertion()) };
        let validity = Validity::of_chain(std::slice::from_ref(certificate));
        // OpenSSL takes a self-signed certificate as its own authority, and PostgreSQL's manual makes such ones.
        let is_its_own_authority = self.authorities.iter().any(|authority| authority == certificate)
            && validity.is_some_and(|validity| validity.fault().is_none());
        match chain_check.verify_server_cert(certificate, intermediates, host, ocsp_response, now) {
            // The name is looked at last, so the chain is sound.
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => {}
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if is_its_own_authority => {}
            outcome => outcome.map(drop)?,
        }
        if self.checks_name && !has_common_name(certificate, host) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, host)?;
        }
        certificates::watch(SERVER_CERTIFICATE, validity);
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
