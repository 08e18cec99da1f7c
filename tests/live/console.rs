//! The console, in a real browser.

use crate::api::agencies;
use crate::support::lab::{signal, terminate};
use crate::support::{AMBULANCE, Browser, Lab, OPERATOR, assert_contains, commands, eventually, mcptt, requests, text};
use mcptt::Transport::Udp;
use serde_json::json;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

const HOSTILE: &str = "<img src=x onerror=document.title='owned'>";

fn lab() -> Lab {
    agencies(Lab::new()).with_entries("partner", Vec::new())
}

/// No script has failed, the policy has blocked nothing, and every request went to the server with no token in its URL.
#[track_caller]
fn assert_well_behaved(browser: &mut Browser) {
    let origin = browser.evaluate("location.origin");
    for event in &browser.events {
        let (method, url) = (event["method"].as_str().unwrap(), event["params"]["request"]["url"].as_str());
        assert!(method != "Runtime.exceptionThrown" && event["params"]["entry"]["source"] != "security", "{event}");
        assert!(url.is_none_or(
            |url| url.trim_start_matches("blob:").starts_with(origin.as_str().unwrap()) && !url.contains("token")
        ));
    }
}

#[test]
fn the_page_needs_no_token_and_its_policy_admits_nothing_from_elsewhere() {
    let server = lab().start();
    let page = server.http("").send("GET", "/", "");
    assert_contains(&page.body, "<title>mcptt console");
    let policy = page.header("content-security-policy");
    assert!(
        policy.starts_with("default-src 'none'")
            && policy.contains("frame-ancestors 'none'")
            && !policy.contains("unsafe")
    );
    let preflight = server.http("").send_with("OPTIONS", "/v1/regroups", "Origin: https://example.org\r\n", "");
    assert!(preflight.status == 401 && !preflight.head.contains("access-control"));
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/console")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        let is_served = server.http("").send("GET", &format!("/console/{name}"), "").status == 200;
        assert!(is_served || !name.ends_with(".js") || name.starts_with("eslint"), "{name}");
    }
    assert_contains(&server.http(OPERATOR).send("POST", "/v1/trace", "no capture at all").body, "not a capture");
}

#[test]
#[ignore = "needs Chromium"]
fn a_regroup_is_formed_by_clicking_and_its_emergency_is_seen_and_cancelled() {
    let server = lab().start();
    let (mut browser, mut bob) = (Browser::signed_in(&server, OPERATOR), server.user("bob", Udp));
    bob.affiliate("fire");
    browser.see(".card .chip", "Engine 1");
    browser.click(".pick", "Fire");
    browser.click(".pick", "Medic");
    browser.fill("#regroup-name", "Flood");
    browser.click("button", "Form regroup");
    assert_contains(&text(&bob.expect("MESSAGE")), "<mcptt-regroup-uri>sip:flood@mcptt.example.org<");
    browser.see(".regroup", "Fire + Medic");

    bob.ask(commands::emergency_call("flood"));
    browser.see(".alarm.emergency", "EmergencyEngine 1on flood");
    bob.peer.succeed(&requests::located_alert("flood"));
    bob.expect("MESSAGE");
    browser.see(".alarm.alert", "45.00000° N, 22.50000° W");
    browser.click("nav a", "Audit");
    browser.see("td", "bob raised an alert on flood");
    for (label, indication) in [("Cancel emergency", "emergency-ind"), ("Cancel alert", "alert-ind")] {
        assert_contains(browser.evaluate("document.title").as_str().unwrap(), "EMERGENCY");
        browser.click(".alarm button", label);
        browser.click(".alarm button", "Confirm");
        assert_contains(&text(&bob.expect("MESSAGE")), &format!("false</mcpttBoolean></{indication}>"));
        browser.see_none(".alarm.emergency");
    }
    browser.see_none(".alarm");

    browser.click("nav a", "Board");
    browser.click(".regroup button", "Cancel");
    browser.click(".regroup button", "Confirm");
    assert_contains(&text(&bob.expect("MESSAGE")), ">remove<");
    browser.see_none(".regroup");
    assert_well_behaved(&mut browser);
}

