//! xmllint reads all that the flows send with 3GPP's schemas.

use std::process::Command;

use super::{forwarding, from_frmcs, from_gsmr, priorities, transfer};
use crate::scenarios::prelude::*;
use crate::testing::reference;

#[test]
#[ignore = "needs the reference folder"]
fn all_xml_of_the_flows_is_valid() {
    let bodies = bodies_sent_by(&[
        from_gsmr::the_alert_comes_first_then_the_call_to_its_group_and_the_end_cancels_it,
        from_gsmr::a_refused_alert_is_followed_at_once_by_a_call_by_criteria,
        from_gsmr::the_position_and_the_name_cross_only_as_they_may,
        from_gsmr::an_ordinary_call_by_criteria_has_no_alert_until_it_becomes_an_emergency,
        from_frmcs::the_server_is_told_whom_to_call_and_each_area_is_dialled,
        from_frmcs::an_alert_to_us_as_controlling_function_makes_a_group,
        from_frmcs::a_server_that_has_a_list_is_told_when_the_directory_changes_it,
        priorities::the_level_travels_in_the_body_alone,
        forwarding::a_signallers_forwarding_is_followed_in_either_order,
        forwarding::a_forwarding_in_gsmr_to_a_user_in_frmcs_is_left_to_the_caller,
        transfer::a_signaller_hands_the_driver_to_a_colleague,
        transfer::a_refer_becomes_a_message_and_its_outcome_a_notify,
        transfer::the_record_of_the_clients_new_call_has_the_chain,
    ]);
    let schemas = std::fs::read_dir(reference("spec/xsd")).unwrap();
    let schemas: String = schemas.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    let (folder, mut xmllint) = (tempfile::tempdir().unwrap(), Command::new("xmllint"));
    xmllint.args(["--nonet", "--noout", "--schema"]).arg(reference("spec/xsd/all.xsd"));
    let documents =
        bodies.iter().flat_map(|body| body.split("\r\n--")).filter_map(|part| Some(&part[part.find("<?xml")?..]));
    let documents: Vec<&str> = documents.filter(|document| document.contains("urn:3gpp")).collect();
    for (index, document) in documents.iter().enumerate() {
        let file = folder.path().join(format!("{index}.xml"));
        std::fs::write(&file, document).unwrap();
        xmllint.arg(file);
        // Validation passes over a name under `anyExt` that it does not know.
        let names = document.split('<').filter_map(|tag| tag.split([' ', '>']).next());
        for name in names.filter(|name| name.starts_with(char::is_alphabetic)) {
            assert!(schemas.contains(&format!("element name=\"{name}\"")), "{name} is in no schema");
        }
    }
    let output = xmllint.output().unwrap();
    assert!(output.status.success() && documents.len() > 40, "{}", String::from_utf8_lossy(&output.stderr));
}
