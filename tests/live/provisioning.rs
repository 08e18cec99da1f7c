//! `mcptt client --documents`: it starts from the documents alone, logs in, and follows their changes.

use crate::identity::trusting;
use crate::script::Script;
use crate::support::provider::{Provider, Reply};
use crate::support::{Lab, OPERATOR, Server, assert_contains, eventually, mcptt};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use mcptt::Transport::Tcp;
use reqwest::Url;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

const START_UP: [&str; 13] = [
    "GET ue-init-config, with no token",
    "GET user-profile, with no token",
    "REGISTER",
    "SUBSCRIBE xcap-diff",
    "GET service-config",
    "GET ue-config",
    "GET user-profile",
    "PUBLISH poc-settings",
    "SUBSCRIBE xcap-diff",
    "GET groups",
    "GET groups",
    "SUBSCRIBE presence",
    "PUBLISH presence",
];

fn lab() -> Lab {
    Lab::new().with("server.clients", vec!["udp:127.0.0.1:0", "tcp:127.0.0.1:0"])
}

fn client(documents: SocketAddr, arguments: &[&str]) -> Script {
    let mut command = mcptt(&["client", "bob", "--documents", &format!("http://{documents}/xcap-root/")]);
    command.args(arguments).env_remove("MCPTT_TOKEN");
    Script::start(command)
}

/// The requests that a client sends, by HTTP and by SIP, in their order.
#[derive(Clone, Default)]
struct Wire(Arc<Mutex<Vec<String>>>);

impl Wire {
    fn client(&self, server: &Server) -> Script {
        let sip = format!("tcp:{}", self.relay(server.for_clients(Tcp).address));
        client(self.relay(server.documents_address()), &["--server", &sip])
    }

    fn relay(&self, server: SocketAddr) -> SocketAddr {
        let (listener, wire) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.clone());
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let (far, wire) = (TcpStream::connect(server).unwrap(), wire.clone());
                let (mut from, mut to) = (far.try_clone().unwrap(), near.try_clone().unwrap());
                std::thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
                std::thread::spawn(move || wire.pass(BufReader::new(near), far));
            }
        });
        address
    }

    fn pass(&self, mut near: impl BufRead, mut far: TcpStream) -> io::Result<()> {
        loop {
            let (mut head, mut body) = (String::new(), String::new());
            while near.read_line(&mut head)? > 2 {}
            let field = |name: &str| head.lines().find_map(|line| line.strip_prefix(name));
            near.by_ref()
                .take(field("Content-Length: ").map_or(0, |it| it.parse().unwrap()))
                .read_to_string(&mut body)?;
            let step = match head.split(' ').collect::<Vec<_>>()[..] {
                [""] => return far.shutdown(Shutdown::Both),
                ["GET", path, ..] => {
                    let usage = path.split('/').nth(2).unwrap().rsplit('.').next().unwrap();
                    Some(format!("GET {usage}{}", field("authorization: Bearer ").map_or(", with no token", |_| "")))
                }
                [method @ ("SUBSCRIBE" | "PUBLISH"), ..] => Some(format!("{method} {}", field("Event: ").unwrap())),
                ["REGISTER", ..] => Some("REGISTER".into()),
                _ => None,
            };
            self.0.lock().unwrap().extend(step);
            far.write_all((head + &body).as_bytes())?;
        }
    }

    fn steps(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }
}

fn login_address(client: &mut Script) -> Url {
    client.run("", "login_hint=bob\n");
    client.read("out").split_whitespace().last().unwrap().parse().unwrap()
}

/// Gives the address that it ends at, and the page.
fn browse(cookies: &std::path::Path, url: &str, form: &[&str]) -> (String, String) {
    let mut curl = Command::new("curl");
    curl.args(["-sSL", "--noproxy", "*", "-w", "\n%{url_effective}", url])
        .arg("-b")
        .arg(cookies)
        .arg("-c")
        .arg(cookies);
    let output = curl.args(form.iter().flat_map(|field| ["-d", field])).output().expect("curl is needed");
    let text = String::from_utf8(output.stdout).unwrap();
    text.rsplit_once('\n').map(|(page, url)| (url.into(), page.into())).unwrap()
}

