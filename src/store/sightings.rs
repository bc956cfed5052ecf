//! When each term of the pair was last alive, by our own monotonic clock. The database's clock tells that only for a
//! term that we see for the first time, as it may be set, or be another server's after a failover.

use std::collections::HashMap;
use std::time::Duration;

use super::{DEADLINE, Store, StoreError};
use crate::clock::{Instant, Shift};

#[derive(Clone, Copy)]
pub struct Sighting {
    /// Its node's clock at its last heartbeat, and the database's in microseconds.
    heartbeat: (Option<i64>, i64),
    pub last_alive: Instant,
    /// Whether we have seen it beat, and not only found it.
    pub has_beaten: bool,
    looked_at: Instant,
}

/// By term.
pub type Sightings = HashMap<i64, Sighting>;

impl Sighting {
    fn new(heartbeat: (Option<i64>, i64), silence: Duration, before: Option<&Self>, now: Instant) -> Self {
        match before {
            Some(before) if heartbeat <= before.heartbeat => Self { looked_at: now, ..*before },
            Some(before) => {
                let last_alive = now.earlier_by(silence).max(before.looked_at);
                Self { heartbeat, last_alive, has_beaten: true, looked_at: now }
            }
            None => Self { heartbeat, last_alive: now.earlier_by(silence), has_beaten: false, looked_at: now },
        }
    }

    pub fn shift(&self) -> Shift {
        self.heartbeat.0.map_or_else(Shift::from_time_of_day, |reading| Shift::between(reading, self.last_alive))
    }
}

impl Store {
    pub async fn announce_standby(&self, pair: &str) -> Result<(), StoreError> {
        let beat = "WITH beat AS (INSERT INTO standbys (pair, seen_at) VALUES ($1, now()) \
            ON CONFLICT (pair) DO UPDATE SET seen_at = now()) SELECT set_config('synchronous_commit', 'off', true)";
        let work = async { Ok(sqlx::query(beat).bind(pair).execute(&mut *self.lease().await?).await.map(drop)?) };
        self.measured("checkpoints", DEADLINE, work).await
    }

    /// Whether the pair has an active node, and whether it has a standby.
    pub async fn roles_taken(&self, pair: &str) -> Result<(bool, bool), StoreError> {
        let select = "SELECT EXISTS (SELECT FROM terms WHERE pair = $1 AND seen_at > now() - interval '5 s'), \
            EXISTS (SELECT FROM standbys WHERE pair = $1 AND seen_at > now() - interval '5 s')";
        let work = async { Ok(sqlx::query_as(select).bind(pair).fetch_one(&mut *self.lease().await?).await?) };
        self.measured("read", DEADLINE, work).await
    }

    pub async fn look_at_terms(&self, pair: &str) -> Result<Sightings, StoreError> {
        let select = "SELECT id, clock, (extract(epoch FROM seen_at) * 1e6)::bigint, \
            extract(epoch FROM clock_timestamp() - seen_at)::float8 FROM terms WHERE pair = $1";
        let work = async { Ok(sqlx::query_as(select).bind(pair).fetch_all(&mut *self.lease().await?).await?) };
        let rows: Vec<(i64, Option<i64>, i64, f64)> = self.measured("checkpoints", DEADLINE, work).await?;
        let (mut sightings, now) = (self.0.sightings.lock(), Instant::now());
        let sight = |(term, clock, seen_at, seconds)| {
            let silence = Duration::try_from_secs_f64(seconds).unwrap_or_default();
            (term, Sighting::new((clock, seen_at), silence, sightings.get(&term), now))
        };
        *sightings = rows.into_iter().map(sight).collect();
        Ok(sightings.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_of_the_databases_clock_makes_a_term_neither_older_nor_younger() {
        let (start, second, hour) = (Instant::now(), Duration::from_secs(1), Duration::from_secs(3600));
        let first = Sighting::new((Some(1), 1), Duration::ZERO, None, start);
        let after_step_forward = Sighting::new((Some(2), 2), hour, Some(&first), start + second);
        assert_eq!(after_step_forward.last_alive, start);
        let after_step_back = Sighting::new((Some(2), 2), Duration::ZERO, Some(&after_step_forward), start + hour);
        assert_eq!(after_step_back.last_alive, start);
        let beating_again = Sighting::new((Some(3), 0), second, Some(&after_step_back), start + hour + hour);
        assert_eq!(beating_again.last_alive + second, start + hour + hour);
    }
}
