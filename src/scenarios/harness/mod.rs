//! A gateway without sockets, and the means to script its peers.

pub mod audio;
pub mod emergency_wire;
pub mod floor_wire;
pub mod frmcs_wire;
pub mod group_wire;
pub mod media;
pub mod sounds;
pub mod wire;
pub mod world;
