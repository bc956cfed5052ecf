//! Draws the messages of a call as a ladder, from the bytes on the wire.

use std::fmt::Write;

use crate::gsmr::uui;
use crate::iwf::Side;
use crate::leg::headers;
use crate::mcptt::{self, floor};
use crate::sip::syntax::{self, SipUri};
use crate::sip::{Content, Message, parse};

/// The characters between two lifelines.
const SPAN: usize = 22;
const INDENT: &str = "     ";

#[derive(Default)]
pub struct Ladder(String);

impl Ladder {
    /// Probes and `100 Trying` say nothing about the call, and are left out.
    pub fn message(&mut self, side: Side, from_gateway: bool, bytes: &[u8]) {
        let (label, target, content) = match parse(bytes) {
            Ok(Message::Request(request)) => (
                request.method.to_string(),
                Some(request.uri),
                Content::read_tolerantly(&request.headers, &request.body),
            ),
            Ok(Message::Response(response)) if response.status > 100 => {
                let method = response.headers.cseq().map_or("", |(_, method)| method);
                let label = if method == "INVITE" {
                    response.status.to_string()
                } else {
                    format!("{} {method}", response.status)
                };
                (label, None, Content::read_tolerantly(&response.headers, &response.body))
            }
            _ => return,
        };
        if label.ends_with("OPTIONS") {
            return;
        }
        self.arrow(
            side,
            from_gateway,
            &label,
            notes(
                side,
                target.filter(|_| ["INVITE", "MESSAGE", "PUBLISH", "SUBSCRIBE"].contains(&label.as_str())),
                &content,
            ),
        );
    }

    pub fn floor(&mut self, from_gateway: bool, message: &floor::Message, has_location: bool) {
        let talker = message
            .granted_party
            .as_ref()
            .map(|talker| format!("by {talker}{}", if has_location { ", with position" } else { "" }));
        self.arrow(Side::Mcptt, from_gateway, &format!("Floor {:?}", message.kind), talker.into_iter().collect());
    }

    pub fn keys(&mut self, keys: &str, meaning: &str) {
        self.arrow(Side::Gsmr, true, &format!("DTMF {keys}"), vec![meaning.into()]);
    }

    fn arrow(&mut self, side: Side, from_gateway: bool, label: &str, notes: Vec<String>) {
        let text = format!(" {label} ");
        let arrow = match (side == Side::Mcptt) == from_gateway {
            true => format!("<{text:-^width$}", width = SPAN - 1),
            false => format!("{text:-^width$}>", width = SPAN - 1),
        };
        let (left, right) = if side == Side::Mcptt { (arrow.as_str(), "") } else { ("", arrow.as_str()) };
        let mut notes = notes.into_iter();
        self.row(left, right, &notes.next().unwrap_or_default());
        notes.for_each(|note| self.row("", "", &note));
    }

    /// A remark that belongs to no one message.
    pub fn remark(&mut self, text: &str) {
        self.row("", "", text);
    }

    pub fn speech(&mut self, [mcptt, gsmr]: [&str; 2], note: &str) {
        let band = |codec: &str| format!("<{:=^width$}>", format!(" {codec} "), width = SPAN - 2);
        self.row(&band(mcptt), &band(gsmr), note);
    }

    fn row(&mut self, left: &str, right: &str, note: &str) {
        let _ = writeln!(self.0, "{}", format!("{INDENT}|{left:SPAN$}|{right:SPAN$}| {note}").trim_end());
    }

    pub fn take(&mut self) -> String {
        format!("{:<w$} {:<w$} GSM-R core\n{}", "MCPTT server", "Railbridge", std::mem::take(&mut self.0), w = SPAN + 1)
    }
}

fn notes(side: Side, invited: Option<String>, content: &Content) -> Vec<String> {
    let user = |uri: &str| SipUri::parse(uri).and_then(|uri| Some(uri.user?.into_owned())).unwrap_or_default();
    let mut notes = match (side, invited) {
        (Side::Mcptt, invited) => mcptt::describe(content, invited.is_some()),
        (Side::Gsmr, Some(uri)) => {
            vec![format!("from {} to {}", user(content.headers.uri("From").unwrap_or_default()), user(&uri))]
        }
        (Side::Gsmr, None) => Vec::new(),
    };
    notes.extend(
        content
            .sdp()
            .filter(|sdp| memchr::memmem::find(sdp, b"udp MCPTT").is_some())
            .map(|_| "with floor control".to_owned()),
    );
    let fields = ["Resource-Priority", "Answer-Mode", "P-Answer-State"]
        .map(|name| Some(format!("{name}: {}", content.headers.get(name)?)));
    notes.extend(Some(fields.into_iter().flatten().collect::<Vec<_>>().join(", ")).filter(|fields| !fields.is_empty()));
    notes.extend(headers::read_uui(&content.headers).map(|uui| format!("UUI: {}", uui::describe(&uui).join("; "))));
    notes.extend(
        content.headers.get("Warning").and_then(|warning| Some(format!("warning {}", warning.split('"').nth(1)?))),
    );
    notes.extend(content.headers.get("Reason").and_then(|reason| {
        Some(format!("cause {}: {}", syntax::param(reason, "cause")?, syntax::param(reason, "text")?))
    }));
    notes
}
