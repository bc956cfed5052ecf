//! What the tests share.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(23_283), failure_persistence: None, ..Config::default() }
}

/// `sample` with a few octets changed, added or cut out: input that gets deep into a parser.
pub fn damaged(sample: &[u8]) -> impl Strategy<Value = Vec<u8>> + use<> {
    let sample = sample.to_vec();
    let octet = prop_oneof![any::<u8>(), prop::sample::select(&b"\r\n\"<>;:,=@/\\ 0-%[&"[..])];
    prop::collection::vec((any::<prop::sample::Index>(), 0..4, octet), 1..5).prop_map(move |edits| {
        let mut bytes = sample.clone();
        for (index, kind, octet) in edits {
            let at = index.index(bytes.len() + 1);
            let end = |length: usize| (at + length).min(bytes.len());
            match kind {
                0 => drop(bytes.splice(at..end(1), [octet])),
                1 => bytes.insert(at, octet),
                2 => drop(bytes.drain(at..end(1))),
                _ => drop(bytes.drain(at..end(usize::from(octet % 16)))),
            }
        }
        bytes
    })
}

/// A file of the reference folder, which holds the standards' own files and captured messages.
pub fn reference(path: &str) -> std::path::PathBuf {
    std::path::Path::new(&std::env::var_os("RAILBRIDGE_REFERENCE").expect("RAILBRIDGE_REFERENCE is set")).join(path)
}

pub fn vectors(name: &str) -> serde_json::Value {
    serde_json::from_slice(&std::fs::read(reference("vectors").join(name)).unwrap()).unwrap()
}

/// Of a vector's value in hex.
pub fn octets(value: &serde_json::Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

pub fn vector_file(name: &str) -> Vec<u8> {
    std::fs::read(reference("vectors").join(name)).unwrap()
}

/// The rows of a TSV file, without its headings.
pub fn table(name: &str) -> Vec<Vec<String>> {
    let text = String::from_utf8(vector_file(name)).unwrap();
    text.lines().skip(1).map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}
