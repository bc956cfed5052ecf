//! One TCP or TLS connection, as a task between two bounded queues.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::NetEvent;
use crate::sip::{Frame, Framer, Hop, Transmit};
use crate::telemetry;

const OUTBOUND_QUEUE: usize = 1024;
/// How long a peer may take over one message, sending or receiving.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);

/// After a request. TCP itself notices nothing if a proxy or a peer that hangs still acknowledges what we send.
const SILENCE: Duration = Duration::from_secs(5);
/// A connection that has been replaced is still read for this long, for late answers: twice 64*T1 (RFC 3261 §17).
const LAST_READING: Duration = Duration::from_secs(64);

pub enum Report {
    Event(NetEvent),
    Closed,
}

pub struct Connection {
    outbound: mpsc::Sender<Transmit>,
    is_silent: Arc<AtomicBool>,
}

struct Task {
    name: &'static str,
    far_end: Hop,
    outbound: mpsc::Receiver<Transmit>,
    reports: mpsc::Sender<Report>,
    /// The addresses that it has served. A write can succeed on a connection that is already dead.
    served: HashSet<SocketAddr>,
    was_open: bool,
    is_silent: Arc<AtomicBool>,
}

impl Connection {
    pub fn spawn(
        name: &'static str,
        far_end: Hop,
        stream: impl Future<Output = io::Result<impl AsyncRead + AsyncWrite + Unpin + Send>> + Send + 'static,
        reports: mpsc::Sender<Report>,
    ) -> Self {
        let (sender, outbound) = mpsc::channel(OUTBOUND_QUEUE);
        let connection = Self { outbound: sender, is_silent: Arc::default() };
        let is_silent = connection.is_silent.clone();
        let mut task = Task { name, far_end, outbound, reports, served: HashSet::new(), was_open: false, is_silent };
        tokio::spawn(async move {
            if let Err(error) = async { task.serve(stream.await?).await }.await {
                tracing::debug!(side = name, %far_end, %error, "a connection failed");
            }
            task.finish().await;
        });
        connection
    }

    pub fn is_open(&self) -> bool {
        !self.outbound.is_closed()
    }

    /// One that has fallen silent is used again only if something comes on it before it is replaced.
    pub fn is_usable(&self) -> bool {
        self.is_open() && !self.is_silent.load(Ordering::Relaxed)
    }

    /// False if the queue is full.
    pub fn send(&self, transmit: Transmit) -> bool {
        self.outbound.try_send(transmit).is_ok()
    }
}

impl Task {
    async fn serve(&mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        self.was_open = true;
        let (mut framer, mut buffer, mut finish_by) = (Framer::default(), vec![0; 8192], None);
        let (mut answer_by, mut close_at) = (None, None);
        loop {
            tokio::select! {
                transmit = self.outbound.recv(), if close_at.is_none() => {
                    let Some(transmit) = transmit else {
                        if !self.is_silent.load(Ordering::Relaxed) {
                            return Ok(());
                        }
                        close_at = Some(Instant::now() + LAST_READING);
                        continue;
                    };
                    answer_by = answer_by.or(wants_an_answer(&transmit.bytes).then(|| Instant::now() + SILENCE));
                    self.served.insert(transmit.hop.address);
                    write(&mut stream, &transmit.bytes).await?;
                }
                length = stream.read(&mut buffer) => {
                    match length? {
                        0 => return Ok(()),
                        length => framer.push(&buffer[..length]),
                    }
                    answer_by = None;
                    self.is_silent.store(false, Ordering::Relaxed);
                    while let Some(frame) = framer.next_frame().map_err(|reason| self.refuse(reason))? {
                        finish_by = None;
                        match frame {
                            Frame::Ping => write(&mut stream, b"\r\n").await?,
                            Frame::Message(bytes) => self.report(NetEvent::Message(self.far_end, bytes)).await,
                        }
                    }
                    finish_by = finish_by.or(framer.is_mid_message().then(|| Instant::now() + MESSAGE_TIMEOUT));
                }
                () = until(finish_by) => return Err(self.refuse("a message was not completed within 10 s")),
                () = until(answer_by) => {
                    answer_by = None;
                    self.fall_silent().await;
                }
                () = until(close_at) => return Ok(()),
            }
        }
    }

    /// What was sent on it is sent again, on the connection that takes its place.
    async fn fall_silent(&mut self) {
        if !self.is_silent.swap(true, Ordering::Relaxed) {
            tracing::warn!(side = self.name, peer = %self.far_end, "a connection is silent, and is replaced");
            metrics::counter!(telemetry::SIP_CONNECTIONS_SILENT, "side" => self.name).increment(1);
        }
        self.report_loss().await;
    }

    async fn report_loss(&mut self) {
        for address in std::mem::take(&mut self.served) {
            self.report(NetEvent::Unreachable { address, was_open: self.was_open }).await;
        }
    }

    fn refuse(&self, reason: &'static str) -> io::Error {
        tracing::warn!(side = self.name, peer = %self.far_end, reason, "closed a connection");
        metrics::counter!(telemetry::SIP_REJECTED, "side" => self.name, "reason" => "unframeable").increment(1);
        io::Error::other(reason)
    }

    async fn report(&self, event: NetEvent) {
        let _ = self.reports.send(Report::Event(event)).await;
    }

    async fn finish(mut self) {
        self.outbound.close();
        while let Ok(transmit) = self.outbound.try_recv() {
            self.served.insert(transmit.hop.address);
        }
        self.report_loss().await;
        let _ = self.reports.send(Report::Closed).await;
    }
}

fn wants_an_answer(message: &[u8]) -> bool {
    !message.starts_with(b"SIP/") && !message.starts_with(b"ACK ")
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    timeout(MESSAGE_TIMEOUT, async { stream.write_all(bytes).await.and(stream.flush().await) }).await?
}
