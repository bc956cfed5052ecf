//! SMPP's PDUs, as far as a transceiver needs them. `rusmpp` codes their bodies.

use std::time::Duration;

use bytes::BytesMut;
use rusmpp::decode::DecodeWithLength;
use rusmpp::encode::Encode;
use rusmpp::pdus::{BindTransceiver, DataSm, DeliverSm, SubmitSm};
use rusmpp::tlvs::{Tlv, TlvValue};
use rusmpp::types::{COctetString, EmptyOrFullCOctetString, OctetString};
use rusmpp::values::{InterfaceVersion, Npi, Ton};

use super::Smsc;

const HEADER_OCTETS: usize = 16;

pub const GENERIC_NACK: u32 = RESPONSE;
pub const SUBMIT_SM: u32 = 0x04;
pub const DELIVER_SM: u32 = 0x05;
pub const UNBIND: u32 = 0x06;
pub const BIND_TRANSCEIVER: u32 = 0x09;
pub const ENQUIRE_LINK: u32 = 0x15;
pub const ALERT_NOTIFICATION: u32 = 0x102;
pub const DATA_SM: u32 = 0x103;
pub const RESPONSE: u32 = 1 << 31;

/// Values of `command_status` (5.1.3).
pub mod status {
    pub const OK: u32 = 0;
    pub const INVALID_COMMAND: u32 = 0x03;
    pub const NOT_BOUND: u32 = 0x04;
    pub const SYSTEM_ERROR: u32 = 0x08;
    pub const INVALID_SOURCE: u32 = 0x0A;
    pub const INVALID_DESTINATION: u32 = 0x0B;
    pub const QUEUE_FULL: u32 = 0x14;
    pub const THROTTLED: u32 = 0x58;
    pub const TEMPORARY: u32 = 0x64;
    pub const PERMANENT: u32 = 0x65;
    pub const REJECTED: u32 = 0x66;
}

/// Bits of `esm_class` (5.2.12).
pub const HAS_HEADER: u8 = 0x40;
pub const MESSAGE_TYPE: u8 = 0x3C;
pub const RECEIPT: u8 = 0x04;
pub const DELIVERY_ACKNOWLEDGEMENT: u8 = 0x08;

/// Bits of `registered_delivery` (5.2.17).
pub const WANTS_RECEIPT: u8 = 0x01;
pub const WANTS_ACKNOWLEDGEMENT: u8 = 0x04;

#[derive(Clone, Default, PartialEq, Hash)]
pub struct Address {
    pub ton: u8,
    pub npi: u8,
    pub text: String,
}

/// The body of a submit_sm, a deliver_sm or a data_sm.
#[derive(Clone, Default)]
pub struct Sms {
    pub source: Address,
    pub destination: Address,
    pub esm_class: u8,
    pub protocol_id: u8,
    pub registered_delivery: u8,
    pub data_coding: u8,
    pub data: Vec<u8>,
    /// Only written.
    pub validity: Option<Duration>,
    /// These are only read, from TLVs. A segment is its reference, its total and its number.
    pub segment: Option<(u16, u8, u8)>,
    pub receipted_id: Option<String>,
    pub state: Option<u8>,
    pub has_port: bool,
}

pub struct Pdu<'a> {
    pub command: u32,
    pub status: u32,
    pub sequence: u32,
    pub body: &'a [u8],
}

impl<'a> Pdu<'a> {
    pub fn read(octets: &'a [u8]) -> Option<Self> {
        let (header, body) = octets.split_at_checked(HEADER_OCTETS)?;
        let [_, command, status, sequence] = std::array::from_fn(|nth| u32::from_be_bytes(header.as_chunks().0[nth]));
        Some(Self { command, status, sequence, body })
    }

    pub fn to_octets(&self) -> Vec<u8> {
        let header = [(HEADER_OCTETS + self.body.len()) as u32, self.command, self.status, self.sequence];
        [header.map(u32::to_be_bytes).as_flattened(), self.body].concat()
    }

    /// Of a response. It is opaque, so whatever stands before the first NUL will do.
    pub fn message_id(&self) -> String {
        String::from_utf8_lossy(self.body.split(|octet| *octet == 0).next().unwrap_or_default())
            .chars()
            .take(64)
            .collect()
    }

