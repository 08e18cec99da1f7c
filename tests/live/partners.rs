//! Two servers on the configurations in `fixtures/partners`, each the other's partner.

use crate::support::requests::{group_call, group_regroup};
use crate::support::{Client, Lab, Port, Server, assert_contains, code, text};
use mcptt::Transport::Udp;

const FIRE: &str = include_str!("../../fixtures/partners/fire.toml");
const POLICE: &str = include_str!("../../fixtures/partners/police.toml");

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
fn expect_notice(client: &mut Client, action: &str, regroup: &str) {
    let notice = text(&client.accept("MESSAGE"));
    assert_contains(&notice, &format!("<regroup-action>{action}<"));
    assert_contains(&notice, regroup);
}

fn set_up(caller: &mut Client, callee: &mut Client, calling_user: &str) {
    caller.begin(&group_call("flood"));
    let invitation = callee.accept("INVITE");
    assert_contains(&text(&invitation), "<mcpttURI>sip:flood@mcptt.example.org</mcpttURI></mcptt-calling-group-id>");
    assert_contains(&text(&invitation), &format!("<mcpttURI>{calling_user}</mcpttURI></mcptt-calling-user-id>"));
    let answer = caller.response();
    assert_eq!(code(&answer), 200);
    caller.follow(&answer, "ACK");
    callee.request("ACK");
}

/// The call is ended and the regroup removed, in either order.
fn expect_the_end(member: &mut Client) {
    let mut requests = [member.accept(""), member.accept("")].map(|request| text(&request));
    requests.sort();
    assert!(requests[0].starts_with("BYE"), "{}", requests[0]);
    assert_contains(&requests[1], "<regroup-action>remove<");
}

#[test]
fn two_servers_regroup_call_and_cancel() {
    let [(fire, _fire_lab), (police, _police_lab)] = start_both();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| fire.user(user, Udp));
    let [mut chief, mut pat] = ["chief@partner", "pat@partner"].map(|user| police.user(user, Udp));
    bob.affiliate("fire");
    pat.affiliate("police@partner");
    let flood = group_regroup("flood", &["fire", "police@partner"]);

    // While the police have a regroup of their own, theirs is the warning that comes back.
    chief.succeed(&group_regroup("riot@partner", &["police@partner"]));
    expect_notice(&mut pat, "create", "sip:riot@");
    let refusal = alice.ask(&flood);
    assert_eq!(code(&refusal), 480);
    assert_contains(&text(&refusal), "\"148 group is regrouped");
    chief.succeed(&group_regroup("riot@partner", &[]));
    expect_notice(&mut pat, "remove", "sip:riot@");

    for (first_is_bob, calling_user) in [(true, "sip:bob@mcptt.example.org"), (false, "sip:pat@partner.example.org")] {
        alice.succeed(&flood);
        for member in [&mut bob, &mut pat] {
            expect_notice(member, "create", "sip:flood@");
        }
        let (caller, callee) = if first_is_bob { (&mut bob, &mut pat) } else { (&mut pat, &mut bob) };
        set_up(caller, callee, calling_user);

        alice.succeed(&group_regroup("flood", &[]));
        [&mut bob, &mut pat].into_iter().for_each(expect_the_end);
    }
}
