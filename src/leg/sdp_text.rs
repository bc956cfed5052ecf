//! The lines of a session description (RFC 8866 §5).
//!
//! Only `c=`, `m=` and `a=` are read. A general parser refuses the whole description over a fault in any
//! line, and a call must not fail over a line that we have no use for.

use crate::sip::syntax;

/// The session level, or one media description.
#[derive(Default)]
pub struct Section<'a> {
    /// The fields of the `m=` line: media, port, protocol, and the formats.
    fields: Vec<&'a str>,
    /// The address or host name in the first `c=` line.
    pub host: Option<&'a str>,
    attributes: Vec<(&'a str, &'a str)>,
}

impl<'a> Section<'a> {
    pub fn media(&self) -> &'a str {
        self.field(0)
    }

    /// 0, as for a stream that is declined, if it cannot be read.
    pub fn port(&self) -> u16 {
        self.field(1).split('/').next().and_then(syntax::number).unwrap_or(0)
    }

    pub fn protocol(&self) -> &'a str {
        self.field(2)
    }

    pub fn formats(&self) -> &[&'a str] {
        self.fields.get(3..).unwrap_or_default()
    }

    fn field(&self, index: usize) -> &'a str {
        self.fields.get(index).copied().unwrap_or_default()
    }

    /// The value of each attribute of that name; empty for a flag.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter(move |(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| *value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }
}

/// The session level, and the media descriptions in their order.
pub fn sections(bytes: &[u8]) -> (Section<'_>, Vec<Section<'_>>) {
    let (mut session, mut medias) = (Section::default(), Vec::new());
    let lines = bytes.split(|byte| b"\r\n".contains(byte)).filter_map(|line| line.utf8_chunks().next());
    for (kind, value) in lines.filter_map(|line| line.valid().split_once('=')) {
        let section = medias.last_mut().unwrap_or(&mut session);
        match kind.trim() {
            "m" => medias.push(Section { fields: value.split_ascii_whitespace().collect(), ..Section::default() }),
            "c" => section.host = section.host.or(value.split_ascii_whitespace().nth(2)),
            "a" => {
                let (name, value) = value.split_once(':').unwrap_or((value, ""));
                section.attributes.push((name.trim(), value.trim()));
            }
            _ => {}
        }
    }
    (session, medias)
}
