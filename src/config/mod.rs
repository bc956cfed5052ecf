//! The settings file. `docs/reference/configuration.md` is its reference.

mod assembly;
mod checks;
mod file;
mod load;
mod mirror;
mod reload;
mod security;
mod services;
mod sides;
mod texts;
mod tls;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

pub use file::read_keys;
pub use load::ConfigError;
pub use services::{Hep, Hlr};
use sides::{Gsmr, Mcptt};
pub use values::Secret;
use values::{Bounded, PortRange};

use crate::call::{EmergencyLimits, Limits};
use crate::certificates::Validity;
use crate::iwf::Side;
use crate::leg::protection;
use crate::media::{self, AmrBackend, SourceCheck};
use crate::store::Target;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default = "default_state_dir")]
    pub state_dir: PathBuf,
    #[serde(default)]
    pub database: Database,
    pub admin: Admin,
    pub mcptt: Mcptt,
    pub gsmr: Gsmr,
    #[serde(default)]
    pub media: Media,
    #[serde(default)]
    pub calls: Calls,
    #[serde(default)]
    floor: Floor,
    #[serde(default)]
    groups: Groups,
    #[serde(default)]
    emergency: Emergency,
    #[serde(default)]
    pub log: Log,
    #[serde(default)]
    pub records: services::Records,
    #[serde(default)]
    texts: texts::Texts,
    pub hep: Option<Hep>,
    follow_me: Option<services::FollowMe>,
    pub pair: Option<Pair>,
    pub security: Option<security::Security>,
    /// What the files that it names hold, after loading.
    #[serde(skip)]
    pub keys: Arc<protection::Security>,
    /// As it was written.
    #[serde(skip)]
    source: toml::Table,
}

impl Config {
    /// A sentence for each token whose secret everyone can read in the example.
    pub fn example_secrets(&self) -> Vec<String> {
        let is_known =
            |token: &&Token| token.secret.as_ref().is_some_and(|it| it.expose().starts_with("replace-this-with"));
        let known = self.admin.tokens.iter().filter(is_known);
        known.map(|token| format!("The token {} has the example's secret, which everyone knows.", token.name)).collect()
    }

