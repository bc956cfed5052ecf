//! SIP's sockets: UDP, TCP and TLS on one address (RFC 3261 §18, §26.2.1).

mod connection;
mod icmp;
mod smpp;
mod sockets;
pub mod tls;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use metrics::{counter, gauge};
use socket2::{SockRef, TcpKeepalive, Type};
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;

use crate::sip::{GroupId, Hop, MAX_MESSAGE_OCTETS, Transmit, Transport};
use crate::telemetry;
use connection::{Connection, Report};
pub use smpp::read_smpp;
pub use sockets::{Bound, bind_udp};
use tls::Credentials;

const MAX_CONNECTIONS: usize = 1024;
/// So that one peer cannot keep the others out.
const MAX_CONNECTIONS_OF_HOST: usize = 128;
/// Messages read from connections and not yet handled. When it is full, reading pauses.
const INBOUND_QUEUE: usize = 256;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For a peer that UDP can reach instead: a firewall that drops TCP must not hold up a call.
const BRIEF_CONNECT_TIMEOUT: Duration = Duration::from_millis(400);
const KEEPALIVE: Duration = Duration::from_secs(30);

pub enum NetEvent {
    Message(Hop, Vec<u8>),
    /// The beginning of a datagram that could not be delivered.
    Bounced(Vec<u8>),
    /// What was sent to that address may be lost.
    Unreachable {
        address: SocketAddr,
        was_open: bool,
    },
}

pub struct SipSockets {
    /// Labels metrics and logs.
    name: &'static str,
    udp: UdpSocket,
    listener: TcpListener,
    tls_listener: Option<TcpListener>,
    /// For new connections.
    pub credentials: Option<Credentials>,
    pub address: SocketAddr,
    dscp: u8,
    /// Only these may connect. Each has the name that its certificate must bear.
    pub peers: Vec<(Hop, GroupId, String)>,
    /// By their far end.
    connections: HashMap<(Transport, SocketAddr), Connection>,
    reports: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
    buffer: Vec<u8>,
}

fn tuned(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE)).map(|()| stream)
}

