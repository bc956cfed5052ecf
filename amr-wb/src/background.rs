//! Background noise as a SID frame describes it (TS 26.192).

use codec_core::codecs::amr::wb::isf_noise_tables::{DICO1_NS, DICO2_NS, DICO3_NS, DICO4_NS, DICO5_NS, MEAN_ISF_NOISE};

use crate::lp::{Isf, flat_spectrum};
use crate::noise::FLOOR;
use crate::vector::mix;
use crate::{FRAME, ORDER};

/// In frames. A SID is the mean of so many.
pub const AVERAGED: usize = 8;
/// The frames of noise that are still sent as speech, so that the decoder can take their mean (TS 26.193).
pub const HANGOVER: u32 = 7;
/// No hangover is needed if it would end so soon after the last pause.
pub const FRESH_FOR: u32 = 30;

/// The codebooks of the spectrum, and how many frequencies each has.
const SPLITS: [(&[i16], usize); 5] = [(&DICO1_NS, 2), (&DICO2_NS, 3), (&DICO3_NS, 3), (&DICO4_NS, 4), (&DICO5_NS, 4)];
/// The power's index counts from 2⁻², in so many steps for each doubling.
const LEAST_LOG_POWER: f32 = -2.0;
const POWER_STEPS: f32 = 2.625;

#[derive(Clone, Copy)]
pub struct Background {
    pub isf: Isf,
    /// Of the excitation, to the base 2.
    pub log_power: f32,
}

impl Background {
    /// `energy` is that of a whole frame's excitation.
    pub fn new(isf: Isf, energy: f32) -> Self {
        Self { isf, log_power: (energy / FRAME as f32).max(FLOOR * FLOOR).log2() }
    }

    pub fn silence() -> Self {
        Self::new(flat_spectrum(), 0.0)
    }

    pub fn towards(&self, other: &Self, share: f32) -> Self {
        Self {
            isf: mix(1.0 - share, &self.isf, share, &other.isf),
            log_power: self.log_power + share * (other.log_power - self.log_power),
        }
    }

    pub fn mean(frames: &[Self; AVERAGED]) -> Self {
        (1..AVERAGED).fold(frames[0], |mean, n| mean.towards(&frames[n], 1.0 / (n + 1) as f32))
    }

    pub fn dequantise(spectrum: &[u16; 5], power: u16) -> Self {
        Self { isf: dequantise_spectrum(spectrum), log_power: f32::from(power) / POWER_STEPS + LEAST_LOG_POWER }
    }
}

/// Rounded up, the noise is as loud as that of the standard's encoder.
pub fn quantise_power(log_power: f32) -> u16 {
    (((log_power - LEAST_LOG_POWER) * POWER_STEPS).ceil() as u16).min(63)
}

pub fn quantise_spectrum(isf: &Isf) -> [u16; 5] {
    let wanted: Isf = std::array::from_fn(|n| isf[n] - f32::from(MEAN_ISF_NOISE[n]));
    let mut rest = wanted.as_slice();
    SPLITS.map(|(book, size)| {
        let part = rest.split_off(..size).unwrap_or_default();
        let error = |entry: &[i16]| entry.iter().zip(part).map(|(a, b)| (f32::from(*a) - b).powi(2)).sum::<f32>();
        let errors = (0..).zip(book.chunks(size).map(error));
        errors.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(index, _)| index)
    })
}

pub fn dequantise_spectrum(indices: &[u16; 5]) -> Isf {
    let entries = SPLITS.iter().zip(indices).map(|((book, size), index)| &book[size * usize::from(*index)..][..*size]);
    let mut isf = [0.0; ORDER];
    for ((frequency, mean), offset) in isf.iter_mut().zip(MEAN_ISF_NOISE).zip(entries.flatten()) {
        *frequency = f32::from(mean + offset);
    }
    isf
}
