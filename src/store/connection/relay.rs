//! sqlx takes no stream that it has not opened itself. So it is given a socket within this process, which leads to
//! ours. Cutting the relay also fails a query that hangs.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixListener;
use tokio::task::{AbortHandle, JoinHandle};

const BUFFER_OCTETS: usize = 64 << 10;

/// It is cut when it is dropped.
pub struct Relay {
    task: JoinHandle<io::Result<()>>,
    /// With these, sqlx connects through it, once.
    pub options: PgConnectOptions,
    failure: Arc<OnceLock<io::Error>>,
}

impl Relay {
    pub fn new(
        mut server: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        options: &PgConnectOptions,
    ) -> io::Result<Self> {
        // An abstract name needs no disk (unix(7)).
        let folder = format!("\0railbridge-{:032x}", rand::random::<u128>());
        let listener = UnixListener::bind(format!("{folder}/.s.PGSQL.{}", options.get_port()))?;
        let failure = Arc::<OnceLock<io::Error>>::default();
        let report = failure.clone();
        let task = tokio::spawn(async move {
            let mut client = loop {
                let (client, _) = listener.accept().await?;
                // Anyone on this host may connect to an abstract name.
                if client.peer_cred()?.pid() == Some(std::process::id().cast_signed()) {
                    break client;
                }
            };
            drop(listener);
            let copying =
                tokio::io::copy_bidirectional_with_sizes(&mut client, &mut server, BUFFER_OCTETS, BUFFER_OCTETS);
            let _ = copying.await.map_err(|error| report.set(error));
            Ok(())
        });
        Ok(Self { task, options: options.clone().socket(folder), failure })
    }

    pub fn cutter(&self) -> AbortHandle {
        self.task.abort_handle()
    }

    /// Lets the last octets pass.
    pub async fn finish(mut self, patience: Duration) {
        let _ = tokio::time::timeout(patience, &mut self.task).await;
    }

    /// sqlx sees only that its socket has closed.
    pub fn explain(&self, error: &sqlx::Error) -> String {
        match (error, self.failure.get()) {
            (sqlx::Error::Database(error), _) => error.message().into(),
            (sqlx::Error::Io(_), Some(cause)) => cause.to_string(),
            _ => error.to_string(),
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}
