//! What is derived from a key or a name (TS 33.180 annex F, RFC 3830 §4.1).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::secret::{Key, Secret, hmac};

/// The 28 bits of a key's ID below its purpose tag.
pub const ID_BITS: u32 = 0x0FFF_FFFF;

/// Annex G.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Gmk = 0,
    Pck = 1,
    Spk = 3,
}

impl Purpose {
    pub fn id(self, random: u32) -> u32 {
        (self as u32) << 28 | random & ID_BITS
    }

    pub fn tags(self, id: u32) -> bool {
        self.id(id) == id
    }

    pub fn name_of(id: u32) -> &'static str {
        ["GMK", "PCK", "CSK", "SPK", "MKFC", "MSCCK", "MuSiK"]
            .get(id as usize >> 28)
            .unwrap_or(&"key of unknown purpose")
    }
}

/// The CS-ID of each kind of stream (E.1.3).
#[derive(Clone, Copy)]
pub enum Stream {
    FromCaller = 0,
    FromCallee = 1,
    Group = 4,
    Control = 6,
}

/// F.1: each parameter is followed by its length.
fn encoded(code: u8, parameters: &[&[u8]]) -> Vec<u8> {
    let with_length = |parameter: &&[u8]| [parameter, &(parameter.len() as u16).to_be_bytes()[..]].concat();
    std::iter::once(code).chain(parameters.iter().flat_map(with_length)).collect()
}

fn last<const N: usize>(key: &Key, code: u8, parameters: &[&[u8]]) -> [u8; N] {
    let output = hmac(key.expose(), &[&encoded(code, parameters)]);
    std::array::from_fn(|index| output[32 - N + index])
}

/// F.1.3. It turns a GMK-ID into that user's GUK-ID, and back.
pub fn salted_id(gmk: &Key, id: u32, user: &str) -> u32 {
    id ^ u32::from_be_bytes(last(gmk, 0x50, &[user.as_bytes()])) & ID_BITS
}

/// F.1.4: for confidentiality, and for integrity.
pub fn xml_keys(spk: &Key, id: u32, identity: &str) -> [Key; 2] {
    [0x51, 0x52].map(|code| Secret::new(last(spk, code, &[identity.as_bytes(), &id.to_be_bytes()])))
}

/// F.1.5.
pub(super) fn dpck(key: &Key, id: u32) -> Key {
    Secret::new(last(key, 0x53, &[&id.to_be_bytes()]))
}

/// A key as MIKEY carries it, with all that SRTP's keys are derived from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Material {
    pub key: Key,
    pub id: u32,
    pub rand: Vec<u8>,
}

impl Material {
    pub fn random(purpose: Purpose) -> Self {
        Self { key: Key::random(), id: purpose.id(rand::random()), rand: rand::random::<[u8; 16]>().into() }
    }

    /// The master key and the master salt (7.4). `csb_id` is the key's ID, or in a group the talker's GUK-ID.
    pub fn srtp_master(&self, stream: Stream, csb_id: u32) -> Secret<28> {
        let [key, salt] = [0x2AD0_1C64_u32, 0x39A2_C14B].map(|constant| {
            let label = [&constant.to_be_bytes()[..], &[stream as u8], &csb_id.to_be_bytes(), &self.rand].concat();
            hmac(self.key.expose(), &[&hmac(self.key.expose(), &[&label]), &label])
        });
        Secret::new(std::array::from_fn(|index| if index < 16 { key[index] } else { salt[index - 16] }))
    }
}

/// A user's name in one key period of one KMS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Uid(pub [u8; 32]);

/// How a vendor turns a UID into the identity of SAKKE and ECCSI.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IdentityForm {
    #[default]
    Raw,
    Hex,
    Base64,
}

impl IdentityForm {
    pub fn and_others(self) -> impl Iterator<Item = Self> {
        std::iter::once(self).chain([Self::Raw, Self::Hex, Self::Base64].into_iter().filter(move |form| *form != self))
    }
}

impl Uid {
    /// F.2.1. `period` is its length, its offset and its number.
    pub fn new(uri: &str, kms_uri: &str, period: [u64; 3]) -> Self {
        let [length, offset, number] =
            period.map(|value| value.to_be_bytes()[(value.leading_zeros() as usize / 8).min(7)..].to_vec());
        let parameters = [&b"MIKEY-SAKKE-UID"[..], uri.as_bytes(), kms_uri.as_bytes(), &length, &offset, &number];
        Self(Sha256::digest(encoded(0, &parameters)).into())
    }

    /// In any of the forms.
    pub fn read(octets: &[u8]) -> Option<Self> {
        let decoded = match octets.len() {
            64 => hex::decode(octets).ok()?,
            44 => BASE64_STANDARD.decode(octets).ok()?,
            _ => octets.into(),
        };
        decoded.try_into().ok().map(Self)
    }

    pub fn identity(self, form: IdentityForm) -> Vec<u8> {
        match form {
            IdentityForm::Raw => self.0.into(),
            IdentityForm::Hex => hex::encode(self.0).into(),
            IdentityForm::Base64 => BASE64_STANDARD.encode(self.0).into(),
        }
    }
}
