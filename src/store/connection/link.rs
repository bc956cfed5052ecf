//! One connection to a primary, and finding it among the hosts of the URL.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use sqlx::{ConnectOptions, Connection, PgConnection, Row};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::relay::Relay;
use super::tls::Mode;
use super::url::{Host, Target};
use crate::certificates;

/// Before the next host or address is tried as well (RFC 8305 §5).
const HEAD_START: Duration = Duration::from_millis(250);
/// If the name has had addresses before.
const LOOKUP_DEADLINE: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 8;
const FAREWELL: Duration = Duration::from_millis(100);
const KEEPALIVE: Duration = Duration::from_secs(5);
const UNACKNOWLEDGED_LIMIT: Duration = Duration::from_secs(30);
/// PostgreSQL manual §53.7.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xD2, 0x16, 0x2F];

/// So that the server gives up on what we have given up on, and frees the locks of a node that has vanished. Its JIT
/// gains us nothing, and fails under systemd's MemoryDenyWriteExecute.
const SESSION_SETTINGS: &str = "SET lock_timeout = '3s'; SET statement_timeout = '300s'; \
    SET idle_in_transaction_session_timeout = '60s'; SET jit = off";
const ROLE: &str = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only')::boolean, \
    (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint";

type Failure = Box<dyn Error + Send + Sync>;

/// One run of one server: the microsecond of its start.
pub type ServerId = i64;

pub struct Link {
    pub connection: PgConnection,
    pub server: ServerId,
    pub(super) relay: Relay,
    pub(super) route: Route,
}

/// A way to a server.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Route {
    host: usize,
    /// `None` for a socket.
    address: Option<SocketAddr>,
    is_secure: bool,
}

pub struct Connector {
    target: Target,
    /// By host.
    last_addresses: Mutex<Vec<Vec<SocketAddr>>>,
    last_route: Mutex<Option<Route>>,
}

/// Fails unless the server takes writes: a replica may be any amount behind.
pub(super) async fn identify(connection: &mut PgConnection) -> Result<ServerId, Failure> {
    let row = sqlx::raw_sql(ROLE).fetch_one(connection).await?;
    match (row.try_get(0)?, row.try_get(1)?) {
        (true, _) => Err("it is a replica, and only the primary is used".into()),
        (_, true) => Err("it is read-only, and only the primary is used".into()),
        _ => Ok(row.try_get(2)?),
    }
}

/// What the first of `attempts` to succeed gives, or why each has failed.
async fn first_of<F>(attempts: Vec<F>) -> Result<Link, String>
where
    F: Future<Output = Result<Link, String>> + Send + 'static,
{
    let (mut waiting, mut running, mut reasons) = (attempts.into_iter(), JoinSet::new(), Vec::new());
    loop {
        waiting.next().map(|attempt| running.spawn(attempt));
        let outcome = tokio::select! {
            outcome = running.join_next() => outcome,
            () = sleep(HEAD_START), if waiting.len() > 0 => continue,
        };
        match outcome.map(|outcome| outcome.unwrap_or_else(|panic| Err(panic.to_string()))) {
            Some(Ok(link)) => return Ok(link),
            Some(Err(reason)) if reasons.contains(&reason) => {}
            Some(Err(reason)) => reasons.push(reason),
            None => return Err(reasons.join("; ")),
        }
    }
}

impl Connector {
    pub fn new(target: Target) -> Arc<Self> {
        let last_addresses = Mutex::new(vec![Vec::new(); target.hosts.len()]);
        Arc::new(Self { target, last_addresses, last_route: Mutex::default() })
    }

    /// The host that has worked last is tried first.
    pub async fn connect(self: &Arc<Self>) -> Result<Link, String> {
        let (mut hosts, last) = (Vec::from_iter(0..self.target.hosts.len()), *self.last_route.lock());
        hosts.sort_by_key(|host| last.is_none_or(|last| last.host != *host));
        let link = first_of(hosts.into_iter().map(|host| self.clone().connect_to_host(host)).collect()).await?;
        *self.last_route.lock() = Some(link.route);
        Ok(link)
    }

