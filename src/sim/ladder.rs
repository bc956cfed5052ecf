//! Draws the messages of a call as a ladder, from the bytes on the wire.

use std::fmt::Write;

use crate::iwf::Side;
use crate::mcptt::{self, floor};
use crate::sip::syntax::SipUri;
use crate::sip::{Content, Glance, Message, parse};
use crate::switch::wording;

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
        let invited = target.filter(|_| ["INVITE", "MESSAGE", "PUBLISH", "SUBSCRIBE"].contains(&label.as_str()));
        let mut notes = parties(side, invited, &content);
        notes.extend(Glance::at(bytes).iter().flat_map(wording::notes));
        self.arrow(side, from_gateway, &label, notes);
    }

    pub fn floor(&mut self, from_gateway: bool, message: &floor::Message, has_location: bool) {
        let talker = message
            .granted_party
            .as_ref()
            .map(|talker| format!("by {talker}{}", if has_location { ", with position" } else { "" }));
        self.arrow(
            Side::Mcptt,
            from_gateway,
            &format!("Floor {:?}", message.kind).replace("Position", ""),
            talker.into_iter().collect(),
        );
    }

    pub fn smpp(&mut self, from_gateway: bool, label: &str, note: String) {
        self.arrow(Side::Gsmr, from_gateway, label, vec![note]);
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

    pub fn take_rows(&mut self) -> String {
        std::mem::take(&mut self.0)
    }

    /// With the lifelines' names.
    pub fn take(&mut self) -> String {
        format!("{:<w$} {:<w$} GSM-R core\n{}", "MCPTT server", "Railbridge", self.take_rows(), w = SPAN + 1)
    }
}

fn parties(side: Side, invited: Option<String>, content: &Content) -> Vec<String> {
    let user = |uri: &str| SipUri::parse(uri).and_then(|uri| Some(uri.user?.into_owned())).unwrap_or_default();
    match (side, invited) {
        (Side::Mcptt, Some(_)) if content.parts.iter().any(|it| it.media_type.ends_with("mcdata-payload")) => {
            vec!["SDS".into()]
        }
        (Side::Mcptt, Some(_)) if content.parts.iter().any(|it| it.media_type.contains("mcdata")) => {
            vec!["SDS notification".into()]
        }
        (Side::Mcptt, invited) => mcptt::describe(content, invited.is_some()),
        (Side::Gsmr, Some(uri)) => {
            vec![format!("from {} to {}", user(content.headers.uri("From").unwrap_or_default()), user(&uri))]
        }
        (Side::Gsmr, None) => Vec::new(),
    }
}
