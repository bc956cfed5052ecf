//! The `tls` tables.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::values::Bounded;
use crate::net::tls::{Credentials, Mistake};
use crate::sip::Transport;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdminTls {
    pub certificate: PathBuf,
    key: PathBuf,
    /// After loading.
    #[serde(skip)]
    pub credentials: Option<Credentials>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SipTls {
    port: Option<Bounded<1, 65_535>>,
    certificate: PathBuf,
    key: PathBuf,
    ca: PathBuf,
    /// After loading.
    #[serde(skip)]
    pub credentials: Option<Credentials>,
}

impl AdminTls {
    pub(super) fn load(&mut self, folder: &Path) -> Result<(), Mistake> {
        self.certificate = folder.join(&self.certificate);
        Credentials::load(&self.certificate, &folder.join(&self.key), None).map(|it| self.credentials = Some(it))
    }
}

impl SipTls {
    pub fn port(&self) -> u16 {
        self.port.map_or(Transport::Tls.default_port(), |port| port.0 as u16)
    }

    pub(super) fn load(&mut self, folder: &Path) -> Result<(), Mistake> {
        let [certificate, key, ca] = [&self.certificate, &self.key, &self.ca].map(|path| folder.join(path));
        Credentials::load(&certificate, &key, Some(&ca)).map(|it| self.credentials = Some(it))
    }
}
