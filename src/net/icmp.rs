//! Reading a UDP socket together with the ICMP errors about what it has sent (RFC 3261 §18.4).
//!
//! Linux tells a socket that is not connected of those only through its error queue (`ip(7)`, `IP_RECVERR`).

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};

use super::NetEvent;
use crate::sip::{Hop, Transport};

pub fn enable(socket: &impl AsFd, address: SocketAddr) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4RecvErr, &true)?,
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvErr, &true)?,
    }
    Ok(())
}

/// The next datagram, or else the next error. `WouldBlock` only if there is neither.
pub fn receive(socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<NetEvent> {
    match read(socket, buffer, MsgFlags::empty()) {
        Ok((bytes, Some(source))) => Ok(NetEvent::Message(Hop::new(Transport::Udp, source), bytes)),
        Ok((_, None)) => Err(io::ErrorKind::InvalidData.into()),
        Err(error) => {
            let bounced = read(socket, buffer, MsgFlags::MSG_ERRQUEUE).map_err(|_| error)?;
            Ok(NetEvent::Bounced(bounced.0))
        }
    }
}

fn read(socket: &impl AsRawFd, buffer: &mut [u8], flags: MsgFlags) -> io::Result<(Vec<u8>, Option<SocketAddr>)> {
    let mut slices = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut slices, None, flags)?;
    let (length, address) = (message.bytes, message.address);
    let source = address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
        v4.or(address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
    });
    Ok((buffer[..length].to_vec(), source))
}
