//! SMS, as a client of the network's message centre (SMPP 3.4).

pub mod coding;
pub mod fragment;
mod link;
pub mod pdu;
pub mod receipt;
#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::iwf::Number;
use pdu::Address;

pub use link::{Link, LinkEvent, Ticket, Wire};

const INTERNATIONAL: u8 = 1;
const E164: u8 = 1;

/// One message centre, and its ways.
pub struct Smsc {
    pub address: String,
    pub system_id: String,
    pub password: String,
    pub system_type: String,
    pub coding: coding::Rules,
    /// Of the numbers that are not E.164. TS 103 418 has their coding, and was not available.
    pub ton: u8,
    pub npi: u8,
    pub prefix: String,
    pub window: usize,
    pub max_per_second: Option<u32>,
    pub enquire_link: Duration,
    pub response_timeout: Duration,
}

impl Smsc {
    pub fn address_of(&self, number: &Number) -> Address {
        match number.as_str().strip_prefix('+') {
            Some(digits) => Address { ton: INTERNATIONAL, npi: E164, text: digits.into() },
            None => Address { ton: self.ton, npi: self.npi, text: format!("{}{number}", self.prefix) },
        }
    }

    /// What an address may mean, the likeliest first. Some centres call every number international, and some none.
    pub fn numbers_in(&self, Address { ton, text, .. }: &Address) -> Vec<Number> {
        let digits = text.strip_prefix('+').unwrap_or(text);
        let mut readings = [digits.strip_prefix(&self.prefix).unwrap_or(digits).to_owned(), format!("+{digits}")];
        readings.rotate_left(usize::from(*ton == INTERNATIONAL || text.starts_with('+')));
        readings.iter().filter_map(|reading| reading.parse().ok()).collect()
    }
}
