//! The codec between standard input and output, for `quality.py`. Speech is 16-bit and little-endian, and
//! frames are in the storage format of RFC 4867 §5. The time for a frame goes to standard error.

use std::error::Error;
use std::io::{Read, Write};
use std::time::Instant;

use codec_core::codecs::amr::{AmrPayloadFrame, AmrVariant, storage};
use railbridge_amr_wb::{Decoder, Encoder, Speech};

const USAGE: &str = "usage: filter encode 8000|16000 MODE [dtx], or filter decode 8000|16000";

fn encode(input: &[u8], is_wide: bool, mode: u8, dtx: bool) -> Vec<AmrPayloadFrame> {
    let samples: Vec<i16> = input.as_chunks().0.iter().map(|octets| i16::from_le_bytes(*octets)).collect();
    let frames: Vec<Speech<'_>> = match is_wide {
        true => samples.as_chunks().0.iter().map(Speech::Wide).collect(),
        false => samples.as_chunks().0.iter().map(Speech::Narrow).collect(),
    };
    let mut encoder = Encoder::new(dtx);
    timed(&frames, |frame| encoder.encode(*frame, mode).unwrap_or_else(AmrPayloadFrame::no_data))
}

fn decode(frames: &[AmrPayloadFrame], is_wide: bool) -> Vec<i16> {
    let mut decoder = Decoder::default();
    match is_wide {
        true => timed(frames, |frame| decoder.decode_wide(Some(frame))).into_flattened(),
        false => timed(frames, |frame| decoder.decode_narrow(Some(frame))).into_flattened(),
    }
}

fn timed<T, U>(frames: &[T], work: impl FnMut(&T) -> U) -> Vec<U> {
    let started = Instant::now();
    let results = frames.iter().map(work).collect();
    eprintln!("{:.1} µs", started.elapsed().as_secs_f64() * 1e6 / frames.len() as f64);
    results
}

fn main() -> Result<(), Box<dyn Error>> {
    let (arguments, mut input): (Vec<String>, _) = (std::env::args().skip(1).collect(), Vec::new());
    std::io::stdin().read_to_end(&mut input)?;
    let output = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["encode", rate @ ("8000" | "16000"), mode, ref dtx @ ..] => {
            storage::write(AmrVariant::WideBand, &encode(&input, rate == "16000", mode.parse()?, dtx == ["dtx"]))?
        }
        ["decode", rate @ ("8000" | "16000")] => {
            decode(&storage::read(&input)?.1, rate == "16000").into_iter().flat_map(i16::to_le_bytes).collect()
        }
        _ => return Err(USAGE.into()),
    };
    Ok(std::io::stdout().write_all(&output)?)
}
