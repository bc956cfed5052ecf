//! Octets that must not be read. They cannot be printed, and are serialised only sealed.

use std::cell::RefCell;

use aes_gcm::aead::Aead;
use aes_gcm::{Aes256Gcm, KeyInit};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, Mac};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

#[derive(Clone)]
pub struct Secret<const N: usize>(Zeroizing<[u8; N]>);

/// A PCK, GMK or SPK, or what is derived from one.
pub type Key = Secret<16>;

impl<const N: usize> Secret<N> {
    pub fn new(octets: [u8; N]) -> Self {
        Self(octets.into())
    }

    pub fn random() -> Self {
        Self::new(rand::random())
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        let mut secret = Self::new([0; N]);
        hex::decode_to_slice(text.trim(), &mut *secret.0).ok().map(|()| secret)
    }

    pub fn expose(&self) -> &[u8; N] {
        &self.0
    }
}

impl<const N: usize> PartialEq for Secret<N> {
    fn eq(&self, other: &Self) -> bool {
        self.expose().ct_eq(other.expose()).into()
    }
}

thread_local! {
    static SEALS: RefCell<Seals> = RefCell::default();
}

/// The keys under which secrets are stored. The first seals, and any opens.
#[derive(Clone, Default)]
pub struct Seals(pub(super) Vec<Secret<32>>);

impl Seals {
    /// The secrets that `work` serialises or deserialises are sealed with these.
    pub fn apply<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = SEALS.replace(self.clone());
        let outcome = work();
        SEALS.set(outer);
        outcome
    }

    /// The nonce follows from the text, so no number of checkpoints can repeat one for another text.
    fn seal(&self, plain: &[u8]) -> Option<Vec<u8>> {
        let key = self.0.first()?.expose();
        let nonce = *hmac(key, &[b"nonce", plain]).first_chunk::<12>()?;
        Some([&nonce[..], &cipher(key).encrypt(&nonce.into(), plain).ok()?].concat())
    }

    fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, text) = sealed.split_first_chunk::<12>()?;
        self.0.iter().find_map(|key| cipher(key.expose()).decrypt(nonce.into(), text).ok())
    }
}

fn cipher(key: &[u8; 32]) -> Aes256Gcm {
    Aes256Gcm::new(&hmac(key, &[b"cipher"]).into())
}

impl<const N: usize> Serialize for Secret<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let sealed = SEALS.with_borrow(|seals| seals.seal(self.expose()));
        BASE64_STANDARD
            .encode(sealed.ok_or_else(|| ser::Error::custom("a key cannot be sealed"))?)
            .serialize(serializer)
    }
}

impl<'de, const N: usize> Deserialize<'de> for Secret<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let sealed = BASE64_STANDARD.decode(String::deserialize(deserializer)?).unwrap_or_default();
        let plain = SEALS.with_borrow(|seals| seals.open(&sealed)).and_then(|plain| plain.try_into().ok());
        plain.map(Self::new).ok_or_else(|| de::Error::custom("a key was sealed under other master secrets"))
    }
}

pub(super) fn hmac(key: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().fold(mac, Mac::chain_update).finalize().into_bytes().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_stored_only_sealed_and_opens_under_its_seal_alone() {
        let (key, [old, new]) = (Key::new([0x41; 16]), [Secret::random(), Secret::random()]);
        assert!(serde_json::to_string(&key).is_err());
        let stored = Seals(vec![old.clone()]).apply(|| serde_json::to_string(&key).unwrap());
        assert!(!stored.contains("QUFB"));
        let read = |seals| Seals(seals).apply(|| serde_json::from_str::<Key>(&stored).ok());
        assert!(read(vec![new.clone()]).is_none() && read(vec![new, old]) == Some(key));
    }
}
