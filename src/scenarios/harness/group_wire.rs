//! Group calls as the scripted peers make and take them. Each MCPTT participant has a `slot`, which
//! gives it media ports of its own.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::audio::Rtp;
use super::floor_wire::floor_packet;
use super::wire::*;
use super::world::World;
use crate::iwf::Side::{Gsmr, Mcptt};
use crate::media::Channel;

/// Homed with us, and in MCPTT; with their addresses.
pub const OURS: &str = "sip:area@iwf.example.org";
pub const OUR_ADDRESS: &str = "5012345200";
pub const THEIRS: &str = "sip:yard@mc.example.org";
pub const THEIR_ADDRESS: &str = "5054321500";
/// What the GSM-R side of [`THEIRS`] goes by.
pub const STAND_IN: &str = "sip:0495054321500@iwf.example.org";
pub const CAROL: &str = "sip:carol@mc.example.org";
pub const PIDF: &str = "application/pidf+xml";

fn port(slot: u16) -> u16 {
    40_000 + 4 * slot
}

pub fn to_service(method: &str, psi: &str, params: &str) -> Msg {
    request(Mcptt, method, &format!("sip:{psi}@iwf.example.org"), "sip:part@mc.example.org")
        .with("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit")
        .with("Accept-Contact", &format!("*;{ICSI_TAG};require;explicit"))
        .part(INFO, info(params))
}

pub fn about(group: &str, user: &str) -> String {
    uri_element("mcptt-request-uri", group) + &uri_element("mcptt-calling-user-id", user)
}

/// A member's participating function calls our controlling function.
pub fn member_invite(user: &str, group: &str, slot: u16) -> Msg {
    to_service("INVITE", "iwf-ctrl", &format!("<session-type>prearranged</session-type>{}", about(group, user)))
        .in_slot(slot, "mc_queueing")
}

/// The host invites `callee` to `group`, for Ann.
pub fn host_invite(callee: &str, group: &str) -> Msg {
    let group = uri_element("mcptt-calling-group-id", group);
    mcptt_invite(ANN, callee)
        .replace(">private<", ">prearranged<")
        .stating(&group)
        .in_slot(0, "mc_queueing;mc_priority=9")
}

/// The anchor calls us, as one of the group's dispatchers.
pub fn anchor_invite(address: &str) -> Msg {
    gsmr_invite(address, "79999901")
}

impl Msg {
    pub fn in_slot(self, slot: u16, params: &str) -> Self {
        let description = sdp(Mcptt, &with_floor(params)).replace("40000", &port(slot).to_string());
        let description = description.replace("40002", &(port(slot) + 2).to_string());
        self.without_part(SDP).part(SDP, description)
    }

    pub fn stating(self, element: &str) -> Self {
        self.replace("<anyExt>", &format!("{element}<anyExt>"))
    }

    pub fn target(&self) -> &str {
        self.xml("mcptt-request-uri").unwrap_or_default()
    }
}

