//! One part of a long SMS, and the whole that its parts make (TS 23.040 9.2.3.24).

use serde::{Deserialize, Serialize};

use super::coding::{Encoded, Rules};
use super::pdu::{HAS_HEADER, Sms};
use crate::iwf::Text;

const CONCATENATED: u8 = 0;
const CONCATENATED_16_BIT: u8 = 8;
/// Application ports, a SIM toolkit's security header, and the shifts to another language's alphabet.
const NOT_PLAIN_TEXT: [u8; 5] = [0x04, 0x05, 0x70, 0x24, 0x25];
/// A silent message, and downloads to the mobile and its SIM.
const NOT_FOR_A_PERSON: [u8; 5] = [0x40, 0x7C, 0x7D, 0x7E, 0x7F];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub reference: u16,
    pub total: u8,
    /// From 1.
    pub number: u8,
}

#[derive(Clone, PartialEq, Hash, Serialize, Deserialize)]
pub struct Fragment {
    data_coding: u8,
    octets: Vec<u8>,
}

impl Fragment {
    /// With its place, unless it is the whole text. Data for a program may hold a position, so it is refused.
    pub fn read(sms: &Sms, rules: &Rules) -> Result<(Self, Option<Place>), &'static str> {
        const CUT_SHORT: &str = "the user data header is cut short";
        let (mut header, octets) = match sms.data.split_first().filter(|_| sms.esm_class & HAS_HEADER != 0) {
            Some((length, rest)) => rest.split_at_checked((*length).into()).ok_or(CUT_SHORT)?,
            None => (&[][..], &sms.data[..]),
        };
        let segment = sms.segment.map(|(reference, total, number)| Place { reference, total, number });
        let (mut place, mut is_text) = (segment, !sms.has_port && !NOT_FOR_A_PERSON.contains(&sms.protocol_id));
        while let [identifier, length, rest @ ..] = header {
            let value;
            (value, header) = rest.split_at_checked((*length).into()).ok_or(CUT_SHORT)?;
            is_text &= !NOT_PLAIN_TEXT.contains(identifier);
            place = match (*identifier, value) {
                (CONCATENATED, &[reference, total, number]) => {
                    Some(Place { reference: reference.into(), total, number })
                }
                (CONCATENATED_16_BIT, &[high, low, total, number]) => {
                    Some(Place { reference: u16::from_be_bytes([high, low]), total, number })
                }
                _ => place,
            };
        }
        rules.decode(sms.data_coding, &[]).filter(|_| is_text).ok_or("the SMS is no plain text")?;
        let place = place.filter(|it| it.total > 1 && (1..=it.total).contains(&it.number));
        Ok((Self { data_coding: sms.data_coding, octets: octets.into() }, place))
    }

    pub fn octets(&self) -> usize {
        self.octets.len()
    }

    /// The octets are joined first, which mends a character that the sender has cut.
    pub fn join(all: &[Self], rules: &Rules) -> Text {
        let mut text = Text::default();
        for run in all.chunk_by(|one, next| one.data_coding == next.data_coding) {
            let octets: Vec<u8> = run.iter().flat_map(|it| &it.octets).copied().collect();
            text.append(&rules.decode(run[0].data_coding, &octets).unwrap_or_default());
        }
        text
    }
}

impl Encoded {
    /// Its `nth` part, from 0, without addresses.
    pub fn part(&self, nth: usize, reference: u8) -> Option<Sms> {
        let header = [5, CONCATENATED, 3, reference, self.parts.len() as u8, nth as u8 + 1];
        let (esm_class, header) = if self.parts.len() > 1 { (HAS_HEADER, &header[..]) } else { (0, &[][..]) };
        Some(Sms {
            esm_class,
            data_coding: self.data_coding,
            data: [header, self.parts.get(nth)?].concat(),
            ..Sms::default()
        })
    }
}
