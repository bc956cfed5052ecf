//! Speech, keys and the floor.

mod codecs;
mod digits;
mod floor;
mod streams;
mod voice;
