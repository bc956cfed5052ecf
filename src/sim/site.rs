//! A simulated peer on real sockets.

use std::io;
use std::net::SocketAddr;

use tokio::net::UdpSocket;

use super::{Ladder, Peer, Server, strict};
use crate::clock::Instant;
use crate::iwf::Cleared;
use crate::leg::Interface;
use crate::mcptt::floor::{self, Message};
use crate::media::srtp::{Rejected, Session};
use crate::net::{Bound, NetEvent, SipSockets, bind_udp};

pub struct Site {
    pub peer: Peer,
    sip: SipSockets,
    rtp: UdpSocket,
    /// Held so that the gateway's reports reach no stranger.
    _rtcp: std::net::UdpSocket,
    floor: UdpSocket,
    /// The first rule of the peer's that the gateway has broken.
    pub fault: Option<&'static str>,
}

pub enum Arrival {
    Sip(NetEvent),
    Rtp(Vec<u8>),
    Floor(Vec<u8>),
}

fn no_key() -> io::Error {
    io::Error::other("the simulator has no key or no index for a packet")
}

impl Site {
    pub fn new(bound: Bound, interface: Interface, server: Option<Server>) -> io::Result<Self> {
        let any_port = SocketAddr::new(bound.address.ip(), 0);
        let pair = || {
            let rtp = bind_udp(any_port, 0)?;
            Ok((bind_udp(SocketAddr::new(any_port.ip(), rtp.local_addr()?.port().wrapping_add(1)), 0)?, rtp))
        };
        let (rtcp, rtp) = (0..32).fold(pair(), |found: io::Result<_>, _| found.or_else(|_| pair()))?;
        let mut sip = SipSockets::new("simulator", bound)?;
        sip.peers = interface.sip.admitted_hosts();
        let floor = UdpSocket::from_std(bind_udp(any_port, 0)?)?;
        let peer = Peer::new(interface, server, rtp.local_addr()?.port(), floor.local_addr()?.port());
        Ok(Self { peer, sip, rtp: UdpSocket::from_std(rtp)?, _rtcp: rtcp, floor, fault: None })
    }

    /// Sends the SIP that is waiting.
    pub fn flush(&mut self, ladder: &mut Ladder) {
        while let Some(transmit) = self.peer.interface.sip.poll_transmit() {
            ladder.message(self.peer.interface.side, false, &transmit.bytes);
            self.sip.send(transmit);
        }
        for objection in self.peer.objections.drain(..) {
            ladder.remark(&format!("the server objects: {}", objection.text()));
            self.fault = self.fault.or(objection.is_fault().then(|| objection.text()));
        }
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Arrival {
        let [rtp, floor] = &mut [[0; 2048]; 2];
        loop {
            let arrival = tokio::select! {
                event = self.sip.next() => Some(Arrival::Sip(event)),
                Ok(length) = self.rtp.recv(rtp) => self.open(&rtp[..length], Session::open_rtp).map(Arrival::Rtp),
                Ok(length) = self.floor.recv(floor) => self.open(&floor[..length], Session::open_floor).map(Arrival::Floor),
            };
            if let Some(arrival) = arrival {
                return arrival;
            }
        }
    }

    fn open(
        &mut self,
        packet: &[u8],
        open: impl FnOnce(&mut Session, &[u8], Instant) -> Result<Vec<u8>, Rejected>,
    ) -> Option<Vec<u8>> {
        self.peer.srtp().map_or(Some(packet.into()), |session| open(session, packet, Instant::now()).ok())
    }

    pub async fn send_rtp(&mut self, packet: Vec<u8>, to: SocketAddr) -> io::Result<()> {
        let packet = match self.peer.srtp() {
            Some(session) => session.protect_rtp(packet, Instant::now()).ok_or_else(no_key)?,
            None => packet,
        };
        self.rtp.send_to(&packet, to).await.map(drop)
    }

    pub fn take_sip(&mut self, event: NetEvent, ladder: &mut Ladder) {
        self.peer.advance(Instant::now());
        match event {
            NetEvent::Message(source, bytes) => {
                ladder.message(self.peer.interface.side, true, &bytes);
                self.peer.handle_message(source, &bytes);
            }
            NetEvent::Bounced(quoted) => self.peer.interface.sip.handle_bounce(&quoted),
            NetEvent::Unreachable { address, was_open } => {
                self.peer.interface.sip.handle_unreachable(address, was_open)
            }
        }
    }

    /// One that the server objects to is dropped.
    pub fn read_floor(&mut self, datagram: &[u8], ladder: &mut Ladder) -> Vec<Message> {
        let mut messages = Vec::new();
        for (message, position) in floor::parse(datagram) {
            ladder.floor(true, &message, position.is_some());
            match strict::check_floor(&message) {
                Ok(()) => messages.push(message),
                Err(objection) => self.peer.objections.push(objection),
            }
        }
        messages
    }

    pub async fn send_floor(&mut self, call: u64, message: &Message, ladder: &mut Ladder) -> io::Result<()> {
        let address = self.peer.plan(call).and_then(|plan| plan.floor);
        ladder.floor(false, message, false);
        let address = address.ok_or_else(|| io::Error::other("no floor control was agreed"))?;
        let mut packet = message.to_bytes(1, &Cleared::default());
        if let Some(session) = self.peer.srtp() {
            packet = session.protect_floor(&packet, Instant::now()).map_err(|_| no_key())?;
        }
        self.floor.send_to(&packet, address).await.map(drop)
    }
}
