//! Text messages. The scripted message centre and MCData server write their own octets.

mod bad_days;
mod by_sip;
mod from_gsmr;
mod groups;
mod peers;
mod to_gsmr;