impl World {
    /// With both groups. Ann, Bob and Carol are the members of ours; `changes` replace its fields.
    pub fn with_groups(settings: &[(&str, &str)], changes: Value) -> Self {
        let mut world = Self::with(settings);
        let mut ours = json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN, BOB, CAROL]});
        ours.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap_or_default());
        world.group(OURS, ours);
        world
    }

    /// With the group that is homed in MCPTT, and affiliated to it.
    pub fn affiliated(settings: &[(&str, &str)], changes: Value) -> Self {
        let mut world = Self::with(settings);
        let mut theirs = json!({"home": "mcptt", "number": THEIR_ADDRESS});
        theirs.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap_or_default());
        world.group(THEIRS, theirs);
        world.accept_affiliation();
        world
    }

    #[track_caller]
    pub fn accept_affiliation(&mut self) -> Msg {
        self.run(0);
        let publish = self.accept(Mcptt, "PUBLISH");
        let fetch = self.accept(Mcptt, "SUBSCRIBE");
        self.notify(&fetch, &format!("<affiliation client=\"{}\"/>", publish.attribute("client").unwrap_or_default()));
        publish
    }

    /// Sends the NOTIFY for `fetch`, with this `status` for the user whom that is about.
    #[track_caller]
    pub fn notify(&mut self, fetch: &Msg, status: &str) {
        let (subject, user) = (fetch.target(), fetch.xml("mcptt-calling-user-id").unwrap_or_default());
        let pidf =
            format!("<presence entity=\"{subject}\"><tuple id=\"{user}\"><status>{status}</status></tuple></presence>");
        self.send(
            &Dialog::of_callee(fetch)
                .request("NOTIFY")
                .with("Event", "presence")
                .part(PIDF, pidf)
                .sent_by(&fetch.hop.address.to_string()),
        );
        self.pick(Mcptt, "200 NOTIFY");
    }

    /// The INVITEs that MCPTT has been sent, once all have gone out.
    #[track_caller]
    pub fn invitations(&mut self, targets: &[&str]) -> Vec<Msg> {
        self.run(1);
        let invitations = self.drain(Mcptt);
        let seen: Vec<_> = invitations.iter().map(|message| (message.kind(), message.target())).collect();
        assert_eq!(seen, targets.iter().map(|target| ("INVITE".to_owned(), *target)).collect::<Vec<_>>());
        invitations
    }

    #[track_caller]
    pub fn take_up(&mut self, invite: &Msg, slot: u16) -> Dialog {
        self.send(&if invite.side == Mcptt {
            invite.reply(200).in_slot(slot, "mc_queueing;mc_priority=9")
        } else {
            invite.answer()
        });
        self.expect(invite.side, "ACK");
        Dialog::of_callee(invite)
    }

    /// Acknowledges the answer that a caller on `side` has had.
    #[track_caller]
    pub fn confirm(&mut self, side: crate::iwf::Side) -> Dialog {
        let answer = self.expect(side, "200");
        let dialog = Dialog::of_caller(&answer);
        self.send(&dialog.ack(&answer));
        dialog
    }

    /// GSM-R calls our group, and Ann, Bob and Carol answer in slots 0 to 2. GSM-R's dialog is last.
    #[track_caller]
    pub fn gather(&mut self, invite: &Msg) -> [Dialog; 4] {
        self.send(invite);
        let invitations = self.invitations(&[ANN, BOB, CAROL]);
        let [ann, bob, carol] = [0, 1, 2].map(|slot| self.take_up(&invitations[usize::from(slot)], slot));
        [ann, bob, carol, self.confirm(Gsmr)]
    }

    #[track_caller]
    pub fn leave(&mut self, bye: &Msg) {
        self.send(bye);
        self.expect(bye.side, "200 BYE");
    }

    /// Sends a re-INVITE from an MCPTT participant with these mcptt-info elements.
    #[track_caller]
    pub fn state(&mut self, dialog: &mut Dialog, slot: u16, elements: &str) {
        self.send(&dialog.request("INVITE").in_slot(slot, "mc_queueing").part(INFO, info(elements)));
        self.confirm(Mcptt);
    }

    pub fn floor_from(&mut self, slot: u16, name: &str, fields: &[(u8, &[u8])]) {
        let source = SocketAddr::new(peer_address(Mcptt).ip(), port(slot) + 2);
        self.send_media(Mcptt, Channel::Floor, source, &floor_packet(name, fields));
    }

    pub fn rtp_from(&mut self, slot: u16, packet: &Rtp) {
        self.send_media(Mcptt, Channel::Rtp, SocketAddr::new(peer_address(Mcptt).ip(), port(slot)), &packet.bytes());
    }

    /// The floor messages sent since the last look, as `slot:Name`.
    pub fn floor_by_slot(&mut self) -> Vec<String> {
        self.floor_messages()
            .iter()
            .map(|message| format!("{}:{}", (message.port - port(0)) / 4, message.name))
            .collect()
    }

    /// The DTMF that GSM-R has been sent, once it is all out.
    pub fn keys_sent(&mut self) -> String {
        self.run(900);
        let packets = self.datagrams(Gsmr, Channel::Rtp);
        let first_reports = packets.iter().filter(|sent| sent.bytes[1] == 0x80 | 101);
        first_reports.map(|sent| char::from(b"0123456789*#"[usize::from(sent.bytes[12])])).collect()
    }

    /// GSM-R presses keys. `first` numbers the packets.
    pub fn press(&mut self, keys: &str, first: usize) {
        for (index, key) in keys.chars().enumerate() {
            let code = "0123456789*#".find(key).unwrap() as u8;
            self.send_rtp(Gsmr, &Rtp::nth(101, first + index, 1600, vec![code, 0x8A, 2, 48]).bytes());
        }
    }
}
