//! Certificates, handshakes, and TLS towards other servers.

use crate::direct::client;
use crate::support::certificates::{Authority, DAY, Issued};
use crate::support::commands::{call, regroup_groups};
use crate::support::{Lab, OPERATOR, PATIENCE, Port, Server, assert_contains, code, eventually, requests};
use crate::tap::output;
use mcptt::Transport::{Tcp, Tls, Udp};
use serde_json::Value;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::SystemTime;

const NAME: &[&str] = &["mcptt.example.org"];
const TIME_LEFT: &str = "mcptt_tls_certificate_left_seconds";

#[test]
fn check_explains_each_fault_of_a_certificate() {
    let folder = Lab::new();
    let (authority, now) = (Authority::new(&folder.path(""), "ca"), SystemTime::now());
    let (good, other) = (authority.issue("good", NAME), authority.issue("other", NAME));
    let pem = fs::read_to_string(&good.certificate).unwrap();
    fs::write(folder.path("cut.pem"), &pem[..pem.len() / 2]).unwrap();
    let with = |certificate| Issued { certificate, ..good.clone() };
    for (own, cause) in [
        (with(other.certificate), "the key does not fit the first certificate"),
        (with(folder.path("absent.pem")), "absent.pem"),
        (with(folder.path("cut.pem")), "cut short or damaged"),
        (with(good.key.clone()), "holds no certificate"),
        (Issued { key: good.certificate.clone(), ..good.clone() }, "holds no private key"),
        (authority.issue_valid("old", NAME, now - 9 * DAY, now - DAY), "tls.certificate expired at"),
        (authority.issue_valid("new", NAME, now + DAY, now + 9 * DAY), "is not valid until"),
    ] {
        assert_contains(&complaint(&Lab::new().with_certificate(&own)), cause);
    }
    assert_contains(&complaint(&Lab::new().with("server.clients", vec!["tls:127.0.0.1:0"])), "needs a certificate");
    assert_contains(&complaint(&Lab::new().with("server.clients", vec!["udp:192.0.2.1:5060"])), "in clear");

    // As Windows saves them, and with key and certificate in one file.
    let both = format!("\u{feff}{}{pem}", fs::read_to_string(&good.key).unwrap()).replace('\n', "\r\n");
    fs::write(folder.path("both.pem"), both).unwrap();
    let both = Issued { certificate: folder.path("both.pem"), key: folder.path("both.pem") };
    output(&mut Lab::new().with_certificate(&both).command(&["check"]));
}

