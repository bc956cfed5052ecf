//! Opening sockets.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};

/// Room for a burst of requests; the kernel caps it at `net.core.rmem_max`.
const UDP_RECEIVE_BUFFER: usize = 4 << 20;

/// A non-blocking socket whose packets carry `dscp`.
pub(super) fn socket(address: SocketAddr, kind: Type, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv4() {
        socket.set_tos_v4(u32::from(dscp) << 2)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(u32::from(dscp) << 2)?;
    }
    Ok(socket)
}

pub fn bind_udp(address: SocketAddr, dscp: u8) -> io::Result<UdpSocket> {
    let socket = socket(address, Type::DGRAM, dscp)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn listen(address: SocketAddr, dscp: u8) -> io::Result<TcpListener> {
    let socket = socket(address, Type::STREAM, dscp)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}

/// Sockets that are bound, but belong to no runtime yet.
pub struct Bound {
    pub(super) udp: UdpSocket,
    pub(super) tcp: TcpListener,
    pub(super) tls: Option<TcpListener>,
    pub address: SocketAddr,
    pub(super) dscp: u8,
}

impl Bound {
    /// Port 0 finds a port that is free for both transports.
    pub fn new(address: SocketAddr, dscp: u8) -> io::Result<Self> {
        let attempts = if address.port() == 0 { 32 } else { 1 };
        (1..attempts).fold(Self::try_new(address, dscp), |bound, _| bound.or_else(|_| Self::try_new(address, dscp)))
    }

    fn try_new(address: SocketAddr, dscp: u8) -> io::Result<Self> {
        let udp = bind_udp(address, dscp)?;
        SockRef::from(&udp).set_recv_buffer_size(UDP_RECEIVE_BUFFER)?;
        let address = udp.local_addr()?;
        Ok(Self { udp, tcp: listen(address, dscp)?, tls: None, address, dscp })
    }

    pub fn listen_for_tls(&mut self, address: SocketAddr) -> io::Result<()> {
        listen(address, self.dscp).map(|listener| self.tls = Some(listener))
    }
}
