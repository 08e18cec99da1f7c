//! Location: what clients are told to report, their reports, and dispatchers who ask.

use crate::support::*;
use serde_json::json;

const REPORTING: &str = "profile.responder.location = { interval = '60s', distance = 250, emergency_interval = '2s', min_interval = '10s' }";
const EVERY_5_S: &str = "<Configuration ConfigScope=\"Full\"><NonEmergencyLocationInformation><ServingEcgi/>\
    <minimumIntervalLength>5</minimumIntervalLength></NonEmergencyLocationInformation><TriggeringCriteria>\
    <PeriodicReport TriggerId=\"d\">5</PeriodicReport><GeographicalAreaChange/></TriggeringCriteria></Configuration>";

fn document(content: &str) -> String {
    format!("<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">{content}</location-info>")
}

/// As the MCOP client sends it: with no other body, and no feature tag.
fn bare(content: &str) -> Draft {
    Draft::new("MESSAGE").part(LOCATION, document(content))
}

pub fn report(attributes: &str, latitude: u32) -> Draft {
    bare(&format!(
        "<Report {attributes} ReportType=\"NonEmergency\"><CurrentLocation><CurrentCoordinate><longitude>7</longitude>\
         <latitude>{latitude}</latitude></CurrentCoordinate></CurrentLocation></Report>"
    ))
}

fn about(who: &str, targets: &[&str], content: &str) -> Draft {
    tagged("MESSAGE", who).part(LIST, list(targets)).part(LOCATION, document(content))
}

pub fn locate(who: &str, targets: &[&str]) -> Draft {
    about(who, targets, "<Request RequestId=\"r1\"/>")
}

/// Takes the server's request, and gives the attribute that answers it.
#[track_caller]
pub fn asked(net: &mut Net, who: &str) -> String {
    let request = net.accept(who, "MESSAGE");
    request.assert_values(&[("mcptt-request-uri", &id(who)), ("mcptt-calling-user-id", "")]);
    format!("ReportID=\"{}\"", request.attributes("Request", "RequestId")[0])
}

#[track_caller]
pub fn expect_report(net: &mut Net, of: &str, latitude: &str) -> Msg {
    let report = net.accept("alice", "MESSAGE");
    report.assert_values(&[("mcptt-request-uri", "@alice"), ("mcptt-reporting-uri", &id(of)), ("latitude", latitude)]);
    assert_eq!(report.attributes("Report", "ReportID"), ["r1"]);
    report
}

#[test]
fn each_authorisation_brings_the_profiles_configuration() {
    let mut net = Net::with(REPORTING);
    net.log_on(&["grace"]);
    for _ in 0..2 {
        net.log_on(&["bob"]);
        let message = net.accept("bob", "MESSAGE");
        message.assert_values(&[("mcptt-request-uri", "@bob"), ("mcptt-calling-user-id", "")]);
        assert_eq!(message.header("P-Asserted-Identity"), format!("<{}>", id("mcptt")));
        assert_eq!(message.attributes("Configuration", "ConfigScope"), ["Full"]);
        assert_eq!(message.values("minimumIntervalLength"), ["10", "2"]);
        assert_eq!(message.values("PeriodicReport"), ["60", "2"]);
        assert_eq!(message.values("TravelledDistance"), ["250", "250"]);
    }
    net.finish();
}

#[test]
fn a_client_is_told_again_only_when_its_profile_asks_for_something_else() {
    let medic = "profile.medic.location = { interval = '1500ms', distance = 0 }";
    let mut net = Net::of(&[REPORTING, medic]);
    net.log_on(&["erin"]);
    net.accept("erin", "MESSAGE");
    net.ask("erin", settings("erin", "automatic", 2), "200");
    net.accept("erin", "MESSAGE").assert_values(&[("PeriodicReport", "2"), ("TravelledDistance", "")]);
    net.restart();
    net.reload(&[REPORTING, medic]);
    net.expect_silence();
    net.reload(&[]);
    let stop = "<Configuration ConfigScope=\"Full\"><TriggeringCriteria><GeographicalAreaChange/></TriggeringCriteria></Configuration>";
    assert!(net.accept("erin", "MESSAGE").part(LOCATION).ends_with(&document(stop)));
    net.finish();
}

#[test]
fn a_real_handsets_report_is_taken_and_is_neither_stored_nor_audited() {
    let mut net = Net::lab();
    let real = || bare("<Report ReportType=\"NonEmergency\"><TriggerId>t1</TriggerId><CurrentLocation/></Report>");
    net.ask("bob", real(), "404 141");
    net.log_on(&["alice", "bob"]);
    let stored = net.nodes[0].store.clone();
    net.ask("bob", real(), "200");
    assert!(net.nodes[0].store == stored && net.nodes[0].audit.is_empty());
    net.ask("alice", locate("alice", &["bob"]), "200");
    expect_report(&mut net, "bob", "");
    net.finish();
}

#[test]
fn a_report_that_cannot_be_read_is_refused_and_the_last_one_stays() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    net.ask("bob", report("", 1), "200");
    for (bad, cause) in [
        (bare("<Report>"), "well-formed"),
        (bare(""), "Report, Request or Configuration"),
        (report("", 1 << 24), "CurrentCoordinate"),
        (report(&" ".repeat(17_000), 2), "16384 bytes"),
        (bare("<Request/>"), "RequestId"),
        (bare("<Configuration/>"), "TriggeringCriteria"),
    ] {
        let refusal = net.ask("bob", bad, "400");
        assert!(refusal.start_line().contains(cause), "{refusal:?}");
    }
    net.ask("alice", locate("alice", &["bob"]), "200");
    expect_report(&mut net, "bob", "1");
    net.finish();
}

