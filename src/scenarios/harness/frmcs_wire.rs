//! An FRMCS server's ad hoc groups, forwardings and transfers, as the scripted peer words them.

use serde_json::json;

use super::group_wire::*;
use super::wire::*;
use super::world::{SYSTEM, World};
use crate::iwf::Side::Mcptt;

pub const FRMCS: (&str, &str) = (SYSTEM, "profile = 'frmcs'");
/// The ID that the server makes.
pub const MADE: &str = "sip:adhoc-77@mc.example.org";
pub const LIST: &str = "application/resource-lists+xml";

/// Of the emergency call of `area`, in [`World::with_areas`].
pub fn criteria(area: &str) -> String {
    format!("FRMCS_CallType=REC,FRMCS_ListOfAdressedArea={area}")
}

pub fn area_id(area: &str) -> String {
    format!("sip:04950{area}299@iwf.example.org")
}

pub fn element(name: &str, text: &str) -> String {
    format!("<{name}>{text}</{name}>")
}

/// From the controlling function.
pub fn server_message(params: &str, extensions: &str) -> Msg {
    to_service("MESSAGE", "iwf-part", params).extension(&format!("{extensions} "))
}

pub fn ad_hoc_request(kind: &str, group: &str) -> Msg {
    let kind = format!("<req-type type=\"Normal\"><mcpttString>{kind}</mcpttString></req-type>");
    server_message(&uri_element("mcptt-request-uri", group), &kind)
}

pub fn user_list_request(criteria: &str) -> Msg {
    ad_hoc_request("get-userlist-adhoc-group-call-request", MADE).by_criteria(criteria)
}

/// Ann's, or its cancellation.
pub fn ad_hoc_alert(recipient: &str, group: &str, is_raised: bool) -> Msg {
    let params = about(recipient, ANN) + &uri_element("mcptt-calling-group-id", group);
    server_message(&params, &element("adhoc-alert-ind", &is_raised.to_string()))
}

pub fn ad_hoc_invite(callee: &str, group: &str) -> Msg {
    host_invite(callee, group).replace(">prearranged<", ">adhoc<")
}

impl Msg {
    pub fn by_criteria(self, criteria: &str) -> Self {
        self.extension(&element("call-participants-criterias", criteria))
    }

    pub fn ad_hoc_emergency(self) -> Self {
        self.extension(&element("adhoc-emergency-ind", "true"))
    }

    pub fn listing(self, users: &[&str]) -> Self {
        let entries: String = users.iter().map(|user| format!("<entry uri=\"{user}\"/>")).collect();
        self.part(LIST, format!("<resource-lists><list>{entries}</list></resource-lists>"))
    }

    /// For the 200 to an alert or a call by criteria.
    pub fn naming(self, group: &str) -> Self {
        self.part(INFO, info(&uri_element("mcptt-calling-group-id", group)))
    }

    pub fn listed(&self) -> Vec<&str> {
        self.body.split("<entry uri=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect()
    }

    pub fn criteria(&self) -> Option<&str> {
        self.xml("call-participants-criterias")
    }
}

impl World {
    /// One rule has the emergency calls of all areas, and lets the server end them.
    pub fn with_areas(settings: &[(&str, &str)]) -> Self {
        let mut world = Self::with(&[&[FRMCS], settings].concat());
        let rule = json!({
            "kind": "group", "home": "mcptt", "number": "50{area:5}299", "uri": "sip:rec.{area}@mc.example.org",
            "mode": "adhoc", "criteria": criteria("{area}"), "may_end": ["sip:rec.*@mc.example.org"],
        });
        world.rule("areas", rule);
        world
    }

    /// Sends a MESSAGE, which must be answered with `status`.
    #[track_caller]
    pub fn tell(&mut self, message: &Msg, status: u16) -> Msg {
        self.send(message);
        self.pick(Mcptt, &format!("{status} MESSAGE"))
    }

    /// The record of the call that was the last to end.
    pub fn last_record(&mut self) -> serde_json::Value {
        self.run(1000);
        self.records.last().expect("a record").0.clone()
    }
}
