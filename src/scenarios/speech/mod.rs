//! Speech, keys and the floor.

mod codecs;
mod digits;
mod explanations;
mod floor;
mod streams;
mod voice;
