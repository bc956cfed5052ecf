//! The demo's emergency calls with an FRMCS system: an ad hoc alert, and then a call to the group that it has made.

use serde_json::{Value, json};

use super::calls::{Result, mcptt};
use super::emergency;
use super::lab::Lab;
use crate::iwf::{CallRequest, Criteria, GroupMode, GroupRequest, Side, Urgency};

const SIGNALLER: &str = "sip:eve@frmcs.example.org";
const ADDRESS: &str = "5054321299";
const CRITERIA: &str = "FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=54321";
pub const RULE: &str = "frmcs-areas";
pub const TITLES: [(Side, &str); 2] = [
    (Side::Gsmr, "a driver raises one in area 54321, and FRMCS picks its participants by criteria"),
    (Side::Mcptt, "a signaller raises one in FRMCS, whose server asks the gateway who meets its criteria"),
];

pub fn rule() -> Value {
    json!({
        "kind": "group",
        "home": "mcptt",
        "number": "505{area:4}299",
        "uri": "sip:rec.{area}@frmcs.example.org",
        "mode": "adhoc",
        "criteria": "FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=5{area}",
        "may_end": ["sip:rec.*@frmcs.example.org"],
    })
}

pub async fn play(lab: &mut Lab, from: Side) -> Result<()> {
    let request = if from == Side::Gsmr { emergency::from_anchor(ADDRESS)? } else { ask_for_users(lab).await? };
    emergency::converse(lab, from, request, SIGNALLER).await?;
    let is_clear = lab.wait_for(|lab| lab.frmcs()?.alerts.is_empty().then_some(())).await;
    is_clear.ok_or("the ad hoc alert was not cancelled")?;
    if from == Side::Mcptt {
        lab.wait_for(|lab| (lab.frmcs()?.receipts == 2).then_some(())).await.ok_or("a receipt is missing")?;
    }
    Ok(lab.settle().await?)
}

/// Gives the invitation for whomever the gateway names.
async fn ask_for_users(lab: &mut Lab) -> Result<CallRequest> {
    let criteria: Criteria = CRITERIA.parse()?;
    let name = lab.peer(Side::Mcptt).ask_for_users(&criteria);
    let listed = lab.wait_for(|lab| lab.frmcs()?.listed.take()?.pop()).await.ok_or("the gateway has listed nobody")?;
    let group = GroupRequest {
        mode: GroupMode::Adhoc,
        from_host: true,
        name,
        criteria: Some(criteria),
        ..GroupRequest::default()
    };
    let request =
        CallRequest::new(mcptt(Some(SIGNALLER), None)?, mcptt(Some(listed.as_str()), None)?, Urgency::EMERGENCY);
    Ok(CallRequest { group: Some(group), ..request })
}
