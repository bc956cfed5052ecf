//! One TCP or TLS connection, as a task between two bounded queues.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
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

pub enum Report {
    Event(NetEvent),
    Closed,
}

pub struct Connection(mpsc::Sender<Transmit>);

struct Task {
    name: &'static str,
    far_end: Hop,
    outbound: mpsc::Receiver<Transmit>,
    reports: mpsc::Sender<Report>,
    /// The addresses that it has served. A write can succeed on a connection that is already dead.
    served: HashSet<SocketAddr>,
    was_open: bool,
}

impl Connection {
    pub fn spawn(
        name: &'static str,
        far_end: Hop,
        stream: impl Future<Output = io::Result<impl AsyncRead + AsyncWrite + Unpin + Send>> + Send + 'static,
        reports: mpsc::Sender<Report>,
    ) -> Self {
        let (sender, outbound) = mpsc::channel(OUTBOUND_QUEUE);
        let mut task = Task { name, far_end, outbound, reports, served: HashSet::new(), was_open: false };
        tokio::spawn(async move {
            if let Err(error) = async { task.serve(stream.await?).await }.await {
                tracing::debug!(side = name, %far_end, %error, "a connection failed");
            }
            task.finish().await;
        });
        Self(sender)
    }

    pub fn is_open(&self) -> bool {
        !self.0.is_closed()
    }

    /// False if the queue is full.
    pub fn send(&self, transmit: Transmit) -> bool {
        self.0.try_send(transmit).is_ok()
    }
}

impl Task {
    async fn serve(&mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        self.was_open = true;
        let (mut framer, mut buffer, mut finish_by) = (Framer::default(), vec![0; 8192], None);
        loop {
            tokio::select! {
                transmit = self.outbound.recv() => {
                    let Some(transmit) = transmit else { return Ok(()) };
                    self.served.insert(transmit.hop.address);
                    write(&mut stream, &transmit.bytes).await?;
                }
                length = stream.read(&mut buffer) => {
                    match length? {
                        0 => return Ok(()),
                        length => framer.push(&buffer[..length]),
                    }
                    while let Some(frame) = framer.next_frame().map_err(|reason| self.refuse(reason))? {
                        finish_by = None;
                        match frame {
                            Frame::Ping => write(&mut stream, b"\r\n").await?,
                            Frame::Message(bytes) => self.report(NetEvent::Message(self.far_end, bytes)).await,
                        }
                    }
                    finish_by = finish_by.or(framer.is_mid_message().then(|| Instant::now() + MESSAGE_TIMEOUT));
                }
                () = sleep_until(finish_by.unwrap_or_else(Instant::now)), if finish_by.is_some() => {
                    return Err(self.refuse("a message was not completed within 10 s"));
                }
            }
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
        for address in std::mem::take(&mut self.served) {
            self.report(NetEvent::Unreachable { address, was_open: self.was_open }).await;
        }
        let _ = self.reports.send(Report::Closed).await;
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    timeout(MESSAGE_TIMEOUT, async { stream.write_all(bytes).await.and(stream.flush().await) }).await?
}
