//! Protected calls. The scripted server uses our own cryptography, which the judges in `keys` and `media::srtp` check.

mod groups;
mod key_work;
mod private_calls;
mod sdes;
mod server;
mod settings;
mod xml;
