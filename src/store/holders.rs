//! Changes to who holds an alias that no operator makes: by Follow Me, and by expiry.

use std::time::Duration;

use jiff::Timestamp;

use super::collection::{Row, Versioned, imsi_claim, select};
use super::{Author, DEADLINE, Store, StoreError};
use crate::directory::{Alias, Kind};
use crate::iwf::{FollowMeOutcome, FollowMeRequest, McpttId};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
const EXPIRY_BATCH: i64 = 100;
/// For when someone else changes the same alias at the same moment.
const ATTEMPTS: usize = 3;

impl Store {
    /// `network` is the one whose subscriber has this IMSI.
    pub async fn follow_me(
        &self,
        network: usize,
        imsi: &str,
        request: &FollowMeRequest,
        lifetime: Option<Duration>,
    ) -> Result<FollowMeOutcome, StoreError> {
        let owner = self.text("SELECT id FROM claims WHERE name = $1", &imsi_claim(imsi)).await?;
        let directory = self.0.snapshot.borrow().clone();
        let user = owner.and_then(|id| directory.by_id(&id.parse().ok()?)).filter(|user| user.kind == Kind::User);
        let Some(user) = user else { return Ok(FollowMeOutcome::NotSubscribed) };
        let (id, unheld) = match directory.registrable(network, &request.number) {
            Ok(found) => found,
            Err(outcome) => return Ok(outcome),
        };
        let author = Author { name: user.id.to_string(), via: "follow_me", address: None };
        let expires_at = match lifetime {
            Some(lifetime) => Some(self.whole_seconds_from_now(lifetime).await?),
            None => None,
        };
        for _ in 0..ATTEMPTS {
            let stored = self.get::<Alias>(&id).await?;
            let (version, mut alias) = stored.map_or((None, unheld.clone()), |it| (Some(it.version), it.entry));
            let before = alias.clone();
            let outcome = directory.follow_me(network, &user, request, &mut alias, expires_at);
            match if alias == before { Ok(()) } else { self.save_holders(&author, &id, &alias, version).await } {
                Err(StoreError::PreconditionFailed) => {}
                saved => return saved.map(|()| outcome),
            }
        }
        Err(StoreError::PreconditionFailed)
    }

    /// By the database's clock, which is also the one that lets them expire.
    async fn whole_seconds_from_now(&self, lifetime: Duration) -> Result<Timestamp, StoreError> {
        let query = sqlx::query_scalar("SELECT floor(extract(epoch FROM now()))::bigint");
        let now: i64 =
            self.measured("read", DEADLINE, async { Ok(query.fetch_one(&mut *self.lease().await?).await?) }).await?;
        Ok(Timestamp::from_second(now + lifetime.as_secs().cast_signed()).unwrap_or(Timestamp::MAX))
    }

    async fn save_holders(
        &self,
        by: &Author,
        id: &McpttId,
        alias: &Alias,
        read: Option<i64>,
    ) -> Result<(), StoreError> {
        let is_unchanged = Box::new(move |version| version == read);
        match alias.temporary && alias.holders.is_empty() {
            true => self.delete::<Alias>(by, id, is_unchanged).await.map(drop),
            false => self.put(by, id, alias, is_unchanged).await.map(drop),
        }
    }

    /// Runs until it is dropped.
    pub async fn expire_holders(self) {
        let author = Author { name: "gateway".into(), via: "expiry", address: None };
        loop {
            tokio::time::sleep(EXPIRY_INTERVAL).await;
            let query = sqlx::query_as(select::<Alias>("WHERE holders_expire_at <= now() LIMIT $1")).bind(EXPIRY_BATCH);
            let due =
                self.measured("expiry", DEADLINE, async { Ok(query.fetch_all(&mut *self.lease().await?).await?) });
            let rows: Vec<Row> = due.await.unwrap_or_default();
            for Versioned { id, version, entry } in rows.into_iter().filter_map(|row| Versioned::try_from(row).ok()) {
                let vacant = Alias { holders: Vec::new(), holders_expire_at: None, ..entry };
                // Another node may have been quicker. After any other failure the next round tries again.
                if self.save_holders(&author, &id, &vacant, Some(version)).await.is_ok() {
                    tracing::info!(alias = %id, "the holders have expired");
                }
            }
        }
    }
}
