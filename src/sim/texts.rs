//! The texts of a simulated peer that has them by SIP. It reports each as delivered, if it is asked to.

use std::collections::VecDeque;

use jiff::Timestamp;

use crate::gsmr::instant_message::{Body, InstantMessage, Label, Profile};
use crate::iwf::{Disposition, Party, Text, Wishes};
use crate::mcptt::mcdata::{self, Envelope, Ids, Request, Service};
use crate::routing::{Connector, Policy};
use crate::sip::{Content, Endpoint, GroupId, Headers, Input, Method, SessionId, Standalone};

const GATEWAY: GroupId = GroupId(0);
const SESSION: SessionId = SessionId { owner: u64::MAX, serial: 0 };
const VALIDITY_SECONDS: u64 = 600;

pub enum TextEvent {
    /// With its sender and its addressee.
    Text(String, String, Text),
    Taken,
    Refused(String),
    Report(Disposition),
}

enum Form {
    Sds(Box<Service>),
    InstantMessage(Profile),
}

pub struct Correspondent {
    form: Form,
    pub events: VecDeque<TextEvent>,
}

fn new_label() -> Label {
    Label::new(hex::encode(rand::random::<[u8; 8]>()), Timestamp::now())
}

impl Correspondent {
    /// For the system or network of `policy`. `None` if it has no texts by SIP.
    pub fn of(Policy { mcdata, texts, .. }: Policy) -> Option<Self> {
        let form = match (mcdata, texts) {
            (Some(mut service), _) => {
                service.psis.reverse();
                Form::Sds(service.into())
            }
            (_, Some(Connector::Sip(it))) => {
                Form::InstantMessage(Profile { our_domain: it.domain, domain: it.our_domain, ..it })
            }
            _ => return None,
        };
        Some(Self { form, events: VecDeque::new() })
    }

    pub fn send(&self, sip: &mut Endpoint, envelope: &Envelope, text: &Text, wishes: Wishes) {
        let [conversation, message] = rand::random::<[u128; 2]>().map(Ids::uuid);
        let request = match &self.form {
            Form::Sds(service) => {
                service.sds(envelope, (Ids { conversation, message }, Timestamp::now()), text, wishes, None)
            }
            Form::InstantMessage(it) => {
                it.text([&envelope.sender, &envelope.addressee], text, (&new_label(), wishes), VALIDITY_SECONDS)
            }
        };
        sip.send_standalone(Some(SESSION), GATEWAY, request);
    }

    pub(super) fn follow(&mut self, session: SessionId, input: &Input) {
        self.events.extend(match input {
            _ if session != SESSION => None,
            Input::Response(_, response) if response.status < 300 => {
                (response.status >= 200).then_some(TextEvent::Taken)
            }
            Input::Response(_, it) => {
                Some(TextEvent::Refused(format!("{} {}", it.status, it.headers.get("Warning").unwrap_or_default())))
            }
            _ => Some(TextEvent::Refused("the gateway does not answer".into())),
        });
    }

    /// False if it is no text, and no report.
    pub(super) fn take(&mut self, sip: &mut Endpoint, standalone: &Standalone) -> bool {
        let request = &standalone.request;
        let is_meant =
            matches!(self.form, Form::InstantMessage(_)) || mcdata::is_meant(&request.headers, &request.body);
        if request.method != Method::Message || !is_meant {
            return false;
        }
        let mut heard =
            |from: &Party, to: String, text| self.events.push_back(TextEvent::Text(from.to_string(), to, text));
        let read = match &self.form {
            Form::Sds(service) => {
                service.read(&Content::read_tolerantly(&request.headers, &request.body)).map(|read| match read {
                    (_, Request::Notifications(all)) => (Vec::from_iter(all.iter().map(|it| it.disposition)), None),
                    (Envelope { sender, addressee, group, .. }, Request::Sds { ids, wishes, text, .. }) => {
                        heard(&sender, group.as_ref().map_or(addressee.to_string(), ToString::to_string), text);
                        let back = Envelope { sender: addressee, addressee: sender, group, is_for_controlling: true };
                        (
                            Vec::new(),
                            wishes.delivery.then(|| {
                                service.notification(&back, (ids, Timestamp::now()), Disposition::Delivered, None)
                            }),
                        )
                    }
                })
            }
            Form::InstantMessage(profile) => InstantMessage::read(request)
                .map_err(|(status, reason)| (status, reason.into()))
                .map(|it| match it.body {
                    Body::Report(_, disposition) => (Vec::from_iter(disposition), None),
                    Body::Text(text, label, wishes) => {
                        heard(&it.sender, it.addressee.to_string(), text);
                        let report = |label| {
                            profile.report([&it.addressee, &it.sender], &label, Disposition::Delivered, &new_label())
                        };
                        (Vec::new(), label.filter(|_| wishes.delivery).map(report))
                    }
                }),
        };
        match read {
            Ok((reports, own_report)) => {
                sip.answer(standalone, 200, Headers::default());
                self.events.extend(reports.into_iter().map(TextEvent::Report));
                own_report.and_then(|report| sip.send_standalone(None, GATEWAY, report));
            }
            Err((status, reason)) => sip.refuse(standalone, status, &reason),
        }
        true
    }
}
