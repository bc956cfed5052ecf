//! SIP itself: transactions, dialogs, sessions and peers.

mod dialogs;
mod host_names;
mod peers;
mod sessions;
mod torture;
mod transactions;
