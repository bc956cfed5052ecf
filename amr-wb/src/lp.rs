//! The linear prediction filter, and its immittance spectral pairs and frequencies (§5.2).

use codec_core::codecs::amr::wb::lp::isf_dequant::{ISF_INIT, IsfDecoder};
use codec_core::codecs::amr::wb::lp::isf_tables::COS_TABLE;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::mode::Mode;
use crate::vector::{LANES, correlate, load, mix, zero};
use crate::{ORDER, SUBFRAMES};

/// In the unit of the standard's tables, in which [`NYQUIST`] is 6400 Hz. The last one is half an angle
/// whose cosine is the filter's last coefficient.
pub type Isf = [f32; ORDER];
/// The cosines of the frequencies.
pub type Isp = [f32; ORDER];

pub const NYQUIST: f32 = 16_384.0;
/// 50 Hz.
const LEAST_GAP: f32 = 128.0;
/// The new frame's share in each subframe (§5.2.6).
const INTERPOLATION: [f32; SUBFRAMES] = [0.45, 0.8, 0.96, 1.0];

pub fn flat_spectrum() -> Isf {
    ISF_INIT.map(f32::from)
}

/// Undoes §5.2.5, or without `indices` conceals a lost frame's spectrum (TS 26.191).
pub fn dequantise(predictor: &mut IsfDecoder, mode: Mode, indices: Option<&[u16]>) -> Isf {
    predictor.decode(mode.isf_quantiser(), indices.unwrap_or_default(), indices.is_none()).map(|word| word.0.into())
}

/// Keeps the frequencies in order and apart, which keeps the filter stable whatever a frame holds.
pub fn space_out(mut isf: Isf) -> Isf {
    let mut floor = LEAST_GAP;
    for (n, frequency) in isf[..ORDER - 1].iter_mut().enumerate() {
        *frequency = frequency.max(floor).min(NYQUIST - LEAST_GAP * (ORDER - 1 - n) as f32);
        floor = *frequency + LEAST_GAP;
    }
    isf[ORDER - 1] = isf[ORDER - 1].clamp(LEAST_GAP, NYQUIST / 2.0 - LEAST_GAP);
    isf
}

/// The squared distance between two spectra.
pub fn distance(a: &Isf, b: &Isf) -> f32 {
    a[..ORDER - 1].iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// By the standard's table, whose error the other end's filter has too.
pub fn to_isp(isf: &Isf) -> Isp {
    let mut angles = space_out(*isf);
    angles[ORDER - 1] *= 2.0;
    angles.map(|angle| {
        let place = angle * (COS_TABLE.len() - 1) as f32 / NYQUIST;
        let step = place as usize;
        let [left, right] = [COS_TABLE[step], COS_TABLE[step + 1]].map(f32::from);
        (left + (right - left) * (place - step as f32)) / 32_768.0
    })
}

/// Whether a fixed-point decoder can hold this spectrum's filter, whose coefficients overflow at 8 and then
/// make a burst of noise. Telephone speech comes near that, as a third of its band is empty. The margin is
/// for what interpolation and concealment make of the spectrum.
#[inline(always)]
pub fn fits_fixed_point<S: Simd>(simd: S, isf: &Isf) -> bool {
    load(simd, &Lp::from_isp(simd, &to_isp(isf)).0).abs().reduce_max() < 7.0
}

/// `isf`, and ever flatter versions of it.
pub fn flattened(isf: Isf) -> impl Iterator<Item = Isf> {
    (0..=10).map(move |tenths| mix(1.0 - 0.1 * tenths as f32, &isf, 0.1 * tenths as f32, &flat_spectrum()))
}

/// The filter of each subframe (§5.2.6).
#[simd]
pub fn interpolate<S: Simd>(simd: S, old: &Isp, new: &Isp) -> [Lp; SUBFRAMES] {
    let mut filters = [Lp([0.0; ORDER]); SUBFRAMES];
    for (filter, share) in filters.iter_mut().zip(INTERPOLATION) {
        *filter = Lp::from_isp(simd, &mix(1.0 - share, old, share, new));
    }
    filters
}

/// `A(z)`, without its leading 1.
#[derive(Clone, Copy)]
pub struct Lp(pub [f32; ORDER]);

impl Lp {
    /// §5.2.4. The result is rounded as a fixed-point codec's is, since a sharp resonance shows the difference.
    #[inline(always)]
    pub fn from_isp<S: Simd>(simd: S, isp: &Isp) -> Self {
        // Each holds the coefficients of z⁻¹ to z⁻¹⁶, after a leading 1.
        let (mut sum, mut difference) = (zero(simd), zero(simd));
        let (one, none) = (zero(simd) + 1.0, zero(simd));
        let leading = none.slide::<1>(one);
        for (n, cosine) in isp[..ORDER - 1].iter().enumerate() {
            let factors = if n % 2 == 0 { &mut sum } else { &mut difference };
            *factors = leading.slide::<15>(*factors).mul_add(-2.0 * cosine, *factors + leading.slide::<14>(*factors));
        }
        difference -= leading.slide::<14>(difference);
        let last = isp[ORDER - 1];
        let coefficients = sum * (0.5 + 0.5 * last) + difference * (0.5 - 0.5 * last);
        Self(((coefficients * 4096.0).round_ties_even() / 4096.0).to_array())
    }

    /// `A(z / gamma)`.
    #[inline(always)]
    pub fn weighted(mut self, gamma: f32) -> Self {
        let mut factor = 1.0;
        for coefficient in &mut self.0 {
            factor *= gamma;
            *coefficient *= factor;
        }
        self
    }

    /// `A(z)`. `signal` starts with [`ORDER`] samples of the past.
    #[inline(always)]
    pub fn residual<S: Simd, const N: usize>(&self, simd: S, signal: &[f32]) -> [f32; N] {
        let mut taps = [1.0; ORDER + 1];
        load(simd, &self.0).reverse().store_slice(&mut taps[..ORDER]);
        correlate(simd, &taps, signal)
    }

    /// `1 / A(z)`, after the outputs `before`.
    #[simd]
    pub fn synthesise<S: Simd, const N: usize>(
        &self,
        simd: S,
        mut signal: [f32; N],
        before: &[f32; ORDER],
    ) -> [f32; N] {
        // Lane n holds what the outputs so far add to the output n places ahead.
        let (feedback, mut ahead) = (-load(simd, &self.0), zero(simd));
        for output in before {
            ahead = feedback.mul_add(*output, ahead.slide::<1>(zero(simd)));
        }
        for sample in &mut signal {
            *sample += ahead[0];
            ahead = feedback.mul_add(*sample, ahead.slide::<1>(zero(simd)));
        }
        signal
    }
}

/// The memory that a signal leaves in [`Lp::synthesise`].
#[inline(always)]
pub fn tail(signal: &[f32]) -> [f32; ORDER] {
    *signal.last_chunk().expect("a block is longer than the filter")
}

const _: () = assert!(ORDER == LANES, "a filter fills one vector");
