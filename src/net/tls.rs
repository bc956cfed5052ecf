//! TLS for SIP and for the admin port.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::certificates::{TLS_VERSIONS_SUPPORTED, Validity, provider, read_certificates, read_key};
use crate::sip::GroupId;

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);

/// The setting that is wrong, and what is wrong with it.
pub type Mistake = (&'static str, String);

#[derive(Clone)]
pub struct Credentials {
    server: Arc<ServerConfig>,
    /// Only with an authority.
    client: Option<Arc<ClientConfig>>,
    pub validity: Option<Validity>,
    pub authority_validity: Option<Validity>,
}

impl Credentials {
    /// With an `authority`, the other end must show a certificate that it has signed.
    pub fn load(certificate: &Path, key: &Path, authority: Option<&Path>) -> Result<Self, Mistake> {
        let chain = read_certificates(certificate).map_err(|problem| ("certificate", problem))?;
        let validity = Validity::of_chain(&chain);
        let key = read_key(key).map_err(|problem| ("key", problem))?;
        let server = || {
            ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect(TLS_VERSIONS_SUPPORTED)
        };
        let unusable = |error: rustls::Error| ("key", format!("it cannot be used with this certificate: {error}"));
        let Some(authority) = authority else {
            let server = server().with_no_client_auth().with_single_cert(chain, key).map_err(unusable)?;
            return Ok(Self { server: server.into(), client: None, validity, authority_validity: None });
        };
        let mut roots = RootCertStore::empty();
        let authorities = read_certificates(authority).map_err(|problem| ("ca", problem))?;
        let authority_validity = Validity::of_authorities(&authorities);
        roots.add_parsable_certificates(authorities);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider())
            .build()
            .map_err(|error| ("ca", error.to_string()))?;
        let server = server().with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key());
        let client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(TLS_VERSIONS_SUPPORTED)
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key);
        let (server, client) = (server.map_err(unusable)?.into(), Some(client.map_err(unusable)?.into()));
        Ok(Self { server, client, validity, authority_validity })
    }

    /// If there is an authority, the client must show a certificate for `names`.
    pub async fn accept(&self, stream: TcpStream, names: &Names) -> io::Result<TlsStream<TcpStream>> {
        let stream = timeout(HANDSHAKE_DEADLINE, TlsAcceptor::from(self.server.clone()).accept(stream)).await??;
        if self.client.is_some() { check(stream.into(), names) } else { Ok(stream.into()) }
    }

    pub async fn connect(&self, stream: TcpStream, names: &Names) -> io::Result<TlsStream<TcpStream>> {
        let connector = TlsConnector::from(self.client.clone().ok_or(io::ErrorKind::Unsupported)?);
        let host = server_name(names.first().map_or("", |(_, host)| host))?;
        check(timeout(HANDSHAKE_DEADLINE, connector.connect(host, stream)).await??.into(), names)
    }
}

/// The systems that are listed at the far end's address, each with a host name that it is listed by.
pub type Names = [(GroupId, String)];

/// What comes over a connection may speak for any of those systems, so each must be named.
fn check(stream: TlsStream<TcpStream>, names: &Names) -> io::Result<TlsStream<TcpStream>> {
    let shown = stream.get_ref().1.peer_certificates().and_then(|it| ParsedCertificate::try_from(it.first()?).ok());
    let is_for = |host: &str| {
        let pair = shown.as_ref().zip(server_name(host).ok());
        pair.is_some_and(|(certificate, name)| rustls::client::verify_server_name(certificate, &name).is_ok())
    };
    match names.iter().find(|(system, _)| !names.iter().any(|(other, host)| other == system && is_for(host))) {
        None => Ok(stream),
        Some((_, host)) => Err(io::Error::other(format!("its certificate does not name {host}"))),
    }
}

fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)
}
