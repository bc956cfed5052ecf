//! The binary messages of SDS (TS 24.282 clause 15).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::iwf::{Disposition, McpttId, Text, Wishes};

const SDS: u8 = 0x01;
const DATA: u8 = 0x03;
const NOTIFICATION: u8 = 0x05;
/// The bits of a message type that say that it is encrypted, or signed.
const PROTECTION: u8 = 0xC0;

const IN_REPLY_TO: u8 = 0x21;
const APPLICATION: u8 = 0x22;
const SENDER: u8 = 0x51;
const METADATA: u8 = 0x53;
const PAYLOAD: u8 = 0x78;
const PROTECTED_PAYLOAD: u8 = 0x7A;
const EXTENDED_APPLICATION: u8 = 0x7D;
const USER_LOCATION: u8 = 0x7E;
const REQUEST: u8 = 0x80;

const TEXT: u8 = 0x01;
const CODED_TEXT: u8 = 0x0A;
const LOCATIONS: [u8; 3] = [0x05, 0x08, 0x09];
/// By IANA's MIBenum.
const CHARSETS: [(u16, &str); 7] = [
    (3, "us-ascii"),
    (4, "iso-8859-1"),
    (106, "utf-8"),
    (1000, "utf-16be"),
    (1013, "utf-16be"),
    (1014, "utf-16le"),
    (1015, "utf-16"),
];

/// Two UUIDs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ids {
    pub conversation: u128,
    pub message: u128,
}

#[derive(Debug, PartialEq)]
pub enum Fault {
    Malformed(&'static str),
    Protected,
}

#[derive(Debug, PartialEq)]
pub struct Notification {
    pub ids: Ids,
    pub disposition: Disposition,
    pub notifier: Option<McpttId>,
}

#[derive(Debug, PartialEq)]
pub enum Signalling {
    Sds { ids: Ids, wishes: Wishes, is_for_program: bool, has_location: bool },
    Notification(Notification),
}

#[derive(Default)]
pub struct Payloads {
    /// `None` if there is none. Beside a text, each payload that cannot be shown leaves a mark.
    pub text: Option<Text>,
    pub has_location: bool,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], Fault> {
        self.0.split_off(..count).ok_or(Fault::Malformed("an MCData message is cut short"))
    }

    fn number(&mut self, octets: usize) -> Result<u128, Fault> {
        Ok(self.take(octets)?.iter().fold(0, |number, octet| number << 8 | u128::from(*octet)))
    }

    fn message_type(&mut self) -> Result<u8, Fault> {
        Some(self.take(1)?[0]).filter(|first| first & PROTECTION == 0).ok_or(Fault::Protected)
    }

    fn time_and_ids(&mut self) -> Result<Ids, Fault> {
        self.take(5)?;
        Ok(Ids { conversation: self.number(16)?, message: self.number(16)? })
    }

    /// The optional ones. An unknown one is passed over where its identifier tells its form (TS 24.007 11.2.4).
    fn elements(mut self) -> Result<Vec<(u8, &'a [u8])>, Fault> {
        let mut elements = Vec::new();
        while let Some(&identifier) = self.0.split_off_first() {
            let length = match identifier {
                IN_REPLY_TO => 16,
                APPLICATION => 1,
                SENDER | METADATA | 0x70..REQUEST => self.number(2)? as usize,
                REQUEST.. => 0,
                _ => return Err(Fault::Malformed("an MCData message has an unknown element")),
            };
            elements.push((identifier, self.take(length)?));
        }
        Ok(elements)
    }
}

const RESERVED: Fault = Fault::Malformed("an MCData message has a reserved value");

impl Signalling {
    pub fn read(octets: &[u8]) -> Result<Self, Fault> {
        let mut reader = Reader(octets);
        match reader.message_type()? {
            SDS => {
                let (ids, elements) = (reader.time_and_ids()?, reader.elements()?);
                let has = |wanted| elements.iter().any(|(identifier, _)| *identifier == wanted);
                let asked = match elements.iter().find(|(identifier, _)| identifier & 0xF0 == REQUEST) {
                    Some((identifier @ 0x81..=0x83, _)) => identifier & 3,
                    Some(_) => return Err(RESERVED),
                    None => 0,
                };
                let wishes = Wishes { delivery: asked & 1 != 0, failure: asked != 0, read: asked & 2 != 0 };
                let is_for_program = has(APPLICATION) || has(EXTENDED_APPLICATION);
                Ok(Self::Sds { ids, wishes, is_for_program, has_location: has(USER_LOCATION) })
            }
            NOTIFICATION => {
                let disposition = match reader.number(1)? {
                    1 => Disposition::Failed,
                    2 => Disposition::Delivered,
                    3 | 4 => Disposition::Read,
                    5 => Disposition::Unobtainable,
                    _ => return Err(RESERVED),
                };
                let (ids, elements) = (reader.time_and_ids()?, reader.elements()?);
                let sender = elements.iter().find(|(identifier, _)| *identifier == SENDER);
                let notifier = sender.and_then(|(_, id)| McpttId::from_wire(str::from_utf8(id).ok()?).ok());
                Ok(Self::Notification(Notification { ids, disposition, notifier }))
            }
            _ => Err(Fault::Malformed("the signalling body is neither an SDS nor its notification")),
        }
    }
}