    async fn connect_to_host(self: Arc<Self>, index: usize) -> Result<Link, String> {
        let (host, last) = (&self.target.hosts[index], *self.last_route.lock());
        let connecting = async {
            let mut addresses = self.addresses(index, host).await.map_err(|error| error.to_string())?;
            addresses.sort_by_key(|address| last.is_none_or(|last| last.address != *address));
            first_of(addresses.into_iter().map(|address| self.clone().connect_to_address(index, address)).collect())
                .await
        };
        let outcome = timeout(self.target.connect_timeout, connecting).await;
        outcome.unwrap_or_else(|_| Err("it does not answer".into())).map_err(|reason| format!("{host}: {reason}"))
    }

    async fn addresses(&self, index: usize, host: &Host) -> Result<Vec<Option<SocketAddr>>, Failure> {
        if host.socket().is_some() || host.address.is_some() {
            return Ok(vec![host.address.map(|address| SocketAddr::new(address, host.port))]);
        }
        let known = self.last_addresses.lock()[index].clone();
        let deadline = if known.is_empty() { self.target.connect_timeout } else { LOOKUP_DEADLINE };
        let found = match timeout(deadline, tokio::net::lookup_host((host.name.as_str(), host.port))).await {
            Ok(Ok(found)) => found.take(MAX_ADDRESSES).collect(),
            _ if !known.is_empty() => known,
            failure => failure??.collect(),
        };
        self.last_addresses.lock()[index].clone_from(&found);
        Ok(found.into_iter().map(Some).collect())
    }

    /// `allow` and `prefer` try the other way if the first is refused.
    async fn connect_to_address(self: Arc<Self>, host: usize, address: Option<SocketAddr>) -> Result<Link, String> {
        let ways: &[bool] = match self.target.tls.mode {
            _ if address.is_none() => &[false],
            Mode::Disable => &[false],
            Mode::Allow => &[false, true],
            Mode::Prefer => &[true, false],
            _ => &[true],
        };
        let mut reasons = Vec::new();
        for &is_secure in ways {
            let route = Route { host, address, is_secure };
            match self.log_in(route).await {
                Ok((mut connection, relay)) => {
                    let server = identify(&mut connection).await.map_err(|error| error.to_string())?;
                    sqlx::raw_sql(SESSION_SETTINGS).execute(&mut connection).await.map_err(|it| relay.explain(&it))?;
                    return Ok(Link { connection, server, relay, route });
                }
                Err(error) if error.is::<NoTls>() && ways.len() > 1 => {}
                Err(error) => reasons.push(error.to_string()),
            }
        }
        reasons.dedup();
        Err(reasons.join("; "))
    }

    async fn log_in(&self, route: Route) -> Result<(PgConnection, Relay), Failure> {
        let relay = self.open(route).await?;
        let connection = relay.options.connect().await.map_err(|error| relay.explain(&error))?;
        Ok((connection, relay))
    }

    pub(super) async fn open(&self, route: Route) -> Result<Relay, Failure> {
        let host = &self.target.hosts[route.host];
        let Some(address) = route.address else {
            return Ok(Relay::new(UnixStream::connect(host.socket().unwrap_or_default()).await?, &host.options)?);
        };
        let mut stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream);
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
        socket.set_tcp_user_timeout(Some(UNACKNOWLEDGED_LIMIT))?;
        if !route.is_secure {
            return Ok(Relay::new(stream, &host.options)?);
        }
        stream.write_all(&SSL_REQUEST).await?;
        if stream.read_u8().await? != b'S' {
            return Err(NoTls.into());
        }
        let tls = self.target.tls.clone();
        let config = spawn_blocking(move || {
            tls.certificates().into_iter().for_each(|(name, validity)| certificates::watch(&name, validity));
            tls.client_config()
        });
        let connector = TlsConnector::from(Arc::new(config.await??.ok_or(NoTls)?));
        let name = ServerName::try_from(host.name.clone())?;
        Ok(Relay::new(connector.connect(name, stream).await?, &host.options)?)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("it does not offer TLS, which sslmode asks for")]
struct NoTls;

impl Link {
    /// With a word to the server, which would otherwise log a broken connection.
    pub async fn close(self) {
        let _ = timeout(FAREWELL, self.connection.close()).await;
        self.relay.finish(FAREWELL).await;
    }
}
