//! The gateway's own code for keys, which its library does not export, and wolfSSL beside it.
#![allow(dead_code, unused_imports)]

#[path = "../../src/keys/certificate.rs"]
pub mod certificate;
#[path = "../../src/media/srtp/cipher.rs"]
pub mod cipher;
#[path = "../../src/keys/derivation.rs"]
pub mod derivation;
#[path = "../../src/keys/domain.rs"]
pub mod domain;
#[path = "../../src/keys/eccsi.rs"]
mod eccsi;
#[path = "../../src/keys/exchange.rs"]
pub mod exchange;
#[path = "../../src/keys/master.rs"]
pub mod master;
#[path = "../../src/keys/mikey/mod.rs"]
pub mod mikey;
#[path = "../../src/keys/sakke/mod.rs"]
mod sakke;
#[path = "../../src/keys/secret.rs"]
mod secret;
#[path = "../../src/keys/tests/wolfssl.rs"]
pub mod wolfssl;
#[path = "../../src/keys/xml/mod.rs"]
mod xml;

use derivation::{IdentityForm, Uid};
use domain::Domain;

pub fn ssk_and_pvt(domain: &Domain, user: &str, time: jiff::Timestamp) -> [Vec<u8>; 2] {
    domain.signing_key(user, time, IdentityForm::Raw).unwrap().to_octets()
}

pub fn rsk(domain: &Domain, user: Uid) -> Vec<u8> {
    domain.receiver_key(user, IdentityForm::Raw).unwrap().to_octets()
}