/// Plays the browser that a provider has sent back, and gives the status.
fn come_back(login: &Url, query: &str) -> u16 {
    let asked: HashMap<_, _> = login.query_pairs().collect();
    let address = asked["redirect_uri"].parse::<Url>().unwrap().socket_addrs(|| None).unwrap()[0];
    let path = format!("/callback?{}", query.replace("STATE", &asked["state"]));
    let _unused = TcpStream::connect(address).unwrap();
    crate::support::Http { address, token: None }.send("GET", &path, "").status
}

fn set_members(server: &Server, status: u16, members: &[&str]) {
    server.http(OPERATOR).expect(status, "PUT", "/v1/groups/~flood", json!({ "alias": "Flood", "members": members }));
}

#[test]
fn it_starts_up_in_a_handsets_order() {
    let (server, wire) = (lab().start(), Wire::default());
    let mut bob = wire.client(&server);
    bob.run("", "affiliated to fire, lounge");
    assert_eq!(wire.steps(), START_UP);
    assert_contains(&bob.finish("log off\nlog on\ngroups", 0), "your groups: fire (Fire), lounge");
}

#[test]
fn it_sees_a_group_come_and_go() {
    let server = lab().start();
    let mut bob = client(server.documents_address(), &["--json"]);
    bob.run("groups\nstatus", "\"status\"");
    set_members(&server, 201, &["~bob", "~dave"]);
    bob.run("wait groups\naffiliate flood", "\"affiliate flood\"");
    set_members(&server, 200, &["~dave"]);
    let printed = bob.finish("wait groups", 0).replace("@mcptt.example.org", "");
    let events = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let lists: Vec<Value> = events.filter(|it| it["event"] == "groups").map(|it| it["groups"].clone()).collect();
    let group = |id: &str, name: &str, kind: &str| json!({ "id": id, "name": name, "kind": kind });
    let (fire, lounge) =
        (group("sip:fire", "Fire", "prearranged"), json!({ "id": "sip:lounge", "name": null, "kind": "chat" }));
    let (before, with) = (json!([fire, lounge]), json!([fire, group("sip:flood", "Flood", "prearranged"), lounge]));
    assert_eq!(lists, [before.clone(), before.clone(), with, before]);
}

#[test]
fn a_login_proves_its_state_and_its_verifier_and_is_renewed() {
    let provider = Provider::start(None);
    let server = trusting(lab(), &provider.issuer).start();
    server.await_log("fetched the identity provider's keys");
    let token = provider.token("ec", json!({}));
    let grant = |answer: Value| provider.reply("/token", Reply::Whole("200 OK", answer.to_string()));
    grant(json!({ "access_token": token, "refresh_token": "once-more", "expires_in": 2 }));
    let mut bob = client(server.documents_address(), &[]);
    let login = login_address(&mut bob);
    assert_eq!(come_back(&login, "code=forged&state=guessed"), 400);
    assert_eq!(come_back(&login, "code=granted&state=STATE"), 200);
    bob.run("", "affiliated to fire, lounge");

    let sent = provider.requests("/token").remove(0);
    let (sent, asked): (HashMap<_, _>, HashMap<_, _>) =
        (form_urlencoded::parse(sent.as_bytes()).collect(), login.query_pairs().collect());
    assert_eq!((&*sent["code"], &sent["redirect_uri"]), ("granted", &asked["redirect_uri"]));
    assert_eq!(BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(&*sent["code_verifier"])), asked["code_challenge"]);

    // With its key withdrawn, only a renewed token gets the new group's document.
    provider.publish(&["ed"]);
    let renewed = provider.token("ed", json!({}));
    eventually("the new key is in force", || {
        (server.http(&renewed).send("GET", "/v1/users", "").status == 403).then_some(())
    });
    grant(json!({ "access_token": renewed, "expires_in": 3600 }));
    set_members(&server, 201, &["~bob"]);
    bob.run("", "flood (Flood)");
    assert_contains(provider.requests("/token").last().unwrap(), "refresh_token=once-more");
    let printed = bob.finish("", 0);
    assert!(!printed.contains(&token) && !printed.contains("once-more"));
}

