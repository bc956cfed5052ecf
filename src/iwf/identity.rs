//! Who takes part in a call, as each side names them.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MAX_ID_OCTETS: usize = 255;
/// EIRENE SRS 9.1.3 allows 15 digits, and prefixes come on top.
const MAX_DIGITS: usize = 20;
/// Opens an international EIRENE number when dialled.
pub const BREAKOUT: &str = "900";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Mcptt,
    Gsmr,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Mcptt, Self::Gsmr];

    pub fn other(self) -> Self {
        match self {
            Self::Mcptt => Self::Gsmr,
            Self::Gsmr => Self::Mcptt,
        }
    }

    /// As in the configuration, the API and metric labels.
    pub fn key(self) -> &'static str {
        match self {
            Self::Mcptt => "mcptt",
            Self::Gsmr => "gsmr",
        }
    }

    /// The position in a pair that has one item per side.
    pub fn index(self) -> usize {
        self as usize
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mcptt => "MCPTT",
            Self::Gsmr => "GSM-R",
        })
    }
}

/// The URI of a user, a functional alias or a service: `sip:name@domain`.
///
/// Spellings that RFC 3261 §19.1.4 counts as equal are made equal, so it can be a key. It holds
/// no character that could end a SIP address. A `;user=` parameter is kept, since a peer may tell
/// IDs apart by it; to us they are the same with and without.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, example = "sip:ann@mc.example.org", max_length = 255)]
#[schema(
    pattern = r"^\s*[Ss][Ii][Pp]:([A-Za-z0-9_.!~*'()&=+$,;?/-]|%[0-9A-Fa-f]{2})+@[A-Za-z0-9._:\[\]-]+(;[Uu][Ss][Ee][Rr]=[A-Za-z0-9_.-]+)?\s*$"
)]
pub struct McpttId(Arc<str>);

impl McpttId {
    /// For a party who must not be named, where a name is required.
    pub fn anonymous(domain: &str) -> Option<Self> {
        format!("sip:anonymous@{domain}").parse().ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn user(&self) -> &str {
        self.0["sip:".len()..].split('@').next().unwrap_or_default()
    }

    pub fn domain(&self) -> &str {
        self.bare().rsplit('@').next().unwrap_or_default()
    }

    /// Without its parameter.
    pub fn bare(&self) -> &str {
        Self::split_parameters(&self.0).0
    }

    /// This, if it has a parameter, and else the `other` spelling of it.
    pub fn or_as_in(&self, other: &Self) -> Self {
        if self.bare().len() < self.0.len() { self } else { other }.clone()
    }

    /// A URI, and what follows its host. The user part may hold `;` too.
    pub fn split_parameters(uri: &str) -> (&str, &str) {
        let host = uri.find('@').unwrap_or(0);
        uri.split_at(uri[host..].find([';', '?']).map_or(uri.len(), |end| host + end))
    }

    /// As a peer may write it: in angle brackets, or with parameters and headers that are no part of who someone is.
    pub fn from_wire(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (bare, parameters) =
            Self::split_parameters(text.strip_prefix('<').and_then(|it| it.strip_suffix('>')).unwrap_or(text));
        let mut parameters = parameters.split('?').next().unwrap_or_default().split(';');
        let with_user = parameters.find_map(user_parameter).and_then(|user| format!("{bare}{user}").parse().ok());
        with_user.map_or_else(|| bare.parse(), Ok)
    }
}

/// `;user=token` in lower case, if that is what `parameter` is, less its semicolon.
fn user_parameter(parameter: &str) -> Option<String> {
    let lower = parameter.to_ascii_lowercase();
    let value = lower.strip_prefix("user=")?;
    let is_token =
        !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    is_token.then(|| format!(";{lower}"))
}

impl PartialEq for McpttId {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 || self.bare() == other.bare()
    }
}

impl Eq for McpttId {}

impl Hash for McpttId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bare().hash(state);
    }
}

impl Ord for McpttId {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bare().cmp(other.bare())
    }
}

