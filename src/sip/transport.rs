//! Where a message goes, as the shell that owns the sockets needs to know it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|transport| transport.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub(super) fn uri_param(self) -> &'static str {
        match self {
            Self::Udp => "",
            Self::Tcp => ";transport=tcp",
            Self::Tls => ";transport=tls",
        }
    }

    pub fn default_port(self) -> u16 {
        if self.is_secure() { 5061 } else { 5060 }
    }

    pub fn is_secure(self) -> bool {
        self == Self::Tls
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hop {
    pub transport: Transport,
    pub address: SocketAddr,
    /// The far end of a connection to use while it is open; `address` is dialled otherwise.
    pub connection: Option<SocketAddr>,
}

impl Hop {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, address, connection: None }
    }

    /// Whether `source` may be this peer. One that is listed with TLS counts only over TLS, and no other does.
    pub fn may_be(self, source: Self) -> bool {
        self.address.ip() == source.address.ip() && self.transport.is_secure() == source.transport.is_secure()
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.transport.name(), self.address)
    }
}

#[derive(Clone)]
pub struct Transmit {
    pub hop: Hop,
    pub bytes: Arc<[u8]>,
}
