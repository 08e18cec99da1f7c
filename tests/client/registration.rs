//! A client that registers with the server itself.

use crate::net::{Net, token};
use mcptt::client::{Client, Credential, Topic};
use std::time::Duration;

fn password(password: &str) -> Credential {
    Credential::Password { username: None, password: password.into() }
}

fn bob(net: &mut Net) -> &mut Client {
    net.add("bob", |settings| settings.server = "udp:127.0.0.1:5062".parse().unwrap())
}

#[test]
fn a_registration_is_renewed_through_a_short_outage_and_lapses_in_a_long_one() {
    for credential in [password("lab-only-password"), Credential::Token(token("bob"))] {
        let mut net = Net::with(&[]);
        bob(&mut net).register(credential.clone());
        net.expect("bob", &["request 1 done"]);
        net.advance(Duration::from_secs(1700));
        assert_eq!(net.pongs, 1700 / 25);
        net.is_cut = true;
        net.advance(Duration::from_secs(600));
        net.is_cut = false;
        net.advance(Duration::from_secs(3 * 3600));
        assert_eq!(net.counts().clients, 1);

        net.is_cut = true;
        net.advance(Duration::from_secs(3700));
        net.expect("bob", &["the registration has lapsed: the server did not answer (408)"]);
        assert_eq!(net.counts().clients, 0);
        net.is_cut = false;
        net.by("bob").register(credential);
        net.expect("bob", &["done"]);
        net.finish();
    }
}

#[test]
fn each_attempt_has_one_outcome_and_shows_no_secret() {
    let mut net = Net::with(&[]);
    let client = bob(&mut net);
    client.register(password("lab-only-password"));
    client.register(password("a guess"));
    assert!(!format!("{client:?}").contains("a guess"));
    net.expect("bob", &["request 1 refused: a later command has taken its place (487)", "2 refused: Forbidden (403)"]);
    assert_eq!(net.counts().registrations, 0);
    net.finish();
}

#[test]
fn documents_are_watched_between_registering_and_logging_on() {
    let mut net = Net::with(&[]);
    bob(&mut net).register_only(Credential::Token(token("bob")));
    net.expect("bob", &["request 1 done"]);
    assert_eq!((net.counts().registrations, net.counts().clients), (1, 0));
    net.by("bob").watch(Topic::Documents(vec!["org.openmobilealliance.groups/global/byGroupID/".into()]));
    net.expect("bob", &["request 2 done", "documents of subscription 2: 2 to fetch, 0 gone"]);
    net.by("bob").log_on(&token("bob"));
    net.expect("bob", &["request 3 done"]);
    assert_eq!(net.counts().clients, 1);
    net.finish();
}
