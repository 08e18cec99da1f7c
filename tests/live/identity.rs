//! Keys by OpenID Connect discovery, from a provider that rotates them, fails, stalls and lies.

use crate::support::certificates::Authority;
use crate::support::provider::{METADATA, Provider, Reply};
use crate::support::{Cluster, Lab, OPERATOR, Server, assert_contains, code, eventually};
use mcptt::Transport::Udp;
use serde_json::{Value, json};
use std::time::Instant;

const FETCHED: &str = "fetched the identity provider's keys";
const FAILURES: &str = "mcptt_key_fetches_total{outcome=\"failed\"}";

pub fn trusting(lab: Lab, issuer: &str) -> Lab {
    lab.without("tokens.hs256_secret").with("tokens.issuer", issuer)
}

fn accepts(server: &Server, token: &str) -> bool {
    code(&server.phone("bob", Udp).ask(|client| client.log_on(token))) == 200
}

fn fail(provider: &Provider) {
    provider.reply(METADATA, Reply::Whole("503 Service Unavailable", String::new()));
}

#[test]
fn an_unknown_key_is_fetched_but_not_for_every_token() {
    let provider = Provider::start(None);
    let lab = trusting(Lab::new(), &provider.issuer);
    let mut command = lab.command(&["serve"]);
    command.env("HTTP_PROXY", &provider.issuer).env_remove("NO_PROXY").env_remove("no_proxy");
    let (server, began) = (lab.start_with(command), Instant::now());
    let [old, new, unknown] = ["ec", "ed", "unknown"].map(|key| provider.token(key, json!({})));
    server.await_log(FETCHED);
    assert!(accepts(&server, &old));
    assert!(!accepts(&server, &provider.token("ec", json!({ "iss": "https://other.example.org" }))));
    assert!(server.http("").metric("mcptt_keys_fetched_timestamp_seconds") > 0.0);

    provider.publish(&["ed"]);
    eventually("the new key is in force", || accepts(&server, &new).then_some(()));
    assert!(!accepts(&server, &old));
    assert_eq!(server.http(&old).send("GET", "/v1/users", "").status, 401);
    assert_eq!(server.http(&new).send("GET", "/v1/users", "").status, 403);
    for _ in 0..50 {
        assert!(!accepts(&server, &unknown));
    }
    assert!(provider.requests("/keys").len() as u64 <= 3 + began.elapsed().as_secs() / 10);
    assert!(!server.log().contains(&old));
}

#[test]
fn the_timer_finds_that_a_key_is_withdrawn() {
    let provider = Provider::start(None);
    let server = trusting(Lab::new(), &provider.issuer).with("tokens.refresh", "1s").start();
    let token = provider.token("ec", json!({}));
    server.await_log(FETCHED);
    assert!(accepts(&server, &token));
    provider.publish(&["ed"]);
    eventually("the key is withdrawn", || (!accepts(&server, &token)).then_some(()));
}

