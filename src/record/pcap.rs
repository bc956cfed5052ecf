//! A trace's SIP messages as a capture file (draft-ietf-opsawg-pcap). Each is one UDP datagram between its real
//! addresses, so that what went by TLS can be read too. Its Via tells the real transport.

use std::net::IpAddr;

use etherparse::PacketBuilder;

use super::capture::SipMessage;
use super::trace::Trace;

const MAGIC: u32 = 0xA1B2_C3D4;
const SNAP_LENGTH: u32 = 262_144;
const LINKTYPE_RAW: u32 = 101;
const HOP_LIMIT: u8 = 64;

pub fn write(trace: &Trace) -> Vec<u8> {
    let mut file =
        [MAGIC.to_le_bytes(), [2, 0, 4, 0], [0; 4], [0; 4], SNAP_LENGTH.to_le_bytes(), LINKTYPE_RAW.to_le_bytes()]
            .concat();
    for message in trace.steps.iter().filter_map(|step| step.message.as_deref()) {
        let Some(packet) = packet(message) else { continue };
        let (time, length) = (message.at, packet.len() as u32);
        file.extend(
            [time.as_second() as u32, time.subsec_microsecond() as u32, length, length].map(u32::to_le_bytes).concat(),
        );
        file.extend(packet);
    }
    file
}

/// `None` for one that no datagram can hold.
fn packet(SipMessage { from, to, text, .. }: &SipMessage) -> Option<Vec<u8>> {
    let as_v6 = |address: IpAddr| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    let header = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
        (from, to) => PacketBuilder::ipv6(as_v6(from), as_v6(to), HOP_LIMIT),
    };
    let mut packet = Vec::new();
    header.udp(from.port(), to.port()).write(&mut packet, text.as_bytes()).ok().map(|()| packet)
}