impl SipSockets {
    pub fn new(name: &'static str, Bound { udp, tcp, tls, address, dscp }: Bound) -> io::Result<Self> {
        icmp::enable(&udp, address)?;
        Ok(Self {
            name,
            udp: UdpSocket::from_std(udp)?,
            listener: TcpListener::from_std(tcp)?,
            tls_listener: tls.map(TcpListener::from_std).transpose()?,
            credentials: None,
            address,
            dscp,
            peers: Vec::new(),
            connections: HashMap::new(),
            reports: mpsc::channel(INBOUND_QUEUE),
            buffer: vec![0; MAX_MESSAGE_OCTETS],
        })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> NetEvent {
        loop {
            let tls_client = async { Some(self.tls_listener.as_ref()?.accept().await) };
            let event = tokio::select! {
                read = self.udp.async_io(Interest::READABLE | Interest::ERROR, || icmp::receive(&self.udp, &mut self.buffer)) => read.ok(),
                Ok((stream, source)) = self.listener.accept() => self.accept(stream, Hop::new(Transport::Tcp, source)),
                Some(Ok((stream, source))) = tls_client => self.accept(stream, Hop::new(Transport::Tls, source)),
                Some(report) = self.reports.1.recv() => self.take(report),
            };
            if let Some(event) = event {
                return event;
            }
        }
    }

    /// What has arrived already.
    pub fn try_next(&mut self) -> Option<NetEvent> {
        while let Ok(report) = self.reports.1.try_recv() {
            if let Some(event) = self.take(report) {
                return Some(event);
            }
        }
        self.udp.try_io(Interest::READABLE, || icmp::receive(&self.udp, &mut self.buffer)).ok()
    }

    fn take(&mut self, report: Report) -> Option<NetEvent> {
        let Report::Event(event) = report else {
            self.connections.retain(|_, connection| connection.is_open());
            return None;
        };
        Some(event)
    }

    /// The names under which the host of `far_end` is listed, for a transport as secure as this.
    fn names(&self, far_end: Hop) -> Vec<(GroupId, String)> {
        let mut listed: Vec<_> = self.peers.iter().filter(|(peer, ..)| peer.may_be(far_end)).collect();
        listed.sort_by_key(|(peer, ..)| peer.address != far_end.address);
        listed.into_iter().map(|(_, system, host)| (*system, host.clone())).collect()
    }

    /// A new connection is no event.
    fn accept(&mut self, stream: TcpStream, source: Hop) -> Option<NetEvent> {
        let names = self.names(source);
        let from_host = self.connections.keys().filter(|(_, far_end)| far_end.ip() == source.address.ip()).count();
        let refusal = if names.is_empty() {
            "not_a_peer"
        } else if self.connections.len() >= MAX_CONNECTIONS || from_host >= MAX_CONNECTIONS_OF_HOST {
            "too_many_connections"
        } else {
            self.open(source, async { Ok(stream) }, |credentials, stream| async move {
                credentials.accept(stream, &names).await
            });
            return None;
        };
        tracing::debug!(side = self.name, %source, reason = refusal, "closed a connection");
        counter!(telemetry::SIP_REJECTED, "side" => self.name, "reason" => refusal).increment(1);
        None
    }

    fn open<F: Future<Output = io::Result<tokio_rustls::TlsStream<TcpStream>>> + Send>(
        &mut self,
        far_end: Hop,
        stream: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
        handshake: impl FnOnce(Credentials, TcpStream) -> F + Send + 'static,
    ) {
        let (name, reports, credentials) = (self.name, self.reports.0.clone(), self.credentials.clone());
        let connection = match far_end.transport.is_secure() {
            false => Connection::spawn(name, far_end, async { tuned(stream.await?) }, reports),
            true => {
                let secured = async move {
                    let credentials = credentials.ok_or(io::ErrorKind::Unsupported)?;
                    handshake(credentials, tuned(stream.await?)?).await.inspect_err(|error| {
                        tracing::warn!(side = name, peer = %far_end, %error, "a TLS handshake has failed");
                        counter!(telemetry::SIP_REJECTED, "side" => name, "reason" => "tls").increment(1);
                    })
                };
                Connection::spawn(name, far_end, secured, reports)
            }
        };
        self.connections.insert((far_end.transport, far_end.address), connection);
    }

    /// Never waits. What cannot be sent is left to SIP's own timers.
    pub fn send(&mut self, transmit: Transmit) {
        let Hop { transport, address, connection } = transmit.hop;
        if transport == Transport::Udp {
            // An ICMP error about an earlier datagram, to any peer, fails the next call on the socket.
            let send = || SockRef::from(&self.udp).send_to(&transmit.bytes, &address.into());
            if let Err(error) = send().or_else(|_| send()).or_else(|_| send()) {
                tracing::debug!(side = self.name, %address, %error, "cannot send a SIP datagram");
            }
            return;
        }
        let is_usable =
            |far_end: &SocketAddr| self.connections.get(&(transport, *far_end)).is_some_and(Connection::is_usable);
        let far_end = connection.filter(is_usable).unwrap_or(address);
        if !is_usable(&far_end) && self.connections.len() < 2 * MAX_CONNECTIONS {
            let hop = Hop::new(transport, address);
            let names = self.names(hop);
            self.open(hop, self.connect(address), |credentials, stream| async move {
                credentials.connect(stream, &names).await
            });
        }
        if !self.connections.get(&(transport, far_end)).is_some_and(|connection| connection.send(transmit)) {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "sip_tcp_out").increment(1);
        }
    }

    fn connect(&self, address: SocketAddr) -> impl Future<Output = io::Result<TcpStream>> + use<> {
        let has_udp = self.peers.iter().any(|(peer, ..)| *peer == Hop::new(Transport::Udp, address));
        let (local, dscp) = (SocketAddr::new(self.address.ip(), 0), self.dscp);
        async move {
            let socket = tokio::net::TcpSocket::from_std_stream(sockets::socket(local, Type::STREAM, dscp)?.into());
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
