//! `railbridge reload`: as SIGHUP, but whoever asks learns the outcome.
//!
//! It goes by a socket that is named after the configuration file. The admin port would not do, as the very token or
//! certificate for it may be what has changed.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::Uid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::Outcome;

const APPLIED: &str = "applied";
const DEADLINE: Duration = Duration::from_secs(30);
const MAX_ANSWER_OCTETS: u64 = 64 << 10;

/// An abstract one (unix(7)), which needs no disk. The file itself may be a link that moves.
fn socket(config: &Path) -> io::Result<PathBuf> {
    let config = std::path::absolute(config)?;
    let file = config.parent().unwrap_or(&config).canonicalize()?.join(config.file_name().unwrap_or_default());
    Ok(format!("\0railbridge-reload-{}", Uuid::new_v5(&Uuid::NAMESPACE_URL, file.as_os_str().as_bytes())).into())
}

pub struct Requests(Option<UnixListener>);

pub struct Request(UnixStream);

impl Requests {
    pub fn new(config: &Path) -> Self {
        let listener = socket(config).and_then(UnixListener::bind);
        Self(listener.inspect_err(|error| tracing::warn!(%error, "`railbridge reload` will not work; use SIGHUP")).ok())
    }

    /// From those who could also send the signal. Cancel-safe.
    pub async fn next(&self) -> Option<Request> {
        loop {
            match self.0.as_ref()?.accept().await {
                Ok((stream, _))
                    if stream.peer_cred().is_ok_and(|it| [0, Uid::effective().as_raw()].contains(&it.uid())) =>
                {
                    return Some(Request(stream));
                }
                Ok(_stranger) => {}
                Err(_no_descriptor) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Request {
    pub async fn answer(mut self, outcome: Result<(), String>) {
        let text = outcome.err().unwrap_or(APPLIED.into());
        let _ = timeout(Duration::from_millis(100), self.0.write_all(text.as_bytes())).await;
    }
}

pub async fn run(config: &Path) -> Outcome {
    let stream = async { UnixStream::connect(socket(config)?).await }.await;
    let stream = stream.map_err(|_| format!("no gateway of this release is running with {}", config.display()))?;
    let mut answer = String::new();
    timeout(DEADLINE, stream.take(MAX_ANSWER_OCTETS).read_to_string(&mut answer))
        .await
        .map_err(|_| "the gateway does not answer")??;
    match answer.as_str() {
        APPLIED => say!("The new settings are in force."),
        "" => return Err("only root and the gateway's own user may reload it".into()),
        reason => return Err(format!("{reason}\nthe old settings stay in force").into()),
    }
    Ok(())
}
