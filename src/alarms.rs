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
    ($($kind:ident($label:literal, $headline:literal, $remedy:literal);)*) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Alarm {
            $($kind),*
        }

        impl Alarm {
            const ALL: &[Self] = &[$(Self::$kind),*];

            fn label(self) -> &'static str {
                [$($label),*][self as usize]
            }

            pub fn remedy(self) -> &'static str {
                [$($remedy),*][self as usize]
            }

            fn headline(self) -> &'static str {
                [$($headline),*][self as usize]
            }
        }
    };
}

kinds! {
    BothActive("both_active", "the other node of the pair is active too", "Start keepalived again, or stop it on one node.");
    DirectoryKept("directory_kept", "the database does not hold our directory; calls go on with the saved one",
        "Restore the directory, or accept the loss.");
    DirectoryRolledBack("directory_rolled_back", "the database has lost changes to the directory",
        "Restore the directory, or accept the loss.");
    Database("database", "the database is down; calls go on with the directory as last read", "Bring PostgreSQL back.");
    ConsentWithheld("consent_withheld", "no location crosses by consent", "Bring PostgreSQL back.");
    StateDir("state_dir", "state_dir cannot be written; calls go on, and would not survive a restart",
        "Make room on the disk, or repair it.");
    CriteriaUnmatched("criteria_unmatched", "the criteria of an emergency have named no group, so GSM-R was left out",
        "If that area has GSM-R, correct its group's criteria, or the system's criteria_matching.");
    NameUnresolved("name_unresolved", "a peer's host name is not resolved", "Check the name, and the name servers.");
    Certificate("certificate", "a certificate needs renewing", "Put the new one in place, and reload.");
    OtherSecrets("other_secrets", "this node's master secrets are not its domain's, so protected calls fail or do not survive a takeover",
        "Copy the file of master secrets from the other node or from its backup, and reload.");
    Keys("keys", "a key or a KMS certificate is missing or about to end", "Put the next one in place, and reload.");
    KeyIndices("key_indices", "SRTP's indices are at risk of coming again",
        "Correct the clock or the date. If that is not possible, replace the SPKs and the GMKs.");
    Smsc("smsc", "the link to a message centre is down, so texts wait and then expire", "Check the centre, and the network's smsc.");
    ReloadRefused("reload_refused", "the configuration is refused, and the old settings stay",
        "Correct the file and reload, or the next start may fail.");
    Clock("clock", "the clock differs from the database's", "Check NTP on both hosts.");
    Encoding("encoding", "the database's encoding is not UTF8", "Move the data to a database in UTF8.");
}

#[derive(Serialize, ToSchema)]
pub struct AlarmView {
    #[serde(skip)]
    pub alarm: Alarm,
    #[serde(skip)]
    pub subject: String,
    /// The label of `railbridge_alarm`.
    pub kind: &'static str,
    pub summary: &'static str,
    /// The cause, and what to do about it.
    pub detail: String,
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
            tracing::error!(alarm = self.label(), reason = detail, "{}", self.headline());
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
    let view = |((kind, subject), standing): (&(Alarm, String), &Standing)| AlarmView {
        alarm: *kind,
        subject: subject.clone(),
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
            assert!(include_str!("../docs/reference/monitoring.md").contains(&format!("`{label}`")), "{label}");
            // These have metrics of their own.
            let has_alert = include_str!("../dashboards/alerts.yml").contains(&format!("{{kind=\"{label}\"}}"));
            assert!(has_alert || ["database", "certificate", "reload_refused"].contains(&label), "{label}");
        }
    }
}