impl Payloads {
    /// `charset` is that of a payload which names none.
    pub fn read(octets: &[u8], charset: &str) -> Result<Self, Fault> {
        let mut reader = Reader(octets);
        (reader.message_type()? == DATA)
            .then_some(())
            .ok_or(Fault::Malformed("the payload body is no DATA PAYLOAD"))?;
        let (count, elements) = (reader.number(1)? as usize, reader.elements()?);
        if elements.iter().any(|(identifier, _)| *identifier == PROTECTED_PAYLOAD) {
            return Err(Fault::Protected);
        }
        let all = Vec::from_iter(elements.iter().filter(|(identifier, _)| *identifier == PAYLOAD).map(|(_, it)| *it));
        (all.len() == count).then_some(()).ok_or(Fault::Malformed("the number of payloads is wrong"))?;
        let is_location = |payload: &&[u8]| payload.first().is_some_and(|kind| LOCATIONS.contains(kind));
        let read = |payload: &[u8]| match payload {
            [TEXT, text @ ..] => Text::from_charset(charset, text),
            [CODED_TEXT, high, low, text @ ..] => {
                Text::from_charset(CHARSETS.iter().find(|it| it.0 == u16::from_be_bytes([*high, *low]))?.1, text)
            }
            _ => None,
        };
        let pieces = Vec::from_iter(all.iter().copied().filter(|it| !is_location(it)).map(read));
        let join = |mut text: Text, next: Text| {
            [Text::from_ascii(b"\n"), next].iter().for_each(|more| text.append(more));
            text
        };
        let has_text = pieces.iter().any(Option::is_some);
        let text = pieces.into_iter().map(|piece| piece.unwrap_or(Text::from_iter([None]))).reduce(join);
        Ok(Self { text: text.filter(|_| has_text), has_location: all.iter().any(is_location) })
    }
}

fn with_length(identifier: u8, value: &[u8]) -> Vec<u8> {
    [&[identifier][..], &(value.len() as u16).to_be_bytes(), value].concat()
}

impl Ids {
    /// Random bits, marked as a UUID of version 4.
    pub fn uuid(bits: u128) -> u128 {
        uuid::Builder::from_random_bytes(bits.to_be_bytes()).into_uuid().as_u128()
    }

    fn after(self, start: &[u8], time: Timestamp) -> Vec<u8> {
        [start, &time.as_second().to_be_bytes()[3..], &self.conversation.to_be_bytes(), &self.message.to_be_bytes()]
            .concat()
    }

    pub(super) fn sds(self, time: Timestamp, wishes: Wishes, sender: Option<&McpttId>) -> Vec<u8> {
        let asked = u8::from(wishes.delivery) | u8::from(wishes.read) << 1;
        let mut octets = self.after(&[SDS], time);
        octets.extend((asked != 0).then_some(REQUEST | asked));
        octets.extend(sender.into_iter().flat_map(|id| with_length(SENDER, id.as_str().as_bytes())));
        octets
    }

    pub(super) fn notification(self, time: Timestamp, disposition: Disposition, notifier: Option<&McpttId>) -> Vec<u8> {
        let kind = match disposition {
            Disposition::Failed => 1,
            Disposition::Delivered => 2,
            Disposition::Read => 3,
            Disposition::Unobtainable => 5,
        };
        let mut octets = self.after(&[NOTIFICATION, kind], time);
        octets.extend(notifier.into_iter().flat_map(|id| with_length(SENDER, id.as_str().as_bytes())));
        octets
    }
}

/// In UTF-8, which it says so if that is not the system's `charset`.
pub(super) fn payload(text: &Text, charset: &str) -> Vec<u8> {
    let kind: &[u8] = if charset.eq_ignore_ascii_case("utf-8") { &[TEXT] } else { &[CODED_TEXT, 0, 106] };
    [vec![DATA, 1], with_length(PAYLOAD, &[kind, text.expose().as_bytes()].concat())].concat()
}
