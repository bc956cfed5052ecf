//! The codec beside `rvoip-codec-core`, which is bit-exact. `scripts/speech-quality` judges how it sounds.

use std::f32::consts::TAU;
use std::sync::LazyLock;

use codec_core::codecs::amr::{AmrCodec, AmrFrameType, AmrPayloadFrame, AmrVariant};
use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};
use fearless_simd::{Level, dispatch};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::background::dequantise_spectrum;
use crate::lp::fits_fixed_point;
use crate::noise::Noise;
use crate::{Decoder, Encoder, NARROW, Speech, WIDE};

type Frames = Vec<Option<AmrPayloadFrame>>;

/// Men and women in turn, from Debian's codec2-examples: at 16 kHz, and at 8 kHz.
static WIDE_SPEECH: LazyLock<Vec<i16>> =
    LazyLock::new(|| recording("speech_orig_16k.wav")[22..][..300 * WIDE].to_vec());
static NARROW_SPEECH: LazyLock<Vec<i16>> = LazyLock::new(|| recording("hts.raw")[..600 * NARROW].to_vec());

fn recording(name: &str) -> Vec<i16> {
    let octets = std::fs::read(format!("/usr/share/codec2/raw/{name}")).expect("scripts/test installs it");
    octets.as_chunks().0.iter().map(|pair| i16::from_le_bytes(*pair)).collect()
}

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(26_190), failure_persistence: None, ..ProptestConfig::default() }
}

fn noise(length: usize, amplitude: f32) -> Vec<i16> {
    let (mut source, mut last) = (Noise::default(), 0.0);
    let mut next = |_| {
        last = 0.8 * last + source.take::<1>(amplitude)[0];
        last as i16
    };
    (0..length).map(&mut next).collect()
}

fn tones(length: usize, rate: f32, hz: &[f32]) -> Vec<i16> {
    let sample = |n: usize| hz.iter().map(|hz| 8000.0 * (TAU * (hz * n as f32 / rate).fract()).sin()).sum::<f32>();
    (0..length).map(|n| sample(n) as i16).collect()
}

fn encode_wide(mut encoder: Encoder, speech: &[i16], mode: impl Fn(usize) -> u8) -> Frames {
    speech.as_chunks().0.iter().enumerate().map(|(n, frame)| encoder.encode(Speech::Wide(frame), mode(n))).collect()
}

fn encode_narrow(speech: &[i16], mode: u8, dtx: bool) -> Frames {
    let mut encoder = Encoder::new(dtx);
    speech.as_chunks().0.iter().map(|frame| encoder.encode(Speech::Narrow(frame), mode)).collect()
}

fn decode_wide(mut decoder: Decoder, frames: &Frames) -> Vec<i16> {
    frames.iter().flat_map(|frame| decoder.decode_wide(frame.as_ref())).collect()
}

fn decode_narrow(frames: &Frames) -> Vec<i16> {
    let mut decoder = Decoder::default();
    frames.iter().flat_map(|frame| decoder.decode_narrow(frame.as_ref())).collect()
}

fn frame(frame_type: u8, data: Vec<u8>) -> Option<AmrPayloadFrame> {
    let frame_type = AmrFrameType::from_index(AmrVariant::WideBand, frame_type).ok()?;
    Some(AmrPayloadFrame { frame_type, quality_ok: true, data })
}

fn reference_encode(speech: &[i16], mode: u8, dtx: bool) -> Frames {
    let mut codec = AmrCodec::new(&CodecConfig::amr_wb().with_amr_dtx(dtx)).unwrap();
    codec.set_mode(mode).unwrap();
    let encode = |samples| match codec.encode_frame(samples).unwrap() {
        CodedFrame { kind: FrameKind::Speech, data, .. } => frame(mode, data),
        CodedFrame { kind: FrameKind::ComfortNoise, data, .. } => frame(9, data),
        _ => None,
    };
    speech.chunks(WIDE).map(encode).collect()
}

