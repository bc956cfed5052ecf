//! Whether the database counts as up. A lock may stop one kind of operation and not another, so
//! each kind is followed by itself.

use std::collections::HashMap;
use std::time::Duration;

use metrics::{counter, gauge, histogram};

use super::{Store, StoreError};
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::telemetry;

/// Longer than a background operation takes to fail again. Others may never be repeated.
const MEMORY: Duration = Duration::from_secs(6);

/// When each kind of operation last failed, unless it has worked since.
#[derive(Default)]
pub struct Failures(HashMap<&'static str, Instant>);

impl Store {
    pub fn is_up(&self) -> bool {
        self.is_connected() && self.0.failures.lock().0.is_empty()
    }

    /// Runs an operation under its deadline, and notes how the database fared.
    pub(super) async fn measured<T>(
        &self,
        operation: &'static str,
        deadline: Duration,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        // Until then, the schema may be an older one.
        if !self.is_connected() && !matches!(operation, "connect" | "sync") {
            return Err(StoreError::NotConnected);
        }
        let started = Instant::now();
        let result = tokio::time::timeout(deadline, work).await.unwrap_or(Err(StoreError::TimedOut));
        histogram!(telemetry::DATABASE_SECONDS, "operation" => operation).record(started.elapsed());
        let failure = result.as_ref().err().filter(|error| error.is_outage());
        counter!(telemetry::DATABASE_ERRORS, "operation" => operation).increment(failure.is_some().into());

        let failures = &mut self.0.failures.lock().0;
        failures.retain(|kind, at| *kind != operation && (failure.is_some() || at.elapsed() < MEMORY));
        failures.extend(failure.map(|_| (operation, Instant::now())));
        let is_up = self.is_connected() && failures.is_empty();
        gauge!(telemetry::DATABASE_UP).set(u8::from(is_up));
        if failure.is_some() || is_up {
            Alarm::Database.set_for("PostgreSQL", failure);
        }
        result
    }
}
