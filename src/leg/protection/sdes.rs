//! The `a=crypto` attribute (RFC 4568).

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use serde::{Deserialize, Serialize};

use crate::keys::Secret;
use crate::media::srtp::{Master, Suite};
use crate::sip::syntax;

const MAX_KEYS: usize = 4;
const MAX_MKI_OCTETS: usize = 16;
/// The session parameters that ask nothing of us. Any other turns some protection off, or is unknown.
const HARMLESS: [&str; 3] = ["-", "WSH=", "FEC_ORDER=FEC_SRTP"];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Crypto {
    pub tag: u32,
    pub suite: Suite,
    /// Each with its salt, and its MKI.
    keys: Vec<(Secret<30>, Vec<u8>)>,
}

fn read_key(parameter: &str, suite: Suite) -> Option<(Secret<30>, Vec<u8>)> {
    let mut fields = parameter.strip_prefix("inline:")?.split('|');
    let octets = BASE64_STANDARD_NO_PAD.decode(fields.next()?.trim_end_matches('=')).ok()?;
    let mki = match fields.find_map(|field| field.split_once(':')) {
        Some((value, length)) => {
            let length = syntax::number(length).filter(|length| (1..=MAX_MKI_OCTETS).contains(length))?;
            syntax::number::<u128>(value)?.to_be_bytes()[MAX_MKI_OCTETS - length..].into()
        }
        None => Vec::new(),
    };
    let key = Secret::new(std::array::from_fn(|index| octets.get(index).copied().unwrap_or(0)));
    (octets.len() == suite.key_octets()).then_some((key, mki))
}

impl Crypto {
    pub fn random(tag: u32, suite: Suite) -> Self {
        Self { tag, suite, keys: vec![(Secret::random(), Vec::new())] }
    }

    /// `None` for a line that we cannot use.
    pub fn read(value: &str) -> Option<Self> {
        let mut words = value.split_ascii_whitespace();
        let (tag, name, keys) = (syntax::number(words.next()?)?, words.next()?, words.next()?);
        let suite = Suite::ALL.into_iter().find(|suite| suite.name().eq_ignore_ascii_case(name))?;
        let keys = keys.split(';').take(MAX_KEYS).map(|key| read_key(key, suite)).collect::<Option<_>>()?;
        words.all(|word| HARMLESS.iter().any(|start| word.starts_with(start))).then_some(Self { tag, suite, keys })
    }

    /// Ours has one key, and no MKI.
    pub fn to_line(&self) -> String {
        let key = self.keys.first().map(|(key, _)| BASE64_STANDARD.encode(&key.expose()[..self.suite.key_octets()]));
        format!("a=crypto:{} {} inline:{}\r\n", self.tag, self.suite.name(), key.unwrap_or_default())
    }

    pub fn masters(&self) -> impl Iterator<Item = Master> {
        self.keys.iter().map(|(key, mki)| Master::new(self.suite, key.expose(), mki.clone()))
    }

    pub fn has_keys_of(&self, other: &Self) -> bool {
        self.masters().eq(other.masters())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn a_line_that_is_taken_has_a_key(rest in "(QUFB){9,11}={0,2}([|;: ^=-]|inline:|[0-9]{1,40}|(QUFB){10}|\\PC){0,8}") {
            let line = Crypto::read(&format!("1 AES_CM_128_HMAC_SHA1_80 inline:{rest}"));
            assert!(line.is_none_or(|line| (1..=MAX_KEYS).contains(&line.masters().count())));
        }
    }

    #[test]
    fn a_line_is_used_only_if_all_of_it_is_understood() {
        let line = |rest: &str| Crypto::read(&format!("7 AES_CM_128_HMAC_SHA1_80 inline:{}{rest}", "QUFB".repeat(10)));
        for (rest, mki) in
            [("", vec![]), ("|2^20", vec![]), ("|2^20|258:4 WSH=64 -x", vec![0, 0, 1, 2]), ("|1:1", vec![1])]
        {
            assert_eq!(line(rest).unwrap().masters().next().unwrap().mki, mki);
        }
        for rest in
            ["QUFB", "|1:0", "|1:129", " UNENCRYPTED_SRTP", " UNAUTHENTICATED_SRTP", " KDR=1", " NEW", ";inline:QUFB"]
        {
            assert!(line(rest).is_none(), "{rest}");
        }
        for ours in Suite::ALL.map(|suite| Crypto::random(1, suite)) {
            assert!(Crypto::read(&ours.to_line()["a=crypto:".len()..]).unwrap().has_keys_of(&ours));
        }
    }
}
