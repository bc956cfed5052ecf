//! The split, two-stage vector quantiser of the spectrum (§5.2.5).

use std::sync::LazyLock;

use codec_core::codecs::amr::wb::lp::isf_codebooks::{
    DICO1, DICO2, DICO21, DICO21_36B, DICO22, DICO22_36B, DICO23, DICO23_36B, DICO24, DICO25, MEAN_ISF,
};
use codec_core::codecs::amr::wb::lp::isf_dequant::IsfDecoder;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::ORDER;
use crate::lp::{self, Isf};
use crate::mode::Mode;
use crate::vector::{LANES, least, load, zero};

/// The share of the last frame's residual that is expected again.
const PREDICTION: f32 = 1.0 / 3.0;
/// The entries of the first stage that the second is tried with.
const SURVIVORS: usize = 4;
const MOST_ENTRIES: usize = 256;

static FIRST_STAGE: LazyLock<[Codebook; 2]> =
    LazyLock::new(|| [Codebook::new(&DICO1, 0, 9), Codebook::new(&DICO2, 9, 7)]);
/// For each of the two splits.
static SECOND_STAGE_46_BITS: LazyLock<[Vec<Codebook>; 2]> = LazyLock::new(|| {
    let low = vec![Codebook::new(&DICO21, 0, 3), Codebook::new(&DICO22, 3, 3), Codebook::new(&DICO23, 6, 3)];
    [low, vec![Codebook::new(&DICO24, 9, 3), Codebook::new(&DICO25, 12, 4)]]
});
static SECOND_STAGE_36_BITS: LazyLock<[Vec<Codebook>; 2]> = LazyLock::new(|| {
    [vec![Codebook::new(&DICO21_36B, 0, 5), Codebook::new(&DICO22_36B, 5, 4)], vec![Codebook::new(&DICO23_36B, 9, 7)]]
});

/// For `size` frequencies from the `first` on.
struct Codebook {
    first: usize,
    size: usize,
    /// Sixteen entries side by side: a row for each frequency, and then the next sixteen.
    rows: Vec<[f32; LANES]>,
}

impl Codebook {
    fn new(table: &[i16], first: usize, size: usize) -> Self {
        let row =
            |row: usize| std::array::from_fn(|lane| table[(row / size * LANES + lane) * size + row % size].into());
        Self { first, size, rows: (0..table.len() / LANES).map(row).collect() }
    }

    /// The weighted squared distance of each entry from `target`.
    #[inline(always)]
    fn errors<'a, S: Simd>(
        &self,
        simd: S,
        target: &Isf,
        weights: &Isf,
        room: &'a mut [f32; MOST_ENTRIES],
    ) -> &'a mut [f32] {
        let (mut rows, mut count) = (self.rows.as_slice(), 0);
        while let Some(block) = rows.split_off(..self.size) {
            let mut sum = zero(simd);
            for (row, n) in block.iter().zip(self.first..ORDER) {
                let error = load(simd, row) - target[n];
                sum = error.mul_add(error * weights[n], sum);
            }
            sum.store_slice(&mut room[count..][..LANES]);
            count += LANES;
        }
        &mut room[..count]
    }

    #[inline(always)]
    fn subtract(&self, entry: usize, from: &mut Isf) {
        for (value, row) in from[self.first..].iter_mut().zip(&self.rows[entry / LANES * self.size..][..self.size]) {
            *value -= row[entry % LANES];
        }
    }
}

#[derive(Clone)]
pub struct IsfQuantiser {
    last_residual: Isf,
    decoder: IsfDecoder,
}

impl IsfQuantiser {
    pub fn new() -> Self {
        Self { last_residual: [0.0; _], decoder: IsfDecoder::new() }
    }

    /// The indices, of which the lowest mode has five, and the spectrum that they stand for.
    #[inline(always)]
    pub fn quantise<S: Simd>(&mut self, simd: S, isf: &Isf, mode: Mode) -> ([u16; 7], Isf) {
        let (before, mut result) = (self.clone(), ([0; 7], *isf));
        for isf in lp::flattened(*isf) {
            self.clone_from(&before);
            result = self.nearest(simd, &isf, mode);
            if lp::fits_fixed_point(simd, &result.1) {
                break;
            }
        }
        result
    }

    #[simd]
    fn nearest<S: Simd>(&mut self, simd: S, isf: &Isf, mode: Mode) -> ([u16; 7], Isf) {
        let (mut target, weights) = (*isf, weights(simd, isf));
        for n in 0..ORDER {
            target[n] -= f32::from(MEAN_ISF[n]) + PREDICTION * self.last_residual[n];
        }
        let second_stage = if mode.is_lowest() { &*SECOND_STAGE_36_BITS } else { &*SECOND_STAGE_46_BITS };
        let (mut indices, mut next, mut rest) = ([0; 7], FIRST_STAGE.len(), target);
        for (split, (coarse, fine)) in FIRST_STAGE.iter().zip(second_stage).enumerate() {
            let (entry, refinements) = search(simd, &target, &weights, coarse, fine);
            indices[split] = entry as u16;
            coarse.subtract(entry, &mut rest);
            for (book, entry) in fine.iter().zip(refinements) {
                (indices[next], next) = (entry as u16, next + 1);
                book.subtract(entry, &mut rest);
            }
        }
        self.last_residual = std::array::from_fn(|n| target[n] - rest[n]);
        (indices, lp::dequantise(&mut self.decoder, mode, Some(&indices)))
    }
}

/// The standard weighs all frequencies alike. But an error is heard more in a formant, where they lie close
/// together, and more in a low one.
#[inline(always)]
fn weights<S: Simd>(simd: S, isf: &Isf) -> Isf {
    let mut bounds = [0.0; ORDER + 2];
    bounds[1..ORDER].copy_from_slice(&isf[..ORDER - 1]);
    bounds[ORDER] = lp::NYQUIST;
    let (below, frequencies, above) = (load(simd, &bounds), load(simd, &bounds[1..]), load(simd, &bounds[2..]));
    let closeness = ((frequencies - below).max(100.0).recip() + (above - frequencies).max(100.0).recip()) * 500.0;
    let lowness = (-frequencies / lp::NYQUIST + 1.3) / 0.8;
    let mut weights = (closeness * closeness.sqrt() * lowness * lowness).to_array();
    weights[ORDER - 1] = 1.0;
    weights
}

/// The entry of `coarse`, and that of each of `fine`.
#[inline(always)]
fn search<S: Simd>(simd: S, target: &Isf, weights: &Isf, coarse: &Codebook, fine: &[Codebook]) -> (usize, [usize; 3]) {
    let [mut room, mut fine_room] = [[0.0; MOST_ENTRIES]; 2];
    let coarse_errors = coarse.errors(simd, target, weights, &mut room);
    let (mut least_error, mut best) = (f32::INFINITY, (0, [0; 3]));
    for _ in 0..SURVIVORS {
        let (_, entry) = least(simd, coarse_errors);
        coarse_errors[entry] = f32::INFINITY;
        let (mut rest, mut total, mut refinements) = (*target, 0.0, [0; 3]);
        coarse.subtract(entry, &mut rest);
        for (book, refinement) in fine.iter().zip(&mut refinements) {
            let (error, entry) = least(simd, book.errors(simd, &rest, weights, &mut fine_room));
            (total, *refinement) = (total + error, entry);
        }
        if total < least_error {
            (least_error, best) = (total, (entry, refinements));
        }
    }
    best
}
