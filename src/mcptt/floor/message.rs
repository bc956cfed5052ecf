//! Floor messages: RTCP APP packets named `MCPT` (TS 24.380 clause 8).

use crate::iwf::{Cleared, Location, McpttId};
use crate::mcptt::location;

const APP: u8 = 204;
/// A place in the queue.
pub(super) const NOT_QUEUED: u8 = 254;
const NAME: &[u8; 4] = b"MCPT";
const WANTS_ACK: u8 = 0x10;

/// Bits of the Floor Indicator (8.2.3.15).
pub const NORMAL_CALL: u16 = 0x8000;
pub const BROADCAST_CALL: u16 = 0x4000;
pub const EMERGENCY_CALL: u16 = 0x1000;
pub const IMMINENT_PERIL_CALL: u16 = 0x0800;
pub const QUEUEING: u16 = 0x0400;
pub const TEMPORARY_GROUP_CALL: u16 = 0x0100;

/// The values are the subtypes of table 8.2.2.1-1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    QueuePositionRequest = 8,
    QueuePositionInfo = 9,
    Ack = 10,
}

impl Kind {
    const ALL: [Self; 10] = [
        Self::Request,
        Self::Granted,
        Self::Taken,
        Self::Deny,
        Self::Release,
        Self::Idle,
        Self::Revoke,
        Self::QueuePositionRequest,
        Self::QueuePositionInfo,
        Self::Ack,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Granted => "granted",
            Self::Taken => "taken",
            Self::Deny => "deny",
            Self::Release => "release",
            Self::Idle => "idle",
            Self::Revoke => "revoke",
            Self::QueuePositionRequest => "queue_position_request",
            Self::QueuePositionInfo => "queue_position_info",
            Self::Ack => "ack",
        }
    }
}

/// Field IDs (8.2.3).
mod field {
    pub const PRIORITY: u8 = 0;
    pub const DURATION: u8 = 1;
    pub const CAUSE: u8 = 2;
    pub const QUEUE_INFO: u8 = 3;
    pub const GRANTED_PARTY: u8 = 4;
    pub const MAY_REQUEST: u8 = 5;
    pub const USER: u8 = 6;
    pub const SEQUENCE: u8 = 8;
    pub const SOURCE: u8 = 10;
    pub const MESSAGE_TYPE: u8 = 12;
    pub const INDICATOR: u8 = 13;
    pub const AUDIO_SSRC: u8 = 14;
    pub const ALIAS: u8 = 17;
    pub const LOCATION: u8 = 19;
    /// From here on, a field's length takes two octets.
    pub const FIRST_LONG: u8 = 192;
}

/// The type of a Location field that holds coordinates (8.2.3.21).
const COORDINATES: u8 = 6;

/// All of a message but its location, which only the privacy check can put in.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub kind: Kind,
    pub wants_ack: bool,
    pub priority: Option<u8>,
    /// In seconds.
    pub duration: Option<u16>,
    pub cause: Option<u16>,
    /// Position and priority.
    pub queue: Option<[u8; 2]>,
    pub granted_party: Option<McpttId>,
    pub may_request: Option<bool>,
    pub user: Option<McpttId>,
    pub alias: Option<McpttId>,
    pub sequence: Option<u16>,
    /// Who acknowledges, and the subtype that is acknowledged.
    pub source: Option<u16>,
    pub acknowledged: Option<u8>,
    pub indicator: Option<u16>,
    pub audio_ssrc: Option<u32>,
}

impl From<Kind> for Message {
    fn from(kind: Kind) -> Self {
        Self {
            kind,
            wants_ack: false,
            priority: None,
            duration: None,
            cause: None,
            queue: None,
            granted_party: None,
            may_request: None,
            user: None,
            alias: None,
            sequence: None,
            source: None,
            acknowledged: None,
            indicator: None,
            audio_ssrc: None,
        }
    }
}

impl Message {
    pub fn because(kind: Kind, cause: u16) -> Self {
        Self { cause: Some(cause), ..kind.into() }
    }