fn complaint(lab: &Lab) -> String {
    let output = lab.command(&["check"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn a_reload_changes_the_certificate_and_keeps_the_connections() {
    let lab = Lab::new().with_clients();
    let server = lab.start();
    let (http, mut bob) = (server.http(OPERATOR), client(&lab, &server, Tls, None, &["bob"]));
    bob.run("", "log on: done");
    let days_left = || (http.metric(TIME_LEFT) / DAY.as_secs_f64()).round();
    assert_eq!(days_left(), 30.0);

    let now = SystemTime::now();
    Authority::new(&lab.path(""), "ca").issue_valid("server", NAME, now - DAY, now + 90 * DAY);
    client(&lab, &server, Tls, None, &["dave"]).finish("", 2);
    http.expect(200, "POST", "/v1/reload", Value::Null);
    assert_eq!(days_left(), 90.0);
    client(&lab, &server, Tls, None, &["dave"]).finish("call bob auto", 0);
    bob.finish("wait incoming", 0);

    fs::write(lab.path("server.key"), "").unwrap();
    assert_contains(&http.send("POST", "/v1/reload", "").body, "holds no private key");
    client(&lab, &server, Tls, None, &["dave"]).finish("", 0);
}

#[test]
fn stalled_and_failed_handshakes_end_and_do_not_touch_a_client_that_is_logged_on() {
    let lab = Lab::new().with_clients().with("limits.pending_connections", 4).with("limits.tcp_message_time", "1s");
    let server = lab.start();
    let mut bob = client(&lab, &server, Tls, None, &["bob"]);
    bob.run("affiliate fire", "affiliated to fire");
    let openings: [&[u8]; 3] = [b"", &[22, 3, 1, 2, 0, 1], b"OPTIONS sip:mcptt.example.org SIP/2.0\r\n\r\n"];
    let streams = openings.repeat(3).into_iter().map(|opening| {
        let mut stream = TcpStream::connect(server.for_clients(Tls).address).unwrap();
        stream.write_all(opening).and(stream.set_read_timeout(Some(PATIENCE))).unwrap();
        stream
    });
    let streams: Vec<TcpStream> = streams.collect();
    bob.run("alert fire", "alert fire: done");
    for mut stream in streams {
        let mut answer = Vec::new();
        let outcome = stream.read_to_end(&mut answer).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(..8) | Err(std::io::ErrorKind::ConnectionReset)), "{outcome:?}");
    }
    client(&lab, &server, Tls, None, &["dave"]).finish("", 0);
    server.await_log("a TLS handshake failed");
}

#[test]
fn a_request_for_tls_never_goes_in_plain_text() {
    for form in ["sips:@", "sip:@;transport=tls", "sips:@;transport=tcp"] {
        let core = Port::new("127.0.0.1");
        core.listen();
        let lab = Lab::new().with("core.entry", form.replace('@', &core.address.to_string()));
        let server = lab.start();
        let ([mut alice, _bob], udp) = (["alice", "bob"].map(|user| server.user(user, Udp)), core.udp("", &server));
        alice.begin(call("bob"));
        let mut first = [0; 2];
        core.accept("").stream().read_exact(&mut first).unwrap();
        assert_eq!(first, [22, 3], "{form}");
        assert!(code(&alice.response()) >= 400);
        udp.socket().set_nonblocking(true).unwrap();
        assert!(!core.has_connection_waiting() && udp.socket().recv(&mut first).is_err(), "{form}");
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn other_programs_get_tls_1_2_and_1_3_and_nothing_older() {
    let lab = Lab::new().with_clients().with("admin.tls", true);
    let server = lab.start();
    let (sip, port) = (server.for_clients(Tls).address.to_string(), server.admin_address().port());
    for (version, is_served) in [("1.1", false), ("1.2", true), ("1.3", true)] {
        let mut openssl = Command::new("openssl");
        openssl.args(["s_client", "-connect", &sip, &format!("-tls{}", version.replace('.', "_"))]);
        openssl.args(["-cipher", "DEFAULT@SECLEVEL=0", "-verify_return_error", "-verify_hostname", NAME[0], "-CAfile"]);
        assert_eq!(openssl.arg(lab.path("ca.pem")).output().unwrap().status.success(), is_served, "{version}");

        let mut curl = Command::new("curl");
        curl.args([
            "-sf",
            "--noproxy",
            "*",
            "--tls-max",
            version,
            "--resolve",
            &format!("{}:{port}:127.0.0.1", NAME[0]),
        ]);
        curl.arg("--cacert").arg(lab.path("ca.pem")).arg(format!("https://{}:{port}/metrics", NAME[0]));
        assert_eq!(String::from_utf8(curl.output().unwrap().stdout).unwrap().contains(TIME_LEFT), is_served);
    }
}

/// The fire service, and the police with this certificate. Both trust `ca.pem`, and their clients' address is not the other's.
fn partners(folder: &Lab, fire: &Issued, police: &Issued) -> [(Server, Lab); 2] {
    let addresses = ["127.0.0.2", "127.0.0.3"].map(|ip| format!("tls:{}", Port::new(ip).address));
    let texts = [crate::partners::FIRE, crate::partners::POLICE];
    [(0, fire, "udp:127.0.0.1:5160"), (1, police, "udp:127.0.0.1:5060")].map(|(own, certificate, other)| {
        let lab = Lab::from_text(&texts[own].replace(other, &addresses[1 - own]))
            .with("server.listen", vec!["udp:127.0.0.1:0", &addresses[own]])
            .with_certificate(certificate)
            .with("tls.ca", folder.path("ca.pem").to_str().unwrap());
        (lab.start(), lab)
    })
}

#[test]
fn partners_regroup_over_mutual_tls() {
    let folder = Lab::new();
    let authority = Authority::new(&folder.path(""), "ca");
    let (fire, police) = (authority.issue("fire", NAME), authority.issue("police", &["sip:partner.example.org"]));
    let [(fire, _fire_lab), (police, _police_lab)] = partners(&folder, &fire, &police);
    crate::partners::regroup_call_and_cancel(&fire, &police);
}

#[test]
fn a_partner_with_a_wrong_name_or_issuer_is_neither_called_nor_served() {
    let folder = Lab::new();
    let (authority, other) = (Authority::new(&folder.path(""), "ca"), Authority::new(&folder.path(""), "other"));
    let own = authority.issue("fire", NAME);
    for (certificate, cause) in [
        (authority.issue("misnamed", &["rogue.example.org"]), "its certificate is for"),
        (authority.issue("wildcard", &["*.example.org"]), "its certificate is for"),
        (other.issue("foreign", &["partner.example.org"]), "UnknownIssuer"),
    ] {
        let [(fire, _fire_lab), (police, _police_lab)] = partners(&folder, &own, &certificate);
        let (mut alice, mut chief) = (fire.user("alice", Udp), police.user("chief@partner", Udp));
        assert!(code(&alice.ask(regroup_groups("flood", &["fire", "police@partner"]))) >= 400);
        fire.await_log(cause);
        assert!(code(&chief.ask(regroup_groups("riot@partner", &["fire", "police@partner"]))) >= 400);
        for server in [&fire, &police] {
            eventually("no regroup is left", || (server.http(OPERATOR).metric("mcptt_regroups") == 0.0).then_some(()));
        }
    }
}

#[test]
fn a_listener_for_clients_believes_no_identity_from_a_trusted_address() {
    let server = Lab::new().with_clients().start();
    let _alice = server.user("alice", Udp);
    for transport in [Udp, Tcp] {
        let mut forger = crate::support::Peer::new("alice", server.for_clients(transport));
        assert_eq!(code(&forger.ask(&requests::call("bob", 0))), 401);
    }
}
