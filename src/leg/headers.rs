//! Header fields that both sides use: User-to-User (RFC 7433), Answer-Mode (RFC 5373),
//! Resource-Priority (RFC 4412) and Privacy (RFC 3323).

use serde::Deserialize;

use crate::iwf::privacy::{Consent, screen};
use crate::iwf::{Attachments, Commencement, Uui};
use crate::sip::{Content, Glance, Headers, syntax};

/// The parameters with which UUI is sent. Both forms are always taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UuiForm {
    /// TS 103 389.
    #[default]
    GsmrUui,
    /// RFC 7434.
    IsdnUui,
}

/// One value of the header, whatever its parameters say.
pub fn parse_uui(value: &str) -> Option<Uui> {
    hex::decode(syntax::unquote(syntax::bare_value(value))).ok().and_then(Uui::new)
}

/// UUI of another package is not ours to read, and several of ours are all dropped (RFC 7434 §8).
pub fn read_uui(headers: &Headers) -> Option<Uui> {
    let is_ours = |value: &&str| {
        let is_one_of = |name, known: &[&str]| {
            syntax::param(value, name).is_none_or(|given| known.iter().any(|known| known.eq_ignore_ascii_case(given)))
        };
        let packages = ["gsmr-uui", "isdn-uui", "isdn-interwork"];
        is_one_of("encoding", &["hex"]) && is_one_of("content", &packages) && is_one_of("purpose", &packages)
    };
    let mut values = headers.list("User-to-User").filter(is_ours);
    let value = values.next()?;
    let uui = parse_uui(value).filter(|_| values.next().is_none());
    if uui.is_none() {
        tracing::warn!("dropped User-to-User: it must be one value of 1 to 129 octets in hex");
    }
    uui
}

pub fn write_uui(headers: &mut Headers, uui: Option<&Uui>, form: UuiForm) {
    let package = match form {
        UuiForm::GsmrUui => "content=gsmr-uui",
        UuiForm::IsdnUui => "purpose=isdn-uui;content=isdn-uui",
    };
    if let Some(uui) = uui {
        headers.push("User-to-User", format_args!("{};encoding=hex;{package}", hex::encode_upper(uui.octets())));
    }
}

pub fn read_answer_mode(headers: &Headers) -> Option<Commencement> {
    let modes = [("Auto", Commencement::Automatic), ("Manual", Commencement::Manual)];
    modes.into_iter().find(|(token, _)| headers.has_token("Answer-Mode", token)).map(|(_, mode)| mode)
}

pub fn write_answer_mode(headers: &mut Headers, commencement: Option<Commencement>) {
    match commencement {
        Some(Commencement::Automatic | Commencement::Implied) => headers.push("Answer-Mode", "Auto"),
        Some(Commencement::Forced) => headers.push("Priv-Answer-Mode", "Auto"),
        Some(Commencement::Manual) => headers.push("Answer-Mode", "Manual"),
        None => {}
    }
}

pub fn priority_fields(message: &Glance<'_>) -> Headers {
    message.headers(|name| name.eq_ignore_ascii_case("Resource-Priority").then_some("Resource-Priority"))
}

/// The values that Resource-Priority gives in `namespace`.
pub fn resource_priorities<'a>(headers: &'a Headers, namespace: &'a str) -> impl Iterator<Item = u8> {
    let values = headers.list("Resource-Priority").filter_map(|value| value.split_once('.'));
    values.filter(move |(name, _)| name.eq_ignore_ascii_case(namespace)).filter_map(|(_, value)| syntax::number(value))
}

/// RFC 3323 §4.2, RFC 3325 §9.3. The values are separated by semicolons.
pub fn read_privacy(headers: &Headers) -> bool {
    let mut values = headers.list("Privacy").flat_map(|values| values.split(';')).map(str::trim);
    values.any(|value| ["id", "user", "header"].iter().any(|hiding| hiding.eq_ignore_ascii_case(value)))
}

/// Consent to a position is given for one moment, so a message is not repeated with one.
pub fn strip_position(content: &mut Content) {
    content.parts.retain(|part| !part.media_type.contains("location"));
    if let Some(uui) = read_uui(&content.headers) {
        let is_isdn = content.headers.all("User-to-User").any(|value| value.contains("isdn-uui"));
        let (cleared, _) = screen(Attachments { location: None, uui: Some(uui) }, Consent::Lacking);
        content.headers.remove("User-to-User");
        write_uui(&mut content.headers, cleared.uui(), if is_isdn { UuiForm::IsdnUui } else { UuiForm::GsmrUui });
    }
}