fn reference_decode(frames: &Frames) -> Vec<i16> {
    let mut codec = AmrCodec::new(&CodecConfig::amr_wb()).unwrap();
    let decode = |frame: &Option<AmrPayloadFrame>| {
        let (kind, mode, data) = match frame.clone() {
            Some(AmrPayloadFrame { frame_type: AmrFrameType::Speech(mode), data, .. }) => {
                (FrameKind::Speech, mode.index(), data)
            }
            Some(sid) => (FrameKind::ComfortNoise, 2, sid.data),
            None => (FrameKind::NoData, 2, Vec::new()),
        };
        codec.decode_frame(&CodedFrame { kind, mode, quality_ok: true, data }).unwrap()
    };
    frames.iter().flat_map(decode).collect()
}

fn is_speech(frame: &Option<AmrPayloadFrame>) -> bool {
    frame.as_ref().is_some_and(|frame| matches!(frame.frame_type, AmrFrameType::Speech(_)))
}

fn decibels<T: Copy + Into<f64>>(samples: &[T]) -> f64 {
    10.0 * (samples.iter().map(|sample| (*sample).into().powi(2)).sum::<f64>() / samples.len() as f64 + 1e-3).log10()
}

/// In dB, with `heard` so many samples behind.
fn signal_to_noise(said: &[i16], heard: &[i16], delay: usize) -> f64 {
    let errors: Vec<f64> = said.iter().zip(&heard[delay..]).map(|(a, b)| f64::from(*a) - f64::from(*b)).collect();
    decibels(said) - decibels(&errors)
}

/// Of 16 kHz speech, in dB.
fn high_band_level(speech: &[i16]) -> f64 {
    let tap = |n: usize| (TAU * 6700.0 / 16_000.0 * n as f32).cos() * (TAU * n as f32 / 256.0).sin().powi(2) / 32.0;
    let taps: Vec<f32> = (0..128).map(tap).collect();
    let filter = |window: &[i16]| window.iter().zip(&taps).map(|(a, b)| f32::from(*a) * b).sum::<f32>();
    decibels(&speech.windows(128).step_by(7).map(filter).collect::<Vec<_>>())
}

/// The reference's delay at 16 kHz, and what each of our resamplers adds to it.
const DELAY: usize = 95;
const ENCODER_LAG: usize = 16;
const DECODER_LAG: usize = 5;

#[test]
fn the_reference_decodes_each_mode_as_near_to_the_speech_as_its_own_frames() {
    for mode in 0..9 {
        let ours = reference_decode(&encode_wide(Encoder::new(false), &WIDE_SPEECH, |_| mode));
        let theirs = reference_decode(&reference_encode(&WIDE_SPEECH, mode, false));
        let (our_ratio, their_ratio) =
            (signal_to_noise(&WIDE_SPEECH, &ours, DELAY + ENCODER_LAG), signal_to_noise(&WIDE_SPEECH, &theirs, DELAY));
        assert!(their_ratio > 3.0 && our_ratio > their_ratio - 0.3, "mode {mode}: {our_ratio} dB, not {their_ratio}");
        assert!((decibels(&ours) - decibels(&theirs)).abs() < 0.3, "mode {mode}");
        assert!((high_band_level(&ours) - high_band_level(&theirs)).abs() < 1.5, "mode {mode}");
    }
}

#[test]
fn each_mode_is_decoded_as_the_reference_decodes_it() {
    for mode in 0..9 {
        let frames = reference_encode(&WIDE_SPEECH, mode, false);
        let (ours, theirs) = (decode_wide(Decoder::default(), &frames), reference_decode(&frames));
        // The high bands are noise, and alike only in their level.
        let ratio = signal_to_noise(&theirs, &ours, DECODER_LAG);
        assert!(ratio > 20.0, "mode {mode}: {ratio} dB");
        let high = high_band_level(&ours) - high_band_level(&theirs);
        assert!(high.abs() < 1.5, "mode {mode}: {high} dB");
    }
}