#[test]
fn a_recent_report_serves_and_otherwise_the_client_is_asked() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "dave"]);
    net.ask("dave", report("", 1), "200");
    net.advance(secs(31));
    let more = "<v:own xmlns:v=\"urn:v\"/><anyExt><locTimestamp>2030-01-01T00:00:30Z</locTimestamp></anyExt></CurrentLocation>";
    net.ask("bob", report("", 2).replace("</CurrentLocation>", more), "200");
    net.ask("alice", locate("alice", &["bob", "dave", "bob"]), "200");
    let passed_on = expect_report(&mut net, "bob", "2");
    passed_on.assert_values(&[("threebytes", "7"), ("locTimestamp", "2030-01-01T00:00:30Z")]);
    assert!(!passed_on.part(LOCATION).contains("own"));
    let answer = asked(&mut net, "dave");
    net.ask("dave", report("ReportID=\"r1\"", 3), "200");
    net.expect_silence();
    net.ask("dave", report(&answer, 4), "200");
    expect_report(&mut net, "dave", "4");

    net.ask("alice", locate("alice", &["dave"]).replace("<Request ", "<Request refresh=\"true\" "), "200");
    let answer = asked(&mut net, "dave");
    net.advance(secs(10));
    net.ask("dave", report(&answer, 5), "200");
    let record = &net.audit("location_request")[0];
    assert_eq!([&record["by"], &record["users"]], [&json!(id("alice")), &json!(ids(&["bob", "dave"]))]);
    assert_eq!(record["organisations"], json!(["Example Fire Service"]));
    net.finish();
}

#[test]
fn of_several_clients_the_first_to_answer_counts_and_a_report_ends_with_its_log_on() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "bob#2"]);
    net.ask("alice", locate("alice", &["bob"]), "200");
    let answers = ["bob", "bob#2"].map(|who| asked(&mut net, who));
    net.ask("bob#2", report(&answers[1], 2), "200");
    net.ask("bob", report(&answers[0], 1), "200");
    expect_report(&mut net, "bob", "2");
    for who in ["bob", "bob#2"] {
        net.ask(who, log_off(who), "200");
    }
    net.log_on(&["bob"]);
    net.ask("alice", locate("alice", &["bob"]), "200");
    asked(&mut net, "bob");
    net.finish();
}

#[test]
fn the_holder_of_an_alias_is_found_by_the_report_in_their_alert() {
    let mut net = Net::lab();
    net.log_on(&["alice", "dave"]);
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    net.ask("dave", signal("dave", "fire", &alert(true)).part(LOCATION, REPORT), "200");
    net.accept("dave", "MESSAGE");
    let alias = uri("location-of-functional-alias-URI", "duty-officer");
    net.ask("alice", locate("alice", &[]).without_part(LIST).extension(&alias), "200");
    assert_eq!(expect_report(&mut net, "dave", "4801234").attributes("Report", "ReportType"), ["Emergency"]);
    net.finish();
}

