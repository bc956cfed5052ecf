//! Requests from MCPTT that belong to no dialog: each goes to whoever serves it. Alerts and regroups are served here.

use super::Switch;
use crate::iwf::{Attachments, Cleared, Location, McpttId, Party, Side};
use crate::leg::headers;
use crate::mcptt::message::{Alert, Notice, Signal};
use crate::mcptt::presence::{self, Notification};
use crate::mcptt::{ad_hoc, diversion, gktp, protection};
use crate::routing::groups::find_group;
use crate::routing::{ParticipantId, Role, Screened, SystemId};
use crate::sip::{Content, GroupId, Headers, Method, Outgoing, Standalone};

pub(super) type Refusal = (u16, String);

pub(super) const MAY_NOT_CANCEL: &str = "only whoever raised the alarm, or is in may_end, can cancel it";

impl Switch {
    pub(super) fn serve(&mut self, request: &Standalone) {
        let senders: Vec<GroupId> = request.groups.iter().map(|(system, _)| *system).collect();
        let content =
            Content::read(&request.request.headers, &request.request.body).map_err(|reason| (400, reason.to_owned()));
        let readable = content.and_then(|content| {
            protection::objection(&content).map_or(Ok(content), |reason| Err((403, reason.into())))
        });
        let outcome = readable.and_then(|content| match request.request.method {
            Method::Message => self.take_standalone_message(request, &senders, &content),
            Method::Notify if content.headers.has_token("Event", gktp::EVENT) && self.has_gms(&senders) => {
                self.take_group_keys(&senders, &content).map(Some)
            }
            _ if !content.headers.has_token("Event", presence::EVENT) => {
                Err((489, "only the presence event is served".into()))
            }
            Method::Notify => {
                // Without a body, the host has nothing to tell yet.
                let is_ours = Notification::read(&content).is_none_or(|stated| {
                    self.affiliations.handle_notification(&self.context.partners(), &senders, &stated)
                        || self.activations.handle_notification(&mut self.context.partners(), &senders, &stated)
                });
                is_ours.then_some(Some(())).ok_or((481, "we have not asked about that group or alias".into()))
            }
            _ => {
                let (server, mut partners) = self.context.server_and_partners();
                server.serve(&mut partners, request, &content);
                self.follow_affiliations();
                Ok(None)
            }
        });
        let sip = &mut self.context.interface(Side::Mcptt).sip;
        match outcome {
            Ok(Some(())) => sip.answer(request, 200, Headers::default()),
            Ok(None) => {}
            Err((status, reason)) => sip.refuse(request, status, &reason),
        }
    }

    /// `None` if it has been answered.
    fn take_standalone_message(
        &mut self,
        request: &Standalone,
        senders: &[GroupId],
        content: &Content,
    ) -> Result<Option<()>, Refusal> {
        if let Some(message) = diversion::Message::read(content) {
            let message = message.map_err(|reason| (403, format!("145 unable to determine called party: {reason}")))?;
            return self.take_diversion_message(request, senders, message).map(|()| None);
        }
        if let Some(message) = ad_hoc::Message::read(content).filter(|message| self.is_ad_hoc(message)) {
            return self.take_ad_hoc_message(request, senders, &message).map(|()| None);
        }
        match Notice::read(content).map_err(|reason| (403, reason))? {
            Notice::Alert(alert, position) => self.take_alert(senders, alert, position, &content.headers).map(Some),
            Notice::Regroup(name, groups) => self.take_regroup(senders, &name, groups).map(Some),
        }
    }

    pub(super) fn accept(&mut self, request: &Standalone) {
        self.context.interface(Side::Mcptt).sip.answer(request, 200, Headers::default());
    }

    /// The one of `senders` that has this ID.
    pub(super) fn owner(&self, senders: &[GroupId], id: &McpttId) -> Option<SystemId> {
        self.context.systems.home_of(id).filter(|home| senders.contains(&home.system))
    }

    fn take_regroup(&mut self, senders: &[GroupId], name: &McpttId, groups: Vec<McpttId>) -> Result<(), Refusal> {
        let host = self.owner(senders, name).ok_or((403, "the temporary group is not of this system".into()))?;
        let policy = self.context.systems.policy(host);
        let known = groups.into_iter().filter(|id| self.context.directory.group(id).is_some());
        let groups: Vec<McpttId> = known.filter(|id| !policy.is_foreign || policy.serves(id)).collect();
        tracing::info!(%name, groups = groups.len(), "an MCPTT system has changed a temporary group");
        self.context.affiliation_server.memberships.regroup(name, groups);
        Ok(())
    }

