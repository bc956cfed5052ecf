//! `database.url`, read as libpq reads it (PostgreSQL manual §32.1). sqlx alone takes one host, and passes over the
//! keys that it does not know.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::tls::Tls;
use crate::certificates::Validity;

const FORM: &str = "write it like \"postgres://USER:PASSWORD@HOST/DATABASE\"";
const MAX_HOSTS: usize = 8;
const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Each with the variable that stands in for it.
const OUR_KEYS: [(&str, &str); 13] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcrl", "PGSSLCRL"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("channel_binding", "PGCHANNELBINDING"),
];
const SQLX_KEYS: [&str; 6] = ["user", "password", "dbname", "options", "application_name", "statement-cache-capacity"];
const SQLX_SPELLINGS: [(&str, &str); 5] = [
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
];
/// Keys without effect, each with the values that ask for nothing that we do not do. Any, if none is listed.
const TOLERATED_KEYS: [(&str, &[&str]); 14] = [
    ("target_session_attrs", &["any", "read-write", "primary"]),
    ("channel_binding", &["disable", "prefer"]),
    ("gssencmode", &["disable", "prefer"]),
    ("sslnegotiation", &["postgres"]),
    ("sslcertmode", &["allow"]),
    ("sslcompression", &[]),
    ("client_encoding", &[]),
    ("fallback_application_name", &[]),
    ("load_balance_hosts", &[]),
    ("keepalives", &[]),
    ("keepalives_idle", &[]),
    ("keepalives_interval", &[]),
    ("keepalives_count", &[]),
    ("tcp_user_timeout", &[]),
];

/// Where the primary may be found, and how to reach it.
#[derive(Clone)]
pub struct Target {
    pub(super) hosts: Vec<Host>,
    pub(super) tls: Tls,
    pub(super) connect_timeout: Duration,
}

#[derive(Clone)]
pub(super) struct Host {
    /// A path is the folder of a socket.
    pub name: String,
    pub address: Option<IpAddr>,
    pub port: u16,
    /// Who we are there.
    pub options: PgConnectOptions,
    is_private: bool,
}

impl Host {
    pub fn socket(&self) -> Option<PathBuf> {
        self.name.starts_with('/').then(|| format!("{}/.s.PGSQL.{}", self.name, self.port).into())
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_private { f.write_str("the private server") } else { write!(f, "{} port {}", self.name, self.port) }
    }
}

fn prepared(options: PgConnectOptions) -> PgConnectOptions {
    // PgBouncer refuses a client that sends extra_float_digits.
    let options = options.application_name("railbridge").extra_float_digits(None);
    options.ssl_mode(PgSslMode::Disable).disable_statement_logging()
}

impl Target {
    /// The gateway's own server, by its socket in `folder`.
    pub fn private(folder: String, port: u16, user: &str, database: &str) -> Self {
        let options = prepared(PgConnectOptions::new_without_pgpass().username(user).database(database));
        let hosts = vec![Host { name: folder, address: None, port, options, is_private: true }];
        Self { hosts, tls: Tls::default(), connect_timeout: CONNECT_TIMEOUT }
    }

    /// Those that it names, as they are on disk now.
    pub fn certificates(&self) -> [(String, Option<Validity>); 2] {
        self.tls.certificates()
    }

    /// Why the files that it names are of no use.
    pub fn tls_problem(&self) -> Option<String> {
        self.tls.client_config().err()
    }

