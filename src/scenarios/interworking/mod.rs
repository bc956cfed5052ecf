//! Peers that are strict, and peers that are odd.

mod requests_to_hosts;
mod tolerance;
mod workarounds;
