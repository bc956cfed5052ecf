//! The I_MESSAGE of MIKEY-SAKKE, as octets (RFC 3830 §6, RFC 6043 §6, RFC 6509 §4, TS 33.180 annex E).

mod parameters;
mod reader;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use jiff::Timestamp;

use super::derivation::Uid;
use super::eccsi::SIGNATURE_OCTETS;
use super::sakke::ENCAPSULATED_OCTETS;
use reader::{Reader, counted};

pub use parameters::KeyParameters;

/// From 1900 to 1970.
pub const NTP_OFFSET: i64 = 2_208_988_800;
pub const MAX_OCTETS: usize = 8192;
const VERSION_AND_TYPE: [u8; 2] = [1, 26];
/// Type 2, and 129 octets.
const SIGN_HEADER: [u8; 2] = [0x20, 0x81];

const SIGN: u8 = 4;
const TIME: u8 = 5;
const POLICY: u8 = 10;
const RAND: u8 = 11;
const IDENTITY: u8 = 14;
const EXTENSION: u8 = 21;
const SAKKE: u8 = 26;
const KEY_PARAMETERS: u8 = 7;

#[derive(Clone, Debug, PartialEq)]
pub enum Name {
    Uri(String),
    /// E.7.
    Hidden(Uid),
}

#[derive(Clone, Default)]
pub struct Role {
    pub name: Option<Name>,
    pub kms: Option<String>,
}

#[derive(Clone, Default)]
pub struct Message {
    pub csb_id: u32,
    /// They wrap in 2036.
    pub ntp_seconds: u32,
    pub rand: Vec<u8>,
    pub initiator: Role,
    pub responder: Role,
    pub encapsulated: Vec<u8>,
    pub key_parameters: Option<Vec<u8>>,
    /// Of one that has been read: the names of its payloads, and all of it.
    pub payloads: Vec<String>,
    pub octets: Vec<u8>,
}

/// As SDP or a GKTP has it: in base64 or in hex, with any white space.
pub fn from_text(text: &str) -> Result<Vec<u8>, String> {
    let text: String = text.split_whitespace().collect();
    let octets = hex::decode(&text).or_else(|_| BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('=')));
    octets.map_err(|_| "the I_MESSAGE is neither base64 nor hex".into())
}

impl Message {
    /// The payloads may be in any order.
    pub fn read(octets: &[u8]) -> Result<Self, String> {
        if octets.len() > MAX_OCTETS {
            return Err(format!("the I_MESSAGE has more than {MAX_OCTETS} octets"));
        }
        let body = octets.strip_prefix(&VERSION_AND_TYPE).ok_or("it is no I_MESSAGE of MIKEY-SAKKE")?;
        let (mut message, mut reader) = (Self { octets: octets.into(), ..Self::default() }, Reader(body));
        let mut next = message.read_header(&mut reader).ok_or("the I_MESSAGE's header is malformed")?;
        while next != SIGN {
            let unreadable = || format!("the I_MESSAGE's payload of type {next} is malformed, repeated or unknown");
            let following = reader.octet().ok_or("the I_MESSAGE has no signature")?;
            let name = message.read_payload(next, &mut reader).ok_or_else(unreadable)?;
            message.payloads.push(name);
            next = following;
        }
        if reader.0.strip_prefix(&SIGN_HEADER).is_none_or(|signature| signature.len() != SIGNATURE_OCTETS) {
            return Err("the I_MESSAGE does not end with an ECCSI signature".into());
        }
        message.payloads.push("SIGN".into());
        match ["T", "RAND", "SAKKE"].into_iter().find(|name| !message.has(name)) {
            Some(name) => Err(format!("the I_MESSAGE has no {name} payload")),
            None => Ok(message),
        }
    }

    fn has(&self, payload: &str) -> bool {
        self.payloads.iter().any(|name| name == payload)
    }

    /// The map of crypto sessions is passed over: the default profiles apply (E.2, E.3).
    fn read_header(&mut self, reader: &mut Reader<'_>) -> Option<u8> {
        let (next, _prf) = (reader.octet()?, reader.octet()?);
        self.csb_id = reader.number(4)? as u32;
        let (sessions, map_type) = (reader.octet()?, reader.octet()?);
        for _ in 0..sessions {
            match map_type {
                0 => drop(reader.take(9)?),
                1 => {}
                2 => {
                    let policies = reader.take(3)?[2] & 0x7F;
                    let _ = (reader.take(policies.into())?, reader.counted(2)?, reader.counted(1)?);
                }
                _ => return None,
            }
        }
        Some(next)
    }

