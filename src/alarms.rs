//! What is wrong with this node just now. An alarm stands from when it is raised until it is cleared, and shows
//! in the log, in a metric and in the status.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use metrics::gauge;
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use crate::clock::Instant;
use crate::telemetry;

/// A new reason for a standing alarm is logged no more often.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

macro_rules! kinds {
    ($($kind:ident($label:literal, $headline:literal);)*) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Alarm {
            $($kind),*
        }

        impl Alarm {
            const ALL: &[Self] = &[$(Self::$kind),*];

            fn label(self) -> &'static str {
                [$($label),*][self as usize]
            }

            fn headline(self) -> &'static str {
                [$($headline),*][self as usize]
            }
        }
    };
}

kinds! {
    BothActive("both_active", "the other node of the pair is active too");
    DirectoryKept("directory_kept", "the database does not hold our directory; calls go on with the saved one");
    DirectoryRolledBack("directory_rolled_back", "the database has lost changes to the directory");
    Database("database", "the database is down; calls go on with the directory as last read");
    ConsentWithheld("consent_withheld", "no location crosses by consent");
    StateDir("state_dir", "state_dir cannot be written; calls go on, and would not survive a restart");
    NameUnresolved("name_unresolved", "a peer's host name is not resolved");
    Certificate("certificate", "a certificate needs renewing");
    Clock("clock", "the clock differs from the database's");
    Encoding("encoding", "the database's encoding is not UTF8");
}

#[derive(Serialize, ToSchema)]
pub struct AlarmView {
    /// The label of `railbridge_alarm`.
    kind: &'static str,
    summary: &'static str,
    /// The cause, and what to do about it.
    detail: String,
    #[schema(value_type = String, format = DateTime)]
    since: jiff::Timestamp,
}

struct Standing {
    detail: String,
    since: Instant,
    logged: (String, Instant),
}

/// By kind and subject.
static STANDING: Mutex<BTreeMap<(Alarm, String), Standing>> = Mutex::new(BTreeMap::new());

impl Alarm {
    /// Raises it if there is a `problem`, and clears it if not.
    pub fn set(self, problem: Option<impl Display>) {
        self.set_for("", problem);
    }

    pub fn clear(self) {
        self.set(None::<&str>);
    }

    /// For a kind that can stand for several subjects at once.
    pub fn set_for(self, subject: &str, problem: Option<impl Display>) {
        let (mut all, key, now) = (STANDING.lock(), (self, subject.to_owned()), Instant::now());
        let Some(detail) = problem.map(|problem| problem.to_string()) else {
            if all.remove(&key).is_some() {
                tracing::info!(alarm = self.label(), subject, "an alarm is cleared");
            }
            return;
        };
        let new = || Standing { detail: String::new(), since: now, logged: (String::new(), now) };
        let standing = all.entry(key).or_insert_with(new);
        let (logged, logged_at) = &standing.logged;
        if logged.is_empty() || (*logged != detail && *logged_at + LOG_INTERVAL <= now) {
            tracing::error!(alarm = self.label(), error = detail, "{}", self.headline());
            standing.logged = (detail.clone(), now);
        }
        standing.detail = detail;
    }

    /// Clears it for subjects that are no longer configured.
    pub fn keep_for(self, is_configured: impl Fn(&str) -> bool) {
        STANDING.lock().retain(|(kind, subject), _| *kind != self || is_configured(subject));
    }

    pub fn stands(self) -> bool {
        STANDING.lock().keys().any(|(kind, _)| *kind == self)
    }
}

/// The gravest first.
pub fn standing() -> Vec<AlarmView> {
    let view = |((kind, _), standing): (&(Alarm, String), &Standing)| AlarmView {
        kind: kind.label(),
        summary: kind.headline(),
        detail: standing.detail.clone(),
        since: standing.since.time_of_day(),
    };
    STANDING.lock().iter().map(view).collect()
}

pub fn publish_gauges() {
    Alarm::ALL.iter().for_each(|kind| gauge!(telemetry::ALARM, "kind" => kind.label()).set(u8::from(kind.stands())));
}

#[cfg(test)]
mod tests {
    use super::Alarm;

    #[test]
    fn every_kind_has_an_alert_and_is_in_the_manual() {
        for label in Alarm::ALL.iter().map(|kind| kind.label()) {
            assert!(include_str!("../docs/monitoring.md").contains(&format!("`{label}`")), "{label}");
            // These two have metrics that say more.
            let has_alert = include_str!("../dashboards/alerts.yml").contains(&format!("{{kind=\"{label}\"}}"));
            assert!(has_alert || ["database", "certificate"].contains(&label), "{label}");
        }
    }
}
