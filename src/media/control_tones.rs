//! Finds the tones of `*` and `#` in speech. A GSM-R core would take them for a dispatcher's commands.

use std::f32::consts::TAU;

use super::resample::NARROW;

/// ITU-T Q.23, in hertz.
const ROW: f32 = 941.0;
const COLUMNS: [f32; 2] = [1209.0, 1477.0];
/// Short enough for a tone that is 2.5% off to be found, and for what slips by to be too short for a key.
const WINDOW: usize = NARROW / 2;
/// Shares of a window's energy: of both tones, and of the weaker, which allows for 11 dB of twist.
const BOTH: f32 = 0.7;
const EACH: f32 = 0.06;

/// By Goertzel's algorithm.
fn energy_at(window: &[i16], hertz: f32) -> f32 {
    let factor = 2.0 * (TAU * hertz / 8000.0).cos();
    let step = |(last, before): (f32, f32), sample: &i16| (f32::from(*sample) + factor * last - before, last);
    let (last, before) = window.iter().fold((0.0, 0.0), step);
    (last * last + before * before - factor * last * before) * 2.0 / WINDOW as f32
}

pub fn are_in(frame: &[i16; NARROW]) -> bool {
    frame.chunks(WINDOW).any(|window| {
        let (total, row) = (window.iter().map(|it| f32::from(*it).powi(2)).sum::<f32>(), energy_at(window, ROW));
        let is_pair = |column: f32| column > EACH * total && row + column > BOTH * total;
        row > EACH * total && COLUMNS.into_iter().any(|hertz| is_pair(energy_at(window, hertz)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenarios::harness::sounds::{RECORDINGS, recording};

    #[test]
    fn the_tones_are_found_when_they_are_off_tune_or_unequal() {
        for (column, off, twist) in
            [(1209.0, 1.025, 1.0), (1477.0, 0.98, 0.4), (1209.0, 1.0, 2.5), (1477.0, 1.015, 1.0)]
        {
            let wave = |hertz: f32, index: usize| (TAU * hertz * off * index as f32 / 8000.0).sin();
            let frame = std::array::from_fn(|index| (3000.0 * (wave(ROW, index) + twist * wave(column, index))) as i16);
            assert!(are_in(&frame), "{column} {off} {twist}");
        }
    }

    #[test]
    fn speech_is_hardly_ever_taken_for_them() {
        let speech = RECORDINGS.map(|path| recording(path, 20)).concat();
        let frames = speech.as_chunks().0;
        let lost = frames.iter().filter(|frame| are_in(frame)).count();
        println!("{lost} of {} frames", frames.len());
        assert!(lost * 1000 <= frames.len());
    }
}
