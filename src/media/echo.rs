//! Tells a party's own voice from the echo of what we have sent them.
//!
//! An echo is weaker than the loudest that was sent in the time that it can take. How much weaker is
//! learnt for each delay, from the least that has come back: talking at the same time only adds to that.

use super::FRAME;
use super::resample::NARROW;
use super::voice::HighPass;
use crate::clock::Instant;

/// In frames: 800 ms, for two radio links and a loudspeaker.
const LONGEST_DELAY: usize = 40;
/// Power ratios to what was sent. Above -3 dB it is no echo (ITU-T G.168 counts on a loss of 6 dB). Below
/// -15 dB it may always be one, as each mobile that takes the uplink brings its own.
const LOUDEST_ECHO: f32 = 0.5;
const QUIETEST_VOICE: f32 = 0.03;
/// 6 dB above the estimate.
const MARGIN: f32 = 4.0;
/// For each frame of speech that is sent: 2 dB a second.
const DRIFT: f32 = 1.01;
/// -40 dBov. A weaker frame's echo is lost in the noise.
const TELLING_POWER: f32 = 330.0 * 330.0;

pub struct EchoGuard {
    filter: HighPass,
    /// The power of each frame that was sent, the latest first, and when that one began.
    sent: [f32; LONGEST_DELAY + 1],
    latest_at: Instant,
    /// By delay: the most of the power that can be coming back.
    couplings: [f32; LONGEST_DELAY - 1],
}

impl EchoGuard {
    pub fn new(now: Instant) -> Self {
        Self { filter: HighPass::default(), sent: [0.0; _], latest_at: now, couplings: [LOUDEST_ECHO; _] }
    }

    fn advance(&mut self, now: Instant) {
        let frames = (now - self.latest_at).div_duration_f64(FRAME) as u32;
        self.latest_at += FRAME * frames;
        let shift = self.sent.len().min(frames as usize);
        self.sent.rotate_right(shift);
        self.sent[..shift].fill(0.0);
    }

    pub fn note_sent(&mut self, frame: &[i16; NARROW], now: Instant) {
        self.advance(now);
        self.sent[0] = self.sent[0].max(super::voice::power(&self.filter.apply(frame)));
    }

    /// Whether someone has just been talking to the party.
    pub fn has_sent_speech(&self) -> bool {
        self.sent.iter().any(|power| *power > TELLING_POWER)
    }

    /// Takes the power of each frame that comes in.
    pub fn may_be_echo(&mut self, power: f32, now: Instant) -> bool {
        self.advance(now);
        // A delay is no whole number of frames, so the weakest of three is what is sure to have been sent.
        for (coupling, around) in self.couplings.iter_mut().zip(self.sent.windows(3)) {
            let sent = around.iter().copied().fold(f32::INFINITY, f32::min);
            if sent > TELLING_POWER {
                *coupling = (*coupling * DRIFT).min(power / sent).clamp(QUIETEST_VOICE / MARGIN, LOUDEST_ECHO);
            }
        }
        let greatest = |values: &[f32]| values.iter().copied().fold(0.0, f32::max);
        power < (greatest(&self.couplings) * MARGIN).min(LOUDEST_ECHO) * greatest(&self.sent)
    }
}
