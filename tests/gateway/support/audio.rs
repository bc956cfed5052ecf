//! Synthesised speech, coded by other codecs than the gateway's, and a measure of what is left.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;
use std::time::{Duration, Instant};

use codec_core::codecs::amr::AmrCodec;
use codec_core::types::{CodecConfig, CodedFrame, VariableRateCodec};

use super::*;

const AMR_MAGIC: &[u8] = b"#!AMR-WB\n";
const NO_DATA: u8 = 0x7C;

/// Converts `input` with sox. The formats are its options, such as `-t al -r 8000`.
pub fn sox(site: &Site, input: &[u8], from: &str, to: &str) -> Vec<u8> {
    let path = site.path(&format!("sox-{:x}", rand::random::<u64>()));
    fs::write(&path, input).unwrap();
    output_of(
        Command::new("sox").args(["-D", "-v", "0.7"]).args(from.split(' ')).arg(path).args(to.split(' ')).arg("-"),
    )
}

/// A WAV file.
pub fn speak(site: &Site, text: &str) -> Vec<u8> {
    output_of(Command::new("espeak-ng").arg("-w").arg(site.path("speech.wav")).arg(text));
    fs::read(site.path("speech.wav")).unwrap()
}

pub fn samples(octets: &[u8]) -> Vec<i16> {
    octets.as_chunks().0.iter().map(|pair| i16::from_ne_bytes(*pair)).collect()
}

/// A WAV file's speech, at 8 kHz.
pub fn read(path: &std::path::Path) -> Vec<i16> {
    samples(&output_of(Command::new("sox").arg(path).args(NARROW.split(' ')).arg("-")))
}

pub const NARROW: &str = "-t s16 -r 8000 -c 1";
const WIDE: &str = "-t s16 -r 16000 -c 1";

#[derive(Clone, Copy, Debug)]
pub enum Codec {
    /// `al` or `ul`, through sox.
    G711(&'static str),
    /// Octet-aligned, made by libvo-amrwbenc and read by sox, which uses libopencore-amrwb.
    SystemAmr,
    /// Octet-aligned, through rvoip-codec-core.
    RustAmr,
}

impl Codec {
    /// What follows `RTP/AVP`.
    pub fn sdp(self) -> &'static str {
        match self {
            Self::G711("al") => "8",
            Self::G711(_) => "0",
            _ => "97\na=rtpmap:97 AMR-WB/16000\na=fmtp:97 octet-align=1",
        }
    }

    /// RTP packets, one for each 20 ms; `None` where DTX sends nothing.
    pub fn encode(self, site: &Site, wav: &[u8]) -> Vec<Option<Vec<u8>>> {
        // A frame of the storage format, behind an empty mode request, is an octet-aligned payload.
        let payload = |frame: &[u8]| (frame[0] != NO_DATA).then(|| [&[0xF0], frame].concat());
        let payloads: Vec<Option<Vec<u8>>> = match self {
            Self::G711(law) => sox(site, wav, "-t wav", &format!("-t {law} -r 8000"))
                .chunks_exact(160)
                .map(|frame| Some(frame.into()))
                .collect(),
            Self::SystemAmr => {
                let frames = vo_amrwbenc::encode(&samples(&sox(site, wav, "-t wav", WIDE)));
                frames.iter().map(|frame| payload(frame)).collect()
            }
            Self::RustAmr => {
                let mut codec = AmrCodec::new(&CodecConfig::amr_wb().with_amr_mode_set(&[2])).unwrap();
                let speech = samples(&sox(site, wav, "-t wav", WIDE));
                speech
                    .chunks_exact(320)
                    .map(|frame| payload(&[&[2 << 3 | 4], &codec.encode_frame(frame).unwrap().data[..]].concat()))
                    .collect()
            }
        };
        let (payload_type, mut sequence): (u8, u16) = (self.sdp().lines().next().unwrap().parse().unwrap(), 0);
        let packet = |(index, payload): (usize, Option<Vec<u8>>)| {
            let (payload, timestamp) = (payload?, index as u32 * self.ticks());
            sequence += 1;
            Some(
                [&[0x80, payload_type][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), b"SSRC", &payload]
                    .concat(),
            )
        };
        payloads.into_iter().enumerate().map(packet).collect()
    }

    fn ticks(self) -> u32 {
        if matches!(self, Self::G711(_)) { 160 } else { 320 }
    }

    pub fn frames_between(self, earlier: &[u8], later: &[u8]) -> usize {
        let timestamp = |packet: &[u8]| u32::from_be_bytes(packet[4..8].try_into().unwrap());
        (timestamp(later).wrapping_sub(timestamp(earlier)) / self.ticks()) as usize
    }

