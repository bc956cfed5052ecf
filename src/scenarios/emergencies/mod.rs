//! Emergency calls, imminent peril, alerts and confirmations.

mod admission;
mod confirmations;
mod endings;
mod first_words;
mod floor;
mod group_calls;
mod outcome;
mod private_calls_and_preemption;
mod recalls;
mod search;
