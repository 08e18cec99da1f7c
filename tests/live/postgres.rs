//! Reaching a PostgreSQL database, and failing to.

use crate::support::postgres::PASSWORD;
use crate::support::{Cluster, Lab, Port, assert_contains};
use mcptt::Transport::Udp;

#[track_caller]
fn assert_refused(url: &str, reason: &str) {
    let refusal = Lab::new().with("server.state", url).refusal();
    assert_contains(&refusal, reason);
    assert!(!refusal.contains(PASSWORD), "{refusal}");
}

#[test]
fn a_wrong_url_is_reported_without_the_password() {
    let port = Port::new("127.0.0.1");
    let host = port.address;
    for (url, reason) in [
        (format!("postgres://u:{PASSWORD}@{host}/db"), "refused"),
        (format!("postgres://u:x@{PASSWORD}@{host}/db"), "percent-encode"),
        (format!("postgres://u:{PASSWORD}/db"), "percent-encode"),
        (format!("postgres://u:x@{host}/db?{PASSWORD}=1"), "parameters"),
        (format!("postgres://u:{PASSWORD}@{host}/db?sslmode=prefer"), "sslmode=verify-full"),
        (format!("postgres://u:{PASSWORD}@{host}/db?sslmode=require&sslrootcert=none"), "cannot read sslrootcert"),
        (format!("postgres://u:{PASSWORD}@{host}/db?sslmode=require&sslrootcert=lab.toml"), "no authority"),
        (format!("postgres:/u:{PASSWORD}@{host}/db"), "postgres:// URL"),
        (format!("mysql://u:{PASSWORD}@{host}/db"), "postgres:// URL"),
        (format!("host=127.0.0.1 password={PASSWORD}"), "postgres:// URL"),
    ] {
        assert_refused(&url, reason);
    }
}

#[test]
fn a_database_that_never_answers_is_given_up() {
    let port = Port::new("127.0.0.1");
    port.listen();
    assert_refused(&format!("postgres://u:{PASSWORD}@{}/db", port.address), "no answer within 5 s");
}

#[test]
fn a_lease_time_out_of_range_is_refused() {
    assert_contains(&Lab::new().with("server.lease_time", "10ms").refusal(), "from \"500ms\" to \"1m\"");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_cannot_be_used_is_reported_without_the_password() {
    let cluster = Cluster::new();
    let url = cluster.url();
    assert_refused(&url.replace('@', "x@"), "password authentication failed");
    assert_refused(&format!("{url}x"), "does not exist");
    cluster.sql("CREATE DATABASE mcptt_latin OWNER mcptt ENCODING LATIN1 TEMPLATE template0");
    assert_refused(&format!("{url}_latin"), "must be UTF8");

    let lab = Lab::on(&cluster);
    let mut command = lab.command(&["serve"]);
    command.env("RUST_LOG", "trace");
    let mut server = lab.start_with(command);
    assert!(server.terminate().success() && !server.log().contains(PASSWORD));
    for (change, reason) in [
        ("INSERT INTO mcptt_record VALUES ('regroup', 'x', '{')", "damaged"),
        ("DROP TABLE mcptt_record", "drop the tables"),
        ("UPDATE mcptt_store SET format = 999", "format version 999"),
    ] {
        cluster.sql(change);
        assert_refused(&url, reason);
    }
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn tls_is_used_and_verified_when_the_url_asks() {
    let mut cluster = Cluster::new();
    let (url, other) = (cluster.url(), cluster.certify("other"));
    let trusting = |file: &std::path::Path| format!("{url}?sslmode=verify-full&sslrootcert={}", file.display());
    assert_refused(&trusting(&other), "does not support TLS");

    let certificate = cluster.require_tls();
    assert_refused(&url, "no encryption");
    assert_refused(&trusting(&other), "invalid peer certificate");
    let by_another_name = trusting(&certificate).replace("127.0.0.1", "db.example.org") + "&hostaddr=127.0.0.1";
    assert_refused(&by_another_name, "not valid for name");
    let lab = Lab::new().with("server.state", trusting(&certificate));
    lab.start().user("bob", Udp).forward_as("Carol");
}
