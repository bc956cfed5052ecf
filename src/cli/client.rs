//! A client of a running gateway's REST API.

use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde_json::Value;
use ureq::tls::{Certificate, TlsConfig};
use ureq::{Agent, Body, http};

use crate::certificates::{provider, read_certificates};
use crate::config::{Config, Role};

#[derive(Args)]
pub struct Gateway {
    /// The running gateway's configuration file, for its address and a token
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Its admin port, as its certificate names it [default: from admin.listen]
    #[arg(long)]
    url: Option<String>,
    /// With HTTPS: the authority that has signed its certificate [default: that certificate's own file]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub struct Client {
    agent: Agent,
    base: String,
    authorization: String,
}

impl Client {
    pub fn new(Gateway { config, url, ca }: &Gateway) -> Result<Self, Box<dyn Error>> {
        let admin = Config::load(config)?.admin;
        let token =
            admin.tokens.iter().max_by_key(|token| token.role == Role::Admin).and_then(|token| token.secret.as_ref());
        let address = if admin.listen.ip().is_unspecified() {
            SocketAddr::new(Ipv4Addr::LOCALHOST.into(), admin.listen.port())
        } else {
            admin.listen
        };
        let authority = ca.as_ref().or(admin.tls.as_ref().map(|tls| &tls.certificate));
        let roots = authority.map(|path| read_certificates(path)).transpose()?.unwrap_or_default();
        let roots = roots.iter().map(|der| Certificate::from_der(der).to_owned());
        let url = url.clone().unwrap_or(format!("{}://{address}", if admin.tls.is_some() { "https" } else { "http" }));
        Ok(Self {
            agent: Agent::config_builder()
                .proxy(None)
                .tls_config(
                    TlsConfig::builder()
                        .root_certs(roots.into())
                        .unversioned_rustls_crypto_provider(provider())
                        .build(),
                )
                .http_status_as_error(false)
                .timeout_connect(Some(Duration::from_secs(5)))
                .build()
                .into(),
            base: format!("{}/api/v1", url.trim_end_matches('/')),
            authorization: format!("Bearer {}", token.ok_or("admin.tokens is empty")?.expose()),
        })
    }

    /// The error has a line for each mistake that the gateway names.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> Result<Body, String> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{}/{path}", self.base))
            .header("Authorization", &self.authorization);
        let response = self.agent.run(request.body(body).map_err(|error| error.to_string())?);
        let (head, mut body) =
            response.map_err(|error| format!("no gateway answers at {}: {error}", self.base))?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let problem: Value = body.read_json().map_err(|_| format!("{} answered {}", self.base, head.status))?;
        let mistakes = list(&problem["errors"]).iter().map(|mistake| {
            let place = [("row", &mistake["row"]), ("column", &mistake["column"])]
                .into_iter()
                .filter(|(_, value)| !value.is_null());
            place.map(|(name, value)| format!("{name} {}: ", text(value))).collect::<String>()
                + &text(&mistake["problem"])
        });
        Err(std::iter::once(text(&problem["detail"])).chain(mistakes).collect::<Vec<_>>().join("\n"))
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// What came from a file must not steer the terminal.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.replace(char::is_control, " "))
}
