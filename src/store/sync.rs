//! Keeps the snapshot current: NOTIFY says when to look, and the change counter what to fetch.

use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use metrics::gauge;
use sqlx::Connection;

use super::connection::Listener;
use super::load::Position;
use super::{DEADLINE, LOAD_DEADLINE, Store, StoreError, schema};
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::directory::Directory;
use crate::telemetry;

pub const CHANNEL: &str = "railbridge_directory";
pub const CONSISTENT_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
/// The counter is also read this often, as a notification can be lost with its connection.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_CLOCK_OFFSET_SECONDS: f64 = 5.0;

impl Store {
    /// Runs until it is dropped.
    pub async fn follow(self) {
        let mut listener: Option<Listener> = None;
        while !self.is_connected() && self.connect().await.is_err() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        loop {
            // A failure has been logged and counted, and the next round tries again.
            let has_changed = self.has_changed().await;
            if has_changed.as_ref().is_ok_and(|it| *it) {
                let _ = self.sync(LOAD_DEADLINE).await;
            }
            if has_changed.is_ok() && listener.as_ref().is_none_or(|it| it.generation != self.0.pool.generation()) {
                listener = tokio::time::timeout(DEADLINE, self.listen()).await.ok().flatten();
            }
            match listener.as_mut().map(|it| &mut it.listener) {
                Some(listening) => match tokio::time::timeout(POLL_INTERVAL, listening.try_recv()).await {
                    Ok(Ok(Some(_))) => while listening.next_buffered().is_some() {},
                    Ok(_) => listener = None,
                    Err(_no_news) => {}
                },
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    async fn listen(&self) -> Option<Listener> {
        self.0.pool.listen(&self.0.pool.lease_beyond_the_limit().await.ok()?, CHANNEL).await
    }

    async fn has_changed(&self) -> Result<bool, StoreError> {
        let asked_at = Instant::now();
        let position = self.measured("poll", DEADLINE, async {
            let mut connection = self.0.pool.lease_beyond_the_limit().await?;
            let server = connection.server();
            Position::read(&mut connection, server).await
        });
        let position = position.await?;
        compare_clocks(position.clock);
        let continuity = self.0.continuity.lock();
        let known_version = continuity.kept_against.unwrap_or_else(|| self.0.snapshot.borrow().version);
        let has_changed = continuity.history != Some(position.history) || known_version != position.version;
        if !has_changed && continuity.kept_against.is_none() {
            self.set_current_at(asked_at);
        }
        Ok(has_changed)
    }

    /// Publishes a snapshot with every change that was committed before the call.
    pub(super) async fn sync(&self, deadline: Duration) -> Result<(), StoreError> {
        self.measured("sync", deadline, async {
            let (_turn, asked_at) = (self.0.syncing.lock().await, Instant::now());
            let mut connection = self.0.pool.lease_beyond_the_limit().await?;
            let server = connection.server();
            let mut transaction = connection.begin_with(CONSISTENT_READ).await?;
            let position = Position::read(&mut transaction, server).await?;
            let ours = Directory::clone(&self.0.snapshot.borrow());
            if self.history() != Some(position.history) || self.is_kept() || !position.remembers(ours.version) {
                let comparison = self.compare(&mut transaction, &position, ours).await?;
                transaction.commit().await?;
                schema::update(&mut connection.for_one_use()).await?;
                self.conclude(&position, comparison);
            } else if ours.version != position.version {
                self.publish(position.catch_up(&mut transaction, ours).await?);
            }
            if !self.is_kept() {
                self.set_current_at(asked_at);
            }
            self.0.is_connected.store(true, Ordering::Relaxed);
            Ok(())
        })
        .await
    }
}

fn compare_clocks(theirs: f64) {
    let offset = Timestamp::now().as_duration().as_secs_f64() - theirs;
    gauge!(telemetry::CLOCK_OFFSET).set(offset);
    let way = if offset > 0.0 { "ahead" } else { "behind" };
    let is_wrong = offset.abs() > MAX_CLOCK_OFFSET_SECONDS;
    Alarm::Clock.set(is_wrong.then(|| format!("ours is {:.0} s {way}; check NTP on both hosts", offset.abs())));
}
