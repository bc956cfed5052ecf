//! G.711, and the concealment of its lost frames.

use codec_core::codecs::g711::{alaw_compress, alaw_expand, ulaw_compress, ulaw_expand};

use crate::media::format::Encoding;
use crate::media::resample::NARROW;

/// The pitch periods looked for, in samples: 200 Hz down to 66 Hz.
const PITCH: std::ops::RangeInclusive<usize> = 40..=120;
/// Repeated speech fades to nothing over 60 ms, before it starts to sound like a buzz.
const FADE_SAMPLES: usize = 3 * NARROW;
/// The samples over which real speech takes over again.
const BLEND_SAMPLES: usize = 32;

pub fn expand(law: Encoding, payload: &[u8]) -> Vec<i16> {
    match law {
        Encoding::Pcmu => payload.iter().map(|octet| ulaw_expand(*octet)).collect(),
        _ => payload.iter().map(|octet| alaw_expand(*octet)).collect(),
    }
}

pub fn compress(law: Encoding, samples: &[i16]) -> Vec<u8> {
    match law {
        Encoding::Pcmu => samples.iter().map(|sample| ulaw_compress(*sample)).collect(),
        _ => samples.iter().map(|sample| alaw_compress(*sample)).collect(),
    }
}

pub fn silence(law: Encoding) -> u8 {
    if law == Encoding::Pcmu { ulaw_compress(0) } else { alaw_compress(0) }
}

/// Fills a gap by repeating the last pitch period, in the manner of G.711 Appendix I.
pub struct Concealer {
    last: [i16; NARROW],
    /// The pitch period, and how many samples have been made up so far.
    gap: Option<(usize, usize)>,
}

impl Concealer {
    pub fn new() -> Self {
        Self { last: [0; NARROW], gap: None }
    }

    pub fn pass(&mut self, mut frame: [i16; NARROW]) -> [i16; NARROW] {
        if self.gap.is_some() {
            for (index, (real, made_up)) in frame.iter_mut().zip(self.conceal()).take(BLEND_SAMPLES).enumerate() {
                *real = scale(*real, index, BLEND_SAMPLES) + scale(made_up, BLEND_SAMPLES - index, BLEND_SAMPLES);
            }
        }
        (self.last, self.gap) = (frame, None);
        frame
    }

    pub fn conceal(&mut self) -> [i16; NARROW] {
        let (period, done) = self.gap.unwrap_or_else(|| (self.pitch_period(), 0));
        self.gap = Some((period, (done + NARROW).min(FADE_SAMPLES)));
        std::array::from_fn(|index| {
            let position = done + index;
            scale(self.last[NARROW - period + position % period], FADE_SAMPLES.saturating_sub(position), FADE_SAMPLES)
        })
    }

    /// The lag at which the end of the last frame is most like what came before it.
    fn pitch_period(&self) -> usize {
        let window = NARROW - PITCH.end();
        let difference = |lag: &usize| -> u32 {
            let earlier = &self.last[NARROW - window - lag..];
            self.last[NARROW - window..].iter().zip(earlier).map(|(now, then)| u32::from(now.abs_diff(*then))).sum()
        };
        PITCH.min_by_key(difference).unwrap_or(*PITCH.end())
    }
}

fn scale(sample: i16, numerator: usize, denominator: usize) -> i16 {
    (i32::from(sample) * numerator as i32 / denominator as i32) as i16
}