#[test]
fn no_answer_shows_whether_a_target_exists_or_is_there() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "carol"]);
    net.ask("carol", report("", 1), "200");
    for target in ["alice", "carol", "dave", "nobody", "pat@partner"] {
        net.ask("bob", locate("bob", &[target]), "403 193");
        net.ask("bob", about("bob", &[target], EVERY_5_S), "403 194");
    }
    // carol is of another organisation.
    for target in ["carol", "dave", "nobody", "pat@nowhere"] {
        net.ask("alice", locate("alice", &[target]), "200");
        net.ask("alice", about("alice", &[target], EVERY_5_S), "200");
    }
    let attempts = net.audit("location_request");
    assert_eq!([&attempts[1]["by"], &attempts[1]["beyond"]], [&json!(id("bob")), &json!(ids(&["carol"]))]);
    assert_eq!([&attempts[5]["users"], &attempts[5]["beyond"]], [&json!([]), &json!(ids(&["carol"]))]);
    for unaimed in [locate("alice", &[]), about("alice", &[], EVERY_5_S).without_part(LIST)] {
        net.ask("alice", unaimed, "403 192");
    }
    net.phone("alice").transport = mcptt::Transport::Tcp;
    net.ask("alice", locate("alice", &["bob"; 1001]), "403 192");
    net.ask("alice", locate("alice", &["bob"]).without("Accept-Contact"), "403");
    net.finish();
}

#[test]
fn one_who_loses_the_right_while_waiting_gets_nothing() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    net.ask("alice", locate("alice", &["bob"]), "200");
    let answer = asked(&mut net, "bob");
    net.reload(&["profile.dispatcher.allow = []"]);
    net.ask("bob", report(&answer, 1), "200");
    net.finish();
}

#[test]
fn a_dispatchers_configuration_lasts_until_log_off() {
    let mut net = Net::with(REPORTING);
    for who in ["alice", "bob"] {
        net.log_on(&[who]);
        net.accept(who, "MESSAGE");
    }
    let update = EVERY_5_S.replace("Full", "Update").replace(">5</P", ">9</P");
    for content in [EVERY_5_S, &update] {
        net.ask("alice", about("alice", &["bob"], content).replace("<Serving", "\r\n\r\n<Serving"), "200");
        let message = net.accept("bob", "MESSAGE");
        message.assert_values(&[("mcptt-request-uri", "@bob"), ("mcptt-calling-user-id", "@alice")]);
        assert!(message.part(LOCATION).ends_with(&document(content)), "{message:?}");
    }
    let record = &net.audit("location_configuration")[0];
    assert_eq!([&record["by"], &record["users"]], [&json!(id("alice")), &json!([id("bob")])]);

    net.log_on(&["bob"]);
    assert_eq!([(); 2].map(|()| net.accept("bob", "MESSAGE").value("PeriodicReport")), ["5", "9"]);
    net.ask("bob", log_off("bob"), "200");
    net.log_on(&["bob"]);
    net.accept("bob", "MESSAGE").assert_values(&[("PeriodicReport", "60")]);
    net.finish();
}

#[test]
fn a_request_or_a_configuration_within_an_alert_reaches_nobody() {
    let mut net = Net::lab();
    net.join(&["bob", "dave"], "fire");
    let request = "<Request RequestId=\"x\"/>";
    for (sent, latitude) in [
        (document(EVERY_5_S), ""),
        (REPORT.replace("<Report ", &format!("{request}<Report ")), "4801234"),
        (REPORT.replace("</Report>", &format!("{EVERY_5_S}</Report>")), "4801234"),
    ] {
        net.ask("bob", signal("bob", "fire", &alert(true)).part(LOCATION, sent), "200");
        net.accept("bob", "MESSAGE");
        let notice = net.accept("dave", "MESSAGE");
        notice.assert_values(&[("alert-ind", "true"), ("latitude", latitude)]);
        assert!(!notice.text.contains("<Request") && !notice.text.contains("<Configuration"), "{notice:?}");
    }
    net.finish();
}
