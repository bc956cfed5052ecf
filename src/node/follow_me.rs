//! The connection to the HLR, over which Follow Me's requests come.

use std::io;
use std::time::Duration;

use metrics::{counter, gauge};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{interval, sleep, timeout};

use crate::config::Hlr;
use crate::gsmr::follow_me::component::{self, Failure, Invoke};
use crate::gsmr::follow_me::gsup::{self, Message, Session};
use crate::gsmr::follow_me::{read_request, write_outcome};
use crate::store::Store;
use crate::telemetry;

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
const NETWORK_DEADLINE: Duration = Duration::from_secs(5);
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// An HLR that has answered neither of two pings is gone.
const SILENCE: Duration = Duration::from_secs(25);
/// Requests are served one at a time, as writes take turns anyway.
const QUEUE: usize = 256;

/// Runs until it is dropped.
pub async fn run(hlr: Hlr, store: Store) {
    let mut last_error = String::new();
    loop {
        gauge!(telemetry::HLR_UP).set(0);
        let Err(error) = serve(&hlr, &store, &mut last_error).await;
        if std::mem::replace(&mut last_error, error.to_string()) != last_error {
            tracing::error!(hlr = hlr.address, %error, "no connection to the HLR; Follow Me is out of service");
        }
        sleep(RECONNECT_PAUSE).await;
    }
}

async fn serve(hlr: &Hlr, store: &Store, last_error: &mut String) -> io::Result<std::convert::Infallible> {
    let mut stream = timeout(NETWORK_DEADLINE, TcpStream::connect(&hlr.address)).await??;
    stream.set_nodelay(true)?;
    let (mut reader, mut writer) = stream.split();
    let ((send, mut outgoing), (enqueue, mut requests)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));

    let reading = async {
        loop {
            let frame = match timeout(SILENCE, next_message(&mut reader)).await?? {
                Message::Ping => gsup::pong(),
                Message::Greeting => {
                    tracing::info!(hlr = hlr.address, "connected to the HLR");
                    gauge!(telemetry::HLR_UP).set(1);
                    last_error.clear();
                    gsup::identity(&hlr.name)
                }
                Message::Request(session, component) => {
                    let Some(invoke) = component::read_invoke(&component) else { continue };
                    let Err(full) = enqueue.try_send((session, invoke)) else { continue };
                    counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "follow_me").increment(1);
                    let (session, invoke) = full.into_inner();
                    session.answer(&component::write_answer(invoke.id, Err(Failure::Busy)))
                }
                Message::Other => continue,
            };
            let _ = send.send(frame).await;
        }
    };
    let answering = async {
        while let Some((session, invoke)) = requests.recv().await {
            let _ = send.send(answer(hlr, store, &session, invoke).await).await;
        }
        std::future::pending().await
    };
    let writing = async {
        let mut pings = interval(PING_INTERVAL);
        pings.reset();
        loop {
            let frame = tokio::select! {
                Some(frame) = outgoing.recv() => frame,
                _ = pings.tick() => gsup::ping(),
            };
            timeout(NETWORK_DEADLINE, writer.write_all(&frame)).await??;
        }
    };
    tokio::select! {
        outcome = reading => outcome,
        outcome = answering => outcome,
        outcome = writing => outcome,
    }
}

async fn next_message(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Message> {
    let mut header = [0; gsup::HEADER_OCTETS];
    reader.read_exact(&mut header).await?;
    let mut payload = vec![0; gsup::payload_length(header)];
    reader.read_exact(&mut payload).await?;
    Ok(gsup::read(header, &payload))
}

async fn answer(hlr: &Hlr, store: &Store, session: &Session, Invoke { id, text }: Invoke) -> Vec<u8> {
    let outcome = match text.map(|text| read_request(&text)) {
        Err(failure) => Err(failure),
        Ok(None) => Err(Failure::ServiceNotAvailable),
        Ok(Some(Err(outcome))) => Ok(outcome),
        Ok(Some(Ok(request))) => {
            let imsi = session.imsi().unwrap_or_default();
            let outcome = store.follow_me(hlr.network, &imsi, &request, hlr.holder_lifetime).await;
            tracing::info!(imsi, action = ?request.action, number = %request.number, ?outcome, "Follow Me");
            outcome.map_err(|_| Failure::System)
        }
    };
    let text = outcome.map(|outcome| write_outcome(&outcome));
    let code = text.as_ref().map_or("error", |text| &text[..2]).to_owned();
    counter!(telemetry::FOLLOW_ME, "outcome" => code).increment(1);
    session.answer(&component::write_answer(id, text.as_deref().map_err(|failure| *failure)))
}
