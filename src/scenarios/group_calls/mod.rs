//! Group calls of either home, and affiliation to their groups.

mod affiliation;
mod homed_here;
mod homed_there;
mod regroups;
