//! Where a message goes, as the shell that owns the sockets needs to know it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp].into_iter().find(|transport| transport.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
        }
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
