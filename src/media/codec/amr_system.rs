//! Foreign calls into libvo-amrwbenc and libopencore-amrwb, loaded at run time.
//!
//! Both take and give a frame in the storage format of RFC 4867 §5.3: one header octet with the
//! frame type in bits 3 to 6, then the speech bits.

use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use std::sync::LazyLock;

use libloading::Library;

use crate::media::resample::WIDE;

/// The header octet and the 60 octets of the highest mode, rounded up.
const FRAME_OCTETS: usize = 64;
const GOOD_QUALITY: u8 = 0x04;

type Init = unsafe extern "C" fn() -> *mut c_void;
type Exit = unsafe extern "C" fn(*mut c_void);
type Encode = unsafe extern "C" fn(*mut c_void, c_int, *const i16, *mut u8, c_int) -> c_int;
type Decode = unsafe extern "C" fn(*mut c_void, *const u8, *mut i16, c_int);

pub struct Libraries {
    encoder: (Init, Encode, Exit),
    decoder: (Init, Decode, Exit),
    /// Keeps the functions above mapped.
    _loaded: [Library; 2],
}

pub fn libraries() -> Result<&'static Libraries, String> {
    static LIBRARIES: LazyLock<Result<Libraries, String>> = LazyLock::new(|| {
        load().map_err(|error| format!("{error}; install the packages libvo-amrwbenc0 and libopencore-amrwb0"))
    });
    LIBRARIES.as_ref().map_err(String::clone)
}

fn load() -> Result<Libraries, libloading::Error> {
    // SAFETY: neither library runs code when loaded, and the types above are those of
    // `enc_if.h` and `dec_if.h` for these sonames.
    unsafe {
        let (encoder, decoder) = (Library::new("libvo-amrwbenc.so.0")?, Library::new("libopencore-amrwb.so.0")?);
        Ok(Libraries {
            encoder: (*encoder.get("E_IF_init")?, *encoder.get("E_IF_encode")?, *encoder.get("E_IF_exit")?),
            decoder: (*decoder.get("D_IF_init")?, *decoder.get("D_IF_decode")?, *decoder.get("D_IF_exit")?),
            _loaded: [encoder, decoder],
        })
    }
}

/// A codec's heap state, freed on drop.
struct State {
    pointer: NonNull<c_void>,
    exit: Exit,
}

// SAFETY: the state is plain memory with one owner; the libraries keep nothing per thread.
unsafe impl Send for State {}

impl State {
    fn new(init: Init, exit: Exit) -> Option<Self> {
        // SAFETY: `init` takes no arguments and returns a new state or null.
        NonNull::new(unsafe { init() }).map(|pointer| Self { pointer, exit })
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: the pointer came from the matching `init` and is not used again.
        unsafe { (self.exit)(self.pointer.as_ptr()) }
    }
}

pub struct SystemEncoder {
    state: State,
    encode: Encode,
    dtx: bool,
}

impl SystemEncoder {
    pub fn new(libraries: &'static Libraries, dtx: bool) -> Option<Self> {
        let (init, encode, exit) = libraries.encoder;
        Some(Self { state: State::new(init, exit)?, encode, dtx })
    }

    /// The frame type and the speech bits.
    pub fn encode(&mut self, mode: u8, samples: &[i16; WIDE]) -> Option<(u8, Vec<u8>)> {
        let (mut samples, mut frame) = (*samples, [0; FRAME_OCTETS]);
        // SAFETY: the mode is in range, the input is one frame (a copy, as the library casts its
        // `const` away), and the output has room for the largest frame.
        let length = unsafe {
            (self.encode)(
                self.state.pointer.as_ptr(),
                mode.min(8).into(),
                samples.as_mut_ptr(),
                frame.as_mut_ptr(),
                self.dtx.into(),
            )
        };
        Some((frame[0] >> 3 & 0x0F, frame.get(1..usize::try_from(length).ok()?)?.to_vec()))
    }
}

pub struct SystemDecoder {
    state: State,
    decode: Decode,
}

impl SystemDecoder {
    pub fn new(libraries: &'static Libraries) -> Option<Self> {
        let (init, decode, exit) = libraries.decoder;
        Some(Self { state: State::new(init, exit)?, decode })
    }

    pub fn decode(&mut self, frame_type: u8, data: &[u8]) -> [i16; WIDE] {
        let (mut frame, mut samples) = ([0; FRAME_OCTETS], [0; WIDE]);
        frame[0] = (frame_type & 0x0F) << 3 | GOOD_QUALITY;
        frame[1..].iter_mut().zip(data).for_each(|(slot, octet)| *slot = *octet);
        // SAFETY: the input is as long as the largest frame whatever its header says, and the
        // output is one frame.
        unsafe { (self.decode)(self.state.pointer.as_ptr(), frame.as_mut_ptr(), samples.as_mut_ptr(), 0) };
        samples
    }
}
