//! The transfers that MCPTT clients have been asked to make, so that the record of a client's new call has the chain.

use std::collections::VecDeque;
use std::time::Duration;

use crate::clock::Instant;
use crate::iwf::McpttId;
use crate::record::{CallId, Diversion};

const LIFETIME: Duration = Duration::from_secs(30);
const MAX_KEPT: usize = 1024;

#[derive(Default)]
pub struct Handovers(VecDeque<(Instant, McpttId, CallId, Vec<Diversion>)>);

impl Handovers {
    pub fn note(&mut self, call: CallId, moved: McpttId, chain: Vec<Diversion>, now: Instant) {
        self.0.drain(..self.0.len().saturating_sub(MAX_KEPT - 1));
        self.0.push_back((now, moved, call, chain));
    }

    /// For a call of `moved` that says that it is a transferred one. Its last link is still under way.
    pub fn take(&mut self, moved: &McpttId, now: Instant) -> Option<(CallId, Vec<Diversion>)> {
        while self.0.pop_front_if(|(at, ..)| *at + LIFETIME <= now).is_some() {}
        let (.., call, chain) = self.0.remove(self.0.iter().rposition(|(_, known, ..)| known == moved)?)?;
        Some((call, chain))
    }
}