    /// TS 24.379 12.1.3. An alert alone has nothing to carry it in GSM-R.
    fn take_alert(
        &mut self,
        senders: &[GroupId],
        alert: Alert,
        position: Option<Location>,
        headers: &Headers,
    ) -> Result<(), Refusal> {
        let max_forwards = headers.onward_max_forwards().ok_or((483, "the alert has gone round in a loop".into()))?;
        let private = headers::read_privacy(headers);
        let unknown = || (404, "163 the group identity indicated in the request does not exist".to_owned());
        let group = find_group(self.context.router(), &alert.group).ok_or_else(unknown)?;
        let of_sender = |name: &McpttId| {
            let system = self.owner(senders, name).ok_or((403, "the sender is not of this system".to_owned()))?;
            Ok((name.clone(), system))
        };
        let anonymous = McpttId::anonymous(&self.context.systems.our_mcptt_domain);
        let (role, (name, system)) = match (group.home, &alert.user, anonymous) {
            (Side::Mcptt, ..) => (Role::Host, of_sender(&group.id)?),
            (Side::Gsmr, Some(user), _) if alert.signal == Signal::Alert || group.members().contains(user) => {
                (Role::Member, of_sender(user)?)
            }
            // Anyone may raise an alert, so its sender need not have a name that we can read.
            (Side::Gsmr, None, Some(nobody)) if alert.signal == Signal::Alert => {
                (Role::Member, (nobody, SystemId { side: Side::Mcptt, system: senders[0] }))
            }
            (Side::Gsmr, ..) => return Err((403, "116 user is not part of the MCPTT group".into())),
        };
        let party = self.context.router().group_party(
            system,
            &Party { id: alert.user.clone(), alias: alert.alias.clone(), private, ..Party::default() },
        );
        let sender = ParticipantId { role, name, system, group: Some(group.clone()) };
        match alert.signal {
            Signal::Receipt { .. } => return Ok(()),
            Signal::InProgress => {
                tracing::warn!(group = %group.id, by = %party, "told of an alarm without an alert");
                self.context.note_raised(&group.id);
                return Ok(());
            }
            Signal::Alert => {
                tracing::warn!(group = %group.id, by = %party, "emergency alert");
                self.context.note_raised(&group.id);
            }
            Signal::AllClear(level) => {
                let is_entitled = role == Role::Host || group.may_be_ended_by(&party);
                let call = self.call_of(&group.id);
                if call.and_then(|id| {
                    self.with_group_call(id, |call, context| {
                        call.cancel_by_message(context, level, &sender, is_entitled)
                    })
                }) == Some(false)
                {
                    return Err((403, MAY_NOT_CANCEL.into()));
                }
                tracing::warn!(group = %group.id, by = %party, "emergency alert cancelled");
            }
        }
        if role == Role::Member {
            let [user, alias] = [&party.id, &party.alias].map(|name| name.clone().filter(|_| !private));
            let alert = Alert { group: group.id.clone(), user, alias, ..alert };
            self.spread_alert(&sender, &party, alert, position, max_forwards);
        }
        Ok(())
    }

    fn spread_alert(
        &mut self,
        sender: &ParticipantId,
        party: &Party,
        alert: Alert,
        location: Option<Location>,
        max_forwards: u8,
    ) {
        let (context, mut cleared) = (&mut self.context, Screened::default());
        let Some(group) = &sender.group else { return };
        for user in group.members().iter().filter(|user| **user != sender.name) {
            let Some(to) = context
                .systems
                .home_of(user)
                .filter(|_| context.affiliation_server.memberships.is_affiliated(group, user))
            else {
                continue;
            };
            let screen = || {
                context
                    .screen(
                        party,
                        sender.system,
                        to,
                        alert.signal == Signal::Alert,
                        Attachments { location, uui: None },
                    )
                    .0
            };
            let attachments = &cleared.for_system(to, screen);
            let request = context.partners().send_to(to, None, |psis| Outgoing {
                max_forwards: Some(max_forwards),
                ..alert.to_request(Some(user), attachments, psis)
            });
            context.emergencies.note_message(&group.id, request, alert.signal != Signal::Alert, context.now());
        }
        if !context.systems.policy(sender.system).serves(&sender.name) {
            return;
        }
        let receipt = Alert { signal: Signal::Receipt { is_alert: alert.signal == Signal::Alert }, ..alert };
        context
            .partners()
            .send_to(sender.system, None, |psis| receipt.to_request(Some(&sender.name), &Cleared::default(), psis));
    }
}
