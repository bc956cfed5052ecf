//! The recipient's end of a REFER within a dialog, and of the subscription that it makes (RFC 3515).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{SessionEvent, Step};
use crate::sip::Method;
use crate::sip::body::{Content, Part};
use crate::sip::dialog::Dialog;
use crate::sip::endpoint::Endpoint;
use crate::sip::message::{Headers, Request};
use crate::sip::start_line::reason_phrase;
use crate::sip::transaction::ServerKey;

#[derive(Default, Serialize, Deserialize)]
pub struct Referral {
    /// The REFER that the owner has yet to answer, and its CSeq.
    #[serde(skip)]
    unanswered: Option<(ServerKey, u32)>,
    /// The CSeq of the one that has been accepted, until its outcome is notified.
    accepted: Option<u32>,
}

impl Referral {
    pub(super) fn receive<N>(&mut self, sip: &mut Endpoint, key: ServerKey, refer: &Request) -> Step<N> {
        // §2.4.1.
        let refusal = match refer.headers.list("Refer-To").count() {
            _ if self.accepted.is_some() => (491, sip.warning("an earlier REFER is still being followed")),
            1 => {
                self.unanswered = Some((key, refer.headers.sequence()));
                return Step::report(SessionEvent::Referred(Content::read_tolerantly(&refer.headers, &refer.body)));
            }
            _ => (400, sip.warning("a REFER has exactly one Refer-To")),
        };
        sip.respond(&key, refusal.0, refusal.1.into());
        Step::STAY
    }

    pub fn refuse(&mut self, sip: &mut Endpoint, status: u16, headers: Headers) {
        if let Some((key, _)) = self.unanswered.take() {
            sip.respond(&key, status, headers.into());
        }
    }

    /// `headers` are those of the dialog. The outcome is to be known within `time`.
    pub fn accept(&mut self, sip: &mut Endpoint, dialog: &mut Dialog, headers: Headers, time: Duration) {
        let Some((key, sequence)) = self.unanswered.take() else { return };
        sip.respond(&key, 202, headers.clone().into());
        self.accepted = Some(sequence);
        let state = headers.with("Subscription-State", format_args!("active;expires={}", time.as_secs()));
        notify(sip, dialog, sequence, state, 100);
    }

    /// §2.4.7: the last NOTIFY, with the status that the new call has had.
    pub fn conclude(&mut self, sip: &mut Endpoint, dialog: &mut Dialog, headers: Headers, status: u16) {
        if let Some(sequence) = self.accepted.take() {
            notify(sip, dialog, sequence, headers.with("Subscription-State", "terminated;reason=noresource"), status);
        }
    }
}

fn notify(sip: &mut Endpoint, dialog: &mut Dialog, sequence: u32, headers: Headers, status: u16) {
    let headers = headers.with("Event", format_args!("refer;id={sequence}"));
    let fragment = Part::new("message/sipfrag;version=2.0", format!("SIP/2.0 {status} {}\r\n", reason_phrase(status)));
    sip.send_in_dialog(None, dialog, Method::Notify, Content { headers, parts: vec![fragment] });
}