    pub fn sms(&self) -> Option<Sms> {
        let (body, length) = (&mut BytesMut::from(self.body), self.body.len());
        macro_rules! common {
            ($it:ident) => {
                Sms {
                    source: address($it.source_addr_ton, $it.source_addr_npi, &$it.source_addr),
                    destination: address($it.dest_addr_ton, $it.dest_addr_npi, &$it.destination_addr),
                    esm_class: $it.esm_class.into(),
                    registered_delivery: $it.registered_delivery.into(),
                    data_coding: $it.data_coding.into(),
                    ..Sms::default()
                }
            };
        }
        Some(if self.command == DATA_SM {
            let (it, _) = DataSm::decode(body, length).ok()?;
            common!(it).with(it.tlvs())
        } else {
            // A submit_sm has the same fields.
            let (it, _) = DeliverSm::decode(body, length).ok()?;
            Sms { protocol_id: it.protocol_id, data: it.short_message().to_vec(), ..common!(it) }.with(it.tlvs())
        })
    }
}

fn address(ton: Ton, npi: Npi, text: &COctetString<1, 21>) -> Address {
    Address { ton: ton.into(), npi: npi.into(), text: text.as_str().into() }
}

fn encoded(body: &impl Encode) -> Vec<u8> {
    let mut octets = vec![0; body.length()];
    body.encode(&mut octets);
    octets
}

impl Sms {
    fn with(mut self, tlvs: &[Tlv]) -> Self {
        let (mut reference, mut total, mut number) = (None, None, None);
        for value in tlvs.iter().filter_map(Tlv::value) {
            match value {
                TlvValue::MessagePayload(payload) if self.data.is_empty() => self.data = payload.value.to_vec(),
                TlvValue::ReceiptedMessageId(id) => self.receipted_id = Some(id.as_str().into()),
                TlvValue::MessageState(state) => self.state = Some((*state).into()),
                TlvValue::DestPort(_) | TlvValue::SourcePort(_) => self.has_port = true,
                TlvValue::SarMsgRefNum(value) => reference = Some(*value),
                TlvValue::SarTotalSegments(value) => total = Some(*value),
                TlvValue::SarSegmentSeqnum(value) => number = Some(*value),
                _ => {}
            }
        }
        Self {
            segment: reference.zip(total).zip(number).map(|((reference, total), number)| (reference, total, number)),
            ..self
        }
    }

    /// `None` if an address is too long. It has no TLV, so any centre takes it.
    pub fn to_body(&self) -> Option<Vec<u8>> {
        let mut it = SubmitSm::default();
        let fields = |it: &Address| Some((it.ton.into(), it.npi.into(), it.text.parse().ok()?));
        (it.source_addr_ton, it.source_addr_npi, it.source_addr) = fields(&self.source)?;
        (it.dest_addr_ton, it.dest_addr_npi, it.destination_addr) = fields(&self.destination)?;
        (it.esm_class, it.data_coding) = (self.esm_class.into(), self.data_coding.into());
        it.registered_delivery = self.registered_delivery.into();
        if let Some(seconds) = self.validity.map(|left| left.as_secs_f64().round().max(1.0) as u64) {
            let [days, hours, minutes] = [seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60];
            let relative = format!("0000{days:02}{hours:02}{minutes:02}{:02}000R", seconds % 60);
            it.validity_period = relative.parse::<EmptyOrFullCOctetString<17>>().ok()?;
        }
        it.set_short_message(OctetString::from_slice(&self.data).ok()?);
        Some(encoded(&it))
    }
}

/// `None` if one of the names is too long, or not ASCII.
pub fn bind_body(smsc: &Smsc) -> Option<Vec<u8>> {
    let bind = BindTransceiver::builder()
        .system_id(smsc.system_id.parse().ok()?)
        .password(smsc.password.parse().ok()?)
        .system_type(smsc.system_type.parse().ok()?)
        .interface_version(InterfaceVersion::Smpp3_4);
    Some(encoded(&bind.build()))
}