#[test]
fn the_mode_may_change_with_every_frame() {
    let frames = encode_wide(Encoder::new(false), &WIDE_SPEECH, |n| (n * 4 % 9) as u8);
    let theirs = reference_decode(&frames);
    let lowest = reference_decode(&reference_encode(&WIDE_SPEECH, 0, false));
    assert!(
        signal_to_noise(&WIDE_SPEECH, &theirs, DELAY + ENCODER_LAG) > signal_to_noise(&WIDE_SPEECH, &lowest, DELAY)
    );
    assert!(signal_to_noise(&theirs, &decode_wide(Decoder::default(), &frames), DECODER_LAG) > 20.0);
}

#[test]
fn the_plainest_instruction_set_does_as_well_as_the_widest() {
    let ratio = |level: Level, mode: u8| {
        let frames = encode_wide(Encoder::with_level(level, true), &WIDE_SPEECH, |_| mode);
        signal_to_noise(
            &WIDE_SPEECH,
            &decode_wide(Decoder::with_level(level), &frames),
            DELAY + ENCODER_LAG + DECODER_LAG,
        )
    };
    let mut levels = vec![Level::baseline()];
    #[cfg(target_arch = "x86_64")]
    levels
        .extend(Level::new().as_sse4_2().map(Level::Sse4_2).into_iter().chain(Level::new().as_avx2().map(Level::Avx2)));
    for mode in [0, 2, 8] {
        let widest = ratio(Level::new(), mode);
        assert!(widest > 3.0 && levels.iter().all(|level| (ratio(*level, mode) - widest).abs() < 0.3), "mode {mode}");
    }
}

#[test]
fn the_telephone_band_goes_through_flat_and_makes_no_images() {
    for hz in [300.0, 1000.0, 2000.0, 3400.0] {
        let said = tones(50 * NARROW, 8000.0, &[hz]);
        let frames = encode_narrow(&said, 8, false);
        for heard in [&decode_narrow(&frames)[25 * NARROW..], &reference_decode(&frames)[25 * WIDE..]] {
            assert!((decibels(heard) - decibels(&said)).abs() < 1.0, "{hz} Hz: {}", decibels(heard));
        }
    }
    let above = encode_wide(Encoder::new(false), &tones(50 * WIDE, 16_000.0, &[4700.0]), |_| 8);
    assert!(decibels(&decode_narrow(&above)[25 * NARROW..]) < decibels(&reference_decode(&above)) - 25.0);
}

#[test]
fn a_pause_gets_a_hangover_then_a_sid_in_every_eighth_frame_and_noise_as_loud_as_the_references() {
    for (amplitude, mode) in [(40.0, 0), (150.0, 2), (600.0, 8)] {
        let speech = WIDE_SPEECH[..100 * WIDE].iter().chain(std::iter::repeat(&0));
        let said: Vec<i16> =
            noise(400 * WIDE, amplitude).iter().zip(speech).map(|(a, b)| a.saturating_add(*b)).collect();
        let (ours, theirs) = (encode_wide(Encoder::new(true), &said, |_| mode), reference_encode(&said, mode, true));
        let pause = ours.iter().rposition(is_speech).unwrap() + 1;
        let sids: Vec<usize> = (0..400 - pause).filter(|n| ours[pause + n].is_some()).take(4).collect();
        assert!(pause < 300 && sids == [0, 3, 11, 19], "{amplitude}: {pause}, {sids:?}");

        let level = |heard: Vec<i16>| decibels(&heard[320 * WIDE..]);
        let wanted = level(reference_decode(&theirs));
        for heard in [level(reference_decode(&ours)), level(decode_wide(Decoder::default(), &theirs))] {
            assert!((heard - wanted).abs() < 1.0, "{amplitude}: {heard} dB, not {wanted}");
        }
    }
}