#[test]
#[ignore = "needs Chromium"]
fn an_organisations_administrator_regroups_their_users_by_keyboard_alone() {
    let server = lab().start();
    let mut browser = Browser::signed_in(&server, AMBULANCE);
    let tab_to = |browser: &mut Browser, label: &str, key: &str| {
        eventually(label, || {
            browser.press("Tab");
            let focused =
                browser.evaluate("(document.activeElement.labels?.[0] ?? document.activeElement).textContent");
            (focused == label).then_some(())
        });
        browser.press(key);
    };
    tab_to(&mut browser, "Users", "Enter");
    browser.see(".pick", "Rescue 1");
    assert_eq!(browser.text(".pick"), "Ambulance 1|Rescue 1");
    tab_to(&mut browser, "Ambulance 1", " ");
    tab_to(&mut browser, "Rescue 1", " ");
    tab_to(&mut browser, "Form regroup", "Enter");
    browser.see(".regroup", "Ambulance 1 + Rescue 1");
    assert_eq!(server.http(OPERATOR).column("/v1/regroups", "preconfigured_group"), ["~template"]);
    assert_well_behaved(&mut browser);
}

#[test]
#[ignore = "needs Chromium"]
fn an_entry_is_edited_with_its_errors_beside_the_field_and_its_text_stays_text() {
    let server = lab().start();
    let (mut browser, http) = (Browser::signed_in(&server, OPERATOR), server.http(OPERATOR));
    browser.click("nav a", "Directory");
    browser.click(".page button", "Groups");
    browser.click("button", "New group");
    for (field, value) in [("id", "pump"), ("alias", HOSTILE), ("members", "bob\nnobody")] {
        browser.fill(&format!("[id='field {field}']"), value);
    }
    browser.click("button", "Save");
    browser.see("[data-key=members] .error", "no [[user]] has the id \"sip:nobody@");
    browser.fill("[id='field members']", "bob");
    browser.click("button", "Save");
    browser.see("td", HOSTILE);
    assert_eq!(http.get("/v1/groups/~pump"), json!({ "id": "~pump", "alias": HOSTILE, "members": ["~bob"] }));

    let mut profile = http.get("/v1/profiles/part-time");
    browser.click("button", "Profiles");
    browser.fill("#search", "PART");
    browser.click("tr:only-child button.link", "part-time");
    browser.click(".check", "Regroup");
    browser.click("button", "Save");
    browser.see(".toast", "Profile saved");
    profile["allow"] = json!(["regroup"]);
    assert_eq!(http.get("/v1/profiles/part-time"), profile);
    browser.click("nav a", "Board");
    browser.see(".pick", HOSTILE);
    assert_eq!(browser.evaluate("[document.title, document.images.length]"), json!(["mcptt console", 1]));
    assert_well_behaved(&mut browser);
}

#[test]
#[ignore = "needs Chromium"]
fn a_loop_is_shown_before_forwarding_is_saved_and_a_refusal_has_its_reason() {
    let server = lab().start();
    let (http, [mut bob, _dave]) = (server.http(OPERATOR), ["bob", "dave"].map(|user| server.user(user, Udp)));
    http.expect(
        200,
        "PUT",
        "/v1/users/~dave/forwarding",
        json!({ "target": "~bob", "conditions": { "no-answer": true } }),
    );
    bob.affiliate("fire");
    let mut browser = Browser::signed_in(&server, OPERATOR);
    browser.click(".chip", "Engine 1");
    browser.click(".check", "Always");
    browser.fill("#target", "dave");
    browser.see(".chain", "Engine 1Engine 2alwaysEngine 1on no answerThis is a loop");
    assert_eq!(http.column("/v1/forwarding-settings", "user"), ["~dave"]);
    browser.fill("#target", "carol");
    browser.see(".chain", "Engine 1Ambulance 1alwaysThat user is logged off");
    browser.click("button", "Save forwarding");
    browser.see(".toast", "Forwarding saved");
    assert_eq!(http.get("/v1/users/~bob/forwarding")["target"], "~carol");
    browser.press("Escape");
    browser.see_none(".drawer");

    bob.ask(commands::regroup("flood"));
    browser.click("nav a", "Refusals");
    browser.see("td", "bob's profile lacks regroup");
    assert_well_behaved(&mut browser);
}

