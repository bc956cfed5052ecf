//! When to stop sending speech (TS 26.193), and the SID frames of the pause (TS 26.192).

use codec_core::codecs::amr::sid_cadence::SidCadence;
use codec_core::codecs::amr::wb::bitstream::{blank_sid_first, finish_sid_payload};
use codec_core::codecs::amr::wb::isf_noise::SPLIT_BITS;
use codec_core::codecs::amr::{AmrFrameType, AmrPayloadFrame, AmrVariant};

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::bits::Bits;
use crate::background::{self, AVERAGED, Background, FRESH_FOR, HANGOVER};
use crate::filter::de_emphasise;
use crate::lp::{self, Isf, Lp, distance};
use crate::mode::Mode;
use crate::vector::{append, energy};
use crate::{ORDER, SUBFRAME};

/// By mode: the power that noise loses when it is coded as speech, to the base 2. Comfort noise loses as much.
const CODING_LOSS: [f32; 9] = [1.8, 1.4, 1.1, 1.0, 0.95, 0.9, 0.9, 0.9, 0.9];
/// A spectrum that is so much further from the others than the most central one is left out of the mean.
const OUTLYING: f32 = 2.25;
/// The sums of differences, in spectrum and in power, from which the noise counts as restless.
const RESTLESS_SPECTRUM: f32 = 33_554_432.0;
const RESTLESS_POWER: f32 = 1.4;

pub struct Dtx {
    /// The last frames without voice.
    heard: [Background; AVERAGED],
    hangover: u32,
    since_analysis: u32,
    cadence: SidCadence,
}

impl Dtx {
    pub fn new() -> Self {
        let cadence = SidCadence::new(AmrVariant::WideBand);
        Self { heard: [Background::silence(); _], hangover: HANGOVER, since_analysis: u32::MAX, cadence }
    }

    pub fn listen(&mut self, frame: Background) {
        append(&mut self.heard, &[frame]);
    }

    /// Takes every frame. A decoder counts in the same way, to know whether there was a hangover.
    pub fn is_pause(&mut self, is_voice: bool, mode: Mode) -> bool {
        self.since_analysis = self.since_analysis.saturating_add(1);
        let is_pause = if is_voice {
            self.hangover = HANGOVER;
            false
        } else if self.hangover == 0 {
            self.since_analysis = 0;
            true
        } else {
            self.hangover -= 1;
            self.since_analysis.saturating_add(self.hangover) < FRESH_FOR
        };
        if !is_pause {
            self.cadence.next(false, mode.standard());
        }
        is_pause
    }

    /// For each frame of a pause.
    pub fn sid<S: Simd>(&mut self, simd: S, mode: Mode) -> Option<AmrPayloadFrame> {
        let frame_type @ AmrFrameType::Sid(_) = self.cadence.next(true, mode.standard()) else { return None };
        let (background, is_restless) = self.describe();
        let ((spectrum, power), mut bits) = (quantise(simd, &background, mode), Bits::new());
        for (index, width) in spectrum.into_iter().zip(SPLIT_BITS) {
            bits.push(index.into(), width.into());
        }
        bits.push(power.into(), 6);
        bits.push(is_restless.into(), 1);
        let (mut data, is_update) = (bits.as_sid(), self.cadence.last_sid_was_an_update());
        finish_sid_payload(&mut data, is_update, mode.standard().index());
        if !is_update {
            blank_sid_first(&mut data);
        }
        Some(AmrPayloadFrame { frame_type, quality_ok: true, data })
    }

    /// The mean noise, and whether the decoder should dither it.
    fn describe(&self) -> (Background, bool) {
        let remoteness =
            self.heard.map(|one| self.heard.iter().map(|other| distance(&one.isf, &other.isf)).sum::<f32>());
        let mut ranked: [usize; AVERAGED] = std::array::from_fn(|n| n);
        ranked.sort_unstable_by(|a, b| remoteness[*a].total_cmp(&remoteness[*b]));
        let (central, mut frames) = (ranked[0], self.heard);
        for &frame in &ranked[AVERAGED - 2..] {
            if remoteness[frame] > OUTLYING * remoteness[central] {
                frames[frame].isf = frames[central].isf;
            }
        }
        let mean = Background::mean(&frames);
        let power_spread: f32 = frames.iter().map(|frame| (frame.log_power - mean.log_power).abs()).sum();
        (mean, remoteness.iter().sum::<f32>() > RESTLESS_SPECTRUM || power_spread > RESTLESS_POWER)
    }
}

/// The indices of the spectrum and of the power. The spectrum's codebook was not made for telephone speech
/// and may be far off, so the power makes up for the gain of the filter that is sent.
#[simd]
fn quantise<S: Simd>(simd: S, noise: &Background, mode: Mode) -> ([u16; 5], u16) {
    let mut indices = [0; 5];
    for isf in lp::flattened(noise.isf) {
        indices = background::quantise_spectrum(&isf);
        if lp::fits_fixed_point(simd, &background::dequantise_spectrum(&indices)) {
            break;
        }
    }
    let correction = power_gain(simd, &noise.isf) / power_gain(simd, &background::dequantise_spectrum(&indices));
    (indices, background::quantise_power(noise.log_power + correction.log2() - CODING_LOSS[mode.index()]))
}

#[inline(always)]
fn power_gain<S: Simd>(simd: S, isf: &Isf) -> f32 {
    let mut impulse = [0.0; 2 * SUBFRAME];
    impulse[0] = 1.0;
    energy(simd, &de_emphasise(Lp::from_isp(simd, &lp::to_isp(isf)).synthesise(simd, impulse, &[0.0; ORDER]), 0.0))
}