#[test]
fn dtx_cuts_neither_speech_nor_tones() {
    for (divisor, amplitude) in [(1, 100.0), (1, 600.0), (4, 150.0), (16, 40.0)] {
        // The speech begins once the noise has been learnt.
        let speech = [vec![0; 300 * NARROW], NARROW_SPEECH.iter().map(|sample| sample / divisor).collect()].concat();
        let noise = noise(speech.len(), amplitude);
        let frames = encode_narrow(&speech.iter().zip(&noise).map(|(a, b)| a + b).collect::<Vec<_>>(), 2, true);
        assert!(!is_speech(&frames[299]));
        for (n, frame) in speech.chunks(NARROW).enumerate() {
            assert!(is_speech(&frames[n]) || decibels(frame) < decibels(&noise) + 5.0, "{amplitude}: frame {n}");
        }
    }
    for hz in [&[425.0][..], &[440.0, 480.0], &[697.0, 1209.0], &[941.0, 1477.0], &[852.0, 1633.0], &[2100.0]] {
        assert!(encode_narrow(&tones(1000 * NARROW, 8000.0, hz), 2, true).iter().all(is_speech), "{hz:?}");
    }
    for silence in [0, 8] {
        assert!(!encode_narrow(&[silence; 50 * NARROW], 2, true)[20..].iter().any(is_speech));
    }
}

/// libopencore-amrwb plays such a SID at full scale.
#[test]
fn no_sid_of_telephone_speech_has_a_filter_that_overflows_in_fixed_point() {
    for amplitude in [30.0, 3000.0] {
        let frames = encode_narrow(&noise(1500 * NARROW, amplitude), 2, true);
        let sids: Vec<_> = frames.into_iter().filter(|frame| !is_speech(frame)).flatten().skip(1).collect();
        assert!(sids.len() > 20);
        for sid in sids {
            let (indices, ..) = codec_core::codecs::amr::wb::bitstream::parse_sid(&sid.data).unwrap();
            assert!(dispatch!(Level::new(), simd => fits_fixed_point(simd, &dequantise_spectrum(&indices))));
        }
    }
}

#[test]
fn a_lost_frame_is_bridged_and_a_long_loss_fades_out() {
    let mut frames = encode_narrow(&tones(100 * NARROW, 8000.0, &[200.0, 400.0, 600.0]), 2, false);
    let whole = decode_narrow(&frames);
    frames[30] = None;
    frames[60..].fill(None);
    let heard = decode_narrow(&frames);
    let loss =
        |frame: usize| decibels(&whole[frame * NARROW..][..NARROW]) - decibels(&heard[frame * NARROW..][..NARROW]);
    assert!(loss(30).abs() < 4.0 && loss(50).abs() < 2.0, "{} and {} dB", loss(30), loss(50));
    assert!(decibels(&heard[80 * NARROW..]) < 0.0);
}

#[test]
fn comfort_noise_fades_when_the_talker_has_gone() {
    let mut frames = encode_narrow(&noise(200 * NARROW, 100.0), 2, true);
    frames.resize(600, None);
    let heard = decode_narrow(&frames);
    assert!(decibels(&heard[200 * NARROW..230 * NARROW]) > 30.0 && heard[550 * NARROW..].iter().all(|it| *it == 0));
}

/// In dBov.
fn frame_levels(heard: &[i16], frame: usize) -> impl Iterator<Item = f64> {
    heard.chunks(frame).map(|frame| decibels(frame) - 90.3)
}

#[test]
fn garbage_is_seldom_louder_than_speech() {
    let mut source = Noise::default();
    for frame_type in 0..10 {
        let length = if frame_type == 9 { 5 } else { 60 };
        let ones = decode_narrow(&vec![frame(frame_type, vec![0xFF; length]); 50]);
        assert!(frame_levels(&ones, NARROW).skip(2).all(|level| level < -14.0), "type {frame_type}");

        let mut random = || source.take::<60>(128.0)[..length].iter().map(|it| (it + 128.0) as u8).collect();
        let heard = decode_narrow(&(0..1000).map(|_| frame(frame_type, random())).collect());
        let loud = frame_levels(&heard, NARROW).filter(|level| *level > -10.0).count();
        assert!(loud <= 10, "type {frame_type}: {loud} frames");
    }
}

