//! The built program over real sockets and a real PostgreSQL, judged by tools that we did not write.

mod support;

mod baresip;
mod commands;
mod dashboards;
mod database;
mod floor;
mod flows;
mod groups;
mod import;
mod policies;
mod rest;
mod speech;
mod transports;
mod wire_formats;
