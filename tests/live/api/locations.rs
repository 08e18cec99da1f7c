//! Last positions, and the record of who has read them.

use super::agencies;
use crate::support::{AMBULANCE, FIRE, Lab, OPERATOR, eventually, requests};
use mcptt::Transport::Udp;
use serde_json::{Value, json};

#[test]
fn positions_are_read_with_authority_and_a_polling_reader_is_recorded_once() {
    let server = agencies(Lab::new()).start();
    let (fire, [mut bob, mut carol, mut dave]) =
        (server.http(FIRE), ["bob", "carol", "dave"].map(|user| server.user(user, Udp)));
    let time = "<anyExt><locTimestamp>2020-05-01T11:30:00+02:00</locTimestamp></anyExt>";
    bob.peer.succeed(&requests::location_report(&format!("{}{time}", requests::COORDINATES)));
    bob.peer.succeed(&requests::location_report(""));
    carol.peer.succeed(&requests::location_report(""));
    for _ in 0..3 {
        assert_eq!(fire.column("/v1/locations", "user"), ["~bob"]);
    }
    let last = fire.get("/v1/locations")["items"][0].clone();
    assert_eq!(last["position"], json!({ "latitude": 45.0, "longitude": -22.5 }));
    assert_eq!([&last["alias"], &last["fix_time"]], ["Engine 1", "2020-05-01T09:30:00.000Z"]);
    assert_eq!(server.http(AMBULANCE).column("/v1/locations?user=~bob", "user"), [""; 0]);
    server.http_as("alice").expect(403, "GET", "/v1/locations", Value::Null);

    dave.peer.succeed(&requests::location_report(requests::COORDINATES));
    assert_eq!(fire.column("/v1/locations", "user"), ["~bob", "~dave"]);
    assert_eq!(server.http(OPERATOR).column("/v1/locations", "position")[1], Value::Null);
    let trail = |field| fire.column("/v1/audit?kind=location_reading", field);
    eventually("the trail is written", || (trail("by").len() >= 3).then_some(()));
    assert_eq!(trail("users"), [json!(["~bob"]), json!(["~dave"]), json!(["~bob", "~dave"])]);
    assert_eq!(trail("by")[1..], ["administrator of Example Fire Service", "administrator"]);
}

#[test]
fn a_position_in_an_ordinary_call_is_not_shown_to_the_other_agency() {
    let server = agencies(Lab::new().with("service.ring_timeout", "1s")).start();
    let [mut bob, _silent_carol] = ["bob", "carol"].map(|user| server.user(user, Udp));
    assert_eq!(crate::support::code(&bob.peer.ask(&requests::located(requests::call("carol", 0)))), 408);
    let events = |token| server.http(token).get("/v1/audit?kind=call")["items"][0]["events"].as_array().map(Vec::len);
    assert_eq!(eventually("the call is recorded", || events(FIRE)), 1);
    assert_eq!(events(AMBULANCE), Some(0));
}
