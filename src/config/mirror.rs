//! The settings as a peer sees them, for the simulator.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Config;
use crate::clock::Instant;
use crate::iwf::Side;
use crate::leg::protection::Security;
use crate::leg::{Dialect, FloorPolicy, Interface, MediaPolicy};
use crate::mcptt::{HeaderUse, Psis};
use crate::media::Codec;
use crate::sip::{PeerGroup, PeerName, Transport};

impl Config {
    /// For a peer of the `system`th system of `side`, if that is MCPTT: its own PSIs and the gateway's, and
    /// what Resource-Priority says there.
    pub fn peer_server(&self, side: Side, system: usize) -> Option<([Psis; 2], HeaderUse)> {
        let it = self.mcptt.systems.get(system).filter(|_| side == Side::Mcptt)?.dialect(self);
        Some(([it.theirs, it.ours], it.priorities.header_use))
    }
    /// The interface of a peer of the `system`th system of `side`, which listens at `own`. Without
    /// `keys` of its own, it protects nothing.
    pub fn peer_interface(
        &self,
        side: Side,
        system: usize,
        own: SocketAddr,
        gateway: SocketAddr,
        codec: Option<Codec>,
        keys: Option<Arc<Security>>,
    ) -> Interface {
        let restrict = |media: &mut MediaPolicy| {
            media.protection = media.protection.take().zip(keys).map(|(ours, keys)| ours.of_peer(keys).into());
            if let Some(codec) = codec {
                (media.offer, media.accept, media.mandatory) = (vec![codec], vec![codec], None);
            }
        };
        let dialect: Box<dyn Dialect> = match side {
            Side::Mcptt => {
                let mut it = self.mcptt.systems[system].dialect(self);
                std::mem::swap(&mut it.ours, &mut it.theirs);
                std::mem::swap(&mut it.our_domain, &mut it.domains[0]);
                it.domains.truncate(1);
                // Like a server that can be given only one URI for us, it sends calls to our groups there too.
                it.theirs.group = it.theirs.participating.clone();
                it.media.floor = Some(FloorPolicy::Accepted);
                restrict(&mut it.media);
                let (settings, psis) =
                    (self.mcptt.systems[system].protection.as_ref(), [it.ours.clone(), it.theirs.clone()]);
                it.xml = settings
                    .zip(it.media.protection.clone())
                    .and_then(|(it, policy)| it.xml(policy, &psis))
                    .map(Arc::new);
                Box::new(it)
            }
            Side::Gsmr => {
                let mut it = self.gsmr.networks[system].dialect(self);
                std::mem::swap(&mut it.our_domain, &mut it.domain);
                restrict(&mut it.media);
                Box::new(it)
            }
        };
        let host = if gateway.is_ipv4() { gateway.ip().to_string() } else { format!("[{}]", gateway.ip()) };
        let transport =
            self.peer_groups(side)[system].peers.iter().map(|peer| peer.transport).find(|it| !it.is_secure());
        let group = PeerGroup {
            name: "gateway".into(),
            peers: vec![PeerName { transport: transport.unwrap_or(Transport::Udp), host, port: gateway.port() }],
            probe_interval: None,
            failover_after: Duration::from_secs(5),
        };
        let sip = super::assembly::endpoint(
            side,
            own,
            (vec![group], self.has_texts_by_sip()),
            &mut rand::make_rng(),
            Instant::now(),
        );
        Interface::new(side, sip, vec![dialect], own.ip())
    }
}