#[test]
#[ignore = "needs Chromium"]
fn a_dropped_capture_is_drawn() {
    let lab = lab();
    assert!(mcptt(&["demo", "--pcap"]).arg(lab.path("demo.pcap")).output().unwrap().status.success());
    let server = lab.start();
    let mut browser = Browser::signed_in(&server, OPERATOR);
    browser.drop_file(&lab.path("demo.pcap"));
    let frame = eventually("the page has a frame", || {
        let targets = browser.call("Target.getTargets", json!({}))["targetInfos"].take();
        targets.as_array().unwrap().iter().find(|target| target["type"] == "iframe").cloned()
    });
    assert_well_behaved(&mut browser);
    browser.attach(&frame["targetId"]);
    browser.see("#flows", "regroup flood");
    assert_eq!(browser.evaluate("[origin, getComputedStyle(document.body).margin]"), json!(["null", "0px"]));
}

#[test]
#[ignore = "needs Chromium"]
fn a_server_that_hangs_or_dies_shows_as_lost_and_its_alert_stays() {
    let server = lab().start();
    server.user("bob", Udp).succeed(commands::alert("fire"));
    let mut browser = Browser::signed_in(&server, OPERATOR);
    signal("STOP", server.id());
    browser.see(".lost", "Connection lost");
    signal("CONT", server.id());
    browser.see_none(".lost");
    let lab = lab().with("admin.listen", server.admin_address().to_string());
    drop(server);
    browser.see(".lost", "Connection lost");
    assert_contains(&browser.text(".alarm"), "Emergency alert");
    let server = lab.start();
    browser.see_none(".lost, .alarm");
    drop(server);
    let _server = lab.with("admin.token", "another-token-of-some-length").start();
    browser.see(".sign-in .error", "The token is no administrator's");
}

#[test]
#[ignore = "needs Chromium"]
fn the_demo_keeps_an_incident_going() {
    let mut demo = mcptt(&["demo", "--console"]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let printed: Vec<String> =
        BufReader::new(demo.stdout.take().unwrap()).lines().take(4).map(Result::unwrap).collect();
    let watch = || {
        let [address, token] = [1, 2].map(|line| printed[line].rsplit(' ').next().unwrap());
        let mut browser = Browser::open(address);
        browser.fill("#token", token);
        browser.press("Enter");
        for (selector, text) in [(".state.up", "Answers"), (".alarm", "° N"), (".talker", " talks")] {
            browser.see(selector, text);
        }
        assert_well_behaved(&mut browser);
    };
    let outcome = std::panic::catch_unwind(watch);
    terminate(demo.id());
    demo.wait().unwrap();
    outcome.unwrap();
}

#[test]
#[ignore = "needs Chromium"]
fn a_dropped_sheet_shows_its_errors_or_its_changes_and_is_imported_on_a_click() {
    let lab = lab();
    let server = lab.start();
    let (mut browser, http, file) =
        (Browser::signed_in(&server, OPERATOR), server.http(OPERATOR), lab.path("fleet.csv"));
    for (profile, shown) in [("absent", "2profilesthere is no"), ("trainee", "Alias: Engine 1 → Pump 1")] {
        std::fs::write(&file, format!("id;alias;profiles\n{};Pump 1;{profile}\n", requests::id("bob"))).unwrap();
        browser.drop_file(&file);
        browser.see(".drawer tr", shown);
    }
    assert_eq!(http.get("/v1/users/~bob")["alias"], "Engine 1");
    browser.click(".drawer button", "Import");
    browser.see(".toast", "Imported fleet.csv");
    assert_eq!(http.get("/v1/users/~bob")["alias"], "Pump 1");
    assert_well_behaved(&mut browser);
}

#[test]
#[ignore = "needs Chromium"]
fn positions_are_plotted_with_their_names_and_an_emergency_is_marked() {
    let server = lab().start();
    let (mut browser, [mut bob, mut dave]) =
        (Browser::signed_in(&server, OPERATOR), ["bob", "dave"].map(|user| server.user(user, Udp)));
    server.http(OPERATOR).expect(200, "PUT", "/v1/users/~bob", json!({ "alias": HOSTILE, "profiles": ["responder"] }));
    browser.click("nav a", "Positions");
    browser.see(".empty", "Nobody has reported");
    bob.peer.succeed(&requests::location_report(&requests::COORDINATES.replace("4194304", "4195304")));
    dave.peer.succeed(&requests::located_alert("fire"));
    browser.see(".mark:not(.urgent) text", HOSTILE);
    browser.see(".mark.urgent text", "Engine 2");
    browser.see(".scale", "m");
    browser.click(".unit", "Engine 2");
    browser.see(".legend", "45.00000° N, 22.50000° W");
    browser.click("nav a", "Audit");
    browser.see("summary", "administrator read the position of");
    assert_well_behaved(&mut browser);
}
