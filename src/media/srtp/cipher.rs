//! One master key's transforms, for a packet whose index is known (RFC 3711 §4, RFC 7714).

use aes::Aes128;
use aes::cipher::{InnerIvInit, StreamCipher};
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use ctr::{Ctr128BE, CtrCore};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

pub const GCM_TAG: usize = 16;
const RTCP_HEADER: usize = 8;
/// The top bit of SRTCP's index word.
const ENCRYPTED: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Suite {
    AesCm80,
    AesCm32,
    AesGcm,
}

impl Suite {
    pub const ALL: [Self; 3] = [Self::AesCm80, Self::AesCm32, Self::AesGcm];

    pub fn name(self) -> &'static str {
        ["AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32", "AEAD_AES_128_GCM"][self as usize]
    }

    /// Of the master key and the master salt together.
    pub fn key_octets(self) -> usize {
        if self == Self::AesGcm { 28 } else { 30 }
    }
}

#[derive(Clone, PartialEq)]
pub struct Master {
    suite: Suite,
    /// The key, and the salt with zeros after it.
    octets: Zeroizing<[u8; 32]>,
    pub mki: Vec<u8>,
}

impl Master {
    pub fn new(suite: Suite, key_and_salt: &[u8], mki: Vec<u8>) -> Self {
        let given = key_and_salt.iter().take(suite.key_octets());
        let mut octets = Zeroizing::new([0; 32]);
        octets.iter_mut().zip(given).for_each(|(octet, given)| *octet = *given);
        Self { suite, octets, mki }
    }

    /// RFC 3711 §4.3.1, with a key derivation rate of 0.
    pub(super) fn session_key<const N: usize>(&self, label: u8) -> [u8; N] {
        let [key, mut block]: [[u8; 16]; 2] = [0, 16].map(|start| std::array::from_fn(|it| self.octets[start + it]));
        block[7] ^= label;
        let mut output = [0; N];
        apply_key_stream(&Aes128::new(&key.into()), block, &mut output);
        output
    }

    pub fn for_rtp(&self) -> Cipher {
        self.cipher(0, if self.suite == Suite::AesCm32 { 4 } else { 10 })
    }

    pub fn for_rtcp(&self) -> Cipher {
        self.cipher(3, 10)
    }

    fn cipher(&self, first_label: u8, tag_octets: usize) -> Cipher {
        let (key, salt) = (self.session_key::<16>(first_label), self.session_key::<14>(first_label + 2));
        let transform = match self.suite {
            Suite::AesGcm => Transform::Gcm(Aes128Gcm::new(&key.into()).into()),
            Suite::AesCm80 | Suite::AesCm32 => {
                let mac = Hmac::new_from_slice(&self.session_key::<20>(first_label + 1));
                Transform::Counter(Box::new((Aes128::new(&key.into()), mac.expect("HMAC takes any key"))), tag_octets)
            }
        };
        Cipher { master: self.clone(), transform, salt }
    }
}

fn apply_key_stream(aes: &Aes128, block: [u8; 16], data: &mut [u8]) {
    Ctr128BE::from_core(CtrCore::inner_iv_init(aes, &block.into())).apply_keystream(data);
}

enum Transform {
    Gcm(Box<Aes128Gcm>),
    /// With the length of its tag.
    Counter(Box<(Aes128, Hmac<Sha1>)>, usize),
}

/// The session keys of RTP, or of RTCP.
pub struct Cipher {
    pub master: Master,
    transform: Transform,
    salt: [u8; 14],
}

