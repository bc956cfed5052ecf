//! Settings, records, overload and recovery.

mod overload;
mod records;
mod recovery;
mod settings;
