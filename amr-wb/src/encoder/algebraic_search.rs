//! The search of the algebraic codebook (§5.8.3).
//!
//! It looks for the pulses with the largest `correlation² / energy`, two at a time. A track has sixteen
//! positions, which is one vector. So all 256 places of a pair are tried, where the standard tries a part.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::mode::Mode;
use crate::vector::{LANES, Vector, correlate, energy, largest, load, zero};
use crate::{SUBFRAME, Subframe};

/// Sample `n` is in track `n % 4` (§5.8.1).
pub const TRACKS: usize = 4;
pub const MOST_PULSES: usize = 24;

/// A value for each sample, by its track and its position in that.
type ByTrack<S> = [Vector<S>; TRACKS];

#[inline(always)]
fn by_track<S: Simd>(simd: S, values: &Subframe) -> ByTrack<S> {
    let (even, odd) = load(simd, values).deinterleave(load(simd, &values[LANES..]));
    let (later_even, later_odd) = load(simd, &values[2 * LANES..]).deinterleave(load(simd, &values[3 * LANES..]));
    let ((first, third), (second, fourth)) = (even.deinterleave(later_even), odd.deinterleave(later_odd));
    [first, second, third, fourth]
}

/// The pulses of a subframe: for each sample, how many it has and with which sign.
pub type Pulses = [i8; SUBFRAME];

/// `residual` is the `target` as an excitation, and `response` includes the pre-filter.
#[simd]
pub fn search<S: Simd>(simd: S, target: &Subframe, residual: &Subframe, response: &Subframe, mode: Mode) -> Pulses {
    // At this scale, no product leaves the range of a float.
    let mut padded = [0.0; 2 * SUBFRAME];
    let scale = 1.0 / energy(simd, target).sqrt().max(1e-6);
    for (slot, sample) in padded.iter_mut().zip(target) {
        *slot = sample * scale;
    }
    let backward: Subframe = correlate(simd, response, &padded);
    let signs = choose_signs(simd, &backward, residual, mode);
    let mut tables = Tables { correlations: [0.0; _], energies: [0.0; _], products: [[zero(simd); _]; _] };
    tables.fill(simd, &backward, &signs, response);

    let mut pulses = [0; SUBFRAME];
    for sample in &tables.search(simd, mode).samples[..mode.pulses()] {
        pulses[usize::from(*sample)] += signs[usize::from(*sample)] as i8;
    }
    pulses
}

/// A pulse's sign is fixed beforehand. The more pulses there are, the more the residual decides it.
#[inline(always)]
fn choose_signs<S: Simd>(simd: S, backward: &Subframe, residual: &Subframe, mode: Mode) -> Subframe {
    let weight = [2.0, 2.0, 1.0, 1.0, 1.0, 0.8, 0.75, 0.5, 0.5][mode.index()];
    let weight = weight * (energy(simd, residual) / energy(simd, backward).max(1e-12)).sqrt();
    let mut signs = [0.0; SUBFRAME];
    for n in 0..SUBFRAME {
        signs[n] = 1f32.copysign(residual[n] + weight * backward[n]);
    }
    signs
}

/// Each value has the signs in it. The first two are in the order of the tracks.
struct Tables<S: Simd> {
    /// Of a filtered pulse with the target.
    correlations: Subframe,
    /// Of a filtered pulse.
    energies: Subframe,
    /// For each sample: twice the product of a filtered pulse there with each other.
    products: [ByTrack<S>; SUBFRAME],
}

/// Some pulses, and the sums that they make.
#[derive(Clone, Copy)]
struct Trial<S: Simd> {
    samples: [u8; MOST_PULSES],
    correlation: f32,
    energy: f32,
    /// What one more pulse would add to the energy.
    added_energy: ByTrack<S>,
}

impl<S: Simd> Trial<S> {
    #[inline(always)]
    fn is_better_than(&self, other: &Self) -> bool {
        self.correlation * self.correlation.abs() * other.energy
            > other.correlation * other.correlation.abs() * self.energy
    }
}