    /// The speech in `packets`, at 8 kHz.
    pub fn decode(self, site: &Site, packets: &[Vec<u8>]) -> Vec<i16> {
        let mut frames: Vec<Option<&[u8]>> = Vec::new();
        for packet in packets {
            frames.resize(self.frames_between(&packets[0], packet), None);
            frames.push(Some(&packet[12..]));
        }
        let stored = frames.iter().map(|payload| payload.map_or(&[NO_DATA][..], |payload| &payload[1..]));
        samples(&match self {
            Self::G711(law) => sox(
                site,
                &frames.iter().flatten().copied().collect::<Vec<_>>().concat(),
                &format!("-t {law} -r 8000 -c 1"),
                NARROW,
            ),
            Self::SystemAmr => {
                sox(site, &[AMR_MAGIC].into_iter().chain(stored).collect::<Vec<_>>().concat(), "-t amr-wb", NARROW)
            }
            Self::RustAmr => {
                let mut codec = AmrCodec::new(&CodecConfig::amr_wb()).unwrap();
                let decoded = stored.flat_map(|frame| {
                    let frame = match frame[0] >> 3 {
                        9 => CodedFrame::comfort_noise(frame[1..].into()),
                        15 => CodedFrame::no_data(),
                        mode => CodedFrame::speech(mode, frame[1..].into()),
                    };
                    codec.decode_frame(&frame).unwrap()
                });
                sox(site, &decoded.flat_map(i16::to_ne_bytes).collect::<Vec<_>>(), WIDE, NARROW)
            }
        })
    }
}

/// Sends `packets` in real time, and gives all that arrives until a little after the last.
pub fn converse(socket: &UdpSocket, packets: &[Option<Vec<u8>>], frames: usize) -> Vec<Vec<u8>> {
    let (start, mut heard, mut buffer) = (Instant::now(), Vec::new(), [0; 2048]);
    socket.set_nonblocking(true).unwrap();
    for index in 0..frames {
        std::thread::sleep(
            (start + Duration::from_millis(20 * index as u64)).saturating_duration_since(Instant::now()),
        );
        if let Some(Some(packet)) = packets.get(index) {
            socket.send(packet).unwrap();
        }
        heard.extend(std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())));
    }
    heard
}

/// The magnitudes of 16 bands from 300 to 3300 Hz, for each 10 ms.
fn spectrogram(speech: &[i16]) -> Vec<[f64; 16]> {
    let band = |window: &[i16], hz: f64| {
        let coefficient = 2.0 * (std::f64::consts::TAU * hz / 8000.0).cos();
        let hann = |index: usize| (std::f64::consts::PI * index as f64 / 80.0).sin().powi(2);
        let (a, b) = window
            .iter()
            .enumerate()
            .fold((0.0, 0.0), |(a, b), (index, sample)| (f64::from(*sample) * hann(index) + coefficient * a - b, a));
        (a * a + b * b - coefficient * a * b).abs().powf(0.25)
    };
    speech
        .chunks_exact(80)
        .map(|window| std::array::from_fn(|index| band(window, 300.0 + 200.0 * index as f64)))
        .collect()
}

/// How much of `said` is in `heard`, from 0 to 1: the median, over its half seconds, of the best
/// correlation of their spectrograms. Each half second finds its own delay, so that a busy machine,
/// which makes a jitter buffer stretch, does not count against the codecs.
pub fn likeness(said: &[i16], heard: &[i16]) -> f64 {
    let (said, heard) = (spectrogram(said), spectrogram(heard));
    let centred = |stretch: &[[f64; 16]]| -> Vec<f64> {
        let means: [f64; 16] =
            std::array::from_fn(|band| stretch.iter().map(|bands| bands[band]).sum::<f64>() / stretch.len() as f64);
        stretch.iter().flat_map(|bands| bands.iter().zip(means).map(|(value, mean)| value - mean)).collect()
    };
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let candidates: Vec<Vec<f64>> = heard.windows(50).map(centred).collect();
    let best = |ours: Vec<f64>| {
        candidates
            .iter()
            .map(|theirs| dot(&ours, theirs) / (dot(&ours, &ours) * dot(theirs, theirs)).sqrt())
            .fold(0.0, f64::max)
    };
    let mut scores: Vec<f64> = said.chunks_exact(50).map(centred).map(best).collect();
    scores.sort_by(f64::total_cmp);
    scores[scores.len() / 2]
}

pub const SIGNALLERS_WORDS: &str = "Train one two three four five, stop at the next signal.";
pub const DRIVERS_WORDS: &str = "Understood, I am braking now and will wait for your call.";

/// `heard` must be like what was `said`, and unlike what the listener said themselves.
#[track_caller]
pub fn assert_understood(site: &Site, heard: &[i16], said: &[u8], own: &[u8]) {
    let [right, wrong] = [said, own].map(|wav| likeness(&samples(&sox(site, wav, "-t wav", NARROW)), heard));
    println!("likeness {right:.2}, and {wrong:.2} to other words");
    assert_likeness(right, wrong);
}

#[track_caller]
pub fn assert_likeness(right: f64, wrong: f64) {
    assert!(right > 0.85 && wrong < 0.8, "likeness {right:.2}, and {wrong:.2} to other words");
}
