//! The gain of the high band, which 23.85 kbit/s sends (§5.11).

use codec_core::codecs::amr::wb::gain_tables::HP_GAIN;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::Speech;
use crate::high_band::{BandFilter, HighBand, WIDE_SUBFRAME, sent_gain};
use crate::lp::Lp;
use crate::vector::energy;
use crate::{SUBFRAMES, Subframe};

pub struct HighGain {
    band: BandFilter,
    /// Of the speech's high band. The first is from the frame before, as the core is a subframe behind its input.
    energies: [f32; SUBFRAMES + 1],
    decoders: HighBand,
}

impl HighGain {
    pub fn new() -> Self {
        Self { band: BandFilter::from_6_to_7_khz(), energies: [0.0; _], decoders: HighBand::new() }
    }

    #[simd]
    pub fn measure<S: Simd>(&mut self, simd: S, speech: Speech<'_>) {
        self.energies = [self.energies[SUBFRAMES], 0.0, 0.0, 0.0, 0.0];
        if let Speech::Wide(samples) = speech {
            for (slot, samples) in self.energies[1..].iter_mut().zip(samples.as_chunks::<WIDE_SUBFRAME>().0) {
                *slot = energy(simd, &self.band.apply(simd, &samples.map(f32::from)));
            }
        }
    }

    /// The gain that gives the decoder's noise the energy of the speech. Telephone speech has none there.
    #[simd]
    pub fn index<S: Simd>(&mut self, simd: S, subframe: usize, filter: &Lp, excitation: &Subframe) -> u32 {
        if self.energies[subframe] == 0.0 {
            return 0;
        }
        let noise = self.decoders.generate(simd, filter, energy(simd, excitation));
        let wanted = (self.energies[subframe] / energy(simd, &noise)).sqrt();
        (1..HP_GAIN.len()).filter(|index| sent_gain(index - 1).midpoint(sent_gain(*index)) < wanted).count() as u32
    }
}
