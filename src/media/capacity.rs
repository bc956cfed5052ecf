//! How many calls this machine can transcode.

use std::time::Duration;

use super::{AmrParams, Decoder, Encoder, Encoding, FRAME, ModeSet, Pcm, Settings};
use crate::clock::Instant;

/// The rest is for relayed calls, signalling, bursts and emergencies.
const SHARE_OF_CORE: f64 = 0.6;
/// Two packets in and out, and the caches that are cold in a call but warm in the trial.
const OVERHEAD_PER_FRAME: Duration = Duration::from_micros(60);
const TRIAL_FRAMES: usize = 12;

/// Times the codec. The quickest frame counts, so that another load on the machine does not.
pub fn transcoded_calls_per_core(settings: &Settings) -> f64 {
    let encoding = Encoding::AmrWb(AmrParams { octet_aligned: true, modes: ModeSet::ALL });
    let mut encoder = Encoder::new(encoding, settings.amr_backend, settings.amr_mode, false);
    let mut decoder = Decoder::new(encoding, settings.amr_backend);
    let sawtooth = Pcm::Wide(std::array::from_fn(|index| (index % 107 * 150) as i16 - 8000));
    let trial = |_| {
        let started = Instant::now();
        std::hint::black_box(encoder.encode(&sawtooth).map(|coded| decoder.decode_payload(&coded.payload)));
        started.elapsed()
    };
    let cost = (0..TRIAL_FRAMES).map(trial).min().unwrap_or_default() + OVERHEAD_PER_FRAME;
    SHARE_OF_CORE * FRAME.div_duration_f64(cost)
}
