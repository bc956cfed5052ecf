//! The web console, in Chromium.

use serde_json::json;

use crate::support::browser::Browser;
use crate::support::gateway::{ADMIN, VIEWER, item};
use crate::support::peer::*;
use crate::support::*;

#[test]
fn the_demos_calls_open_as_ladders_without_their_positions() {
    let site = Site::new();
    let (_demo, base, token) = services::demo(&site);
    let browser = Browser::signed_in(&site, &base, "a-wrong-secret");
    browser.sees(&["not one of admin.tokens"]);
    browser.type_in("token", &token);
    browser.click("Sign in");
    browser.sees(&["Peers", "national", "up"]);
    browser.screenshot("overview");

    browser.click("History");
    browser.sees(&["unknown callee", "a more urgent call took its place"]);
    browser.screenshot("history");
    browser.click_at("//tbody/tr[last()]//a");
    let page =
        browser.sees(&["by rule drivers", "functional number 04921234501; train position", "is withheld from de"]);
    assert!(!page.contains("48.1") && !page.contains("11.5"), "{page}");
    browser.screenshot("call");
    browser.sees(&["Speech", "127.0.0."]);
    browser.script("scrollTo(0, document.body.scrollHeight)");
    browser.screenshot("speech");
    browser.click_at("(//*[@role='button' or self::button][contains(., 'INVITE')])[1]");
    assert!(!browser.sees(&["Max-Forwards:", "m=audio"]).contains("060E"));
    browser.screenshot("message");

    browser.open(&format!("{base}/#/history?emergency=true&q=emergency.12345"));
    browser.click_at("//tbody/tr[last()]//a");
    browser.sees(&[
        "Emergency, raised by",
        "floor granted",
        "speech ends",
        "reached the other network",
        "Times called",
    ]);
    browser.screenshot("emergency");
    browser.open(&format!("{base}/#/history?q=adhoc-1"));
    browser.click_at("//tbody[count(tr)=1]//a");
    browser.sees(&["Ad hoc group", "sip:adhoc-1@frmcs.example.org", "The ad hoc alert is sent"]);
    browser.screenshot("ad-hoc");

    browser.click("History");
    browser.click("failed");
    browser.click("Search");
    browser.click_at("//tbody[count(tr)=1]//a");
    browser.sees(&["is not in the directory; add a user", "404 Not Found"]);
    browser.screenshot("failed");
    for (page, text) in [
        ("live", "Live calls"),
        ("search?q=21234501", "drivers"),
        ("users", "Export CSV"),
        ("audit", "created"),
        ("import", "Import"),
        ("resolve", "Dry run"),
    ] {
        browser.open(&format!("{base}/#/{page}"));
        wait_for(text, || {
            browser.script("document.querySelector('main').innerText").as_str()?.contains(text).then_some(())
        });
        browser.screenshot(&format!("page-{}", page.split('?').next().unwrap()));
    }
    let foreign = browser.script("performance.getEntriesByType('resource').filter(it => !it.name.startsWith(origin))");
    assert_eq!((foreign, browser.errors()), (json!([]), vec![]));
}

