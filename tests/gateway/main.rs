//! The built program over real sockets and a real PostgreSQL, judged by tools that we did not write.

mod support;

mod baresip;
mod commands;
mod console;
mod dashboards;
mod database;
mod database_settings;
mod emergency;
mod failover;
mod floor;
mod flows;
mod follow_me;
mod groups;
mod import;
mod imports;
mod interop;
mod lost_directory;
mod machine;
mod manual;
mod outage;
mod overload;
mod package;
mod pair;
mod policies;
mod readiness;
mod records;
mod releases;
mod rest;
mod restart;
mod security;
mod sim;
mod speech;
mod spreadsheets;
mod transports;
mod wire_formats;
