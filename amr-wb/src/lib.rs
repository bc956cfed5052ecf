//! AMR-WB in floating point and vector instructions, for a gateway. Clauses are those of TS 26.190.
//!
//! The frames are the standard's, but the arithmetic is not bit-exact. The codec's core runs at 12.8 kHz,
//! and speech goes between that and 8 kHz directly. Tables, bit order and the reading of frames come
//! from `rvoip-codec-core`.
//!
//! This is a package of its own so that it is optimised in a debug build too, where it could not
//! otherwise keep up with a call.

mod adaptive_codebook;
mod background;
mod decoder;
mod divergence;
mod encoder;
mod filter;
mod gains;
mod high_band;
mod innovation;
mod lp;
mod mode;
mod noise;
mod resample;
#[cfg(test)]
mod tests;
mod vector;

pub use decoder::Decoder;
pub use encoder::{Encoder, Speech};

/// The samples of 20 ms: at 8 kHz, at 16 kHz, and in the core.
pub const NARROW: usize = 160;
pub const WIDE: usize = 320;
const FRAME: usize = 256;
const CORE_RATE: f32 = 12_800.0;

const SUBFRAME: usize = 64;
const SUBFRAMES: usize = 4;
/// Of the linear prediction.
const ORDER: usize = 16;

/// Samples have the scale of 16-bit speech throughout.
type Subframe = [f32; SUBFRAME];
const FULL_SCALE: f32 = 32_767.0;
