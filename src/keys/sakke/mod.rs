//! Sakai-Kasahara key encryption (RFC 6508): a key is made out to an identity, with no key of the receiver's.

mod curve;
mod pairing;
mod parameters;

use crypto_bigint::U1024;
use sha2::{Digest, Sha256};

use super::secret::{Key, Secret};
use curve::{Base, P, POINT_OCTETS, Point, combine};
use pairing::{pairing, power_of_g};
use parameters::{Field, G, OCTETS, Scalar};

/// R, and then H.
pub const ENCAPSULATED_OCTETS: usize = POINT_OCTETS + 16;

/// A KMS's z.
pub struct MasterKey(Scalar);

/// A KMS's Z.
pub struct PublicKey(Base);

/// A user's RSK.
#[derive(Clone)]
pub struct ReceiverKey(Point);

/// An identity is no longer than 64 octets.
fn scalar(octets: &[u8]) -> Scalar {
    let mut padded = [0; OCTETS];
    padded[OCTETS - octets.len()..].copy_from_slice(octets);
    Scalar::new(&U1024::from_be_slice(&padded))
}

/// HashToIntegerRange (§5.1), before the reduction.
fn hash_to_range(parts: [&[u8]; 2], blocks: usize) -> Vec<u8> {
    let (digest, mut chain) = (Sha256::digest(parts.concat()), [0; 32]);
    let block = |_| {
        chain = Sha256::digest(chain).into();
        Sha256::new().chain_update(chain).chain_update(digest).finalize()
    };
    (0..blocks).flat_map(block).collect()
}

fn exponent(key: &Key, identity: &[u8]) -> Scalar {
    scalar(&hash_to_range([key.expose(), identity], OCTETS / 32))
}

fn masked(key: &[u8; 16], value: &Field) -> [u8; 16] {
    let mask = hash_to_range([&curve::octets(value), &[]], 1);
    std::array::from_fn(|index| key[index] ^ mask[16 + index])
}

impl MasterKey {
    pub fn new(z: &[u8]) -> Self {
        Self(scalar(z))
    }

    pub fn public_key(&self) -> Option<PublicKey> {
        combine([(self.0, &P)]).map(|point| PublicKey(Base::new(point)))
    }

    /// §6.1.1.
    pub fn receiver_key(&self, identity: &[u8]) -> Option<ReceiverKey> {
        combine([((scalar(identity) + self.0).invert().into_option()?, &P)]).map(ReceiverKey)
    }
}

impl ReceiverKey {
    pub fn read(octets: &[u8]) -> Option<Self> {
        Point::read(octets).map(Self)
    }

    #[cfg(test)]
    pub fn to_octets(&self) -> Vec<u8> {
        self.0.to_octets()
    }
}

impl PublicKey {
    pub fn read(octets: &[u8]) -> Option<Self> {
        Point::read(octets).map(|point| Self(Base::new(point)))
    }

    pub fn to_octets(&self) -> Vec<u8> {
        self.0.point.to_octets()
    }

    /// [r]([b]P + Z).
    fn multiple(&self, r: Scalar, identity: &[u8]) -> Option<Point> {
        combine([(r * scalar(identity), &P), (r, &self.0)])
    }

    /// §6.1.2.
    pub fn has_issued(&self, key: &ReceiverKey, identity: &[u8]) -> bool {
        self.multiple(Scalar::ONE, identity).and_then(|point| pairing(&point, &key.0)) == Some(Field::new(&G))
    }

    /// §6.2.1.
    pub fn encapsulate(&self, key: &Key, identity: &[u8]) -> Option<Vec<u8>> {
        let r = exponent(key, identity);
        Some([self.multiple(r, identity)?.to_octets(), masked(key.expose(), &power_of_g(&r)?).into()].concat())
    }

    /// §6.2.2. `None` unless it was made out to `identity`, and is whole.
    pub fn open(&self, encapsulated: &[u8], identity: &[u8], receiver: &ReceiverKey) -> Option<Key> {
        let (point, hint) = encapsulated.split_last_chunk()?;
        let point = Point::read(point)?;
        let key = Secret::new(masked(hint, &pairing(&point, &receiver.0)?));
        (self.multiple(exponent(&key, identity), identity)? == point).then_some(key)
    }
}
