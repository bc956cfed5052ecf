//! Builds the call core that the settings describe.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::Config;
use super::sides::Network;
use crate::call::{Context, MediaPlane, Systems};
use crate::directory::Directory;
use crate::iwf::Side;
use crate::leg::Interface;
use crate::sip::Endpoint;
use crate::{gsmr, mcptt};

impl Config {
    /// `sip_port` is the one that was bound, which differs from the configured one if that is 0.
    pub fn interface(&self, side: Side, sip_port: u16, rng: &mut StdRng, now: Instant) -> Interface {
        let listener = self.listener(side);
        let (extensions, methods) = match side {
            Side::Mcptt => (mcptt::EXTENSIONS, mcptt::STANDALONE_METHODS),
            Side::Gsmr => (gsmr::EXTENSIONS, &[][..]),
        };
        let address = SocketAddr::new(listener.advertised, sip_port);
        let sip = Endpoint::new(side.key(), address, extensions, self.peer_groups(side), StdRng::from_rng(rng), now);
        Interface {
            side,
            sip: sip.serving(methods),
            dialects: self.dialects(side),
            media_address: listener.media_advertised,
        }
    }

    pub fn systems(&self) -> Systems {
        let policies = [
            self.mcptt.systems.iter().map(|system| system.policy(&self.mcptt)).collect(),
            self.gsmr.networks.iter().map(Network::policy).collect(),
        ];
        Systems { policies, our_mcptt_domain: self.mcptt.domain.0.clone() }
    }

    pub fn call_context(
        &self,
        interfaces: [Interface; 2],
        media: Box<dyn MediaPlane>,
        directory: Arc<Directory>,
    ) -> Context {
        Context {
            interfaces,
            media,
            directory,
            systems: self.systems(),
            limits: self.limits(),
            rosters: Default::default(),
        }
    }
}
