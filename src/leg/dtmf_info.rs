//! A digit in an INFO that names no package, as peers have sent it since before RFC 6086 (§4.2.2).

use crate::sip::Content;

const RELAY: &str = "application/dtmf-relay";
pub const MEDIA_TYPES: &[&str] = &[RELAY, "application/dtmf"];

/// As an RFC 4733 event. The first type has a line `Signal=5`, and the second only the key.
pub fn read(content: &Content) -> Option<u8> {
    let part = content.parts.iter().find(|part| MEDIA_TYPES.contains(&part.media_type.as_str()))?;
    let text = std::str::from_utf8(&part.data).ok()?;
    let signal = || {
        text.lines()
            .filter_map(|line| line.split_once('='))
            .find(|(name, _)| name.trim().eq_ignore_ascii_case("signal"))
    };
    let key = if part.media_type == RELAY { signal()?.1 } else { text }.trim();
    match key.as_bytes() {
        [key] => b"0123456789*#ABCD".iter().position(|known| known.eq_ignore_ascii_case(key)).map(|event| event as u8),
        _ => key.parse().ok().filter(|event| *event < 16),
    }
}
