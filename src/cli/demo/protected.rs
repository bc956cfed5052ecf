//! The demo's calls with an MCPTT system that protects its speech, its floor control and its XML.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::calls::{BEAT, CAB_18, Result, Script, mcptt};
use super::emergency;
use super::lab::Lab;
use super::rest::Rest;
use crate::cli::put;
use crate::iwf::{CallRequest, Commencement, Priority, Side};
use crate::keys::Spk;
use crate::sim::Kms;
use crate::store::create_secret_file;

const SIGNALLER: &str = "sip:sam@secure.example.org";
const GROUP: &str = "sip:emergency.67890@secure.example.org";
const ADDRESS: &str = "5067890299";
pub const EMERGENCY: &str = "a driver raises a railway emergency call, which goes under the group's key";

/// Leaves its certificate and the SPK in `folder`, for the gateway.
pub fn kms(folder: &Path) -> Result<Kms> {
    let spk = Spk::random(Timestamp::now() - SignedDuration::from_mins(1), vec!["demo".into()]);
    create_secret_file(&folder.join("spk"), &spk.to_text())?;
    let kms = Kms::new("secure.example.org", spk, "sip:gms@iwf.example.org");
    std::fs::write(folder.join("kms.xml"), kms.certificate.to_xml())?;
    Ok(kms)
}

pub async fn exchange_keys(lab: &mut Lab, rest: &Rest, kms: &Kms) -> Result<()> {
    say!(
        "\nA system that requires protection. Its KMS imports the gateway's certificate, and its GMS gives the key of"
    );
    let group = json!({"home": "mcptt", "number": ADDRESS});
    say!("  {GROUP}  {group}\n");
    kms.import(&rest.get_text("security/certificate").await?)?;
    rest.put("users", SIGNALLER, json!({"home": "mcptt", "numbers": ["81110009"]})).await?;
    rest.put("groups", GROUP, group).await?;
    rest.add_group_key(GROUP, kms.gmk_message(GROUP)?).await?;
    lab.pause(BEAT * 4).await;
    put(&lab.ladder.take());
    Ok(())
}

pub fn private_call() -> Result<Script> {
    let request = CallRequest::new(mcptt(Some(SIGNALLER), None)?, mcptt(Some(CAB_18), None)?, Priority::LOWEST.into());
    let request = CallRequest { commencement: Some(Commencement::Manual), ..request };
    Ok(Script::plain(
        "a signaller calls a driver, and sends the key of that call with MIKEY-SAKKE",
        Side::Mcptt,
        request,
    ))
}

pub async fn play_emergency(lab: &mut Lab) -> Result<()> {
    emergency::converse(lab, Side::Gsmr, emergency::from_anchor(ADDRESS)?, SIGNALLER).await
}

/// Fails unless the records say that both calls were protected.
pub async fn show_records(lab: &mut Lab, rest: &Rest) -> Result<()> {
    say!("\nHow the MCPTT legs were protected, by their records:");
    for (party, key) in [(SIGNALLER, "pck"), (GROUP, "gmk")] {
        let mut protection = None;
        for _ in 0..200 {
            let records = rest.get(&format!("call-records?q={party}")).await?;
            let legs = records["items"][0]["legs"].as_array().into_iter().flatten();
            protection = legs.map(|leg| leg["protection"].clone()).find(|protection| protection["speech"] == key);
            if protection.is_some() {
                break;
            }
            lab.pause(BEAT).await;
        }
        say!("  {party:<42}{}", protection.ok_or(format!("no record says that {party} had a {key}"))?);
    }
    Ok(())
}
