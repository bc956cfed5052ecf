//! Judges the ad hoc alert of an emergency in FRMCS's form: it comes first, and the deliberate end cancels it.

use std::collections::BTreeMap;

use super::checker::MOMENT;
use super::seen::{Party, Seen, Verdict, require};

#[derive(Default)]
pub struct AlertChecker {
    /// By Call-ID, until they are answered: whether their emergency is over.
    unanswered: BTreeMap<String, bool>,
    /// The groups that the server has made, and by when each must be cancelled.
    standing: BTreeMap<String, Option<u64>>,
    has_alerted: bool,
    has_host_called: bool,
}

impl AlertChecker {
    /// `is_the_end` if `seen` is the deliberate end of the emergency.
    pub fn see(&mut self, now: u64, seen: &Seen, is_the_end: bool) -> Verdict {
        for (group, due) in &self.standing {
            require(due.is_none_or(|due| now <= due), 3, || format!("the alert of {group} is not cancelled"))?;
        }
        match seen {
            _ if is_the_end => {
                self.unanswered.values_mut().for_each(|is_over| *is_over = true);
                self.standing.values_mut().for_each(|due| *due = due.or(Some(now + MOMENT)));
            }
            Seen::FromGateway(alert) if alert.is_ad_hoc_alert() => {
                self.unanswered.entry(alert.header("Call-ID").into()).or_default();
                self.has_alerted = true;
            }
            Seen::FromGateway(message) if message.kind() == "MESSAGE" => drop(self.standing.remove(message.target())),
            Seen::FromGateway(invite) if invite.criteria().is_some() => {
                require(self.has_alerted || self.has_host_called, 2, || {
                    "the server is called without an alert".into()
                })?;
            }
            Seen::FromPeer(Party::Host, message) => {
                self.has_host_called |= message.kind() == "INVITE";
                let is_over = self.unanswered.remove(message.header("Call-ID"));
                let made = message.xml("mcptt-calling-group-id").zip(is_over);
                self.standing.extend(made.map(|(group, is_over)| (group.into(), is_over.then_some(now + MOMENT))));
            }
            // An alert that an earlier call has left standing is in no checkpoint.
            Seen::Outage(_) => (self.unanswered, self.standing) = Default::default(),
            _ => {}
        }
        Ok(())
    }
}
