//! Floor messages as a scripted peer writes and reads them (TS 24.380 clause 8).

use std::net::SocketAddr;

use super::wire::*;
use super::world::{Call, SYSTEM, World};
use crate::iwf::Side;
use crate::media::Channel;

const NAMES: [&str; 11] =
    ["Request", "Granted", "Taken", "Deny", "Release", "Idle", "Revoke", "", "Position?", "Position", "Ack"];

/// Field IDs.
pub const PRIORITY: u8 = 0;
pub const CAUSE: u8 = 2;
pub const QUEUE_INFO: u8 = 3;
pub const GRANTED_PARTY: u8 = 4;
pub const PERMISSION: u8 = 5;
pub const USER: u8 = 6;
pub const SEQUENCE: u8 = 8;
pub const INDICATOR: u8 = 13;
pub const AUDIO_SSRC: u8 = 14;
pub const FLOOR_ALIAS: u8 = 17;
pub const FLOOR_LOCATION: u8 = 19;

pub fn floor_address() -> SocketAddr {
    SocketAddr::new(peer_address(Side::Mcptt).ip(), 40_002)
}

/// A name that ends in `!` asks for a Floor Ack.
pub fn floor_packet(name: &str, fields: &[(u8, &[u8])]) -> Vec<u8> {
    let subtype = NAMES.iter().position(|known| *known == name.trim_end_matches('!')).unwrap() as u8;
    let mut body = Vec::new();
    for (id, value) in fields {
        body.extend([&[*id, value.len() as u8], *value].concat());
        body.resize(body.len().next_multiple_of(4), 0);
    }
    [&[0x80 | subtype | u8::from(name.ends_with('!')) << 4, 204, 0, 2 + body.len() as u8 / 4][..], b"PEERMCPT", &body]
        .concat()
}

pub struct FloorMsg {
    pub at: u64,
    pub port: u16,
    pub name: String,
    pub bytes: Vec<u8>,
}

impl FloorMsg {
    pub fn field(&self, wanted: u8) -> Option<&[u8]> {
        let mut rest = &self.bytes[12..];
        while let [id, length, ..] = *rest {
            if id == wanted {
                return Some(&rest[2..][..length.into()]);
            }
            rest = &rest[(2 + usize::from(length)).next_multiple_of(4)..];
        }
        None
    }
}

impl World {
    pub fn send_floor(&mut self, name: &str, fields: &[(u8, &[u8])]) {
        self.send_media(Side::Mcptt, Channel::Floor, floor_address(), &floor_packet(name, fields));
    }

    /// The floor messages that the gateway has sent, which must be those named.
    #[track_caller]
    pub fn expect_floor(&mut self, names: &[&str]) -> Vec<FloorMsg> {
        let messages = self.floor_messages();
        assert_eq!(messages.iter().map(|message| message.name.as_str()).collect::<Vec<_>>(), names);
        messages
    }

    pub fn floor_messages(&mut self) -> Vec<FloorMsg> {
        let read = |sent: super::world::Sent| {
            assert_eq!(
                (sent.bytes[1], &sent.bytes[8..12], 4 * (usize::from(sent.bytes[3]) + 1)),
                (204, &b"MCPT"[..], sent.bytes.len())
            );
            let name = format!(
                "{}{}",
                NAMES[usize::from(sent.bytes[0] & 0x0F)],
                if sent.bytes[0] & 0x10 == 0 { "" } else { "!" }
            );
            FloorMsg { at: sent.at, port: sent.to.port(), name, bytes: sent.bytes }
        };
        self.datagrams(Side::Mcptt, Channel::Floor).into_iter().map(read).collect()
    }

    /// A call from MCPTT with floor control, in which we are a participant.
    pub fn as_participant(settings: &[(&str, &str)], params: &str) -> (Self, Call) {
        let mut world = Self::with(settings);
        let call = world.connect(&invite_from(Side::Mcptt).audio(&with_floor(params)));
        (world, call)
    }

    /// A call from GSM-R with floor control, in which we are the server.
    pub fn as_server(settings: &[(&str, &str)], invite: &Msg, params: &str) -> (Self, Call) {
        let mut world = Self::with(&[&[(SYSTEM, "floor_control = 'required'")], settings].concat());
        let call = world.connect_with(invite, |invite| invite.reply(200).audio(&with_floor(params)));
        (world, call)
    }
}