#[test]
fn every_kind_of_entry_is_edited_without_losing_a_field() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let permissions = json!({"may_call": false, "may_be_called": false, "automatic_commencement": false, "highest_priority": 2, "may_take_over": false});
    let entries = [
        (
            "users",
            CAB_17,
            json!({"home": "gsmr", "numbers": ["81230017", "+4930"], "designated_number": "+4930", "imsi": "001010000000017", "share_location": false, "share_location_with": {"de": true}, "permissions": permissions}),
        ),
        (
            "aliases",
            SIGNALLER,
            json!({"home": "mcptt", "number": "71234501", "holders": [ANN], "holders_expire_at": "2999-01-01T00:00:00Z", "temporary": true, "allowed_callers": [], "allowed_callees": [DRIVER], "first_to_answer": true}),
        ),
        (
            "groups",
            "sip:a/b?c@iwf.example.org",
            json!({"home": "gsmr", "number": "5012345200", "mode": "chat", "members": [ANN, BOB], "may_end": [ANN], "gateway_id": "sip:g@iwf.example.org"}),
        ),
        (
            "rules",
            "cabs",
            json!({"kind": "user", "home": "gsmr", "number": "89{n:6}", "uri": "sip:c{n}@iwf.example.org", "share_location": true, "permissions": permissions}),
        ),
    ];
    let browser = Browser::signed_in(&site, &gateway.base, ADMIN);
    for (table, id, entry) in entries {
        let before = gateway.put(&item(table, id), entry);
        browser.click(&(table[..1].to_uppercase() + &table[1..]));
        browser.click(id);
        browser.sees(&["Its changes"]);
        browser.screenshot(table);
        browser.click("Save");
        browser.sees(&["Export CSV"]);
        let after = gateway.get(&item(table, id));
        assert!(after.json() == before.json() && after.header("etag") != before.header("etag"), "{}", after.text);
    }

    browser.click("Aliases");
    browser.click("New alias");
    browser.type_in("id", "sip:guard@iwf.example.org");
    browser.type_in("number", "71234501");
    browser.click("Save");
    browser.sees(&["claims the number 71234501, which alias sip:signaller"]);
    browser.type_in("number", "21234510");
    browser.click("Save");
    browser.click("sip:guard@iwf.example.org");
    browser.sees(&["Its changes"]);
    gateway.put(&item("aliases", "sip:guard@iwf.example.org"), json!({"home": "gsmr", "number": "21234511"}));
    browser.click("Save");
    browser.sees(&["has changed since it was read"]);
    browser.click("Its changes");
    browser.sees(&["number: 21234510 → 21234511", "created"]);
    browser.screenshot("audit");

    browser.click("Dry run");
    browser.type_in("callee", DRIVER);
    browser.click("Explain");
    browser.sees(&["would be routed", "leading driver of train 12345"]);
    browser.click("Rules");
    browser.click("drivers");
    browser.click("Delete");
    browser.confirm();
    browser.sees(&["Export CSV"]);
    assert_eq!((gateway.get(&item("rules", "drivers")).status, browser.errors()), (404, vec![]));
}

#[test]
fn a_file_is_checked_imported_and_exported_and_a_live_call_is_released() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let browser = Browser::signed_in(&site, &gateway.base, ADMIN);
    browser.click("Import");
    for (name, number, expected) in [("bad.csv", "2.12E+10", "has rounded"), ("good.csv", "2123 4510", "1 added")] {
        std::fs::write(site.path(name), format!("Alias;Home;Number\nsip:guard@iwf.example.org;gsmr;{number}\n"))
            .unwrap();
        browser.type_in("file", site.path(name).to_str().unwrap());
        browser.click("Show what would change");
        browser.sees(&[expected]);
    }
    browser.screenshot("import");
    assert_eq!(gateway.get(&item("aliases", "sip:guard@iwf.example.org")).status, 404);
    browser.click_at("//button[.='Import']");
    browser.sees(&["Imported: 1 added"]);
    browser.click("Aliases");
    browser.sees(&["New alias"]);
    browser.click("Export CSV");
    wait_for("the download", || {
        site.read("aliases.csv").contains("sip:guard@iwf.example.org,gsmr,'21234510").then_some(())
    });

    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    connect(
        &server,
        &Invite::from(MCPTT).with("Warning: 399 x \"<img src=x onerror=alert(1)>\""),
        &core,
        &answer_of(GSMR),
    );
    browser.click("Live calls");
    browser.sees(&["connected"]);
    browser.click_at("//tbody//a");
    browser.sees(&["The call is live", "warning <img src=x onerror=alert(1)>"]);
    browser.click("Release the call");
    browser.confirm();
    for peer in [&server, &core] {
        peer.accept("BYE");
    }
    browser.sees(&["Released by an administrator"]);

    browser.click("Sign out");
    browser.type_in("token", VIEWER);
    browser.click("Sign in");
    browser.click("Users");
    browser.click(ANN);
    assert!(!browser.sees(&["Its changes", "read only"]).contains("Save") && browser.errors().is_empty());
}

#[test]
fn overview_shows_an_alarm_and_restores_the_directory() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    site.await_saved("drivers");
    drop(gateway);
    std::fs::remove_dir_all(site.path("state/postgres")).unwrap();
    let gateway = site.start();
    let browser = Browser::signed_in(&site, &gateway.base, ADMIN);
    browser.sees(&["degraded", "directory_kept", "entries that it lacks: 6"]);
    browser.screenshot("alarm");
    browser.click("Restore the directory");
    browser.confirm();
    browser.sees(&["Entries restored: 6"]);
    wait_for("the alarm to go", || (!browser.sees(&["Peers"]).contains("Accept the loss")).then_some(()));
    assert_eq!((gateway.get(&item("users", ANN)).status, browser.errors()), (200, Vec::new()));
}