impl<S: Simd> Tables<S> {
    /// The product at two samples is that at the two after them, and one term more.
    #[inline(always)]
    fn fill(&mut self, simd: S, backward: &Subframe, signs: &Subframe, response: &Subframe) {
        let mut reversed = *response;
        reversed.reverse();
        let (last_terms, track_signs) = (by_track(simd, &reversed), by_track(simd, signs));
        let (mut row, mut energy) = ([zero(simd); TRACKS], 0.0);
        for sample in (0..SUBFRAME).rev() {
            row = [row[1], row[2], row[3], row[0].slide::<1>(zero(simd))];
            for track in 0..TRACKS {
                row[track] = last_terms[track].mul_add(2.0 * reversed[sample], row[track]);
                self.products[sample][track] = row[track] * track_signs[track] * signs[sample];
            }
            energy += reversed[sample] * reversed[sample];
            self.energies[place(sample)] = energy;
            self.correlations[place(sample)] = backward[sample] * signs[sample];
        }
    }

    /// Fills the tracks in turn, from several starts. Then each pair of the best trial is placed once more.
    #[inline(always)]
    fn search(&self, simd: S, mode: Mode) -> Trial<S> {
        let mut empty = Trial { samples: [0; _], correlation: 0.0, energy: 0.0, added_energy: [zero(simd); _] };
        for track in 0..TRACKS {
            empty.added_energy[track] = load(simd, &self.energies[track * LANES..]);
        }
        let count = mode.pulses();
        let mut trials = [empty; TRACKS];
        // The trials advance together, so that the processor has independent work.
        for pulse in (0..count).step_by(2) {
            for (start, trial) in trials.iter_mut().enumerate() {
                // With two pulses, one is on an even sample and one on an odd. Of 10 or 18, the first tracks have more.
                let first = if count > 2 && pulse / TRACKS == count / TRACKS { 0 } else { (start + pulse) % TRACKS };
                self.place_pair(simd, trial, [pulse, pulse + 1], [first, (first + 1) % TRACKS]);
            }
        }
        let mut best = trials[0];
        for trial in &trials[1..] {
            if trial.is_better_than(&best) {
                best = *trial;
            }
        }
        for pulse in (1..count - 1).step_by(2) {
            let tracks = [self.remove(&mut best, pulse), self.remove(&mut best, pulse + 1)];
            self.place_pair(simd, &mut best, [pulse, pulse + 1], tracks);
        }
        best
    }

    /// Gives the pulse's track.
    #[inline(always)]
    fn remove(&self, trial: &mut Trial<S>, pulse: usize) -> usize {
        let sample = usize::from(trial.samples[pulse]) % SUBFRAME;
        for track in 0..TRACKS {
            trial.added_energy[track] -= self.products[sample][track];
        }
        trial.correlation -= self.correlations[place(sample)];
        trial.energy -= trial.added_energy[sample % TRACKS][sample / TRACKS];
        sample % TRACKS
    }

    #[inline(always)]
    fn place_pair(&self, simd: S, trial: &mut Trial<S>, pulses: [usize; 2], [outer, inner]: [usize; 2]) {
        let correlations = load(simd, &self.correlations[inner * LANES..]) + trial.correlation;
        let energies = trial.added_energy[inner] + trial.energy;
        let (outer_correlations, outer_energies) =
            (&self.correlations[outer * LANES..][..LANES], &trial.added_energy[outer]);
        // For each position of the inner pulse: the best merit, and the outer position that gave it.
        let (mut merits, mut partners) = (Vector::splat(simd, f32::NEG_INFINITY), zero(simd));
        for position in 0..LANES {
            let correlation = correlations + outer_correlations[position];
            let energy = energies + outer_energies[position] + self.products[position * TRACKS + outer][inner];
            let merit = correlation * correlation / energy;
            partners = merit.simd_gt(merits).select(Vector::splat(simd, position as f32), partners);
            merits = merits.max(merit);
        }
        let (_, position) = largest(merits);
        let samples = [partners[position] as usize % LANES * TRACKS + outer, position * TRACKS + inner];
        for (pulse, sample) in pulses.into_iter().zip(samples) {
            trial.samples[pulse] = sample as u8;
            trial.correlation += self.correlations[place(sample)];
            trial.energy += trial.added_energy[sample % TRACKS][sample / TRACKS];
            for track in 0..TRACKS {
                trial.added_energy[track] += self.products[sample][track];
            }
        }
    }
}

/// Of a sample, in the order of the tracks.
#[inline(always)]
fn place(sample: usize) -> usize {
    sample % TRACKS * LANES + sample / TRACKS
}
