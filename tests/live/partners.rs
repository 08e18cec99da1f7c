//! Two servers on the configurations in `fixtures/partners`, each the other's partner.

use crate::support::commands::{cancel_regroup, group_call, regroup_groups};
use crate::support::{Lab, Phone, Port, Server, assert_contains, code, text};
use mcptt::Transport::Udp;

pub const FIRE: &str = include_str!("../../fixtures/partners/fire.toml");
pub const POLICE: &str = include_str!("../../fixtures/partners/police.toml");

/// Each must know the other's port before it starts, so free ones take the place of those in the files.
fn start_both() -> [(Server, Lab); 2] {
    let ports = [Port::new("127.0.0.1"), Port::new("127.0.0.1")];
    let [fire, police] = ports.map(|port| port.address.to_string());
    [(FIRE, &fire), (POLICE, &police)].map(|(text, own)| {
        let text = text.replace("127.0.0.1:5060", &fire).replace("127.0.0.1:5160", &police);
        let lab = Lab::from_text(&text).with("server.listen", vec![format!("udp:{own}")]);
        (lab.start(), lab)
    })
}

#[track_caller]
fn expect_notice(client: &mut Phone, action: &str, regroup: &str) {
    let notice = text(&client.expect("MESSAGE"));
    assert_contains(&notice, &format!("<regroup-action>{action}<"));
    assert_contains(&notice, regroup);
}

fn set_up(caller: &mut Phone, callee: &mut Phone, calling_user: &str) {
    caller.begin(group_call("flood"));
    let invitation = callee.expect("INVITE");
    assert_contains(&text(&invitation), "<mcpttURI>sip:flood@mcptt.example.org</mcpttURI></mcptt-calling-group-id>");
    assert_contains(&text(&invitation), &format!("<mcpttURI>{calling_user}</mcpttURI></mcptt-calling-user-id>"));
    assert_eq!(code(&caller.response()), 200);
    callee.expect("ACK");
}

/// The call is ended and the regroup removed, in either order.
fn expect_the_end(member: &mut Phone) {
    let mut requests = [member.expect(""), member.expect("")].map(|request| text(&request));
    requests.sort();
    assert!(requests[0].starts_with("BYE"), "{}", requests[0]);
    assert_contains(&requests[1], "<regroup-action>remove<");
}

#[test]
fn two_servers_regroup_call_and_cancel() {
    let [(fire, _fire_lab), (police, _police_lab)] = start_both();
    regroup_call_and_cancel(&fire, &police);
}

pub fn regroup_call_and_cancel(fire: &Server, police: &Server) {
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| fire.user(user, Udp));
    let [mut chief, mut pat] = ["chief@partner", "pat@partner"].map(|user| police.user(user, Udp));
    bob.affiliate("fire");
    pat.affiliate("police@partner");
    let flood = regroup_groups("flood", &["fire", "police@partner"]);

    // While the police have a regroup of their own, theirs is the warning that comes back.
    chief.succeed(regroup_groups("riot@partner", &["police@partner"]));
    expect_notice(&mut pat, "create", "sip:riot@");
    let refusal = alice.ask(&flood);
    assert_eq!(code(&refusal), 480);
    assert_contains(&text(&refusal), "\"148 group is regrouped");
    chief.succeed(cancel_regroup("riot@partner"));
    expect_notice(&mut pat, "remove", "sip:riot@");

    for (first_is_bob, calling_user) in [(true, "sip:bob@mcptt.example.org"), (false, "sip:pat@partner.example.org")] {
        alice.succeed(&flood);
        for member in [&mut bob, &mut pat] {
            expect_notice(member, "create", "sip:flood@");
        }
        let (caller, callee) = if first_is_bob { (&mut bob, &mut pat) } else { (&mut pat, &mut bob) };
        set_up(caller, callee, calling_user);

        alice.succeed(cancel_regroup("flood"));
        for member in [&mut bob, &mut pat] {
            expect_the_end(member);
        }
    }
}
