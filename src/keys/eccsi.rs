//! Signatures by an identity (ECCSI, RFC 6507), on P-256 with SHA-256.

use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::{Group, PrimeField};
use p256::{AffinePoint, FieldBytes, ProjectivePoint, Scalar};
use sha2::{Digest, Sha256};

/// r, s and the PVT.
pub const SIGNATURE_OCTETS: usize = 32 + 32 + 65;

/// A KMS's KSAK.
pub struct MasterKey(Scalar);

/// A KMS's KPAK.
#[derive(Clone, Copy)]
pub struct PublicKey(ProjectivePoint);

/// A user's SSK and PVT, and the HS that follows from them.
#[derive(Clone)]
pub struct SigningKey {
    secret: Scalar,
    token: Vec<u8>,
    hash: FieldBytes,
}

fn read_point(octets: &[u8]) -> Option<ProjectivePoint> {
    let (x, y) = octets.strip_prefix(&[4])?.split_at_checked(32)?;
    AffinePoint::from_coordinates(x.try_into().ok()?, y.try_into().ok()?).into_option().map(Into::into)
}

fn point_octets(point: &ProjectivePoint) -> Vec<u8> {
    let point = point.to_affine();
    [&[4][..], &point.x(), &point.y()].concat()
}

fn reduced(octets: &FieldBytes) -> Scalar {
    Scalar::reduce(octets)
}

/// Without its leading zeros too, as some KMSs write it. Never 0.
fn read_scalar(octets: &[u8]) -> Option<Scalar> {
    let mut padded = FieldBytes::default();
    padded[32_usize.checked_sub(octets.len())?..].copy_from_slice(octets);
    Scalar::from_repr(padded).into_option().filter(|scalar| *scalar != Scalar::ZERO)
}

/// Draws from `random` until that gives what `make` can use.
fn with_ephemeral<T>(mut random: impl FnMut() -> [u8; 32], make: impl Fn(Scalar) -> Option<T>) -> T {
    loop {
        if let Some(made) = read_scalar(&random()).and_then(&make) {
            return made;
        }
    }
}

fn hash(parts: [&[u8]; 3]) -> FieldBytes {
    parts.into_iter().fold(Sha256::new(), Digest::chain_update).finalize()
}

impl MasterKey {
    pub fn new(ksak: &[u8]) -> Option<Self> {
        read_scalar(ksak).map(Self)
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(ProjectivePoint::mul_by_generator(&self.0))
    }

    /// §5.1.1.
    pub fn signing_key(&self, identity: &[u8], random: impl FnMut() -> [u8; 32]) -> SigningKey {
        let public = self.public_key();
        with_ephemeral(random, |v| {
            let token = point_octets(&ProjectivePoint::mul_by_generator(&v));
            let hash = public.identity_hash(identity, &token);
            let secret = self.0 + reduced(&hash) * v;
            (reduced(&hash) != Scalar::ZERO && secret != Scalar::ZERO).then_some(SigningKey { secret, token, hash })
        })
    }
}

impl PublicKey {
    pub fn read(octets: &[u8]) -> Option<Self> {
        read_point(octets).map(Self)
    }

    pub fn to_octets(self) -> Vec<u8> {
        point_octets(&self.0)
    }

    fn identity_hash(&self, identity: &[u8], token: &[u8]) -> FieldBytes {
        hash([&[point_octets(&ProjectivePoint::GENERATOR), self.to_octets()].concat(), identity, token])
    }

    /// §5.1.2. `None` unless this KMS has issued the pair to `identity`.
    pub fn signing_key(&self, identity: &[u8], ssk: &[u8], pvt: &[u8]) -> Option<SigningKey> {
        let (secret, hash) = (read_scalar(ssk)?, self.identity_hash(identity, pvt));
        let public = ProjectivePoint::mul_by_generator(&secret) - read_point(pvt)? * reduced(&hash);
        (public == self.0).then(|| SigningKey { secret, token: pvt.into(), hash })
    }

    /// §5.2.2.
    pub fn verifies(&self, identity: &[u8], message: &[u8], signature: &[u8; SIGNATURE_OCTETS]) -> bool {
        let check = || {
            let (r, s, pvt) = (FieldBytes::try_from(&signature[..32]).ok()?, &signature[32..64], &signature[64..]);
            let identity_hash = self.identity_hash(identity, pvt);
            let y = read_point(pvt)? * reduced(&identity_hash) + self.0;
            let digest = reduced(&hash([&identity_hash, &r, message]));
            let j = (ProjectivePoint::mul_by_generator(&digest) + y * reduced(&r)) * reduced(s.try_into().ok()?);
            Some(!bool::from(j.is_identity()) && j.to_affine().x() == r && r != FieldBytes::default())
        };
        check().unwrap_or(false)
    }
}

impl SigningKey {
    /// §5.2.1.
    pub fn sign(&self, message: &[u8], random: impl FnMut() -> [u8; 32]) -> Vec<u8> {
        with_ephemeral(random, |j| {
            let r = ProjectivePoint::mul_by_generator(&j).to_affine().x();
            let divisor = reduced(&hash([&self.hash, &r, message])) + reduced(&r) * self.secret;
            let s = divisor.invert().into_option()? * j;
            Some([&r[..], &s.to_repr(), &self.token].concat())
        })
    }

    /// The SSK and the PVT.
    #[cfg(test)]
    pub fn to_octets(&self) -> [Vec<u8>; 2] {
        [self.secret.to_repr().to_vec(), self.token.clone()]
    }
}