impl PartialOrd for McpttId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for McpttId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_ID_OCTETS {
            return Err(format!("an MCPTT identity has at most {MAX_ID_OCTETS} characters"));
        }
        let parse = || {
            let (bare, parameters) = Self::split_parameters(text.trim());
            let parameter =
                if parameters.is_empty() { String::new() } else { user_parameter(parameters.strip_prefix(';')?)? };
            let (scheme, rest) = bare.split_once(':')?;
            let (user, domain) = rest.split_once('@')?;
            let is_domain = !domain.is_empty()
                && domain.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
            let user = normalise_user(user).filter(|_| is_domain && scheme.eq_ignore_ascii_case("sip"))?;
            Some(Self(format!("sip:{user}@{}{parameter}", domain.to_ascii_lowercase()).into()))
        };
        parse().ok_or_else(|| {
            format!(
                "{text:?} is not an MCPTT identity; write it like \"sip:name@domain\", with no parameter but \";user=\""
            )
        })
    }
}

/// Resolves needless escapes and puts the others in upper case.
fn normalise_user(user: &str) -> Option<String> {
    let is_unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&byte);
    let (mut bytes, mut normal) = (user.bytes(), String::new());
    while let Some(byte) = bytes.next() {
        match byte {
            b'%' => match *hex::decode([bytes.next()?, bytes.next()?]).ok()?.first()? {
                escaped if is_unreserved(escaped) => normal.push(escaped.into()),
                escaped => normal += &format!("%{escaped:02X}"),
            },
            _ if is_unreserved(byte) || b"&=+$,;?/".contains(&byte) => normal.push(byte.into()),
            _ => return None,
        }
    }
    Some(normal).filter(|normal| !normal.is_empty())
}

/// A number on the GSM-R side: EIRENE digits, or `+` and E.164 digits.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, example = "21234501", pattern = r"^\+?[0-9]{1,20}$")]
pub struct Number(Arc<str>);

impl Number {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_e164(&self) -> bool {
        self.0.starts_with('+')
    }
}

impl FromStr for Number {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.strip_prefix('+').unwrap_or(text);
        if (1..=MAX_DIGITS).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self(text.into()));
        }
        let shown: String = text.chars().take(2 * MAX_DIGITS).collect();
        Err(format!("{shown:?} is not a number; write 1 to {MAX_DIGITS} digits, with a leading + for E.164"))
    }
}

macro_rules! text_type {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    )*};
}
text_type!(McpttId, Number);

/// One end of a call. A leg fills in the names of its own side, and routing adds the others.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Party {
    /// The MCPTT ID.
    pub id: Option<McpttId>,
    /// The functional alias.
    pub alias: Option<McpttId>,
    /// The calling, called or connected line.
    pub number: Option<Number>,
    /// The number that stands for the alias.
    pub functional_number: Option<Number>,
    /// They have asked not to be named (RFC 3325 `Privacy: id`).
    pub private: bool,
    /// The message speaks for someone, but who that is cannot be told.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unknown: bool,
}

impl Party {
    pub fn is_same_user(&self, other: &Self) -> bool {
        self.id == other.id && (self.id.is_some() || self.alias == other.alias)
    }
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let ids = [&self.id, &self.alias].into_iter().flatten().map(McpttId::as_str);
        ids.chain([&self.number, &self.functional_number].into_iter().flatten().map(Number::as_str))
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let person = self.id.as_ref().map(McpttId::as_str).or(self.number.as_ref().map(Number::as_str));
        let function = self.alias.as_ref().map(McpttId::as_str).or(self.functional_number.as_ref().map(Number::as_str));
        match (person, function) {
            (Some(person), Some(function)) => write!(f, "{person} as {function}"),
            _ => f.write_str(person.or(function).unwrap_or("nobody")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_uris_become_one_key_and_the_user_part_keeps_its_case() {
        let id: McpttId = " SIP:%41nn%2f%20b@MC.Example.org ".parse().unwrap();
        assert_eq!(
            (id.as_str(), id.user(), id.domain()),
            ("sip:Ann%2F%20b@mc.example.org", "Ann%2F%20b", "mc.example.org")
        );
    }

    #[test]
    fn nothing_that_could_break_out_of_a_header_is_an_identity() {
        for text in [
            "ann@mc",
            "sip:ann",
            "sip:@mc",
            "sip:a b@mc",
            "sip:a>@mc",
            "sip:a@mc\r\nVia: x",
            "sip:a@mc;x",
            "sip:a@mc;user=a>",
            "sip:a@mc;user=phone;x",
            "sip:%4@mc",
            "tel:1@mc",
        ] {
            assert!(text.parse::<McpttId>().is_err(), "{text}");
        }
        for text in ["", "+", "12 3", "2.12E+10", "++1", "123456789012345678901"] {
            assert!(text.parse::<Number>().is_err(), "{text}");
        }
    }
}
