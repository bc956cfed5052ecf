//! The spectrum of a frame: autocorrelation, Levinson-Durbin and the search for the ISPs (§5.2.1 to §5.2.3).

use std::f32::consts::PI;
use std::sync::LazyLock;

use codec_core::codecs::amr::wb::lp::tables::ANALYSIS_WINDOW;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lp::{self, Isf, Isp, Lp, NYQUIST};
use crate::vector::{LANES, Vector, dot, load, zero};
use crate::{CORE_RATE, ORDER, SUBFRAMES};

pub const WINDOW: usize = ANALYSIS_WINDOW.len();
/// A floor of noise, 40 dB below the speech. Telephone speech gets 33 dB, or the filter would spend
/// itself on the empty band above 4 kHz.
const WIDE_FLOOR: f64 = 0.0001;
const NARROW_FLOOR: f64 = 0.0005;
const LAG_WINDOW_HZ: f64 = 60.0;
const HALF: usize = ORDER / 2;
const GRID_POINTS: usize = 128;
const BISECTIONS: usize = 4;

static LAG_WINDOW: LazyLock<[f64; ORDER + 1]> = LazyLock::new(|| {
    let angle = std::f64::consts::TAU * LAG_WINDOW_HZ / f64::from(CORE_RATE);
    std::array::from_fn(|lag| (-0.5 * (angle * lag as f64).powi(2)).exp())
});

/// The cosines of evenly spaced frequencies.
static GRID: LazyLock<[f32; GRID_POINTS]> =
    LazyLock::new(|| std::array::from_fn(|n| (PI * n as f32 / (GRID_POINTS - 1) as f32).cos()));

pub struct Spectrum {
    pub isf: Isf,
    /// Not quantised.
    pub filters: [Lp; SUBFRAMES],
}

pub struct Analyser {
    last: Isp,
}

impl Analyser {
    pub fn new() -> Self {
        Self { last: lp::to_isp(&lp::flat_spectrum()) }
    }

    /// Keeps the last frame's spectrum if this one's is too sharp to be found.
    #[simd]
    pub fn analyse<S: Simd>(&mut self, simd: S, speech: &[f32; WINDOW], is_wide: bool) -> Spectrum {
        let mut correlations = autocorrelate(simd, speech);
        correlations[0] *= 1.0 + if is_wide { WIDE_FLOOR } else { NARROW_FLOOR };
        let isp = match levinson(&correlations) {
            Some(filter) => find_isp(simd, &filter).unwrap_or(self.last),
            None => self.last,
        };
        let filters = lp::interpolate(simd, &std::mem::replace(&mut self.last, isp), &isp);
        let mut isf = isp.map(|cosine| cosine.acos() * (NYQUIST / PI));
        isf[ORDER - 1] /= 2.0;
        Spectrum { isf, filters }
    }
}

#[inline(always)]
fn autocorrelate<S: Simd>(simd: S, speech: &[f32; WINDOW]) -> [f64; ORDER + 1] {
    let mut windowed = [0.0; WINDOW + ORDER];
    for n in 0..WINDOW {
        windowed[n] = speech[n] * (f32::from(ANALYSIS_WINDOW[n]) / 32_768.0);
    }
    let mut correlations = *LAG_WINDOW;
    for (lag, correlation) in correlations.iter_mut().enumerate() {
        *correlation *= f64::from(dot(simd, &windowed[..WINDOW], &windowed[lag..]));
    }
    correlations
}

/// `A(z)` with its leading 1, unless it is unstable.
#[inline(always)]
fn levinson(correlations: &[f64; ORDER + 1]) -> Option<[f32; ORDER + 1]> {
    let (mut a, mut error) = ([0.0; ORDER + 1], correlations[0]);
    a[0] = 1.0;
    for order in 1..=ORDER {
        let reflection = -(0..order).map(|n| a[n] * correlations[order - n]).sum::<f64>() / error;
        if !(-0.9995..0.9995).contains(&reflection) {
            return None;
        }
        for n in 0..=order / 2 {
            (a[n], a[order - n]) = (a[n] + reflection * a[order - n], a[order - n] + reflection * a[n]);
        }
        error *= 1.0 - reflection * reflection;
    }
    Some(a.map(|coefficient| coefficient as f32))
}

