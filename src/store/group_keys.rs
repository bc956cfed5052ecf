//! The GMKs outside memory: in a file, for a start without the database, and in PostgreSQL, for the other node.
//! Both copies are sealed.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::task::block_in_place;

use super::{DEADLINE, Store, StoreError, state_dir};
use crate::alarms::Alarm;
use crate::keys::Keyring;

/// The keyring's count of changes, as of each copy.
#[derive(Default)]
struct Copies {
    in_file: Option<u64>,
    /// With the version of the row.
    in_database: Option<(u64, i64)>,
}

#[derive(Clone)]
pub struct GroupKeyStore {
    store: Store,
    path: Option<PathBuf>,
    copies: Arc<Mutex<Copies>>,
}

impl GroupKeyStore {
    /// Adds what the file has to `keyring`.
    pub fn open(store: Store, path: Option<PathBuf>, keyring: &Keyring) -> Self {
        let saved = path.as_ref().and_then(|path| std::fs::read(path).ok());
        if let Some(Err(reason)) = saved.map(|sealed| keyring.merge_sealed(&sealed)) {
            tracing::warn!(reason, "the saved group keys are of no use");
        }
        Self { store, path, copies: Arc::default() }
    }

    /// After the master secrets may have changed.
    pub async fn start_afresh(&self) {
        *self.copies.lock().await = Copies::default();
    }

    /// Brings both copies and `keyring` into step. False if neither copy has all of it.
    pub async fn keep(&self, keyring: &Keyring) -> bool {
        let mut copies = self.copies.lock().await;
        if self.store.is_connected() {
            copies.in_database = self.exchange(keyring, copies.in_database).await.unwrap_or(copies.in_database);
        }
        let changes = keyring.changes();
        if let Some(path) = self.path.as_ref().filter(|_| copies.in_file != Some(changes)) {
            let write = || state_dir::replace(path, |file| file.write_all(&keyring.sealed_group_keys()?))?.sync_data();
            copies.in_file = block_in_place(write).ok().map(|()| changes);
        }
        copies.in_file == Some(changes) || copies.in_database.is_some_and(|(stored, _)| stored == changes)
    }

    async fn exchange(&self, keyring: &Keyring, known: Option<(u64, i64)>) -> Result<Option<(u64, i64)>, StoreError> {
        let settings = keyring.settings();
        let Some(kms_uri) = settings.own_domain().map(|domain| &domain.certificate.kms_uri) else { return Ok(None) };
        let ours: Vec<String> = settings.secrets().map(|secrets| secrets.fingerprint()).collect();
        let known = known.filter(|(changes, _)| *changes == keyring.changes());
        let select = "SELECT fingerprint, version, CASE WHEN version IS DISTINCT FROM $2 THEN group_keys END \
                      FROM security_domains WHERE kms_uri = $1";
        let query = sqlx::query_as(select).bind(kms_uri).bind(known.map(|(_, version)| version));
        let read = async { Ok(query.fetch_optional(&mut *self.store.lease().await?).await?) };
        let row: Option<(String, i64, Option<Vec<u8>>)> = self.store.measured("read", DEADLINE, read).await?;

        let other = row.as_ref().map(|(fingerprint, ..)| fingerprint).filter(|theirs| !ours.contains(theirs));
        let problem = |theirs| format!("{kms_uri} has had the master secrets {theirs}, and this node has {}", ours[0]);
        Alarm::OtherSecrets.set(other.map(problem));
        let (changes, version) = (keyring.changes(), row.as_ref().map(|(_, version, _)| *version));
        match &row {
            _ if other.is_some() => return Ok(None),
            Some((_, _, None)) => return Ok(known),
            Some((fingerprint, version, Some(sealed)))
                if block_in_place(|| keyring.merge_sealed(sealed)) == Ok(true) && *fingerprint == ours[0] =>
            {
                return Ok(Some((changes, *version)));
            }
            _ => {}
        }
        let Ok(sealed) = block_in_place(|| keyring.sealed_group_keys()) else { return Ok(None) };
        let upsert = "INSERT INTO security_domains VALUES ($1, $2, $3, $4) ON CONFLICT (kms_uri) DO UPDATE \
                      SET (fingerprint, group_keys, version) = ($2, $3, $4) WHERE security_domains.version = $5";
        let next: i64 = rand::random();
        let query = sqlx::query(upsert).bind(kms_uri).bind(&ours[0]).bind(sealed).bind(next).bind(version);
        let write = async { Ok(query.execute(&mut *self.store.lease().await?).await?.rows_affected()) };
        Ok((self.store.measured("write", DEADLINE, write).await? == 1).then_some((changes, next)))
    }
}
