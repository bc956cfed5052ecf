//! wolfSSL's SAKKE and ECCSI, as a judge. Its structures are opaque, so each gets a buffer that is large enough.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::LazyLock;

use libloading::Library;

static LIBRARY: LazyLock<Library> =
    LazyLock::new(|| unsafe { Library::new("libwolfssl.so") }.expect("libwolfssl-dev is installed"));
const SHA256: usize = 6;
const NO_DEVICE: usize = -2_isize as usize;

/// Every argument is a pointer or an integer, and a function ignores the registers that it has no use for.
fn call(name: &str, given: &[usize]) -> i32 {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize, usize) -> i32;
    let [a, b, c, d, e, f, g] = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    unsafe { LIBRARY.get::<Function>(name).unwrap()(a, b, c, d, e, f, g) }
}

#[track_caller]
fn must(name: &str, arguments: &[usize]) {
    assert_eq!(call(name, arguments), 0, "{name}");
}

fn structure() -> usize {
    vec![0_u128; 1 << 13].leak().as_mut_ptr().expose_provenance()
}

fn point() -> usize {
    unsafe { LIBRARY.get::<unsafe extern "C" fn() -> *mut c_void>("wc_ecc_new_point").unwrap()() }.expose_provenance()
}

fn input(octets: &[u8]) -> usize {
    octets.as_ptr().expose_provenance()
}

fn output<T: ?Sized>(place: &mut T) -> usize {
    std::ptr::from_mut(place).cast::<u8>().expose_provenance()
}

/// For one KMS, by its two public keys. Points have their leading 04.
pub struct WolfSsl {
    sakke: usize,
    eccsi: usize,
    rng: usize,
}

impl WolfSsl {
    pub fn new(z: &[u8], kpak: &[u8]) -> Self {
        let [sakke, eccsi, rng] = [(); 3].map(|()| structure());
        must("wc_InitRng", &[rng]);
        must("wc_InitSakkeKey", &[sakke, 0, NO_DEVICE]);
        must("wc_ImportSakkePublicKey", &[sakke, input(&z[1..]), 256, 1]);
        must("wc_InitEccsiKey", &[eccsi, 0, NO_DEVICE]);
        must("wc_ImportEccsiPublicKey", &[eccsi, input(&kpak[1..]), 64, 1]);
        Self { sakke, eccsi, rng }
    }

    pub fn encapsulate(&self, mut key: [u8; 16], identity: &[u8]) -> Vec<u8> {
        let (mut r, mut length) = ([0_u8; 257], 257_u16);
        must("wc_SetSakkeIdentity", &[self.sakke, input(identity), identity.len()]);
        must(
            "wc_MakeSakkeEncapsulatedSSV",
            &[self.sakke, SHA256, output(&mut key), 16, output(&mut r), output(&mut length)],
        );
        [&r[..], &key].concat()
    }

    pub fn open(&self, encapsulated: &[u8], identity: &[u8], rsk: &[u8]) -> Option<[u8; 16]> {
        let ((r, hint), receiver) = (encapsulated.split_last_chunk::<16>()?, point());
        must("wc_DecodeSakkeRsk", &[self.sakke, input(&rsk[1..]), 256, receiver]);
        must("wc_SetSakkeRsk", &[self.sakke, receiver]);
        must("wc_SetSakkeIdentity", &[self.sakke, input(identity), identity.len()]);
        let mut key = *hint;
        (call("wc_DeriveSakkeSSV", &[self.sakke, SHA256, output(&mut key), 16, input(r), r.len()]) == 0).then_some(key)
    }

    fn set_signer(&self, identity: &[u8], token: usize) {
        let (mut hash, mut length) = ([0_u8; 64], 64_u8);
        must(
            "wc_HashEccsiId",
            &[self.eccsi, SHA256, input(identity), identity.len(), token, output(&mut hash), output(&mut length)],
        );
        must("wc_SetEccsiHash", &[self.eccsi, input(&hash), length.into()]);
    }

    pub fn sign(&self, message: &[u8], identity: &[u8], [ssk, pvt]: &[Vec<u8>; 2]) -> Vec<u8> {
        let (pair, secret, token) = ([ssk, &pvt[1..]].concat(), structure(), point());
        must("sp_init", &[secret]);
        must("wc_DecodeEccsiPair", &[self.eccsi, input(&pair), pair.len(), secret, token]);
        must("wc_SetEccsiPair", &[self.eccsi, secret, token]);
        self.set_signer(identity, token);
        let (mut signature, mut length) = ([0_u8; 129], 129_u32);
        must(
            "wc_SignEccsiHash",
            &[self.eccsi, self.rng, SHA256, input(message), message.len(), output(&mut signature), output(&mut length)],
        );
        signature.into()
    }

    pub fn verifies(&self, message: &[u8], identity: &[u8], signature: &[u8]) -> bool {
        let (token, mut verdict) = (point(), 0_i32);
        must("wc_DecodeEccsiPvtFromSig", &[self.eccsi, input(signature), signature.len(), token]);
        self.set_signer(identity, token);
        let arguments = [
            self.eccsi,
            SHA256,
            input(message),
            message.len(),
            input(signature),
            signature.len(),
            output(&mut verdict),
        ];
        call("wc_VerifyEccsiHash", &arguments) == 0 && verdict == 1
    }
}