    /// Every setting that can name a certificate, and how long that holds if it does.
    pub fn certificates(&self) -> Vec<(String, Option<Validity>)> {
        let of_side = |side: Side| (side.key(), self.tls(side).and_then(|tls| tls.credentials.as_ref()));
        let admin = ("admin", self.admin.tls.as_ref().and_then(|tls| tls.credentials.as_ref()));
        let mut all: Vec<_> = self.database.target.iter().flat_map(Target::certificates).collect();
        for (table, credentials) in Side::BOTH.map(of_side).into_iter().chain([admin]) {
            all.push((format!("{table}.tls.certificate"), credentials.and_then(|it| it.validity)));
            all.push((format!("{table}.tls.ca"), credentials.and_then(|it| it.authority_validity)));
        }
        all
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pair {
    pub name: String,
}

fn default_state_dir() -> PathBuf {
    "/var/lib/railbridge".into()
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Database {
    /// Without it, a private PostgreSQL runs in `state_dir`.
    url: Option<Secret>,
    /// What `url` says, after loading.
    #[serde(skip)]
    pub target: Option<Target>,
    /// Where the private server's `postgres` and `initdb` are.
    pub bin_dir: Option<PathBuf>,
    consent_max_age_seconds: Option<Bounded<3, 31_622_400>>,
}

impl Database {
    pub fn consent_lifetime(&self) -> Duration {
        Duration::from_secs(self.consent_max_age_seconds.map_or(3600, |seconds| seconds.0.into()))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    #[serde(deserialize_with = "values::socket_address")]
    pub listen: SocketAddr,
    pub tokens: Vec<Token>,
    pub tls: Option<tls::AdminTls>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub name: String,
    pub role: Role,
    /// After loading, this also holds what `secret_file` says.
    pub secret: Option<Secret>,
    secret_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Admin,
    Viewer,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum BackendChoice {
    #[default]
    Auto,
    Float,
    System,
    Builtin,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Media {
    pub ports: PortRange,
    pub dscp: Bounded<0, 63>,
    /// 0 is one for each core.
    pub threads: Bounded<0, 256>,
    source_check: SourceCheck,
    jitter_buffer_ms: Bounded<0, 200>,
    amr_wb_backend: BackendChoice,
    amr_wb_mode: Bounded<0, 8>,
    amr_wb_dtx: bool,
}

impl Default for Media {
    fn default() -> Self {
        Self {
            ports: PortRange(20_000..=29_999),
            // Expedited forwarding, the class for telephony in RFC 4594.
            dscp: Bounded(46),
            threads: Bounded(0),
            source_check: SourceCheck::AddressAndPort,
            // A little over one frame, so that two packets may change places.
            jitter_buffer_ms: Bounded(25),
            amr_wb_backend: BackendChoice::Auto,
            // 12.65 kbit/s; higher modes add little to speech that came through G.711.
            amr_wb_mode: Bounded(2),
            amr_wb_dtx: true,
        }
    }
}

impl Config {
    pub fn media_settings(&self) -> Result<media::Settings, String> {
        let amr_backend = match self.media.amr_wb_backend {
            BackendChoice::Auto | BackendChoice::Float => AmrBackend::Float,
            BackendChoice::System => AmrBackend::system()?,
            BackendChoice::Builtin => AmrBackend::Builtin,
        };
        Ok(media::Settings {
            amr_backend,
            amr_mode: self.media.amr_wb_mode.0 as u8,
            amr_dtx: self.media.amr_wb_dtx,
            jitter_buffer: Duration::from_millis(self.media.jitter_buffer_ms.0.into()),
            source_check: self.media.source_check,
            voice_hang: Duration::from_millis(self.floor.voice_hang_ms.0.into()),
        })
    }

    fn limits(&self, transcoding_capacity: usize) -> Limits {
        let seconds = |seconds: u32| Duration::from_secs(seconds.into());
        let unless_zero = |value: u32| (value > 0).then(|| seconds(value));
        Limits {
            max_calls: self.calls.max_calls.0 as usize,
            max_transcoded: self.calls.max_transcoded_calls.map_or(transcoding_capacity, |calls| calls.0 as usize),
            reserves_transcoding: self.calls.max_transcoded_calls.is_some(),
            ring_timeout: seconds(self.calls.ring_timeout_seconds.0),
            max_duration: unless_zero(self.calls.max_duration_seconds.0),
            inactivity: unless_zero(self.calls.inactivity_seconds.0),
            media_timeout: unless_zero(self.calls.media_timeout_seconds.0),
            hang_time: unless_zero(self.groups.hang_time_seconds.0),
            affiliation_refresh: seconds(self.groups.affiliation_refresh_seconds.0),
            max_talk: seconds(self.floor.max_talk_seconds.0),
            floor_priority: self.floor.priority.0 as u8,
            highest_floor_priority: self.floor.highest_priority.0 as u8,
            emergency: EmergencyLimits {
                max_pause: seconds(self.emergency.max_pause_seconds.0),
                redial_window: seconds(self.emergency.redial_window_seconds.0),
                unattended: seconds(self.emergency.unattended_seconds.0),
            },
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Calls {
    max_calls: Bounded<1, 100_000>,
    max_transcoded_calls: Option<Bounded<1, 100_000>>,
    drain_seconds: Bounded<0, 86_400>,
    ring_timeout_seconds: Bounded<1, 3600>,
    /// 0 turns each of these off.
    max_duration_seconds: Bounded<0, 604_800>,
    inactivity_seconds: Bounded<0, 86_400>,
    media_timeout_seconds: Bounded<0, 3600>,
}

impl Calls {
    pub fn drain_time(&self) -> Duration {
        Duration::from_secs(self.drain_seconds.0.into())
    }
}

impl Default for Calls {
    fn default() -> Self {
        Self {
            max_calls: Bounded(2500),
            max_transcoded_calls: None,
            // Within the 90 s that systemd waits by default.
            drain_seconds: Bounded(60),
            ring_timeout_seconds: Bounded(180),
            max_duration_seconds: Bounded(4 * 3600),
            // T4 of TS 24.380.
            inactivity_seconds: Bounded(30),
            media_timeout_seconds: Bounded(30),
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Floor {
    max_talk_seconds: Bounded<1, 3600>,
    priority: Bounded<1, 255>,
    highest_priority: Bounded<1, 255>,
    voice_hang_ms: Bounded<200, 3000>,
}

impl Default for Floor {
    fn default() -> Self {
        Self {
            // T2 of TS 24.380.
            max_talk_seconds: Bounded(30),
            priority: Bounded(5),
            // Some implementations take no more than 99.
            highest_priority: Bounded(99),
            // Longer than the pause between two sentences.
            voice_hang_ms: Bounded(700),
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Groups {
    hang_time_seconds: Bounded<0, 86_400>,
    affiliation_refresh_seconds: Bounded<5, 86_400>,
}

impl Default for Groups {
    fn default() -> Self {
        Self { hang_time_seconds: Bounded(30), affiliation_refresh_seconds: Bounded(60) }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Emergency {
    max_pause_seconds: Bounded<1, 60>,
    redial_window_seconds: Bounded<0, 60>,
    unattended_seconds: Bounded<10, 86_400>,
}

impl Default for Emergency {
    fn default() -> Self {
        Self { max_pause_seconds: Bounded(10), redial_window_seconds: Bounded(10), unattended_seconds: Bounded(300) }
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}