#[test]
fn a_start_that_fails_says_why() {
    let provider = Provider::start(None);
    let lab = trusting(lab(), &provider.issuer);
    let server = lab.start();
    server.await_log("fetched the identity provider's keys");
    let granted = |claims| ("200 OK", json!({ "access_token": provider.token("ec", claims) }));
    let good = "code=1&state=STATE";
    for (query, (status, answer), cause) in [
        ("error=access_denied&error_description=%1B[2J&state=STATE", granted(json!({})), "refused: access_denied"),
        (good, ("400 Bad Request", json!({ "error": "invalid_grant" })), "refused: invalid_grant"),
        (good, ("200 OK", json!({ "access_token": "a\r\nVia: b" })), "the answer has no access token"),
        (good, granted(json!({ "mcptt_id": "sip:alice@mcptt.example.org" })), "the login is for sip:alice@"),
        (good, granted(json!({ "exp": 1 })), "the server does not accept the token"),
    ] {
        provider.reply("/token", Reply::Whole(status, answer.to_string()));
        let mut bob = client(server.documents_address(), &[]);
        come_back(&login_address(&mut bob), query);
        let printed = bob.finish("", 2);
        assert_contains(&printed, cause);
        assert!(!printed.contains('\x1b'));
    }
    let elsewhere = provider.issuer.trim_start_matches("http://").parse().unwrap();
    assert_contains(&client(elsewhere, &[]).finish("", 2), "has no UE initial configuration");

    std::fs::write(lab.path("token"), provider.token("ec", json!({}))).unwrap();
    let with_token = client(server.documents_address(), &["--token-file", lab.path("token").to_str().unwrap()]);
    assert_contains(&with_token.finish("", 0), "your groups: fire");
}

/// Dropping it sends SIGKILL.
struct RealProvider(Child);

impl Drop for RealProvider {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
#[ignore = "needs curl, Node.js, and `npm install --prefix fixtures/identity`"]
fn it_logs_in_at_a_real_provider() {
    let mut node = Command::new("node");
    node.args([concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/identity/provider.mjs"), "0"]).env("TOKEN_SECONDS", "12");
    let mut provider = RealProvider(node.stdout(Stdio::piped()).spawn().expect("Node.js is needed"));
    let mut lines = BufReader::new(provider.0.stdout.as_mut().unwrap()).lines().map_while(Result::ok);
    let issuer = lines.find_map(|line| line.strip_prefix("the issuer is ").map(String::from));
    let lab = trusting(lab(), &issuer.expect("the provider did not start")).with("tokens.audience", "mcptt");
    let (server, wire) = (lab.start(), Wire::default());
    server.await_log("fetched the identity provider's keys");

    let mut bob = wire.client(&server);
    let (login, cookies) = (login_address(&mut bob), lab.path("cookies"));
    assert_eq!(wire.steps(), START_UP[..2]);
    let (form, _) = browse(&cookies, login.as_str(), &[]);
    let (consent, _) = browse(&cookies, &form, &["prompt=login", "login=bob", "password=any"]);
    assert_contains(&browse(&cookies, &consent, &["prompt=consent"]).1, "You can close this page");
    bob.run("", "affiliated to fire, lounge");
    assert_eq!(wire.steps()[..START_UP.len()], START_UP);

    let registrations = || wire.steps().iter().filter(|step| *step == "REGISTER").count();
    eventually("the token is renewed", || (registrations() > 1).then_some(()));
    set_members(&server, 201, &["~bob"]);
    bob.run("", "flood (Flood)");
    let printed = bob.finish("affiliate flood", 0);
    assert!(!printed.contains("error") && !printed.contains("refused"), "{printed}");
}
