//! Foreign calls into libvo-amrwbenc, which no light command-line tool in Debian wraps.

use std::ffi::{c_int, c_void};

/// Frames in the storage format, at 12.65 kbit/s with DTX.
pub fn encode(speech: &[i16]) -> Vec<Vec<u8>> {
    // SAFETY: the types are those of `enc_if.h`, each input is one frame of 320 samples, and the
    // output has room for the largest frame.
    unsafe {
        let library = libloading::Library::new("libvo-amrwbenc.so.0").unwrap();
        let init = library.get::<unsafe extern "C" fn() -> *mut c_void>("E_IF_init").unwrap();
        let encode = library
            .get::<unsafe extern "C" fn(*mut c_void, c_int, *mut i16, *mut u8, c_int) -> c_int>("E_IF_encode")
            .unwrap();
        let state = init();
        let frame = |samples: &[i16]| {
            let mut frame = [0; 64];
            let length = encode(state, 2, samples.to_vec().as_mut_ptr(), frame.as_mut_ptr(), 1);
            frame[..length as usize].to_vec()
        };
        speech.chunks_exact(320).map(frame).collect()
    }
}
