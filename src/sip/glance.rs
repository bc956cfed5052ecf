//! A quick look at a message's bytes, for traces. Nothing is checked, so nothing may be decided by it.

use memchr::memmem;

pub struct Glance<'a> {
    /// The method of a request, or the status and reason phrase of a response.
    pub title: &'a str,
    pub is_request: bool,
    fields: &'a str,
    pub body: &'a [u8],
}

impl<'a> Glance<'a> {
    pub fn at(bytes: &'a [u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let (head, body) = bytes.split_at(memmem::find(bytes, b"\r\n\r\n")?);
        let head = std::str::from_utf8(head).ok().or_else(|| Some(head.utf8_chunks().next()?.valid()))?;
        let (start, fields) = head.split_once('\n')?;
        let status = start.strip_prefix("SIP/2.0 ");
        let title = status.or(start.split(' ').next())?.trim();
        Some(Self { title, is_request: status.is_none(), fields, body: &body[4..] })
    }

    /// Names and values, as they stand. A folded value is cut short.
    pub fn fields(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        self.fields.lines().filter_map(|line| line.split_once(':')).map(|(name, value)| (name.trim_end(), value.trim()))
    }

    pub fn call_id(&self) -> Option<&'a str> {
        let is_call_id = |name: &str| name.eq_ignore_ascii_case("Call-ID") || name.eq_ignore_ascii_case("i");
        self.fields().find(|(name, _)| is_call_id(name)).map(|(_, value)| value)
    }

    /// That of the request, for a response too.
    pub fn method(&self) -> &'a str {
        let sequence = self.fields().find(|(name, _)| name.eq_ignore_ascii_case("CSeq"));
        sequence.and_then(|(_, value)| value.split_ascii_whitespace().nth(1)).unwrap_or_default()
    }
}
