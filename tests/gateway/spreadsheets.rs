//! Imports of what LibreOffice has saved.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::gateway::{Gateway, PROGRAM, item};
use crate::support::*;

const TABLES: [&str; 5] = ["users", "aliases", "groups", "regroups", "rules"];
/// Separator, quote and character set, as LibreOffice's CSV filter numbers them.
const UTF_8: &str = "44,34,76";
const SAVE_AS: [&str; 4] = [
    "xlsx",
    "csv:Text - txt - csv (StarCalc):44,34,76",
    // What Excel calls CSV in western Europe, and Unicode Text.
    "csv:Text - txt - csv (StarCalc):59,34,1",
    "csv:Text - txt - csv (StarCalc):9,34,65535",
];

/// Opens `files` in Calc, and saves them in the folder that it gives.
fn save_as(site: &Site, format: &str, files: &[PathBuf]) -> PathBuf {
    let (folder, mut calc) = (site.path("saved"), Command::new("soffice"));
    calc.arg(format!("-env:UserInstallation=file://{}", site.path("profile").display())).arg("--headless");
    calc.args(files[0].extension().is_some_and(|it| it == "csv").then(|| format!("--infilter=CSV:{UTF_8}")));
    output_of(calc.args(["--convert-to", format, "--outdir"]).arg(&folder).args(files));
    folder
}

fn import(site: &Site, gateway: &Gateway, table: &str, file: PathBuf) -> Result<String, String> {
    let mut command = site.command(PROGRAM, "import");
    let output = command.arg(table).arg(file).args(["--prune", "--url", &gateway.base]).output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(printed) } else { Err(printed) }
}

#[test]
fn every_table_comes_back_unchanged_from_every_format() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let note = "=1+1; \"Süd\",\nsecond line";
    let user = json!({"home": "gsmr", "numbers": ["03320077701", "+4930123456"], "imsi": "001010000000017", "name": "'s-Hertogenbosch", "note": note, "share_location_with": {"de": true}, "permissions": {"highest_priority": 2}});
    let (north, south) = ("sip:north@iwf.example.org", "sip:south@iwf.example.org");
    for (table, id, entry) in [
        ("users", CAB_17, user),
        (
            "aliases",
            DRIVER,
            json!({"home": "gsmr", "number": "04921234501", "holders": [CAB_17], "holders_expire_at": "2999-03-01T06:00:00Z", "name": "007", "note": "1/2"}),
        ),
        (
            "groups",
            north,
            json!({"home": "gsmr", "number": "5012345299", "members": [ANN, BOB], "name": "Zürich Nord"}),
        ),
        ("groups", south, json!({"home": "gsmr", "number": "5054321299", "members": [ANN], "name": "TRUE"})),
        ("regroups", "sip:both@iwf.example.org", json!({"groups": [north, south], "note": "March 3"})),
    ] {
        let reply = gateway.put(&item(table, id), entry);
        assert!(reply.status < 300, "{}", reply.text);
    }
    let export = || TABLES.map(|table| gateway.get(&format!("/api/v1/export/{table}")).text);
    let (before, files) = (export(), TABLES.map(|table| site.path(&format!("{table}.csv"))));
    files.iter().zip(&before).for_each(|(file, text)| std::fs::write(file, text).unwrap());
    for format in SAVE_AS {
        let (folder, extension) = (save_as(&site, format, &files), format.split(':').next().unwrap());
        for table in TABLES {
            import(&site, &gateway, table, folder.join(format!("{table}.{extension}"))).unwrap();
        }
        assert_eq!(export(), before, "{format}");
    }
}

/// Last year's plan is on a hidden first sheet, and a number format supplies this year's leading 0.
const PLAN: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<office:document xmlns:office="urn:oasis:names:tc:opendocument:xmlns:office:1.0"
 xmlns:table="urn:oasis:names:tc:opendocument:xmlns:table:1.0" xmlns:text="urn:oasis:names:tc:opendocument:xmlns:text:1.0"
 xmlns:style="urn:oasis:names:tc:opendocument:xmlns:style:1.0" xmlns:number="urn:oasis:names:tc:opendocument:xmlns:datastyle:1.0"
 office:version="1.2" office:mimetype="application/vnd.oasis.opendocument.spreadsheet">
<office:settings xmlns:config="urn:oasis:names:tc:opendocument:xmlns:config:1.0" xmlns:ooo="http://openoffice.org/2004/office">
<config:config-item-set config:name="ooo:view-settings"><config:config-item-map-indexed config:name="Views">
<config:config-item-map-entry><config:config-item config:name="ActiveTable" config:type="string">Current</config:config-item>
</config:config-item-map-entry></config:config-item-map-indexed></config:config-item-set></office:settings>
<office:automatic-styles>
<number:number-style style:name="N1"><number:number number:decimal-places="0" number:min-integer-digits="11"/></number:number-style>
<style:style style:name="padded" style:family="table-cell" style:data-style-name="N1"/>
<style:style style:name="hidden" style:family="table"><style:table-properties table:display="false"/></style:style>
</office:automatic-styles>
<office:body><office:spreadsheet>
<table:table table:name="Last year" table:style-name="hidden">
<table:table-row>[alias][home][number]</table:table-row>
<table:table-row>[sip:old@iwf.example.org][gsmr][21111101]</table:table-row>
</table:table>
<table:table table:name="Current">
<table:table-row>[alias][home][name][number]</table:table-row>
<table:table-row>[sip:fret@iwf.example.org][gsmr][Fret à Metz]<table:table-cell table:style-name="padded" office:value-type="float" office:value="3320077701"/></table:table-row>
</table:table>
</office:spreadsheet></office:body></office:document>"#;

#[test]
fn a_workbook_is_read_as_its_user_sees_it() {
    let site = Site::new();
    let (gateway, plan) = (site.start(), [site.path("plan.fods")]);
    let cells = PLAN.replace('[', "<table:table-cell office:value-type=\"string\"><text:p>");
    std::fs::write(&plan[0], cells.replace(']', "</text:p></table:table-cell>")).unwrap();
    let saved =
        |format: &str| import(&site, &gateway, "aliases", save_as(&site, format, &plan).join(format!("plan.{format}")));

    assert!(saved("xlsx").unwrap().contains("Current"));
    let aliases: Value = gateway.get("/api/v1/aliases").json()["items"].take();
    assert_eq!(aliases.as_array().unwrap().len(), 1);
    assert_eq!([&aliases[0]["number"], &aliases[0]["name"]], ["03320077701", "Fret à Metz"]);
    for format in ["ods", "xls"] {
        let refusal = saved(format).unwrap_err();
        assert!(refusal.contains("xlsx") && refusal.to_lowercase().contains("save"), "{refusal}");
    }
}
