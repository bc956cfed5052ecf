mod domains;
mod judges;
mod vectors;
mod wolfssl;

use std::sync::Arc;

use jiff::Timestamp;

use super::{Domain, MasterSecrets};

const MONTH: u64 = 2_592_000;
const ANN: &str = "sip:ann@mc.example.org";
const CAB: &str = "sip:cab17@iwf.example.org";

fn now() -> Timestamp {
    "2026-06-15T12:00:00Z".parse().unwrap()
}

fn domain(name: &str) -> Arc<Domain> {
    Domain::own(MasterSecrets::random(), &format!("kms.{name}"), MONTH, name).into()
}
