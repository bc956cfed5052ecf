//! A trace as the spool and the database hold it: its steps in plain JSON, as the first release reads them, and their
//! messages packed together. The messages of one call repeat each other, so they shrink to about a fifth.

use std::io::{self, Read};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::read::DeflateDecoder;
use flate2::{Compress, Compression, FlushCompress, Status};
use serde::{Deserialize, Serialize};

use super::capture::SipMessage;
use super::trace::Trace;

/// More than the largest setting can fill.
const MAX_UNPACKED_OCTETS: u64 = 32 << 20;

#[derive(Serialize, Deserialize)]
pub struct StoredTrace {
    #[serde(flatten)]
    trace: Trace,
    /// For each step its message or null: JSON, deflated, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    capture: Option<String>,
}

/// Making one costs more than packing a call.
pub struct Packer(Compress);

impl Packer {
    pub fn new() -> Self {
        Self(Compress::new(Compression::new(2), false))
    }

    pub fn pack(&mut self, mut trace: Trace) -> StoredTrace {
        let messages: Vec<Option<Box<SipMessage>>> = trace.steps.iter_mut().map(|step| step.message.take()).collect();
        let json = messages.iter().any(Option::is_some).then(|| serde_json::to_vec(&messages).ok()).flatten();
        let capture = json.and_then(|json| {
            // Deflate never adds more than this (RFC 1951 §1.1).
            let mut packed = Vec::with_capacity(json.len() + json.len() / 8 + 64);
            self.0.reset();
            let status = self.0.compress_vec(&json, &mut packed, FlushCompress::Finish).ok()?;
            (status == Status::StreamEnd).then(|| BASE64_STANDARD.encode(packed))
        });
        StoredTrace { trace, capture }
    }
}

impl StoredTrace {
    pub fn unpack(self) -> io::Result<Trace> {
        let Self { mut trace, capture: Some(capture) } = self else { return Ok(self.trace) };
        let (packed, mut json) = (BASE64_STANDARD.decode(capture).map_err(io::Error::other)?, Vec::new());
        DeflateDecoder::new(&packed[..]).take(MAX_UNPACKED_OCTETS).read_to_end(&mut json)?;
        let messages: Vec<Option<Box<SipMessage>>> = serde_json::from_slice(&json)?;
        trace.steps.iter_mut().zip(messages).for_each(|(step, message)| step.message = message);
        Ok(trace)
    }
}