/// The roots of the sum and of the difference polynomial take turns. Each is found between two points of
/// the grid, and then all are narrowed down at once, one in each lane.
#[inline(always)]
fn find_isp<S: Simd>(simd: S, a: &[f32; ORDER + 1]) -> Option<Isp> {
    let series = chebyshev_series(a);
    let (mut upper, mut lower) = ([0.0; ORDER], [0.0; ORDER]);
    for (first, series) in series.iter().enumerate() {
        let mut changes = sign_changes(simd, series);
        if changes.count_ones() as usize != HALF - first {
            return None;
        }
        for root in (first..ORDER - 1).step_by(2) {
            let point = changes.trailing_zeros() as usize;
            (upper[root], lower[root]) = (GRID[point], GRID[point + 1]);
            changes &= changes - 1;
        }
    }
    let mut terms = [zero(simd); HALF + 1];
    for (n, term) in terms.iter_mut().enumerate() {
        *term = Vector::splat(simd, series[0][n]).zip_low(Vector::splat(simd, series[1][n]));
    }
    let (mut upper, mut lower) = (load(simd, &upper), load(simd, &lower));
    let (mut at_upper, mut at_lower) = (evaluate(simd, &terms, upper), evaluate(simd, &terms, lower));
    for _ in 0..BISECTIONS {
        let middle = (upper + lower) * 0.5;
        let value = evaluate(simd, &terms, middle);
        let is_above_root = (value * at_upper).simd_gt(0.0);
        (upper, at_upper) = (is_above_root.select(middle, upper), is_above_root.select(value, at_upper));
        (lower, at_lower) = (is_above_root.select(lower, middle), is_above_root.select(at_lower, value));
    }
    let mut isp = (lower + (upper - lower) * at_lower / (at_lower - at_upper)).to_array();
    isp[ORDER - 1] = a[ORDER];
    isp[..ORDER - 1].is_sorted_by(|a, b| a > b).then_some(isp)
}

/// Both polynomials as sums of cosines, the highest term first. The second has lost its roots at ±1.
#[inline(always)]
fn chebyshev_series(a: &[f32; ORDER + 1]) -> [[f32; HALF + 1]; 2] {
    let (mut sum, mut difference) = ([a[HALF]; HALF + 1], [0.0; HALF + 1]);
    for n in 0..HALF {
        sum[n] = a[n] + a[ORDER - n];
        difference[n + 1] = a[n] - a[ORDER - n] + difference[n.saturating_sub(1)];
    }
    difference[HALF] /= 2.0;
    [sum, difference]
}

/// A bit for each point of the grid that has a root after it.
#[inline(always)]
fn sign_changes<S: Simd>(simd: S, series: &[f32; HALF + 1]) -> u128 {
    let mut terms = [zero(simd); HALF + 1];
    for (term, value) in terms.iter_mut().zip(series) {
        *term += *value;
    }
    let mut negative = 0;
    for (block, points) in GRID.as_chunks::<LANES>().0.iter().enumerate() {
        negative |= u128::from(evaluate(simd, &terms, load(simd, points)).simd_lt(0.0).to_bitmask()) << (block * LANES);
    }
    (negative ^ negative >> 1) & u128::MAX >> 1
}

/// Clenshaw's recurrence.
#[inline(always)]
fn evaluate<S: Simd>(simd: S, terms: &[Vector<S>; HALF + 1], x: Vector<S>) -> Vector<S> {
    let (mut newer, mut older) = (zero(simd), zero(simd));
    for term in &terms[..HALF] {
        (newer, older) = ((x + x).mul_add(newer, *term - older), newer);
    }
    x.mul_add(newer, terms[HALF] - older)
}
