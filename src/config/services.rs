//! The `[records]`, `[hep]` and `[follow_me]` tables.

use std::time::Duration;

use serde::Deserialize;

use super::Config;
use super::values::{Bounded, HostPort, Secret};
use crate::store::Retention;

const GSUP_PORT: u16 = 4222;
const HEP_PORT: u16 = 9060;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Records {
    /// 0 keeps for ever.
    retention_days: Bounded<0, 36_500>,
    trace_retention_days: Bounded<0, 36_500>,
    audit_retention_days: Bounded<0, 36_500>,
    spool_megabytes: Bounded<1, 1_000_000>,
    capture_kilobytes: Bounded<0, 4096>,
}

impl Default for Records {
    fn default() -> Self {
        Self {
            retention_days: Bounded(400),
            trace_retention_days: Bounded(30),
            audit_retention_days: Bounded(0),
            spool_megabytes: Bounded(1024),
            capture_kilobytes: Bounded(256),
        }
    }
}

impl Records {
    pub fn retention(&self) -> Retention {
        let days = |days: Bounded<0, 36_500>| (days.0 > 0).then_some(days.0);
        Retention {
            records: days(self.retention_days),
            traces: days(self.trace_retention_days),
            audit: days(self.audit_retention_days),
        }
    }

    pub fn capture_octets(&self) -> usize {
        (self.capture_kilobytes.0 as usize) << 10
    }

    pub fn spool_octets(&self) -> u64 {
        u64::from(self.spool_megabytes.0) << 20
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hep {
    pub collector: HostPort<HEP_PORT>,
    #[serde(default)]
    pub agent_id: u32,
    pub password: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FollowMe {
    hlr: Option<HostPort<GSUP_PORT>>,
    pub(super) name: Option<String>,
    pub(super) network: Option<String>,
    holder_lifetime_seconds: Option<Bounded<0, 31_622_400>>,
    activate_aliases: Option<bool>,
    dial_holder: Option<bool>,
}

impl FollowMe {
    pub(super) fn activates_aliases(&self) -> bool {
        self.activate_aliases.unwrap_or(true)
    }

    /// An HLR that passes Follow Me on to us does not know the holders itself.
    pub(super) fn dials_holders(&self) -> bool {
        self.dial_holder.unwrap_or(self.hlr.is_some())
    }
}

/// The HLR whose Follow Me requests we serve.
pub struct Hlr {
    pub address: String,
    pub name: String,
    pub network: usize,
    pub holder_lifetime: Option<Duration>,
}

impl Config {
    pub fn hlr(&self) -> Option<Hlr> {
        let FollowMe { hlr, name, network, holder_lifetime_seconds, .. } = self.follow_me.as_ref()?;
        let lifetime = holder_lifetime_seconds.map(|seconds| Duration::from_secs(seconds.0.into()));
        Some(Hlr {
            address: hlr.as_ref()?.0.clone(),
            name: name.clone().unwrap_or("railbridge".into()),
            network: self.gsmr.networks.iter().position(|it| Some(&it.name) == network.as_ref()).unwrap_or(0),
            holder_lifetime: lifetime.filter(|lifetime| !lifetime.is_zero()),
        })
    }
}