    /// The Floor Ack for this message, if it wants one.
    pub fn ack(&self, source: u16) -> Option<Self> {
        self.wants_ack.then(|| Self { source: Some(source), acknowledged: Some(self.kind as u8), ..Kind::Ack.into() })
    }

    pub fn to_bytes(&self, ssrc: u32, attachments: &Cleared) -> Vec<u8> {
        let word = |value: Option<u16>| value.map(|value| value.to_be_bytes().to_vec());
        let text = |id: &Option<McpttId>| id.as_ref().map(|id| id.as_str().as_bytes().to_vec());
        let coordinates = attachments.location().map(location::to_codes).map(|(latitude, longitude)| {
            [&[COORDINATES], &latitude.to_be_bytes()[1..], &longitude.to_be_bytes()[1..]].concat()
        });
        let fields = [
            (field::DURATION, word(self.duration)),
            (field::GRANTED_PARTY, text(&self.granted_party)),
            (field::MAY_REQUEST, word(self.may_request.map(u16::from))),
            (field::AUDIO_SSRC, self.audio_ssrc.map(|ssrc| [&ssrc.to_be_bytes()[..], &[0; 2]].concat())),
            (field::PRIORITY, self.priority.map(|priority| vec![priority, 0])),
            (field::CAUSE, word(self.cause)),
            (field::USER, text(&self.user)),
            (field::QUEUE_INFO, self.queue.map(Vec::from)),
            (field::SEQUENCE, word(self.sequence)),
            (field::SOURCE, word(self.source)),
            (field::MESSAGE_TYPE, self.acknowledged.map(|subtype| vec![subtype, 0])),
            (field::INDICATOR, word(self.indicator)),
            (field::ALIAS, text(&self.alias)),
            (field::LOCATION, coordinates),
        ];
        let subtype = self.kind as u8 | if self.wants_ack { WANTS_ACK } else { 0 };
        let mut packet = [[0x80 | subtype, APP, 0, 0], ssrc.to_be_bytes(), *NAME].concat();
        for (id, value) in fields.into_iter().filter_map(|(id, value)| Some((id, value?))) {
            // An identity has at most 255 octets, so every length fits.
            packet.extend([id, value.len() as u8].into_iter().chain(value));
            packet.resize(packet.len().next_multiple_of(4), 0);
        }
        let words = (packet.len() / 4 - 1) as u16;
        packet[2..4].copy_from_slice(&words.to_be_bytes());
        packet
    }

    /// 8.1.4: a field that is unknown or malformed is passed over.
    fn read_field(&mut self, id: u8, value: &[u8], position: &mut Option<Location>) {
        let word = value.first_chunk().copied().map(u16::from_be_bytes);
        let identity = || McpttId::from_wire(std::str::from_utf8(value).ok()?.trim_end_matches('\0')).ok();
        match (id, value) {
            (field::PRIORITY, _) => self.priority = value.first().copied(),
            (field::DURATION, _) => self.duration = word,
            (field::CAUSE, _) => self.cause = word,
            (field::QUEUE_INFO, _) => self.queue = value.first_chunk().copied(),
            (field::GRANTED_PARTY, _) => self.granted_party = identity(),
            (field::MAY_REQUEST, _) => self.may_request = word.map(|word| word != 0),
            (field::USER, _) => self.user = identity(),
            (field::ALIAS, _) => self.alias = identity(),
            (field::SEQUENCE, _) => self.sequence = word,
            (field::SOURCE, _) => self.source = word,
            (field::MESSAGE_TYPE, _) => self.acknowledged = value.first().copied(),
            (field::INDICATOR, _) => self.indicator = word,
            (field::AUDIO_SSRC, _) => self.audio_ssrc = value.first_chunk().copied().map(u32::from_be_bytes),
            // Latitude first, unlike the XML.
            (field::LOCATION, &[COORDINATES, a, b, c, d, e, f]) => {
                *position =
                    location::from_codes(u32::from_be_bytes([0, a, b, c]), u32::from_be_bytes([0, d, e, f]), None);
            }
            _ => {}
        }
    }
}

