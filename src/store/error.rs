//! Why the store has not done what was asked.

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Conflict(String),
    #[error("the entry has changed since it was read: someone has replaced, deleted or already created it")]
    PreconditionFailed,
    #[error("another write, such as an import or its dry run, is under way; try again after it")]
    Busy,
    /// The same data would be refused again.
    #[error("PostgreSQL refuses it: {0}")]
    Refused(String),
    #[error("the stored entry {0:?} cannot be read: {1}")]
    Corrupt(String, String),
    #[error(
        "the database does not hold the directory that calls use; restore a backup, or run `railbridge directory \
         restore` or `railbridge directory accept`"
    )]
    DirectoryKept,
    #[error("PostgreSQL: {0}")]
    Database(sqlx::Error),
    #[error("PostgreSQL: {0}")]
    Unreachable(String),
    #[error("PostgreSQL: cannot bring the schema up to date: {0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error(
        "PostgreSQL: a pooler shares our sessions with others, as PgBouncer does in transaction or statement mode; \
         set pool_mode = session, or connect directly"
    )]
    SharedSession,
    #[error(
        "PostgreSQL: our tables are missing, or are being restored; restore a backup, or run `railbridge directory \
         restore`"
    )]
    NoSchema,
    #[error("PostgreSQL did not answer in time")]
    TimedOut,
    #[error("PostgreSQL has not been reached since the start")]
    NotConnected,
}

impl StoreError {
    pub fn is_outage(&self) -> bool {
        use StoreError::*;
        matches!(self, Database(_) | Unreachable(_) | Migration(_) | SharedSession | NoSchema | TimedOut | NotConnected)
    }
}

/// By SQLSTATE (PostgreSQL manual, appendix A).
impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        let Some(answer) = error.as_database_error() else { return Self::Database(error) };
        match answer.code().unwrap_or_default().as_bytes() {
            // Data exception, integrity constraint violation, program limit exceeded.
            [b'2', b'2' | b'3', ..] | [b'5', b'4', ..] => Self::Refused(answer.message().into()),
            // A prepared statement exists already, or does not exist.
            b"42P05" | b"26000" => Self::SharedSession,
            b"42P01" => Self::NoSchema,
            _ => Self::Database(error),
        }
    }
}
