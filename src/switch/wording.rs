//! A SIP message in a few words. That there is a position is said, never which.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::gsmr::uui;
use crate::leg::headers;
use crate::sip::{Glance, syntax};

const QUOTED_FIELDS: [&str; 6] =
    ["Expires", "Resource-Priority", "Answer-Mode", "Priv-Answer-Mode", "P-Answer-State", "Retry-After"];

static BODY_NOTES: LazyLock<[(Finder<'static>, &str); 2]> = LazyLock::new(|| {
    [(Finder::new("udp MCPTT"), "with floor control"), (Finder::new("location-info"), "location XML (masked)")]
});

/// A response to anything but an INVITE says what it is to.
pub fn label(message: &Glance<'_>) -> String {
    match message.method() {
        method if message.is_request || method == "INVITE" => message.title.to_owned(),
        method => format!("{} ({method})", message.title),
    }
}

pub fn notes(message: &Glance<'_>) -> Vec<String> {
    let mut notes: Vec<String> = message.fields().filter_map(|(name, value)| field_note(name, value)).collect();
    let held = BODY_NOTES.iter().filter(|(mark, _)| mark.find(message.body).is_some());
    notes.extend(held.map(|(_, note)| (*note).to_owned()));
    notes
}

fn field_note(name: &str, value: &str) -> Option<String> {
    let is = |known: &str| name.eq_ignore_ascii_case(known);
    if is("User-to-User") {
        let described = headers::parse_uui(value).map(|read| uui::describe(&read).join("; "));
        Some(format!("UUI: {}", described.as_deref().unwrap_or("unreadable")))
    } else if is("Reason") {
        let text = syntax::param(value, "text").map(|text| format!(": {text}")).unwrap_or_default();
        Some(format!("cause {}{text}", syntax::param(value, "cause")?))
    } else if is("Warning") {
        Some(format!("warning {}", value.split('"').nth(1)?))
    } else if is("Geolocation") {
        Some("Geolocation (masked)".into())
    } else {
        QUOTED_FIELDS.into_iter().find(|known| is(known)).map(|known| format!("{known}: {value}"))
    }
}
