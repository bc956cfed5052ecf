//! Railway emergency calls as the scripted peers make and take them.

use serde_json::{Value, json};

use super::group_wire::*;
use super::wire::*;
use super::world::World;
use crate::iwf::Side::{self, Gsmr, Mcptt};

pub const REC: &str = "5012345299";
/// What the GSM-R side of a group at [`REC`] goes by.
pub const REC_STAND_IN: &str = "sip:0495012345299@iwf.example.org";

impl Msg {
    /// A BYE for a leg that has failed.
    pub fn lost(self) -> Self {
        self.with("Reason", "Q.850;cause=41")
    }

    pub fn is_all_clear(&self) -> bool {
        self.kind() == "MESSAGE" && self.xml("emergency-ind") == Some("false")
    }
}

impl World {
    /// Our group has the address [`REC`]. `changes` replace its fields.
    pub fn with_rec(settings: &[(&str, &str)], mut changes: Value) -> Self {
        changes["number"] = json!(REC);
        Self::with_groups(settings, changes)
    }

    pub fn with_hosted_rec(settings: &[(&str, &str)]) -> Self {
        Self::affiliated(settings, json!({"number": REC}))
    }

    /// Ann raises it from slot 0, and Bob, Carol and GSM-R answer. GSM-R's dialog is last.
    #[track_caller]
    pub fn raise_as_ann(&mut self) -> [Dialog; 4] {
        let to_gsmr = self.place(&member_invite(ANN, OURS, 0).emergency());
        let invitations = self.invitations(&[BOB, CAROL]);
        let (gsmr, ann) = (self.take_up(&to_gsmr, 0), self.confirm(Mcptt));
        [ann, self.take_up(&invitations[0], 1), self.take_up(&invitations[1], 2), gsmr]
    }

    /// The anchor calls, and the host answers. The anchor's dialog is first.
    #[track_caller]
    pub fn raise_to_host(&mut self) -> [Dialog; 2] {
        let to_host = self.place(&anchor_invite(REC));
        let host = self.take_up(&to_host, 0);
        [self.confirm(Gsmr), host]
    }

    /// The INVITEs outside any dialog among all that `side` has been sent, without repeats.
    pub fn new_calls(&mut self, side: Side) -> Vec<Msg> {
        let mut invites = self.drain(side);
        let mut seen = std::collections::HashSet::new();
        invites.retain(|it| it.kind() == "INVITE" && !it.header("To").contains("tag="));
        invites.retain(|it| seen.insert(it.header("Via").to_owned()));
        invites
    }

    /// Lets that long pass, while `side` refuses each new call with `status`. Gives those calls.
    pub fn keep_refusing(&mut self, side: Side, status: u16, milliseconds: u64) -> Vec<Msg> {
        let mut refused = Vec::new();
        for _ in 0..milliseconds / 50 {
            self.run(50);
            for invite in self.new_calls(side) {
                self.send(&invite.reply(status));
                refused.push(invite);
            }
        }
        refused
    }

    /// How the live group call's latest emergency has fared, as `name state` for each party.
    #[track_caller]
    pub fn attendance(&self) -> Vec<String> {
        let view = json!(self.group_view());
        let parties = view["emergencies"].as_array().and_then(|all| all.last()?["parties"].as_array()).unwrap();
        let user = |party: &Value| party["name"].as_str().unwrap()[4..].split('@').next().unwrap().to_owned();
        parties.iter().map(|party| format!("{} {}", user(party), party["state"].as_str().unwrap())).collect()
    }

    pub fn emergency_failures(&self) -> [f64; 3] {
        ["other_network_unreached", "nobody_reached", "network_lost"]
            .map(|problem| self.metric(&format!("emergency_failures_total{{problem=\"{problem}\"}}")))
    }
}
