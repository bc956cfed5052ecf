//! What FRMCS asks of the gateway: calls by criteria, its priorities, and forwarding and transfer.

mod forwarding;
mod from_frmcs;
mod from_gsmr;
mod matching;
mod overlaps;
mod priorities;
mod schemas;
mod transfer;
