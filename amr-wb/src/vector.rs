//! The few loops that all stages share, sixteen lanes at a time.
//!
//! A function that is marked `#[simd]` is compiled once for each instruction set. Where registers are
//! narrower, several of them make up one vector.

use fearless_simd::f32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::{SUBFRAME, Subframe};

pub const LANES: usize = 16;
pub type Vector<S> = f32x16<S>;

/// The first sixteen of `values`.
#[inline(always)]
pub fn load<S: Simd>(simd: S, values: &[f32]) -> Vector<S> {
    Vector::from_slice(simd, &values[..LANES])
}

#[inline(always)]
pub fn zero<S: Simd>(simd: S) -> Vector<S> {
    Vector::splat(simd, 0.0)
}

/// The largest lane, and the first place that has it.
#[inline(always)]
pub fn largest<S: Simd>(lanes: Vector<S>) -> (f32, usize) {
    let value = lanes.reduce_max();
    (value, lanes.simd_eq(value).to_bitmask().trailing_zeros() as usize % LANES)
}

/// The length of `a` is a multiple of sixteen, and `b` is at least as long.
#[inline(always)]
pub fn dot<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    let mut sum = zero(simd);
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b[..a.len()].as_chunks::<LANES>().0) {
        sum = load(simd, a).mul_add(load(simd, b), sum);
    }
    sum.reduce_sum()
}

#[inline(always)]
pub fn energy<S: Simd>(simd: S, signal: &[f32]) -> f32 {
    dot(simd, signal, signal)
}

/// `a * x + b * y`.
#[inline(always)]
pub fn mix<const N: usize>(a: f32, x: &[f32; N], b: f32, y: &[f32; N]) -> [f32; N] {
    let mut sum = [0.0; N];
    for n in 0..N {
        sum[n] = a * x[n] + b * y[n];
    }
    sum
}

/// The least of `values`, and the first place that has it. Their number is a multiple of sixteen.
#[inline(always)]
pub fn least<S: Simd>(simd: S, values: &[f32]) -> (f32, usize) {
    let (mut lowest, mut from) = (Vector::splat(simd, f32::INFINITY), zero(simd));
    for (block, values) in values.as_chunks::<LANES>().0.iter().enumerate() {
        let values = load(simd, values);
        from = values.simd_lt(lowest).select(Vector::splat(simd, block as f32), from);
        lowest = lowest.min(values);
    }
    let (value, lane) = largest(-lowest);
    (-value, from[lane] as usize * LANES + lane)
}

/// For each `n`, the sum of `taps[k] * signal[n + k]`. `N` is a multiple of sixteen.
#[simd]
pub fn correlate<S: Simd, const N: usize>(simd: S, taps: &[f32], signal: &[f32]) -> [f32; N] {
    /// Enough independent sums to hide the latency of each.
    const TOGETHER: usize = 4;
    let mut output = [0.0; N];
    for (group, output) in output.chunks_mut(TOGETHER * LANES).enumerate() {
        let signal = &signal[group * TOGETHER * LANES..][..output.len() + taps.len() - 1];
        let mut sums = [zero(simd); TOGETHER];
        for (tap, window) in taps.iter().zip(signal.windows(output.len())) {
            for (sum, lanes) in sums.iter_mut().zip(window.as_chunks::<LANES>().0) {
                *sum = load(simd, lanes).mul_add(*tap, *sum);
            }
        }
        for (sum, lanes) in sums.iter().zip(output.as_chunks_mut::<LANES>().0) {
            sum.store_slice(lanes);
        }
    }
    output
}

/// `signal` through a filter that starts at rest and has this impulse `response`.
#[simd]
pub fn convolve<S: Simd>(simd: S, signal: &Subframe, response: &Subframe) -> Subframe {
    let mut padded = [0.0; LANES + SUBFRAME];
    padded[LANES..].copy_from_slice(response);
    let mut sums = [zero(simd); SUBFRAME / LANES];
    for delay in 0..LANES {
        let delayed = &padded[LANES - delay..][..SUBFRAME];
        for block in 0..SUBFRAME / LANES {
            for (sum, lanes) in sums[block..].iter_mut().zip(delayed.as_chunks::<LANES>().0) {
                *sum = load(simd, lanes).mul_add(signal[block * LANES + delay], *sum);
            }
        }
    }
    let mut output = [0.0; SUBFRAME];
    for (sum, lanes) in sums.iter().zip(output.as_chunks_mut::<LANES>().0) {
        sum.store_slice(lanes);
    }
    output
}

/// Drops the oldest samples of `line` to make room for `newest`.
#[inline(always)]
pub fn append<T: Copy>(line: &mut [T], newest: &[T]) {
    let kept = line.len() - newest.len();
    line.copy_within(newest.len().., 0);
    line[kept..].copy_from_slice(newest);
}
