//! HTTP and HTTPS on the admin port, within limits that a slow or greedy client cannot stretch.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::time::Duration;

use axum::extract::{ConnectInfo, Request};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use metrics::counter;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use super::Access;
use super::problem::Problem;
use crate::net::tls::Credentials;
use crate::telemetry;

const MAX_CONNECTIONS: usize = 512;
/// So that one client cannot keep the others out.
const MAX_CONNECTIONS_OF_HOST: usize = 64;
/// Beyond those limits, a connection is good for one request for health or metrics. keepalived's check comes from the
/// same host as a local proxy's connections, and must never be refused: the oldest of these makes way for it.
const MAX_RESERVE_CONNECTIONS: usize = 64;
const HEALTH_ROUTES: [&str; 3] = ["/healthz", "/readyz", "/metrics"];
const MAX_HEAD_OCTETS: usize = 32 << 10;
/// Also the time for which a connection may be idle.
const HEAD_DEADLINE: Duration = Duration::from_secs(10);
const BODY_DEADLINE: Duration = Duration::from_secs(10);
/// Time for the largest import or export. It ends a client that has stopped reading.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(900);
/// For which the rest of a refused request is read and dropped.
const LINGER: Duration = Duration::from_secs(10);
const MAX_BODY_OCTETS: usize = 128 << 10;

/// Runs until it is dropped.
pub async fn serve(listener: TcpListener, app: Router, access: watch::Receiver<Access>) {
    let (mut connections, mut clients) = (JoinSet::new(), HashMap::<tokio::task::Id, IpAddr>::new());
    let (mut reserve, health_app) =
        (VecDeque::<AbortHandle>::new(), app.clone().layer(middleware::from_fn(health_only)));
    loop {
        let Ok((stream, client)) = listener.accept().await else {
            // Most likely there is no descriptor left.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while let Some(ended) = connections.try_join_next_with_id() {
            clients.remove(&ended.map_or_else(|panic| panic.id(), |(id, ())| id));
        }
        if clients.len() >= MAX_CONNECTIONS
            || clients.values().filter(|ip| **ip == client.ip()).count() >= MAX_CONNECTIONS_OF_HOST
        {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "admin_connections").increment(1);
            reserve.retain(|task| !task.is_finished());
            reserve
                .drain(..(reserve.len() + 1).saturating_sub(MAX_RESERVE_CONNECTIONS))
                .for_each(|oldest| oldest.abort());
            reserve.push_back(connections.spawn(connection(
                stream,
                client,
                health_app.clone(),
                access.borrow().tls.clone(),
            )));
            continue;
        }
        let task = connections.spawn(connection(stream, client, app.clone(), access.borrow().tls.clone()));
        clients.insert(task.id(), client.ip());
    }
}

async fn health_only(request: Request, next: Next) -> Response {
    let mut response = match HEALTH_ROUTES.contains(&request.uri().path()) {
        true => next.run(request).await,
        false => {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many connections are open; close some").into_response()
        }
    };
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    response
}

async fn connection(stream: TcpStream, client: SocketAddr, app: Router, tls: Option<Credentials>) {
    let _ = stream.set_nodelay(true);
    let Some(credentials) = tls else { return speak_http(stream, client, app).await };
    match credentials.accept(stream, &[]).await {
        Ok(stream) => speak_http(stream, client, app).await,
        Err(error) => tracing::debug!(%client, %error, "a TLS handshake on the admin port has failed"),
    }
}

async fn speak_http(mut stream: impl AsyncRead + AsyncWrite + Unpin, client: SocketAddr, app: Router) {
    let service = tower_layer::Layer::layer(&Extension(ConnectInfo(client)), app);
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_DEADLINE).max_buf_size(MAX_HEAD_OCTETS);
    let mut serving = http.serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(service));
    let mut outcome = timeout(CONNECTION_LIFETIME, &mut serving).await;
    if outcome.is_err() {
        // A request that has only just begun still gets its time.
        Pin::new(&mut serving).graceful_shutdown();
        outcome = timeout(CONNECTION_LIFETIME, &mut serving).await;
    }
    drop(serving);
    if outcome.is_ok_and(|served| !served.is_err_and(|error| error.is_timeout())) {
        let _ = timeout(LINGER, close_in_stages(stream)).await;
    }
}

/// Closing with input unread resets the connection, and a client that is still sending would never see
/// why it was refused (RFC 9112 §9.6).
async fn close_in_stages(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<u64> {
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}

/// For every route but the import's.
pub async fn read_small_body(request: Request, next: Next) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    let body = read_body(body, MAX_BODY_OCTETS, BODY_DEADLINE).await?;
    Ok(next.run(Request::from_parts(head, body.into())).await)
}

pub async fn read_body(body: axum::body::Body, limit: usize, deadline: Duration) -> Result<axum::body::Bytes, Problem> {
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is beyond the limit of {} KiB, or was cut off", limit >> 10),
        )
    };
    if hyper::body::Body::size_hint(&body).lower() > limit as u64 {
        return Err(too_large());
    }
    let too_slow =
        |_| Problem::new(StatusCode::REQUEST_TIMEOUT, format!("the body was not sent within {} s", deadline.as_secs()));
    timeout(deadline, axum::body::to_bytes(body, limit)).await.map_err(too_slow)?.map_err(|_| too_large())
}
