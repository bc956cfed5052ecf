//! What a message says about its key, encrypted under that key (TS 33.180 E.6, 8.5.4).

use aes_gcm::aead::consts::U16;
use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{AesGcm, KeyInit};
use jiff::Timestamp;

use super::reader::{Reader, counted};
use crate::keys::derivation::dpck;
use crate::keys::secret::Key;

const NOT_REVOKED: u64 = 1;
const SHARED_WITH_GATEWAY: u64 = 2;
const GROUP_ID: u8 = 0x7B;
/// One vendor's earlier form: in the clear, with neither text nor groups.
const UNENCRYPTED_OCTETS: usize = 17;
/// Where the IV ends and the key's ID stands, without and with a second algorithm octet.
const KEY_ID_OFFSETS: [usize; 2] = [28, 29];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyParameters {
    pub is_revoked: bool,
    pub activation: Option<Timestamp>,
    pub expiry: Option<Timestamp>,
    pub groups: Vec<String>,
}

fn cipher(key: &Key, csb_id: u32) -> AesGcm<aes::Aes128, U16> {
    AesGcm::new(dpck(key, csb_id).expose().into())
}

impl KeyParameters {
    pub fn open(extension: &[u8], key: &Key, csb_id: u32) -> Option<Self> {
        let decrypt = |offset: usize| {
            let (header, rest) = extension.split_at_checked(offset + 4)?;
            let payload = Payload { msg: Reader(rest.get(1..)?).counted(2)?, aad: header };
            cipher(key, csb_id).decrypt(header[offset - 16..offset].try_into().ok()?, payload).ok()
        };
        match extension.len() {
            UNENCRYPTED_OCTETS => Self::read(extension),
            _ => Self::read(&KEY_ID_OFFSETS.into_iter().find_map(decrypt)?),
        }
    }

    pub(in crate::keys) fn read(plain: &[u8]) -> Option<Self> {
        // Most vendors leave out the IEI and the length that the standard has.
        let framed = Reader(plain.get(1..)?).counted(2).filter(|inner| inner.len() + 3 == plain.len());
        let mut reader = Reader(framed.unwrap_or(plain));
        let (_key_type, status) = (reader.octet()?, reader.number(4)?);
        let mut time = || {
            let seconds = reader.number(5)? as i64;
            Some((seconds > 0).then(|| Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)))
        };
        let (activation, expiry, _text) = (time()?, time()?, reader.counted(2)?);
        let mut list = Reader(if reader.0.is_empty() { &[] } else { reader.counted(2)? });
        let count = list.octet().unwrap_or(0);
        let group = |_| list.octet().and_then(|_| String::from_utf8(list.counted(2)?.into()).ok());
        let groups = (0..count).map(group).collect::<Option<_>>()?;
        Some(Self { is_revoked: status & NOT_REVOKED == 0, activation, expiry, groups })
    }

    /// For a GMK of ours.
    pub fn seal(&self, key: &Key, csb_id: u32, now: Timestamp) -> Option<Vec<u8>> {
        let time = |time: Option<Timestamp>| time.map_or(0, Timestamp::as_second).to_be_bytes()[3..].to_vec();
        let status = (SHARED_WITH_GATEWAY | if self.is_revoked { 0 } else { NOT_REVOKED }) as u32;
        let groups = self.groups.iter().flat_map(|group| [vec![GROUP_ID], counted(group.as_bytes())].concat());
        let groups = counted(&Vec::from_iter(std::iter::once(self.groups.len() as u8).chain(groups)));
        let plain = [&[0][..], &status.to_be_bytes(), &time(self.activation), &time(self.expiry), &[0, 0], &groups];

        let iv: [u8; 16] = rand::random();
        let header = [&[0x43][..], &time(Some(now)), &[0; 5], &[1], &iv, &csb_id.to_be_bytes()].concat();
        let sealed = cipher(key, csb_id).encrypt(&iv.into(), Payload { msg: &plain.concat(), aad: &header }).ok()?;
        Some([header, vec![0], counted(&sealed)].concat())
    }
}