#[test]
fn the_loudest_speech_is_not_limited() {
    let clipped: Vec<i16> = NARROW_SPEECH.iter().map(|sample| sample.saturating_mul(30)).collect();
    let square: Vec<i16> = tones(clipped.len(), 8000.0, &[300.0]).iter().map(|it| it.saturating_mul(1000)).collect();
    for (said, mode) in [(&clipped, 0), (&clipped, 8), (&square, 2)] {
        let heard = decode_narrow(&encode_narrow(said, mode, false));
        assert!((decibels(&heard) - decibels(said)).abs() < 3.0, "mode {mode}");
    }
}

/// A sawtooth at -26 dBov in faint noise, as a horn or a held vowel is.
fn horn(hz: f32, rate: f32) -> Vec<i16> {
    let wave = |(n, noise): (usize, i16)| (5700.0 * ((hz * n as f32 / rate).fract() - 0.5)) as i16 + noise;
    noise(4 * rate as usize, 60.0).into_iter().enumerate().map(wave).collect()
}

#[test]
fn a_held_note_makes_neither_the_references_decoder_run_away_nor_ours() {
    for (hz, mode) in [110.0, 150.0, 200.0, 310.0].into_iter().flat_map(|hz| [(hz, 0), (hz, 1), (hz, 2)]) {
        let (mut ours, mut theirs) =
            (encode_narrow(&horn(hz, 8000.0), mode, false), reference_encode(&horn(hz, 16_000.0), mode, false));
        (ours[41], theirs[41]) = (None, None);
        for heard in [reference_decode(&ours), decode_wide(Decoder::default(), &theirs)] {
            let levels: Vec<f64> = frame_levels(&heard, WIDE).skip(5).collect();
            assert!(levels.iter().all(|level| (-45.0..-14.0).contains(level)), "{hz} Hz, mode {mode}: {levels:.0?}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    /// A NaN would stay in the filters for good.
    #[test]
    fn after_any_frames_speech_is_decoded_as_before(
        garbage in prop::collection::vec((0u8..16, prop::collection::vec(any::<u8>(), 60), 0usize..80, 1usize..20), 1..12),
    ) {
        static SPEECH: LazyLock<Frames> = LazyLock::new(|| encode_narrow(&NARROW_SPEECH[..100 * NARROW], 2, false));
        let mut frames = Frames::new();
        for (frame_type, mut data, length, times) in garbage {
            data.truncate(if frame_type == 9 && length > 5 { 5 } else { length * 4 });
            frames.extend(std::iter::repeat_n(frame(frame_type, data), times));
        }
        frames.extend(SPEECH.iter().cloned());
        let (heard, wanted) = (decode_wide(Decoder::default(), &frames), decode_wide(Decoder::default(), &SPEECH));
        let ratio = signal_to_noise(&wanted[50 * WIDE..], &heard[heard.len() - 50 * WIDE..], 0);
        prop_assert!(ratio > 20.0, "{ratio} dB");
    }

    #[test]
    fn after_any_sound_speech_is_encoded_as_before(
        sounds in prop::collection::vec((prop::collection::vec(any::<i16>(), 1..40), 0u32..16, 1usize..15), 1..5),
        mode in 0u8..9,
        dtx: bool,
    ) {
        let mut said = Vec::new();
        for (period, shift, frames) in sounds {
            said.extend(period.iter().cycle().take(frames * NARROW).map(|sample| sample >> shift));
        }
        let speech = &NARROW_SPEECH[..100 * NARROW];
        said.extend(speech);
        let heard = decode_narrow(&encode_narrow(&said, mode, dtx));
        let difference = decibels(&heard[heard.len() - 70 * NARROW..]) - decibels(&speech[30 * NARROW..]);
        prop_assert!(difference.abs() < 1.5, "{difference} dB");
    }
}
