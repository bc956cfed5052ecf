//! Sends a masked copy of each call's SIP messages to Homer, in HEP version 3.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use metrics::counter;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::clock::Instant;
use crate::config::Hep;
use crate::sip::Transport;
use crate::switch::masked;
use crate::telemetry;

const QUEUE: usize = 4096;
const LOOKUP_INTERVAL: Duration = Duration::from_secs(30);
const SIP: u8 = 1;

pub struct Capture {
    pub at: Instant,
    pub transport: Transport,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Homer shows together the legs that have the same.
    pub correlation: String,
    pub bytes: Arc<[u8]>,
}

#[derive(Clone)]
pub struct Tap(mpsc::Sender<Capture>);

impl Tap {
    pub fn new(settings: Hep) -> (Self, impl Future<Output = ()>) {
        let (sender, queue) = mpsc::channel(QUEUE);
        (Self(sender), export(settings, queue))
    }

    pub fn copy(&self, capture: Capture) {
        if self.0.try_send(capture).is_err() {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "hep").increment(1);
        }
    }
}

async fn export(settings: Hep, mut queue: mpsc::Receiver<Capture>) {
    let (mut socket, mut lookup_due) = (None, Instant::now());
    while let Some(capture) = queue.recv().await {
        if lookup_due <= Instant::now() {
            lookup_due = Instant::now() + LOOKUP_INTERVAL;
            match connect(&settings.collector.0).await {
                Ok(fresh) => socket = Some(fresh),
                Err(error) => tracing::warn!(%error, "hep.collector cannot be used"),
            }
        }
        if let Some((socket, packet)) = socket.as_ref().zip(encode(&settings, &capture)) {
            // A collector that is down loses its copies, and nothing else.
            let _ = socket.send(&packet).await;
        }
    }
}

async fn connect(collector: &str) -> std::io::Result<UdpSocket> {
    let address = tokio::net::lookup_host(collector).await?.next().ok_or(std::io::ErrorKind::NotFound)?;
    let any: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(address).await.map(|()| socket)
}

/// The chunks are those of the HEP3 specification's generic vendor.
fn encode(settings: &Hep, Capture { at, transport, from, to, correlation, bytes }: &Capture) -> Option<Vec<u8>> {
    let octets = |address: &SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    let ((family, address_chunk), time) = (if from.is_ipv4() { (2, 3) } else { (10, 5) }, at.time_of_day());
    let password = settings.password.as_ref().map(|password| (14, password.expose().into()));
    let chunks: [(u16, Vec<u8>); 12] = [
        (1, vec![family]),
        (2, vec![if transport.is_reliable() { 6 } else { 17 }]),
        (address_chunk, octets(from)),
        (address_chunk + 1, octets(to)),
        (7, from.port().to_be_bytes().into()),
        (8, to.port().to_be_bytes().into()),
        (9, (time.as_second() as u32).to_be_bytes().into()),
        (10, time.subsec_microsecond().to_be_bytes().into()),
        (11, vec![SIP]),
        (12, settings.agent_id.to_be_bytes().into()),
        (17, correlation.as_bytes().into()),
        (15, masked(bytes)?),
    ];
    let framed = |head: &[u8], value: &[u8]| {
        Some([head, &u16::try_from(head.len() + 2 + value.len()).ok()?.to_be_bytes(), value].concat())
    };
    let chunks = password.into_iter().chain(chunks).map(|(kind, value)| framed(&u32::from(kind).to_be_bytes(), &value));
    framed(b"HEP3", &chunks.collect::<Option<Vec<_>>>()?.concat())
}
