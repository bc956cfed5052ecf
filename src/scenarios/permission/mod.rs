//! Who may call, and whose position may cross.

mod authorisation;
mod leaks;
mod privacy;
mod trust;
