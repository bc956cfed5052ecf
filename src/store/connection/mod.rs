//! The way to PostgreSQL. sqlx speaks its protocol; which server to use, TLS and the pool are ours.

mod link;
mod pool;
mod relay;
mod tls;
mod url;

pub use link::{Connector, ServerId};
pub use pool::{Lease, Listener, Pool};
pub use url::Target;
