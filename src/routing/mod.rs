//! Who is reached, who may call, and what may be disclosed. These are pure functions of the directory and
//! the settings, so a call and the dry run cannot disagree.

mod authorisation;
pub mod disclosure;
pub mod groups;
mod router;
mod speakers;
mod systems;

pub use groups::{GroupRoute, Place, Role, Scope};
pub use router::{Origin, Route, Router, Target, count_resolution, network};
pub use systems::{GroupControl, Policy, Systems, TalkKeys};
