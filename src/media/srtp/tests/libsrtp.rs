//! libsrtp, as a judge.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::LazyLock;

use libloading::Library;

use crate::media::srtp::Suite;

static LIBRARY: LazyLock<Library> = LazyLock::new(|| unsafe {
    let library = Library::new("libsrtp2.so").expect("libsrtp2-dev is installed");
    assert_eq!(library.get::<unsafe extern "C" fn() -> i32>("srtp_init").unwrap()(), 0);
    library
});
const SPECIFIC_SSRC: u32 = 1;

#[repr(C)]
struct MasterKey(*const u8, *const u8, u32);

/// `srtp_policy_t`.
#[repr(C)]
struct Policy {
    ssrc: [u32; 2],
    rtp_and_rtcp: [[u32; 6]; 2],
    key: *const u8,
    keys: *const *const MasterKey,
    key_count: usize,
    left_at_zero: [usize; 6],
}

/// One stream.
pub struct LibSrtp {
    session: *mut c_void,
    ssrc: u32,
    has_mki: bool,
}

impl LibSrtp {
    pub fn new(suite: Suite, key: &[u8], mki: &[u8], ssrc: u32) -> Self {
        let (master, mut session) = (MasterKey(key.as_ptr(), mki.as_ptr(), mki.len() as u32), std::ptr::null_mut());
        let keys = [&raw const master];
        let rtp_and_rtcp = match suite {
            Suite::AesCm80 => ["rtp_default", "rtcp_default"],
            Suite::AesCm32 => ["aes_cm_128_hmac_sha1_32", "rtcp_default"],
            Suite::AesGcm => ["aes_gcm_128_16_auth"; 2],
        };
        let rtp_and_rtcp = rtp_and_rtcp.map(|name| {
            let mut policy = [0; 6];
            unsafe {
                LIBRARY.get::<unsafe extern "C" fn(*mut [u32; 6])>(format!("srtp_crypto_policy_set_{name}")).unwrap()(
                    &mut policy,
                )
            };
            policy
        });
        let (ssrc_of_policy, key, keys) = ([SPECIFIC_SSRC, ssrc], std::ptr::null(), keys.as_ptr());
        let policy = Policy { ssrc: ssrc_of_policy, rtp_and_rtcp, key, keys, key_count: 1, left_at_zero: [0; 6] };
        type Create = unsafe extern "C" fn(*mut *mut c_void, *const Policy) -> i32;
        assert_eq!(unsafe { LIBRARY.get::<Create>("srtp_create").unwrap()(&mut session, &policy) }, 0);
        Self { session, ssrc, has_mki: !mki.is_empty() }
    }

    pub fn set_rollovers(&self, count: u32) {
        type Set = unsafe extern "C" fn(*mut c_void, u32, u32) -> i32;
        assert_eq!(unsafe { LIBRARY.get::<Set>("srtp_set_stream_roc").unwrap()(self.session, self.ssrc, count) }, 0);
    }

    /// `function` is `protect`, `unprotect`, or one of those with `_rtcp`.
    pub fn apply(&self, function: &str, packet: &[u8]) -> Option<Vec<u8>> {
        type Apply = unsafe extern "C" fn(*mut c_void, *mut u8, *mut i32, u32, u32) -> i32;
        let (mut buffer, mut length) = ([packet, &[0; 256]].concat(), packet.len() as i32);
        let apply = unsafe { LIBRARY.get::<Apply>(format!("srtp_{function}_mki")).unwrap() };
        let status = unsafe { apply(self.session, buffer.as_mut_ptr(), &mut length, self.has_mki.into(), 0) };
        (status == 0).then(|| buffer[..length as usize].into())
    }
}
