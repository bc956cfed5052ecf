//! Who is in which group, as far as that is not in the directory: affiliations in both
//! directions, and the temporary groups that MCPTT systems have made. Also what those systems are
//! told about the holders of aliases.

mod aliases;
mod client;
mod server;

use std::collections::{HashMap, VecDeque};

use super::routing::Origin;
use crate::call::Context;
use crate::clock::Instant;
use crate::iwf::{McpttId, Side};
use crate::mcptt::Psis;
use crate::sip::{ClientKey, Outgoing, SessionId, TIMEOUT};

pub use aliases::Activations;
pub use client::Affiliations;
pub use server::{Members, serve};

/// Groups that are part of an MCPTT system's temporary group.
const MAX_REGROUPED: usize = 10_000;

#[derive(Default)]
pub struct Rosters {
    pub members: Members,
    /// The temporary group that each has been made part of.
    regrouped: HashMap<McpttId, McpttId>,
    /// Those that may still be repeated: until when, and for which group.
    all_clears: VecDeque<(Instant, McpttId, ClientKey)>,
}

impl Rosters {
    pub fn regrouped_into(&self, group: &McpttId) -> Option<&McpttId> {
        self.regrouped.get(group)
    }

    /// With no groups, the temporary group is dissolved.
    pub fn regroup(&mut self, name: &McpttId, groups: impl IntoIterator<Item = McpttId>) {
        self.regrouped.retain(|_, into| into != name);
        let room = MAX_REGROUPED - self.regrouped.len();
        self.regrouped.extend(groups.into_iter().take(room).map(|group| (group, name.clone())));
    }
}

impl Context {
    /// Sends a request outside any call to an MCPTT system. `write` is given our PSIs and its own.
    pub fn send_to(
        &mut self,
        to: Origin,
        owner: Option<SessionId>,
        write: impl FnOnce(&[Psis; 2]) -> Outgoing,
    ) -> Option<ClientKey> {
        let request = self.systems.policy(to).psis.as_ref().map(write)?;
        self.interface(Side::Mcptt).sip.send_standalone(owner, to.system, request)
    }

    /// The MCPTT client ID that a system knows us by.
    pub fn client_id(&self, system: Origin) -> String {
        self.systems.policy(system).psis.as_ref().map(|[ours, _]| ours.client_id()).unwrap_or_default()
    }

    pub fn note_all_clear(&mut self, group: &McpttId, request: Option<ClientKey>) {
        let (now, sent) = (self.now(), &mut self.rosters.all_clears);
        while sent.pop_front_if(|(until, ..)| *until <= now).is_some() {}
        sent.extend(request.map(|key| (now + TIMEOUT, group.clone(), key)));
    }

    /// A repeat of the last alarm's all-clear would seem to cancel a new one.
    pub fn withdraw_all_clears(&mut self, group: &McpttId) {
        let sip = &mut self.interfaces[Side::Mcptt.index()].sip;
        self.rosters.all_clears.retain(|(_, of, key)| {
            if of == group {
                sip.withdraw(*key);
            }
            of != group
        });
    }
}
