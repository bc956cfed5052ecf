//! SIP's sockets: UDP and TCP on one address (RFC 3261 §18).

mod connection;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use metrics::{counter, gauge};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;

use crate::sip::{Hop, MAX_MESSAGE_OCTETS, PeerStatus, Transmit, Transport};
use crate::telemetry;
use connection::{Connection, Report};

const MAX_CONNECTIONS: usize = 1024;
/// Messages read from TCP and not yet handled. When it is full, reading pauses.
const INBOUND_QUEUE: usize = 256;
/// Room for a burst of requests; the kernel caps it at `net.core.rmem_max`.
const UDP_RECEIVE_BUFFER: usize = 4 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For a peer that UDP can reach instead: a firewall that drops TCP must not hold up a call.
const BRIEF_CONNECT_TIMEOUT: Duration = Duration::from_millis(400);

pub enum NetEvent {
    Message(Hop, Vec<u8>),
    /// What was sent to that address may be lost.
    Unreachable {
        address: SocketAddr,
        was_open: bool,
    },
}

/// A non-blocking socket whose packets carry `dscp`.
fn socket(address: SocketAddr, kind: Type, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv4() {
        socket.set_tos_v4(u32::from(dscp) << 2)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(u32::from(dscp) << 2)?;
    }
    Ok(socket)
}

pub fn bind_udp(address: SocketAddr, dscp: u8) -> io::Result<std::net::UdpSocket> {
    let socket = socket(address, Type::DGRAM, dscp)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Sockets that are bound, but belong to no runtime yet.
pub struct Bound {
    udp: std::net::UdpSocket,
    tcp: std::net::TcpListener,
    pub address: SocketAddr,
    dscp: u8,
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
        let (address, tcp) = (udp.local_addr()?, socket(address, Type::STREAM, dscp)?);
        tcp.set_reuse_address(true)?;
        tcp.bind(&address.into())?;
        tcp.listen(1024)?;
        Ok(Self { udp, tcp: tcp.into(), address, dscp })
    }
}

pub struct SipSockets {
    /// Labels metrics and logs.
    name: &'static str,
    udp: UdpSocket,
    listener: TcpListener,
    pub address: SocketAddr,
    dscp: u8,
    peers: Vec<Hop>,
    /// By their far end.
    connections: HashMap<SocketAddr, Connection>,
    reports: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
    buffer: Vec<u8>,
}

impl SipSockets {
    pub fn new(name: &'static str, Bound { udp, tcp, address, dscp }: Bound) -> io::Result<Self> {
        Ok(Self {
            name,
            udp: UdpSocket::from_std(udp)?,
            listener: TcpListener::from_std(tcp)?,
            address,
            dscp,
            peers: Vec::new(),
            connections: HashMap::new(),
            reports: mpsc::channel(INBOUND_QUEUE),
            buffer: vec![0; MAX_MESSAGE_OCTETS],
        })
    }

    /// Only their hosts may connect.
    pub fn set_peers(&mut self, peers: &[PeerStatus]) {
        self.peers = peers
            .iter()
            .flat_map(|peer| peer.addresses.iter().map(|address| Hop::new(peer.name.transport, *address)))
            .collect();
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> NetEvent {
        loop {
            tokio::select! {
                Ok((length, source)) = self.udp.recv_from(&mut self.buffer) => {
                    return NetEvent::Message(Hop::new(Transport::Udp, source), self.buffer[..length].to_vec());
                }
                Ok((stream, source)) = self.listener.accept() => self.accept(stream, source),
                Some(report) = self.reports.1.recv() => match report {
                    Report::Event(event) => return event,
                    Report::Closed => self.connections.retain(|_, connection| connection.is_open()),
                },
            }
        }
    }

    fn accept(&mut self, stream: TcpStream, source: SocketAddr) {
        let refusal = if !self.peers.iter().any(|peer| peer.address.ip() == source.ip()) {
            "not_a_peer"
        } else if self.connections.len() >= MAX_CONNECTIONS {
            "too_many_connections"
        } else {
            self.connections
                .insert(source, Connection::spawn(self.name, source, async { Ok(stream) }, self.reports.0.clone()));
            return;
        };
        tracing::debug!(side = self.name, %source, reason = refusal, "closed a TCP connection");
        counter!(telemetry::SIP_REJECTED, "side" => self.name, "reason" => refusal).increment(1);
    }

    /// Never waits. What cannot be sent is left to SIP's own timers.
    pub fn send(&mut self, transmit: Transmit) {
        let Hop { transport, address, connection } = transmit.hop;
        if transport == Transport::Udp {
            if let Err(error) = SockRef::from(&self.udp).send_to(&transmit.bytes, &address.into()) {
                tracing::debug!(side = self.name, %address, %error, "cannot send a SIP datagram");
            }
            return;
        }
        let is_open = |far_end: &SocketAddr| self.connections.get(far_end).is_some_and(Connection::is_open);
        let far_end = connection.filter(is_open).unwrap_or(address);
        if !is_open(&far_end) && self.connections.len() < 2 * MAX_CONNECTIONS {
            self.connections
                .insert(address, Connection::spawn(self.name, address, self.connect(address), self.reports.0.clone()));
        }
        if !self.connections.get(&far_end).is_some_and(|connection| connection.send(transmit)) {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "sip_tcp_out").increment(1);
        }
    }

    fn connect(&self, address: SocketAddr) -> impl Future<Output = io::Result<TcpStream>> + use<> {
        let has_udp = self.peers.contains(&Hop::new(Transport::Udp, address));
        let (local, dscp) = (SocketAddr::new(self.address.ip(), 0), self.dscp);
        async move {
            let socket = tokio::net::TcpSocket::from_std_stream(socket(local, Type::STREAM, dscp)?.into());
            // The peer knows us by the address that we listen on.
            socket.bind(local)?;
            tokio::time::timeout(if has_udp { BRIEF_CONNECT_TIMEOUT } else { CONNECT_TIMEOUT }, socket.connect(address))
                .await?
        }
    }

    pub fn publish_gauges(&self) {
        gauge!(telemetry::SIP_CONNECTIONS, "side" => self.name).set(self.connections.len() as f64);
        gauge!(telemetry::QUEUE_DEPTH, "queue" => format!("sip_tcp_in_{}", self.name)).set(self.reports.1.len() as f64);
    }
}
