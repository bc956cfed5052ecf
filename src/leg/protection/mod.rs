//! How the media of a leg are protected: by a PCK or a GMK towards MCPTT, and by SDES towards GSM-R.

mod keying;
mod sdes;
mod sources;

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;

use crate::iwf::Cause;
use crate::keys::exchange::Opened;
use crate::keys::{Keyring, Partner};
use crate::media::srtp;

pub use keying::{Keying, Stated, key_failure};
pub use sources::GroupKeyNames;

/// What all legs of the process share. It outlasts a reload.
#[derive(Default)]
pub struct Security {
    pub keyring: Keyring,
    pub srtp: Arc<srtp::Shared>,
    verdict: Mutex<Option<Verdict>>,
}

/// What has become of an I_MESSAGE in SDP.
#[derive(Clone)]
pub struct Verdict {
    pub outcome: Result<Opened, Cause>,
    /// No leg of this node has had its key, nor can one of an earlier process.
    pub is_first_use: bool,
}

impl Security {
    /// An I_MESSAGE takes too long to open while its offer is being considered. So that is done before, and the
    /// verdict is there for as long as `handle` takes the SIP message in.
    pub fn with_verdict(&self, verdict: Verdict, handle: impl FnOnce()) {
        *self.verdict.lock() = Some(verdict);
        handle();
        *self.verdict.lock() = None;
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    #[default]
    Off,
    Optional,
    Required,
}

/// What an MCPTT system's keys are used for.
pub struct McpttKeys {
    /// Its place in the keyring.
    pub partner: usize,
    pub protects_floor: bool,
    /// The ID under which a caller who has none is presented, and so signs.
    pub anonymous: String,
}

/// Of one MCPTT system or GSM-R network that has any protection.
pub struct ProtectionPolicy {
    /// For speech.
    pub level: Level,
    pub emergency_in_the_clear: bool,
    /// `None` towards GSM-R.
    pub mcptt: Option<McpttKeys>,
    pub security: Arc<Security>,
}

impl ProtectionPolicy {
    /// The same, for a simulated peer whose one partner is the gateway.
    pub fn of_peer(&self, security: Arc<Security>) -> Self {
        let mcptt = self.mcptt.as_ref().map(|it| McpttKeys { partner: 0, anonymous: it.anonymous.clone(), ..*it });
        Self { mcptt, security, ..*self }
    }

    pub fn allows_clear(&self, is_emergency: bool) -> bool {
        self.level != Level::Required || (is_emergency && self.emergency_in_the_clear)
    }

    pub fn with_partner<T>(&self, read: impl FnOnce(&Partner) -> Option<T>) -> Option<T> {
        read(self.security.keyring.settings().partners.get(self.mcptt.as_ref()?.partner)?)
    }

    /// Whether floor control is to be protected, and no SPK is in force. A clock that has once been ahead has used one up
    /// by as much.
    pub fn lacks_spk(&self, now: jiff::Timestamp) -> bool {
        let of_indices =
            jiff::Timestamp::from_nanosecond(self.security.srtp.numbering.time(now.into()).into()).unwrap_or(now);
        self.mcptt.as_ref().is_some_and(|it| it.protects_floor)
            && self
                .with_partner(|partner| partner.spk(now).filter(|spk| of_indices < spk.valid_to()).map(drop))
                .is_none()
    }
}