    /// `variable` looks into the environment. No error quotes a value, which may be part of a password.
    fn parse(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let (mut settings, mut for_sqlx) = (BTreeMap::new(), String::from("postgres:///?"));
        for (key, name) in OUR_KEYS {
            settings.extend(variable(name).map(|value| (key.to_owned(), value)));
        }
        for (key, value) in pairs(url)? {
            let key = SQLX_SPELLINGS.iter().find(|(other, _)| *other == key).map_or(key, |(_, key)| (*key).into());
            if SQLX_KEYS.contains(&key.as_str()) || (key.starts_with("options[") && key.ends_with(']')) {
                for_sqlx += &format!("{}={}&", encoded(&key), encoded(&value));
            } else {
                settings.insert(key, value);
            }
        }
        settings.retain(|_, value| !value.is_empty());
        settings.iter().try_for_each(|(key, value)| check_key(key, value))?;

        let get = |key: &str| settings.get(key).map(String::as_str);
        let list = |key: &str| get(key).map_or(Vec::new(), |list| list.split(',').collect());
        let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = names.len().max(addresses.len()).max(1);
        if count > MAX_HOSTS || ![0, 1, count].contains(&ports.len()) || ![0, count].contains(&addresses.len()) {
            return Err(format!("name up to {MAX_HOSTS} hosts, with one port for all or one for each"));
        }
        let host = |index: usize| {
            let [name, address, port] = [names.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                .map(|item| item.copied().filter(|text| !text.is_empty()));
            let port = port.map_or(Ok(DEFAULT_PORT), str::parse).map_err(|_| FORM)?;
            let name = name.or(address).map(|name| name.trim_matches(['[', ']']));
            let address = address.map(str::parse).transpose().map_err(|_| "hostaddr: write an IP address")?;
            // sqlx looks the password up by host and port, and knows the usual socket.
            let host = name.map(|name| format!("&host={}", encoded(name))).unwrap_or_default();
            let options: PgConnectOptions = format!("{for_sqlx}port={port}{host}").parse().map_err(|_| FORM)?;
            Ok(Host {
                name: name.unwrap_or(options.get_host()).into(),
                address,
                port,
                options: prepared(options),
                is_private: false,
            })
        };
        let seconds = get("connect_timeout").map(str::parse::<u16>).transpose();
        let seconds = seconds.map_err(|_| "connect_timeout: write a number of seconds")?.filter(|it| *it > 0);
        Ok(Self {
            hosts: (0..count).map(host).collect::<Result<_, &str>>()?,
            tls: Tls::new(get, variable("HOME"))?,
            connect_timeout: seconds.map_or(CONNECT_TIMEOUT, |it| Duration::from_secs(it.into()).min(CONNECT_TIMEOUT)),
        })
    }
}

impl FromStr for Target {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        Self::parse(url, |name| std::env::var(name).ok())
    }
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// All that the URL says, as keys and values. A later one overrides an earlier.
fn pairs(url: &str) -> Result<Vec<(String, String)>, &'static str> {
    let rest = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://")).ok_or(FORM)?.trim_end();
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let query = query.replace('+', " ");
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (account, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    let with_port = |host| str::rsplit_once(host, ':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((host, ""));
    let (names, ports): (Vec<&str>, Vec<&str>) = hosts.split(',').map(with_port).unzip();
    let (names, ports) = (names.join(","), ports.join(","));

    let decoded = |text: &str| percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| FORM);
    let parts = [("user", user), ("password", password), ("dbname", database), ("host", &names), ("port", &ports)];
    let given = parts.into_iter().filter(|(_, value)| !value.trim_matches(',').is_empty());
    let asked = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').ok_or(FORM));
    given.map(Ok).chain(asked).map(|pair| pair.and_then(|(key, value)| Ok((decoded(key)?, decoded(value)?)))).collect()
}

fn check_key(key: &str, value: &str) -> Result<(), String> {
    if let Some((_, values)) = TOLERATED_KEYS.iter().find(|(name, _)| *name == key) {
        let is_tolerated = values.is_empty() || values.contains(&value);
        return is_tolerated.then_some(()).ok_or_else(|| format!("{key} can only be {} here", values.join(" or ")));
    }
    let known = OUR_KEYS.iter().map(|(name, _)| *name).chain(SQLX_KEYS);
    match known.min_by_key(|name| strsim::levenshtein(name, &key.to_lowercase())) {
        Some(name) if name == key => Ok(()),
        _ if !key.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_-".contains(&byte)) => Err(FORM.into()),
        Some(name) if strsim::levenshtein(name, &key.to_lowercase()) <= 2 => {
            Err(format!("the key `{key}` is not known; did you mean `{name}`?"))
        }
        _ => Err(format!("the key `{key}` is not known, or cannot be honoured; remove it")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{damaged, seeded};

    fn hosts(url: &str) -> Result<String, String> {
        let target = Target::parse(url, |name| (name == "PGPORT").then(|| "6432".into()))?;
        let shown =
            |host: &Host| format!("{}@{host}/{}", host.options.get_username(), host.options.get_database().unwrap());
        Ok(target.hosts.iter().map(shown).collect::<Vec<_>>().join(", "))
    }

    #[test]
    fn hosts_are_read_in_each_of_libpqs_forms() {
        for (url, expected) in [
            ("postgres://u:p%40ss+@db:5433/r", "u@db port 5433/r"),
            ("postgresql://u@a:1,[::1],[::2]:3/r", "u@a port 1/r, u@::1 port 5432/r, u@::2 port 3/r"),
            ("postgres://u@a,b/r?target_session_attrs=read-write", "u@a port 6432/r, u@b port 6432/r"),
            ("postgres:///?host=a,b&port=7&user=u&dbname=r%2B", "u@a port 7/r+, u@b port 7/r+"),
            ("postgres://u@%2Frun%2Fpg/r?ssl-mode=disable&options[work_mem]=8MB", "u@/run/pg port 6432/r"),
            ("postgres://u@/r?hostaddr=192.0.2.1&keepalives_idle=9", "u@192.0.2.1 port 6432/r"),
        ] {
            assert_eq!(hosts(url).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn what_would_not_be_honoured_is_refused_without_quoting_a_secret() {
        for (query, expected) in [
            ("ssl_mode=require", "did you mean `sslmode`?"),
            ("SSLMODE=require", "did you mean `sslmode`?"),
            ("sslmode=hunter2", "sslmode"),
            ("sslpassword=hunter2", "`sslpassword`"),
            ("channel_binding=require", "disable or prefer"),
            ("target_session_attrs=standby", "any or read-write or primary"),
            ("sslrootcert=system&sslmode=require", "verify-full"),
            ("ssl_max_protocol_version=TLSv1.1", "TLSv1.2"),
            ("port=1,2", "one for each"),
            ("hunter2@db/r", "write it like"),
            ("hunter2@db/r?a=b", "write it like"),
        ] {
            let error = hosts(&format!("postgres://u:hunter2@db/r?{query}")).unwrap_err();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{query}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]
        #[test]
        fn a_damaged_url_is_refused_or_names_a_host(url in damaged(b"postgres://u:p@a:1,[::1]/r?sslmode=require&port=2")) {
            if let Ok(target) = Target::parse(&String::from_utf8_lossy(&url), |_| None) {
                prop_assert!(!target.hosts.is_empty());
            }
        }
    }
}
