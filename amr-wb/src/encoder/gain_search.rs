//! The joint quantiser of the pitch gain and the innovation's gain (§5.9).

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::Subframe;
use crate::gains::Codebook;
use crate::vector::{LANES, Vector, dot, energy, least, load};

/// The entry that brings the two filtered vectors nearest to the `target`. The innovation's `predicted` gain
/// is corrected by it.
#[simd]
pub fn search<S: Simd>(
    simd: S,
    book: &Codebook<'_>,
    target: &Subframe,
    [adaptive, innovation]: [&Subframe; 2],
    predicted: f32,
    limit: Option<f32>,
) -> usize {
    let (pitch_square, pitch_linear) = (energy(simd, adaptive), -2.0 * dot(simd, target, adaptive));
    let (code_square, code_linear) = (energy(simd, innovation), -2.0 * dot(simd, target, innovation));
    let mixed = 2.0 * dot(simd, adaptive, innovation);
    let mut errors = [f32::INFINITY; 128];
    for start in (0..book.pitch.len()).step_by(LANES) {
        let (pitch, code) = (load(simd, &book.pitch[start..]), load(simd, &book.correction[start..]) * predicted);
        let error =
            pitch * (pitch * pitch_square + pitch_linear) + code * (code * code_square + pitch * mixed + code_linear);
        let is_barred = pitch.simd_gt(limit.unwrap_or(f32::INFINITY));
        is_barred.select(Vector::splat(simd, f32::INFINITY), error).store_slice(&mut errors[start..][..LANES]);
    }
    least(simd, &errors).1
}