/// The messages in a datagram (8.1.1), each with the location that it holds.
pub fn parse(mut datagram: &[u8]) -> Vec<(Message, Option<Location>)> {
    let packets = std::iter::from_fn(|| {
        let &[_, _, high, low] = datagram.first_chunk()?;
        datagram.split_off(..4 * (usize::from(u16::from_be_bytes([high, low])) + 1))
    });
    packets.filter_map(parse_packet).collect()
}

fn parse_packet(packet: &[u8]) -> Option<(Message, Option<Location>)> {
    let (header, mut fields) = packet.split_first_chunk::<12>()?;
    (header[0] >> 6 == 2 && header[1] == APP && header.ends_with(NAME)).then_some(())?;
    let kind = Kind::ALL.into_iter().find(|kind| *kind as u8 == header[0] & 0x0F)?;
    let (mut message, mut position) = (Message { wants_ack: header[0] & WANTS_ACK != 0, ..kind.into() }, None);
    loop {
        let (id, start, length) = match *fields {
            [id @ field::FIRST_LONG..=u8::MAX, high, low, ..] => (id, 3, usize::from(u16::from_be_bytes([high, low]))),
            [id, length, ..] => (id, 2, usize::from(length)),
            _ => break,
        };
        let Some(value) = fields.get(start..start + length) else { break };
        if !value.is_empty() {
            message.read_field(id, value, &mut position);
        }
        fields = fields.get((start + length).next_multiple_of(4)..).unwrap_or_default();
    }
    Some((message, position))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::iwf::Attachments;
    use crate::iwf::privacy::{Consent, screen};

    /// Request with a location, Granted, its Ack, and Taken, as Wireshark decodes them.
    const VECTORS: [&str; 4] = [
        "80cc000e111111114d4350540002050006197369703a6361623137406977662e6578616d706c652e6f7267000d02800013070644774f08386f000000",
        "91cc0006222222224d4350540102001e0e0633333333000000020500",
        "8acc0004111111114d4350540a0200000c020100",
        "82cc000a222222224d43505404167369703a616e6e406d632e6578616d706c652e6f72670502000108020002",
    ];

    #[test]
    fn the_vectors_are_read_from_one_datagram_and_written_back_exactly() {
        let messages = parse(&hex::decode(VECTORS.concat()).unwrap());
        assert_eq!(
            messages.iter().map(|(message, _)| message.kind).collect::<Vec<_>>(),
            [Kind::Request, Kind::Granted, Kind::Ack, Kind::Taken]
        );
        assert!((messages[0].1.unwrap().latitude() - 48.1402).abs() < 1e-4);
        assert_eq!(messages[1].0.ack(0).as_ref(), Some(&messages[2].0));
        for (((message, location), vector), ssrc) in messages.into_iter().zip(VECTORS).zip([1, 2, 1, 2]) {
            let (cleared, _) = screen(Attachments { location, uui: None }, Consent::Given);
            assert_eq!(hex::encode(message.to_bytes(0x1111_1111 * ssrc, &cleared)), vector);
        }
    }

    #[test]
    fn unknown_subtypes_and_fields_and_other_rtcp_are_passed_over() {
        let datagram = "80c9000111111111 87cc0002111111114d435054 84cc0005111111114d435054 c80002aaaa000000 0d021000";
        let messages = parse(&hex::decode(datagram.replace(' ', "")).unwrap());
        assert!(matches!(
            &messages[..],
            [(Message { kind: Kind::Release, indicator: Some(EMERGENCY_CALL), .. }, None)]
        ));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn whatever_is_read_can_be_written_and_read_again(bytes in crate::testing::damaged(&hex::decode(VECTORS.concat()).unwrap())) {
            for (message, _) in parse(&bytes) {
                prop_assert_eq!(&parse(&message.to_bytes(1, &Cleared::default()))[0].0, &message);
            }
        }
    }
}
