//! WAV files, as a simulated party's microphone and earpiece.

use std::error::Error;
use std::path::Path;

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use rubato::audioadapter_buffers::owned::InterleavedOwned;
use rubato::{Async, FixedAsync, Resampler, SincInterpolationParameters};

pub const MAX_SECONDS: u32 = 3600;
const RATES: std::ops::RangeInclusive<u32> = 4000..=192_000;

/// Mono, from -1 to 1.
pub struct Sound {
    samples: Vec<f32>,
    rate: u32,
}

impl Sound {
    /// Both were spoken by espeak-ng: "This is a test call" with a count to five, and "Understood. I hear you…".
    pub fn own_speech(is_caller: bool) -> Result<Self, Box<dyn Error>> {
        let file: &[u8] =
            if is_caller { include_bytes!("speech/caller.wav") } else { include_bytes!("speech/callee.wav") };
        Self::from_wav(WavReader::new(file))
    }

    pub fn read(path: &Path) -> Result<Self, Box<dyn Error>> {
        Self::from_wav(WavReader::open(path))
    }

    fn from_wav(file: hound::Result<WavReader<impl std::io::Read>>) -> Result<Self, Box<dyn Error>> {
        let mut file = file.map_err(|error| match error {
            hound::Error::IoError(error) if error.kind() != std::io::ErrorKind::UnexpectedEof => error.to_string(),
            _ => "this is no WAV file of plain PCM; `sox IN -e signed -b 16 OUT.wav` makes one".to_owned(),
        })?;
        let WavSpec { channels, sample_rate: rate, bits_per_sample, sample_format } = file.spec();
        if !RATES.contains(&rate) || !(1..=rate * MAX_SECONDS).contains(&file.duration()) {
            return Err("give up to an hour of sound, at 4 to 192 kHz".into());
        }
        let full_scale = 2f32.powi(i32::from(bits_per_sample) - 1);
        let samples: Result<Vec<f32>, _> = match sample_format {
            SampleFormat::Float => file.samples().collect(),
            SampleFormat::Int => file.samples::<i32>().map(|sample| sample.map(|it| it as f32 / full_scale)).collect(),
        };
        let samples = samples.map_err(|error| format!("the file is damaged or cut short: {error}"))?;
        let mono = samples.chunks(channels.into()).map(|frame| frame.iter().sum::<f32>() / f32::from(channels));
        Ok(Self { samples: mono.collect(), rate })
    }

    pub fn at(&self, rate: u32) -> Result<Vec<i16>, Box<dyn Error>> {
        let (ratio, length) = (f64::from(rate) / f64::from(self.rate), self.samples.len());
        let filter = SincInterpolationParameters::default();
        let mut resampler = Async::<f32>::new_sinc(ratio, 1.0, &filter, 1024, 1, FixedAsync::Input)?;
        let input = InterleavedOwned::new_from(self.samples.clone(), 1, length)?;
        let output = resampler.process_all(&input, length, None)?.take_data();
        Ok(output.into_iter().map(|sample| (sample * 32_768.0) as i16).collect())
    }
}

pub fn write(path: &Path, samples: &[i16], sample_rate: u32) -> Result<(), hound::Error> {
    let spec = WavSpec { channels: 1, sample_rate, bits_per_sample: 16, sample_format: SampleFormat::Int };
    let mut file = WavWriter::create(path, spec)?;
    samples.iter().try_for_each(|sample| file.write_sample(*sample))?;
    file.finalize()
}
