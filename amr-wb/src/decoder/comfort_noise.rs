//! The noise that fills a pause (TS 26.192), and when it starts and ends (TS 26.193).

use codec_core::codecs::amr::wb::bitstream::{parse_sid, sid_is_update};
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::Excited;
use crate::background::{AVERAGED, Background, FRESH_FOR, HANGOVER};
use crate::lp::{self, Lp};
use crate::noise::{FLOOR, Noise};
use crate::vector::{append, mix};
use crate::{SUBFRAME, SUBFRAMES};

/// After a second without a SID the talker counts as gone, and the noise fades by 19 dB a second.
const FADES_AFTER: u32 = 50;
const FADING: f32 = 0.125;
/// The most that dithering moves the logarithm of the power, and a frequency.
const POWER_DITHER: f32 = 0.2;
const ISF_DITHER: f32 = 180.0;

pub enum Sid {
    /// Only says that the speech has ended.
    First,
    Update {
        background: Background,
        is_dithered: bool,
    },
}

impl Sid {
    pub fn read(data: &[u8]) -> Option<Self> {
        let (spectrum, power, is_dithered) = parse_sid(data)?;
        let update = || Self::Update { background: Background::dequantise(&spectrum, power), is_dithered };
        Some(if sid_is_update(data) { update() } else { Self::First })
    }
}

pub struct ComfortNoise {
    /// The last speech frames, the newest last.
    heard: [Background; AVERAGED - 1],
    /// The noise glides from one to the other in `period` frames.
    from: Background,
    to: Background,
    period: u32,
    is_dithered: bool,
    /// In frames. The encoder counts the last of them too, to know when to add a hangover.
    pause_length: u32,
    since_sid: u32,
    since_analysis: u32,
    noise: Noise,
}

impl ComfortNoise {
    pub fn new() -> Self {
        let silence = Background::silence();
        Self {
            heard: [silence; _],
            from: silence,
            to: silence,
            period: 1,
            is_dithered: false,
            pause_length: 0,
            since_sid: 0,
            since_analysis: u32::MAX,
            noise: Noise::default(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.pause_length > 0
    }

    /// Takes each speech frame.
    pub fn listen(&mut self, heard: Background) {
        append(&mut self.heard, &[heard]);
        (self.pause_length, self.since_analysis) = (0, self.since_analysis.saturating_add(1));
    }

    #[simd]
    pub fn generate<S: Simd>(&mut self, simd: S, sid: Option<Sid>) -> Excited {
        self.follow(sid);
        let mut now = self.from.towards(&self.to, (self.since_sid as f32 / self.period as f32).min(1.0));
        now.log_power -= FADING * self.since_sid.saturating_sub(FADES_AFTER) as f32;
        if self.is_dithered {
            now.log_power += self.noise.take::<1>(POWER_DITHER)[0];
            now.isf = mix(1.0, &now.isf, 1.0, &self.noise.take(ISF_DITHER));
        }
        // Even noise has a third of the power of its peak.
        let amplitude = (3.0 * now.log_power.exp2()).sqrt().max(FLOOR);
        let mut excitation = [[0.0; SUBFRAME]; SUBFRAMES];
        for subframe in &mut excitation {
            *subframe = self.noise.take(amplitude);
        }
        Excited {
            filters: [Lp::from_isp(simd, &lp::to_isp(&now.isf)); _],
            excitation,
            is_background: true,
            high_gains: None,
        }
    }

    fn follow(&mut self, sid: Option<Sid>) {
        let is_start = !self.is_on();
        for count in [&mut self.pause_length, &mut self.since_sid, &mut self.since_analysis] {
            *count = count.saturating_add(1);
        }
        // After a long talkspurt the encoder has sent a hangover, which tells what the noise is like.
        let had_hangover = is_start && self.since_analysis > FRESH_FOR;
        if had_hangover {
            let mut frames = [self.heard[AVERAGED - 2]; AVERAGED];
            frames[..AVERAGED - 1].copy_from_slice(&self.heard);
            self.to = Background::mean(&frames);
        }
        if had_hangover || self.since_analysis == 1 || self.pause_length > HANGOVER {
            self.since_analysis = 0;
        }
        match sid {
            Some(Sid::Update { background, is_dithered }) => {
                self.from = if is_start { background } else { self.to };
                (self.to, self.is_dithered, self.period) = (background, is_dithered, self.since_sid.clamp(2, 32));
            }
            Some(Sid::First) => self.from = self.to,
            None => return,
        }
        self.since_sid = 0;
    }
}
