//! The index of a subframe's pulses (§5.8.2).
//!
//! Each function takes pulses in the order of their positions. They lie in one section of a track, in
//! which a position has `n` bits.

use super::algebraic_search::{Pulses, TRACKS};
use super::bits::Bits;
use crate::SUBFRAME;
use crate::mode::Mode;

const POSITION_BITS: u32 = 4;
/// By the pulses in a track: the bits of its index that come first, and those that follow all tracks' first.
const WIDTHS: [(usize, usize); 7] = [(0, 0), (5, 0), (9, 0), (13, 0), (2, 14), (10, 10), (11, 11)];

#[derive(Clone, Copy, Default)]
struct Pulse {
    position: u32,
    is_negative: bool,
}

impl Pulse {
    fn within(self, n: u32) -> u32 {
        self.position & ((1 << n) - 1)
    }

    /// 0 or 1.
    fn half(self, n: u32) -> u32 {
        self.position >> (n - 1) & 1
    }
}

pub fn write(pulses: &Pulses, mode: Mode, bits: &mut Bits) {
    let tracks = if mode.is_lowest() { 2 } else { TRACKS };
    let mut listed = [([Pulse::default(); 6], 0); TRACKS];
    let mut taken = pulses.iter().rev().fold(0u64, |taken, count| taken << 1 | u64::from(*count != 0));
    while taken != 0 {
        let sample = taken.trailing_zeros() as usize % SUBFRAME;
        let (track, count) = &mut listed[sample & (tracks - 1)];
        for _ in 0..pulses[sample].unsigned_abs() {
            track[*count] = Pulse { position: (sample >> tracks.ilog2()) as u32, is_negative: pulses[sample] < 0 };
            *count += 1;
        }
        taken &= taken - 1;
    }
    if mode.is_lowest() {
        return listed[..tracks].iter().for_each(|(track, _)| bits.push(one(track, POSITION_BITS + 1), 6));
    }
    let indices = listed.map(|(track, count)| {
        let index = [one, two, three, four, five, six][count - 1](&track[..count], POSITION_BITS);
        (index, WIDTHS[count])
    });
    indices.iter().for_each(|(index, (first, later))| bits.push(index >> later, *first));
    indices.iter().for_each(|(index, (_, later))| bits.push(*index, *later));
}

/// Those in the lower half of the section, and those in the upper.
fn halves(pulses: &[Pulse], n: u32) -> (&[Pulse], &[Pulse]) {
    pulses.split_at(pulses.iter().filter(|pulse| pulse.half(n) == 0).count())
}

/// `n + 1` bits.
fn one(pulses: &[Pulse], n: u32) -> u32 {
    u32::from(pulses[0].is_negative) << n | pulses[0].within(n)
}

/// `2n + 1` bits. Only the first has its sign sent, and a falling order says that the other's differs.
fn two(pulses: &[Pulse], n: u32) -> u32 {
    let first = usize::from(pulses[0].is_negative != pulses[1].is_negative);
    one(&pulses[first..], n) << n | pulses[1 - first].within(n)
}

/// Of three pulses or more, two share a half. Gives `2n` bits for them, and the other pulses.
fn two_in_a_half(pulses: &[Pulse], n: u32) -> (u32, &[Pulse]) {
    let last_two = pulses.len() - 2;
    let (pair, rest) = if pulses[0].half(n) == pulses[1].half(n) {
        pulses.split_at(2)
    } else {
        (&pulses[last_two..], &pulses[..last_two])
    };
    (pair[0].half(n) << (2 * n - 1) | two(pair, n - 1), rest)
}

/// `3n + 1` bits.
fn three(pulses: &[Pulse], n: u32) -> u32 {
    let (pair, rest) = two_in_a_half(pulses, n);
    one(rest, n) << (2 * n) | pair
}

/// `4n` bits.
fn four(pulses: &[Pulse], n: u32) -> u32 {
    let ((low, high), m) = (halves(pulses, n), n - 1);
    let index = match low.len() {
        1 => one(low, m) << (3 * m + 1) | three(high, m),
        2 => two(low, m) << (2 * m + 1) | two(high, m),
        3 => three(low, m) << (m + 1) | one(high, m),
        _ => {
            let (pair, rest) = two_in_a_half(pulses, m);
            pulses[0].half(n) << (4 * m + 1) | two(rest, m) << (2 * m) | pair
        }
    };
    (low.len() as u32 % 4) << (4 * n - 2) | index
}

/// `5n` bits. Three share a half.
fn five(pulses: &[Pulse], n: u32) -> u32 {
    let half = pulses[2].half(n);
    let (triple, rest) = if half == 0 { pulses.split_at(3) } else { (&pulses[2..], &pulses[..2]) };
    half << (5 * n - 1) | three(triple, n - 1) << (2 * n + 1) | two(rest, n)
}

/// `6n - 2` bits.
fn six(pulses: &[Pulse], n: u32) -> u32 {
    let ((low, high), m) = (halves(pulses, n), n - 1);
    let is_upper = high.len() > low.len();
    let (more, fewer) = if is_upper { (high, low) } else { (low, high) };
    let index = match fewer.len() {
        0 => five(&more[..5], m) << n | one(&more[5..], m),
        1 => five(more, m) << n | one(fewer, m),
        2 => four(more, m) << (2 * m + 1) | two(fewer, m),
        _ => three(low, m) << (3 * m + 1) | three(high, m),
    };
    (fewer.len() as u32) << (6 * n - 4) | u32::from(is_upper) << (6 * n - 5) | index
}

#[cfg(test)]
mod tests {
    use codec_core::codecs::amr::wb::{codebook, params::FrameParams};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(20_000))]

        #[test]
        fn the_reference_reads_the_pulses_that_were_written(mode in 0u8..9, positions: [u8; 24], signs: u64, crowding: u8) {
            let (mode, mut pulses) = (Mode::new(mode), [0; SUBFRAME]);
            let tracks = if mode.is_lowest() { 2 } else { TRACKS };
            for (n, position) in positions[..mode.pulses()].iter().enumerate() {
                let sample = (usize::from(position & crowding | crowding >> 4 & !crowding) * tracks + n % tracks) % SUBFRAME;
                pulses[sample] += if signs >> sample & 1 == 0 { 1 } else { -1 };
            }
            // The flag, the spectrum, the first lag and its filter come before the pulses.
            let (mut bits, before) = (Bits::new(), [45, 55, 57][mode.index().min(2)]);
            (0..before).for_each(|_| bits.push(0, 1));
            write(&pulses, mode, &mut bits);
            let read = FrameParams::parse(mode.standard(), &bits.sorted(mode)).unwrap();
            let amplitudes = codebook::decode(&read.subframes[0].pulses, mode.standard().bits()).unwrap();
            prop_assert_eq!(amplitudes, pulses.map(|count| 512 * i16::from(count)));
        }
    }
}
