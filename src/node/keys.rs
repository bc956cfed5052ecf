//! A node's keys: making its master secrets, keeping the clock of its indices, and warning in time.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::StartError;
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::config::Config;
use crate::keys::{MasterSecrets, Settings};
use crate::leg::protection::Security;
use crate::store::{GroupKeyStore, IndexClock, create_secret_file};

/// Less than that is a slow reboot, or NTP at work.
const MAX_LEAD: Duration = Duration::from_secs(60);

fn on_the_wall(now: Instant) -> u64 {
    now.time_of_day().as_nanosecond().try_into().unwrap_or(0)
}

/// At the first start.
pub fn make_secrets(config: &Config) -> Result<(), StartError> {
    let Some(path) = config.secrets_file().filter(|path| !path.exists()) else { return Ok(()) };
    let secrets = MasterSecrets::random();
    let written = std::fs::create_dir_all(path.parent().unwrap_or(Path::new(".")))
        .and_then(|()| create_secret_file(&path, &secrets.to_text()));
    written.map_err(|source| StartError::Secrets { path: path.clone(), source })?;
    tracing::warn!(file = %path.display(), fingerprint = secrets.fingerprint(), "new master secrets are made; back them up");
    config.add_secrets(secrets);
    Ok(())
}

#[derive(Clone)]
pub struct Keeper {
    security: Arc<Security>,
    pub group_keys: GroupKeyStore,
    clock: Arc<Mutex<IndexClock>>,
    clock_path: Option<PathBuf>,
}

impl Keeper {
    pub fn start(config: &Config, group_keys: GroupKeyStore, clock_path: Option<PathBuf>) -> Self {
        let (saved, numbering) = (clock_path.as_deref().and_then(IndexClock::read), &config.keys.srtp.numbering);
        saved.iter().for_each(|clock| numbering.catch_up(clock.time(), Instant::now()));
        numbering.begin(config.security.as_ref().map_or(0, |security| security.lane()), Instant::now());
        let clock = Arc::new(Mutex::new(saved.unwrap_or_default()));
        let keeper = Self { security: config.keys.clone(), group_keys, clock, clock_path };
        keeper.keep_spk_dates(config);
        keeper
    }

    /// Counted from another date, an SPK's indices would come again.
    pub fn keep_spk_dates(&self, config: &Config) {
        let (mut settings, mut clock) = (Settings::clone(&config.keys.keyring.settings()), self.clock.lock());
        let mut problem = None;
        for spk in settings.partners.iter_mut().flat_map(|partner| &mut partner.spks) {
            let first = *clock.spk_dates.entry(spk.fingerprint()).or_insert(spk.valid_from);
            if std::mem::replace(&mut spk.valid_from, first) != first {
                problem = Some(format!(
                    "the SPK {:08x} keeps its first valid_from, {first}; write that again",
                    spk.material.id
                ));
            }
        }
        Alarm::KeyIndices.set_for("valid_from", problem);
        config.keys.keyring.set_settings(settings.into());
    }

    fn review(&self, now: Instant) {
        let numbering = &self.security.srtp.numbering;
        numbering.catch_up(on_the_wall(now), now);
        let lead = Duration::from_nanos(numbering.time(now).saturating_sub(on_the_wall(now)));
        Alarm::KeyIndices.set_for(
            "clock",
            (lead > MAX_LEAD).then(|| {
                format!(
                    "the clock has been set back by {} min, and only state_dir keeps indices from coming again",
                    lead.as_secs() / 60
                )
            }),
        );
        let warnings = self.security.keyring.settings().warnings(now.time_of_day());
        Alarm::Keys.keep_for(|subject| warnings.iter().any(|(warned, _)| warned == subject));
        warnings.iter().for_each(|(subject, warning)| Alarm::Keys.set_for(subject, Some(warning)));
    }

    /// Runs until it is dropped.
    pub async fn run(self) {
        let mut writing = None;
        loop {
            let now = Instant::now();
            self.review(now);
            if let Some(path) = self.clock_path.clone() {
                let (clock, time) = (self.clock.lock().clone(), self.security.srtp.numbering.time(now));
                // A failure has an alarm of its own, and a disk that hangs must not take more and more threads.
                let write = writing.get_or_insert_with(|| spawn_blocking(move || clock.write(&path, time, now)));
                writing = timeout(IndexClock::INTERVAL, write).await.err().and(writing);
            }
            sleep(IndexClock::INTERVAL).await;
        }
    }

    /// The same, for the GMKs.
    pub async fn keep_group_keys(self) {
        loop {
            self.group_keys.keep(&self.security.keyring).await;
            sleep(Duration::from_secs(1)).await;
        }
    }
}