#[test]
fn the_last_good_keys_outlive_the_provider_a_reload_and_a_crash() {
    let provider = Provider::start(None);
    let (lab, token) = (trusting(Lab::durable(), &provider.issuer), provider.token("ec", json!({})));
    let server = lab.start();
    server.await_log(FETCHED);
    fail(&provider);
    server.http(OPERATOR).expect(200, "POST", "/v1/reload", Value::Null);
    server.await_log("the last good ones stay");
    assert!(accepts(&server, &token));
    eventually("all is stored", || (server.http("").metric("mcptt_store_lag_seconds") == 0.0).then_some(()));
    drop(server);
    assert!(accepts(&lab.start(), &token));

    // They are not another issuer's.
    let other = format!("{}/other", provider.issuer);
    let server = lab.with("tokens.issuer", &*other).start();
    server.await_log("no token is accepted");
    assert!(!accepts(&server, &provider.token("ec", json!({ "iss": other }))));
    server.await_log("keys have not been fetched yet");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_that_never_reached_the_provider_takes_the_keys_over() {
    let (provider, cluster) = (Provider::start(None), Cluster::new());
    let lab = trusting(Lab::on(&cluster), &provider.issuer);
    let active = lab.start();
    let is_stored = || !cluster.sql("SELECT 1 FROM mcptt_record WHERE kind = 'provider'").is_empty();
    eventually("the keys are stored", || is_stored().then_some(()));
    fail(&provider);
    let standby = lab.start();
    drop(active);
    standby.await_ready();
    assert!(accepts(&standby, &provider.token("ec", json!({}))));
}

#[test]
fn a_provider_that_comes_late_is_found() {
    let provider = Provider::start(None);
    fail(&provider);
    let server = trusting(Lab::new(), &provider.issuer).start();
    server.await_log("503 Service Unavailable");
    provider.describe(json!({}));
    server.await_log(FETCHED);
    assert!(accepts(&server, &provider.token("ec", json!({}))));
}

#[test]
fn a_bad_answer_is_named_and_changes_nothing() {
    let provider = Provider::start(None);
    let (lab, token) = (trusting(Lab::new(), &provider.issuer), provider.token("ec", json!({})));
    let server = lab.start();
    server.await_log(FETCHED);
    let keys = |body: &str| provider.reply("/keys", Reply::Whole("200 OK", body.into()));
    let secret = json!({ "keys": [{ "kty": "oct", "k": "c2VjcmV0" }] }).to_string();
    let moved = Reply::Whole("302 Found\r\nLocation: /keys", String::new());
    let faults: [(&dyn Fn(), &str); _] = [
        (&|| provider.describe(json!({ "issuer": "https://evil.example.org\n\x1b[2J" })), "it is for the issuer"),
        (&|| provider.describe(json!({ "jwks_uri": "ftp://127.0.0.1/keys" })), "jwks_uri: the URL must begin"),
        (&|| provider.describe(json!({ "token_endpoint": "token" })), "token_endpoint: it is not a URL"),
        (&|| provider.describe(json!({ "jwks_uri": null })), "not JSON with an issuer and a jwks_uri"),
        (&|| provider.reply(METADATA, moved.clone()), "302 Found"),
        (&|| provider.reply(METADATA, Reply::Endless), "longer than 256 KiB"),
        (&|| keys("<html>"), "not part of a JSON key set"),
        (&|| keys(&secret), "it has no RSA"),
        (&|| provider.publish(&["ed"; 65]), "more than 64 signing keys"),
        (&|| provider.reply("/keys", Reply::Stalled), "no answer came in time"),
    ];
    for (fault, cause) in faults {
        provider.describe(json!({}));
        fault();
        server.http(OPERATOR).expect(200, "POST", "/v1/reload", Value::Null);
        assert!(accepts(&server, &token), "{cause}");
        server.await_log(cause);
        assert!(accepts(&server, &token), "{cause}");
    }
    assert!(server.http("").metric(FAILURES) >= 10.0);
    assert!(!server.log().contains('\x1b'));
}

#[test]
fn https_needs_the_right_authority_and_name_and_is_never_left() {
    let folder = tempfile::tempdir().unwrap();
    let (ours, other) = (Authority::new(folder.path(), "ca"), Authority::new(folder.path(), "other"));
    let start = |provider: &Provider| {
        trusting(Lab::new(), &provider.issuer).with("tls.ca", ours.certificate.to_str().unwrap()).start()
    };
    let provider = Provider::start(Some(&other.issue("foreign", &["127.0.0.1"])));
    start(&provider).await_log("UnknownIssuer");
    let provider = Provider::start(Some(&ours.issue("misnamed", &["id.example.org"])));
    start(&provider).await_log("not valid for name");

    let (provider, plain) = (Provider::start(Some(&ours.issue("own", &["127.0.0.1"]))), Provider::start(None));
    provider.describe(json!({ "jwks_uri": format!("{}/keys", plain.issuer) }));
    let server = start(&provider);
    server.await_log("jwks_uri is not https");
    provider.describe(json!({}));
    server.await_log(FETCHED);
    assert!(accepts(&server, &provider.token("ec", json!({}))));
    assert!(plain.requests("/keys").is_empty());
}

#[test]
fn nothing_is_fetched_by_check_or_if_keys_are_given() {
    let provider = Provider::start(None);
    let check = |lab: Lab| String::from_utf8(lab.command(&["check"]).output().unwrap().stdout).unwrap();
    let lab = || trusting(Lab::new(), &provider.issuer);
    assert_contains(&check(lab()), "fine");
    for (key, value, advice) in [
        ("tokens.issuer", "http://id.example.org", "must begin with https://"),
        ("tokens.issuer", "idms", "it is not a URL"),
        ("tokens.issuer", "https://id.example.org?realm=1", "has no `?`"),
        ("tokens.issuer", "https://me:secret@id.example.org", "holds a user or a password"),
        ("tokens.refresh", "10ms", "\"1s\" or more"),
        ("tokens.id_claim", "scope", "the claim that names the user"),
        ("tokens.id_pattern", "sip:bob@mcptt.example.org", "with one {}"),
        ("tokens.id_pattern", "{}@mcptt.example.org", "with one {}"),
    ] {
        assert_contains(&check(lab().with(key, value)), advice);
    }
    assert_contains(&check(Lab::new().with("tokens.refresh", "1h")), "fetched only if neither");

    let file = lab().with("tokens.jwks", concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/keys/jwks.json"));
    for (lab, is_good) in [(file, true), (Lab::new().with("tokens.issuer", &*provider.issuer), false)] {
        let mut server = lab.start();
        assert_eq!(accepts(&server, &provider.token("ed", json!({}))), is_good);
        assert!(!accepts(&server, &provider.token("unknown", json!({}))));
        assert!(server.terminate().success());
    }
    assert!(provider.requests(METADATA).is_empty());
}
