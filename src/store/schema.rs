//! The migrations, and what else a database must be for us.
//!
//! Two releases may share a database, so migrations that we do not know are no obstacle. The first release does stop
//! at one, so all that came after it are recorded in a table where it does not look.

use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{PgConnection, Row, SqlSafeStr};

use super::connection::Pool;
use super::error::StoreError;
use crate::alarms::Alarm;

const LAST_OF_FIRST_RELEASE: i64 = 4;
const LATER_MIGRATIONS: &str = "railbridge_migrations";

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../migrations/", $name, ".sql")))),*] };
}

/// sqlx's macro would find them by itself, at the price of building sqlx twice.
const MIGRATIONS: &[(&str, &str)] = &files![
    "0001_directory",
    "0002_groups",
    "0003_operations",
    "0004_pairs",
    "0005_histories",
    "0006_names",
    "0007_criteria",
    "0008_security",
    "0009_texts"
];

fn migrator(is_later: bool) -> Migrator {
    let migration = |(&(name, sql), version): (&(&'static str, &'static str), i64)| {
        Migration::new(version, name["0000_".len()..].into(), MigrationType::Simple, sql.into_sql_str(), false)
    };
    let mut migrations: Vec<Migration> = MIGRATIONS.iter().zip(1..).map(migration).collect();
    migrations.retain(|migration| (migration.version > LAST_OF_FIRST_RELEASE) == is_later);
    let mut migrator = Migrator::with_migrations(migrations);
    migrator.set_ignore_missing(true);
    if is_later {
        migrator.dangerous_set_table_name(LATER_MIGRATIONS);
    }
    migrator
}

/// Makes the first release's tables, unless they are there. Not for a node that is running: to it, a database without
/// them is most likely about to be restored.
pub async fn create(pool: &Pool) -> Result<(), StoreError> {
    let mut connection = pool.lease().await?.for_one_use();
    // In any other mode, a pooler gives both of them the backend that was the last to fall idle.
    if backend(&mut connection).await? == backend(&mut *pool.lease().await?).await? {
        return Err(StoreError::SharedSession);
    }
    Ok(migrator(false).run_direct(None, &mut *connection, false).await?)
}

async fn backend(connection: &mut PgConnection) -> Result<i32, sqlx::Error> {
    sqlx::raw_sql("SELECT pg_backend_pid()").fetch_one(connection).await?.try_get(0)
}

/// Applies the later migrations. After a failure, the session still holds their lock.
pub async fn update(connection: &mut PgConnection) -> Result<(), StoreError> {
    let look = "SELECT current_setting('server_encoding'), \
        EXISTS (SELECT FROM pg_attribute WHERE attrelid = 'directory_state'::regclass AND attname = 'origin') \
        AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = 'groups'::regclass AND attname = 'text_numbers')";
    let (encoding, has_later_columns): (String, bool) = sqlx::query_as(look).fetch_one(&mut *connection).await?;
    // SQL_ASCII stores whatever it is given.
    Alarm::Encoding.set((!["UTF8", "SQL_ASCII"].contains(&encoding.as_str())).then(|| {
        format!("it is {encoding}, so entries and records with other letters are refused; move to a database in UTF8")
    }));
    if !has_later_columns {
        // Restoring a dump of the first release takes the later columns away, and leaves their record.
        let forget = format!("DO $$ BEGIN DELETE FROM {LATER_MIGRATIONS}; EXCEPTION WHEN undefined_table THEN END $$");
        sqlx::raw_sql(sqlx::AssertSqlSafe(forget)).execute(&mut *connection).await?;
    }
    Ok(migrator(true).run_direct(None, connection, false).await?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_file_is_listed_in_its_order() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations")).unwrap();
        let mut files: Vec<String> = files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
        files.sort();
        assert_eq!(files, super::MIGRATIONS.iter().map(|(name, _)| format!("{name}.sql")).collect::<Vec<_>>());
        assert!(files.iter().zip(1..).all(|(name, version)| name.starts_with(&format!("{version:04}_"))));
    }
}
