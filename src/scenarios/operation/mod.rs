//! Settings, records, overload and recovery.

mod manual;
mod overload;
mod records;
mod recovery;
mod settings;
