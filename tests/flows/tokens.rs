//! Access tokens from an identity server (TS 33.180 annex B). The keys in `fixtures/keys` are for tests alone.

use crate::support::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

const NOW: u64 = 1_893_456_000;
const JWKS: &str = concat!("tokens.jwks = '", env!("CARGO_MANIFEST_DIR"), "/fixtures/keys/jwks.json'\n");

fn sign(algorithm: Algorithm, kid: Option<&str>, changes: Value) -> String {
    let key = match algorithm {
        Algorithm::HS256 => EncodingKey::from_secret(b"lab-only-secret-never-deploy-this-0123456789").unwrap(),
        Algorithm::ES256 => EncodingKey::from_ec_der(include_bytes!("../../fixtures/keys/test-only-es256.der")),
        Algorithm::ES384 => EncodingKey::from_ec_der(include_bytes!("../../fixtures/keys/test-only-es384.der")),
        Algorithm::EdDSA => EncodingKey::from_ed_der(include_bytes!("../../fixtures/keys/test-only-ed25519.der")),
        _ => EncodingKey::from_rsa_der(include_bytes!("../../fixtures/keys/test-only-rs256.der")),
    };
    let mut claims =
        json!({ "mcptt_id": id("bob"), "scope": "openid 3gpp:mc:ptt_service", "client_id": "app", "exp": NOW + 60 });
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    let mut header = Header::new(algorithm);
    header.kid = kid.map(String::from);
    jsonwebtoken::encode(&header, &claims, &key).unwrap()
}

#[track_caller]
fn judge(net: &mut Net, token: &str, accepted: bool) {
    net.ask("bob", log_on("bob", token), if accepted { "200" } else { "403 101" });
}

#[test]
fn public_keys_verify_only_their_own_algorithm_and_id() {
    let mut net = Net::with(&format!("{JWKS}tokens.hs256_secret = 'unset'"));
    let cases = [
        (Algorithm::RS256, Some("rsa"), true),
        (Algorithm::ES256, Some("ec"), true),
        (Algorithm::ES256, None, true),
        (Algorithm::RS256, Some("ec"), false),
        (Algorithm::RS384, Some("rsa"), false),
        (Algorithm::HS256, Some("rsa"), false),
        (Algorithm::PS256, Some("rsa"), false),
        (Algorithm::PS256, Some("pss"), true),
        (Algorithm::RS256, Some("pss"), false),
        (Algorithm::PS256, Some("any-rsa"), true),
        (Algorithm::RS384, Some("any-rsa"), true),
        (Algorithm::RS512, Some("any-rsa"), true),
        (Algorithm::HS256, Some("any-rsa"), false),
        (Algorithm::RS256, Some("for-encryption"), false),
        (Algorithm::ES384, Some("ec384"), true),
        (Algorithm::ES256, Some("ec384"), false),
        (Algorithm::EdDSA, Some("ed"), true),
    ];
    for (algorithm, kid, accepted) in cases {
        judge(&mut net, &sign(algorithm, kid, json!({})), accepted);
    }
    for algorithm in [Algorithm::RS256, Algorithm::PS256, Algorithm::ES256, Algorithm::ES384, Algorithm::EdDSA] {
        let (own, other) =
            (sign(algorithm, None, json!({})), sign(algorithm, None, json!({ "mcptt_id": id("alice") })));
        let (own, other) = (own.rsplit_once('.').unwrap(), other.rsplit_once('.').unwrap());
        judge(&mut net, &format!("{}.{}", other.0, own.1), false);
    }
    net.finish();
}

#[test]
fn an_unsigned_token_is_refused() {
    let mut net = Net::lab();
    let claims = sign(Algorithm::HS256, None, json!({})).split('.').nth(1).unwrap().to_owned();
    judge(&mut net, &format!("eyJhbGciOiJub25lIn0.{claims}."), false); // {"alg":"none"}
    net.finish();
}

#[test]
fn time_and_scope_are_judged() {
    let mut net = Net::lab();
    let cases = [
        (json!({ "exp": NOW - 30 }), true),
        (json!({ "exp": NOW - 31 }), false),
        (json!({ "exp": null }), false),
        (json!({ "nbf": NOW + 30 }), true),
        (json!({ "nbf": NOW + 31 }), false),
        (json!({ "scope": ["openid", "3gpp:mc:ptt_service"] }), true),
        (json!({ "scope": "3gpp:mcptt:ptt_server" }), true),
        (json!({ "scope": "3gpp:mc:video_service" }), false),
        (json!({ "scope": null, "scp": ["3gpp:mc:ptt_service"] }), true),
        (json!({ "scope": null, "scp": "openid 3gpp:mc:ptt_service" }), true),
        (json!({ "scope": null, "scp": ["openid"] }), false),
        (json!({ "scope": null }), false),
        (json!({ "iss": "anyone", "aud": "anything" }), true),
    ];
    for (changes, accepted) in cases {
        judge(&mut net, &sign(Algorithm::HS256, None, changes), accepted);
    }
    net.finish();
}

#[test]
fn issuer_and_audience_count_once_they_are_configured() {
    let mut net = Net::with("tokens.issuer = 'idms'\ntokens.audience = 'ptt'");
    let cases = [
        (json!({ "iss": "idms", "aud": ["video", "ptt"] }), true),
        (json!({ "iss": "other", "aud": "ptt" }), false),
        (json!({ "iss": "idms", "aud": "video" }), false),
        (json!({ "iss": "idms" }), false),
        (json!({ "aud": "ptt" }), false),
    ];
    for (changes, accepted) in cases {
        judge(&mut net, &sign(Algorithm::HS256, None, changes), accepted);
    }
    net.log_on(&["bob"]);
    net.finish();
}

#[test]
fn another_claim_and_a_pattern_make_the_id() {
    let mut net = Net::with("tokens.id_claim = 'sub'\ntokens.id_pattern = 'sip:{}@mcptt.example.org'");
    let cases = [
        (json!("bob"), true),
        (json!(null), false),
        (json!(["bob"]), false),
        (json!(""), false),
        (json!("%62ob"), false),
        (json!("bob@mcptt.example.org;x="), false),
        (json!("bob@mcptt.example.org?x="), false),
    ];
    for (name, accepted) in cases {
        judge(&mut net, &sign(Algorithm::HS256, None, json!({ "sub": name })), accepted);
    }
    net.log_on(&["bob"]);
    net.finish();
}