pub fn word(packet: &[u8], at: usize) -> Option<u32> {
    packet.get(at..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// With its CSRCs and its extension.
fn rtp_header_octets(packet: &[u8]) -> Option<usize> {
    let first = packet.first().filter(|first| *first >> 6 == 2)?;
    let fixed = 12 + 4 * usize::from(first & 15);
    let octets = if first & 16 == 0 { fixed } else { fixed + 4 + 4 * (word(packet, fixed)? as usize & 0xFFFF) };
    (octets <= packet.len()).then_some(octets)
}

impl Cipher {
    #[cfg(test)]
    pub fn from_session_key(key: &[u8; 16], salt: &[u8; 12]) -> Self {
        let salt = std::array::from_fn(|index| salt.get(index).copied().unwrap_or(0));
        let master = Master::new(Suite::AesGcm, &[], Vec::new());
        Self { master, transform: Transform::Gcm(Aes128Gcm::new(key.into()).into()), salt }
    }

    /// Names the stream of `ssrc` under this key, whatever MKI that goes by.
    pub(super) fn stream(&self, ssrc: u32) -> (u64, u32) {
        (u64::from_be_bytes(std::array::from_fn(|index| self.salt[index])), ssrc)
    }

    /// The SSRC and the 48 bits of the index end where the salt does.
    fn iv<const N: usize>(&self, salt_octets: usize, ssrc: u32, index: u64) -> [u8; N] {
        let mut iv = [0; N];
        iv[salt_octets - 10..salt_octets - 6].copy_from_slice(&ssrc.to_be_bytes());
        iv[salt_octets - 6..salt_octets].copy_from_slice(&index.to_be_bytes()[2..]);
        iv.iter_mut().zip(&self.salt[..salt_octets]).for_each(|(octet, salt)| *octet ^= salt);
        iv
    }

    /// `None` for what is no RTP packet.
    pub fn protect_rtp(&self, mut packet: Vec<u8>, index: u64) -> Option<Vec<u8>> {
        let (ssrc, header_octets) = (word(&packet, 8)?, rtp_header_octets(&packet)?);
        let (header, payload) = packet.split_at_mut(header_octets);
        match &self.transform {
            Transform::Gcm(gcm) => {
                let tag = gcm.encrypt_inout_detached(&self.iv(12, ssrc, index).into(), header, payload.into()).ok()?;
                packet.reserve(GCM_TAG + self.master.mki.len() + 4);
                packet.extend_from_slice(&tag);
                packet.extend_from_slice(&self.master.mki);
            }
            Transform::Counter(keys, tag_octets) => {
                apply_key_stream(&keys.0, self.iv(14, ssrc, index), payload);
                let tag =
                    keys.1.clone().chain_update(&packet).chain_update(((index >> 16) as u32).to_be_bytes()).finalize();
                packet.extend(self.master.mki.iter().chain(&tag.as_bytes()[..*tag_octets]));
            }
        }
        Some(packet)
    }

    /// Splits off the MKI, which must be this key's, and a tag that follows it.
    fn without_trailer<'a>(&self, packet: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        let tag_octets = if let Transform::Counter(_, octets) = self.transform { octets } else { 0 };
        let (rest, tag) = packet.split_at_checked(packet.len().checked_sub(tag_octets)?)?;
        Some((rest.strip_suffix(&self.master.mki[..])?, tag))
    }

    /// `None` unless it is authentic.
    pub fn open_rtp(&self, packet: &[u8], index: u64) -> Option<Vec<u8>> {
        let (protected, tag) = self.without_trailer(packet)?;
        let (ssrc, header_octets) = (word(protected, 8)?, rtp_header_octets(protected)?);
        match &self.transform {
            Transform::Gcm(gcm) => {
                let (text, tag) = protected.split_last_chunk::<GCM_TAG>()?;
                let mut plain = text.to_vec();
                let (header, payload) = plain.split_at_mut_checked(header_octets)?;
                gcm.decrypt_inout_detached(&self.iv(12, ssrc, index).into(), header, payload.into(), tag.into())
                    .ok()?;
                Some(plain)
            }
            Transform::Counter(keys, _) => {
                let right = keys.1.clone().chain_update(protected).chain_update(((index >> 16) as u32).to_be_bytes());
                let mut plain =
                    bool::from(right.finalize().as_bytes()[..tag.len()].ct_eq(tag)).then(|| protected.to_vec())?;
                apply_key_stream(&keys.0, self.iv(14, ssrc, index), &mut plain[header_octets..]);
                Some(plain)
            }
        }
    }

    pub fn protect_rtcp(&self, mut packet: Vec<u8>, index: u32) -> Option<Vec<u8>> {
        let (ssrc, index_word) = (word(&packet, 4)?, (ENCRYPTED | index).to_be_bytes());
        let (header, payload) = packet.split_at_mut(RTCP_HEADER);
        match &self.transform {
            Transform::Gcm(gcm) => {
                let (iv, associated) = (self.iv(12, ssrc, index.into()), [header, &index_word[..]].concat());
                let tag = gcm.encrypt_inout_detached(&iv.into(), &associated, payload.into()).ok()?;
                packet.extend(tag.iter().chain(&index_word).chain(&self.master.mki));
            }
            Transform::Counter(keys, tag_octets) => {
                apply_key_stream(&keys.0, self.iv(14, ssrc, index.into()), payload);
                packet.extend(index_word);
                let tag = keys.1.clone().chain_update(&packet).finalize();
                packet.extend(self.master.mki.iter().chain(&tag.as_bytes()[..*tag_octets]));
            }
        }
        Some(packet)
    }

    /// Gives its index too. `None` unless it is authentic.
    pub fn open_rtcp(&self, packet: &[u8]) -> Option<(Vec<u8>, u32)> {
        let (protected, tag) = self.without_trailer(packet)?;
        let (text, index_word) = protected.split_last_chunk::<4>()?;
        let (ssrc, stated) = (word(text, 4)?, u32::from_be_bytes(*index_word));
        let index = stated & !ENCRYPTED;
        let in_clear = |text: &[u8]| if stated == index { text.len() } else { RTCP_HEADER };
        match &self.transform {
            Transform::Gcm(gcm) => {
                let (text, tag) = text.split_last_chunk::<GCM_TAG>()?;
                let mut plain = text.to_vec();
                let (header, payload) = plain.split_at_mut_checked(in_clear(text))?;
                let (iv, associated) = (self.iv(12, ssrc, index.into()), [header, &index_word[..]].concat());
                gcm.decrypt_inout_detached(&iv.into(), &associated, payload.into(), tag.into()).ok()?;
                Some((plain, index))
            }
            Transform::Counter(keys, _) => {
                let right = keys.1.clone().chain_update(protected).finalize();
                let mut plain = bool::from(right.as_bytes()[..tag.len()].ct_eq(tag)).then(|| text.to_vec())?;
                apply_key_stream(&keys.0, self.iv(14, ssrc, index.into()), &mut plain[in_clear(text)..]);
                Some((plain, index))
            }
        }
    }
}
