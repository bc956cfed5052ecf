//! Emergency calls, imminent peril, alerts and confirmations.

mod confirmations;
mod group_calls;
mod private_calls_and_preemption;
