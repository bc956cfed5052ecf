//! Builds the call core that the settings describe.

use std::net::SocketAddr;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::Config;
use super::security::Security;
use super::services::FollowMe;
use crate::call::{Context, MediaPlane};
use crate::clock::Instant;
use crate::directory::Directory;
use crate::iwf::Side;
use crate::leg::Interface;
use crate::record::Recorder;
use crate::routing::Systems;
use crate::sip::{Endpoint, Method, PeerGroup};
use crate::switch::Policies;
use crate::{gsmr, mcptt};

pub(super) fn endpoint(
    side: Side,
    address: SocketAddr,
    (peers, has_texts): (Vec<PeerGroup>, bool),
    rng: &mut StdRng,
    now: Instant,
) -> Endpoint {
    let (extensions, methods) = match side {
        Side::Mcptt => (mcptt::EXTENSIONS, mcptt::STANDALONE_METHODS),
        Side::Gsmr => (gsmr::EXTENSIONS, if has_texts { &[Method::Message][..] } else { &[] }),
    };
    Endpoint::new(side.key(), address, extensions, peers, StdRng::from_rng(rng), now)
        .serving(methods, side == Side::Gsmr)
}

impl Config {
    /// `sip_port` is the one that was bound, which differs from the configured one if that is 0.
    pub fn interface(&self, side: Side, sip_port: u16, rng: &mut StdRng, now: Instant) -> Interface {
        let listener = self.listener(side);
        let mut sip = endpoint(
            side,
            SocketAddr::new(listener.advertised, sip_port),
            (self.peer_groups(side), self.has_texts_by_sip()),
            rng,
            now,
        );
        self.tls(side).into_iter().for_each(|tls| sip.set_tls_port(tls.port()));
        Interface::new(side, sip, self.dialects(side), listener.media_advertised)
    }

    pub(super) fn has_texts_by_sip(&self) -> bool {
        self.gsmr.networks.iter().any(|network| network.texts.is_some())
    }

    pub fn systems(&self) -> Systems {
        let policies = [
            self.mcptt.systems.iter().map(|system| system.policy(self)).collect(),
            self.gsmr.networks.iter().map(|network| network.policy(self)).collect(),
        ];
        Systems {
            policies,
            texts: self.texts.limits(),
            our_mcptt_domain: self.mcptt.domain.0.clone(),
            activates_aliases: self.follow_me.as_ref().is_some_and(FollowMe::activates_aliases),
            dials_holders: self.follow_me.as_ref().is_some_and(FollowMe::dials_holders),
        }
    }

    pub fn policies(&self, transcoding_capacity: usize) -> Policies {
        let (peers, dialects) =
            (Side::BOTH.map(|side| self.peer_groups(side)), Side::BOTH.map(|side| self.dialects(side)));
        Policies { peers, dialects, systems: self.systems(), limits: self.limits(transcoding_capacity) }
    }

    pub fn call_context(
        &self,
        interfaces: [Interface; 2],
        media: Box<dyn MediaPlane>,
        directory: Arc<Directory>,
        transcoding_capacity: usize,
    ) -> Context {
        // A node has done this at its start.
        self.keys.srtp.numbering.begin(self.security.as_ref().map_or(0, Security::lane), interfaces[0].sip.now());
        Context {
            security: self.keys.clone(),
            recorder: Recorder::new(self.records.capture_octets(), interfaces[0].sip.now()),
            interfaces,
            media,
            directory,
            systems: self.systems(),
            is_directory_stale: false,
            limits: self.limits(transcoding_capacity),
            affiliation_server: Default::default(),
            emergencies: Default::default(),
            handovers: Default::default(),
        }
    }
}