    fn read_payload(&mut self, kind: u8, reader: &mut Reader<'_>) -> Option<String> {
        Some(match kind {
            TIME if !self.has("T") => {
                let octets = [8, 8, 0, 4].get(usize::from(reader.octet()?))?;
                self.ntp_seconds = u32::from_be_bytes(*reader.take(*octets)?.first_chunk()?);
                "T".into()
            }
            RAND if !self.has("RAND") => {
                self.rand = reader.counted(1).filter(|rand| rand.len() >= 16)?.into();
                "RAND".into()
            }
            IDENTITY => {
                let (role, _type, data) = (reader.octet()?, reader.octet()?, reader.counted(2)?);
                self.read_identity(role, data)?;
                format!("IDR{role}")
            }
            POLICY => reader.take(2).and(reader.counted(2)).map(|_| "SP".into())?,
            SAKKE if !self.has("SAKKE") => {
                let (parameter_set, _scheme, data) = (reader.octet()?, reader.octet()?, reader.counted(2)?);
                self.encapsulated = (parameter_set == 1 && data.len() == ENCAPSULATED_OCTETS).then(|| data.into())?;
                "SAKKE".into()
            }
            EXTENSION => {
                let (kind, data) = (reader.octet()?, reader.counted(2)?);
                if kind == KEY_PARAMETERS && self.key_parameters.replace(data.into()).is_some() {
                    return None;
                }
                format!("EXT{kind}")
            }
            _ => return None,
        })
    }

    fn read_identity(&mut self, role: u8, data: &[u8]) -> Option<()> {
        let text = || String::from_utf8(data.into()).ok();
        let party = if matches!(role, 1 | 6 | 8 | 241) { &mut self.initiator } else { &mut self.responder };
        let is_repeat = match role {
            1 | 2 => party.name.replace(Name::Uri(text()?)).is_some(),
            8 | 9 | 240 | 241 => party.name.replace(Name::Hidden(Uid::read(data)?)).is_some(),
            6 | 7 => party.kms.replace(text()?).is_some(),
            _ => false,
        };
        (!is_repeat).then_some(())
    }

    /// In the era that is nearest to `now`.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        let ahead = self.ntp_seconds.wrapping_sub((now.as_second() + NTP_OFFSET) as u32) as i32;
        Timestamp::from_second(now.as_second() + i64::from(ahead)).unwrap_or(now)
    }

    /// What the signature covers, and the signature.
    pub(super) fn signed_part(&self) -> Option<(&[u8], &[u8; SIGNATURE_OCTETS])> {
        self.octets.split_last_chunk()
    }

    /// All but the signature, with an empty map.
    pub(super) fn to_be_signed(&self) -> Vec<u8> {
        let identity = |role: u8, data: &[u8]| (IDENTITY, [&[role, 1][..], &counted(data)].concat());
        let mut payloads = vec![
            (TIME, [&[0][..], &self.ntp_seconds.to_be_bytes(), &[0; 4]].concat()),
            (RAND, [&[self.rand.len() as u8][..], &self.rand].concat()),
        ];
        let parties = [(1, &self.initiator), (2, &self.responder)];
        payloads.extend(parties.iter().filter_map(|(role, party)| match party.name.as_ref()? {
            Name::Uri(uri) => Some(identity(*role, uri.as_bytes())),
            Name::Hidden(uid) => Some(identity(role + 7, &uid.0)),
        }));
        payloads.extend(parties.iter().filter_map(|(role, it)| Some(identity(role + 5, it.kms.as_ref()?.as_bytes()))));
        payloads.push((SAKKE, [&[1, 2][..], &counted(&self.encapsulated)].concat()));
        payloads
            .extend(self.key_parameters.iter().map(|it| (EXTENSION, [&[KEY_PARAMETERS][..], &counted(it)].concat())));

        let mut octets = [&VERSION_AND_TYPE[..], &[TIME, 1], &self.csb_id.to_be_bytes(), &[0, 1]].concat();
        for (index, (_, body)) in payloads.iter().enumerate() {
            octets.push(payloads.get(index + 1).map_or(SIGN, |(kind, _)| *kind));
            octets.extend(body);
        }
        octets.extend(SIGN_HEADER);
        octets
    }
}
