//! The MCPTT systems, as requests outside any call reach them.

use std::time::Duration;

use crate::clock::Instant;
use crate::directory::Directory;
use crate::mcptt::Psis;
use crate::routing::{SystemId, Systems};
use crate::sip::{ClientKey, Endpoint, Outgoing, SessionId};

pub struct Partners<'a> {
    pub sip: &'a mut Endpoint,
    pub directory: &'a Directory,
    pub systems: &'a Systems,
    /// How often an affiliation is published again.
    pub refresh: Duration,
}

impl Partners<'_> {
    pub fn now(&self) -> Instant {
        self.sip.now()
    }

    /// `write` is given our PSIs and the system's own.
    pub fn send_to(
        &mut self,
        to: SystemId,
        owner: Option<SessionId>,
        write: impl FnOnce(&[Psis; 2]) -> Outgoing,
    ) -> Option<ClientKey> {
        let request = self.systems.policy(to).psis.as_ref().map(write)?;
        self.sip.send_standalone(owner, to.system, request)
    }

    /// The MCPTT client ID that a system knows us by.
    pub fn client_id(&self, system: SystemId) -> String {
        self.systems.policy(system).psis.as_ref().map(|[ours, _]| ours.client_id()).unwrap_or_default()
    }
}
