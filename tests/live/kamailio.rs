//! The server behind Kamailio as S-CSCF. The clients know only Kamailio's address.

use crate::sipp::{FIXTURES, flows};
use crate::support::certificates::Authority;
use crate::support::commands::{cancel_regroup, regroup};
use crate::support::lab::signal;
use crate::support::{Cluster, Lab, OPERATOR, Peer, Phone, Port, Server, code, eventually, requests};
use mcptt::{Endpoint, Transport};
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command};

struct Kamailio {
    process: Child,
    address: SocketAddr,
    log: PathBuf,
}

impl Kamailio {
    /// It reaches the server over `transport`.
    fn start(lab: &Lab, server: &Server, transport: Transport) -> Self {
        let port = server.address(transport).port();
        let mut arguments = vec![format!("-AAS_PORT=\"{port}\""), format!("-AAS_TRANSPORT=\"{transport}\"")];
        if transport == Transport::Tls {
            let (own, file) = (Port::new("127.0.0.1").address, lab.path("tls.cfg"));
            arguments.extend([format!("-ATLS_CONFIG={file:?}"), format!("-ATLS_PORT=\"{}\"", own.port())]);
            arguments.push(format!("-ltls:{own}"));
        }
        Self::run(lab, "scscf.cfg", &arguments)
    }

    fn run(lab: &Lab, script: &str, arguments: &[String]) -> Self {
        let address = eventually("a port is free for both protocols", || {
            let address = TcpListener::bind("127.0.0.1:0").ok()?.local_addr().ok()?;
            UdpSocket::bind(address).ok().map(|_| address)
        });
        let (log, mut command) = (lab.path("kamailio.log"), Command::new("kamailio"));
        command.args([
            "-DD",
            "-E",
            "-m",
            "64",
            "-f",
            &format!("{}/fixtures/kamailio/{script}", env!("CARGO_MANIFEST_DIR")),
        ]);
        command.args(["-l", &format!("udp:{address}"), "-l", &format!("tcp:{address}"), "-Y"]).arg(lab.path(""));
        command.args(arguments);
        let file = File::create(&log).unwrap();
        let process = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().expect("kamailio is installed");
        let mut kamailio = Self { process, address, log };
        eventually("Kamailio listens", || {
            assert!(kamailio.process.try_wait().unwrap().is_none(), "Kamailio did not start");
            TcpStream::connect(address).ok()
        });
        kamailio
    }
}

/// Its first process ends the others.
impl Drop for Kamailio {
    fn drop(&mut self) {
        if self.process.try_wait().is_ok_and(|status| status.is_none()) {
            signal("TERM", self.process.id());
            let _ = self.process.wait();
        }
        if std::thread::panicking() {
            eprintln!("Kamailio's log:\n{}", fs::read_to_string(&self.log).unwrap_or_default());
        }
    }
}

const CORE_NAME: &str = "scscf.ims.example.org";

/// The server trusts no address. Kamailio's certificate has this name and issuer, and it demands one from `ca`.
fn with_mutual_tls(lab: Lab, name: &str, issuer: &str) -> Lab {
    let (authority, other) = (Authority::new(&lab.path(""), "ca"), Authority::new(&lab.path(""), "other"));
    let theirs = if issuer == "ca" { &authority } else { &other }.issue("kamailio", &[name]);
    let [certificate, key, ca] = [&theirs.certificate, &theirs.key, &authority.certificate].map(|path| path.display());
    let domain = format!(
        "method = TLSv1.2+\nverify_certificate = yes\nrequire_certificate = yes\n\
         certificate = {certificate}\nprivate_key = {key}\nca_list = {ca}\n"
    );
    fs::write(lab.path("tls.cfg"), format!("[server:default]\n{domain}\n[client:default]\n{domain}")).unwrap();
    lab.with_certificate(&authority.issue("server", &["as.mcptt.example.org"]))
        .with("tls.ca", "ca.pem")
        .with("core.trusted", Vec::<String>::new())
        .with("core.certificate_names", vec![CORE_NAME])
}

fn play_every_flow(transport: Transport) {
    for flow in flows() {
        // With nothing else to listen on, the server cannot have been reached in another way.
        let lab = Lab::new().with("server.listen", vec![format!("{transport}:127.0.0.1:0")]);
        let lab = if transport == Transport::Tls { with_mutual_tls(lab, CORE_NAME, "ca") } else { lab };
        let server = lab.start();
        let kamailio = Kamailio::start(&lab, &server, transport);
        let mut run = Command::new(format!("{FIXTURES}/run"));
        run.args([&flow, "udp", &kamailio.address.to_string()]).env("MCPTT_LOG_ON", "register");
        let output =
            run.env("MCPTT", env!("CARGO_BIN_EXE_mcptt")).env("MCPTT_CONFIG", lab.path("lab.toml")).output().unwrap();
        let report = [output.stdout, output.stderr].concat();
        assert!(output.status.success(), "{flow} failed over {transport}:\n{}", String::from_utf8_lossy(&report));

        let http = server.http(OPERATOR);
        let clients = http.column("/v1/clients", "source").len();
        assert!(clients > 0 && http.metric("mcptt_registrations") == clients as f64, "{flow}");
        eventually(&format!("every dialog of {flow} has ended"), || {
            (http.metric("mcptt_call_legs") == 0.0).then_some(())
        });
    }
}

#[test]
#[ignore = "needs Kamailio and SIPp"]
fn every_flow_completes_with_udp_towards_the_server() {
    play_every_flow(Transport::Udp);
}

#[test]
#[ignore = "needs Kamailio and SIPp"]
fn every_flow_completes_with_tcp_towards_the_server() {
    play_every_flow(Transport::Tcp);
}

#[test]
#[ignore = "needs Kamailio with its TLS module, and SIPp"]
fn every_flow_completes_with_mutual_tls_towards_the_server() {
    play_every_flow(Transport::Tls);
}

#[test]
#[ignore = "needs Kamailio with its TLS module"]
fn a_core_with_a_wrong_name_or_issuer_is_refused() {
    for (name, issuer, cause) in [("rogue.example.org", "ca", "status=403"), (CORE_NAME, "other", "UnknownIssuer")] {
        let lab = with_mutual_tls(Lab::new().with("server.listen", vec!["tls:127.0.0.1:0"]), name, issuer);
        let server = lab.start();
        let kamailio = Kamailio::start(&lab, &server, Transport::Tls);
        register(&mut Peer::new("alice", Endpoint::new(Transport::Udp, kamailio.address)), "600");
        server.await_log(cause);
        assert_eq!(server.http(OPERATOR).metric("mcptt_registrations"), 0.0);
    }
}

fn register(alice: &mut Peer, seconds: &str) {
    let request = requests::Request::bare("REGISTER").field("Contact", "<sip:alice@127.0.0.1:9>");
    let text = alice.write(&request.field("Expires", seconds));
    alice.send(text.replace("To: <sip:mcptt@mcptt.example.org>", "To: <sip:alice@ims.example.org>"));
    assert_eq!(code(&alice.response()), 200);
}

#[test]
#[ignore = "needs Kamailio"]
fn only_a_registered_identity_is_asserted_and_deregistration_logs_off() {
    let lab = Lab::new();
    let server = lab.start();
    let (kamailio, http) = (Kamailio::start(&lab, &server, Transport::Udp), server.http(OPERATOR));
    let mut alice = Peer::new("alice", Endpoint::new(Transport::Udp, kamailio.address));
    let log_on = requests::log_on("alice", &Server::token("alice"));
    assert_eq!(code(&alice.ask(&log_on)), 403);

    let mut register = |seconds: &str| {
        register(&mut alice, seconds);
        code(&alice.ask(&log_on.clone().field("P-Asserted-Identity", "<sip:aaron@ims.example.org>")))
    };
    assert_eq!(register("600"), 200);
    assert_eq!(http.column("/v1/clients", "public_identity"), ["~alice@ims.example.org"]);
    assert_eq!(register("0"), 403);
    eventually("alice is logged off", || (http.metric("mcptt_clients") == 0.0).then_some(()));
}

#[test]
#[ignore = "needs Kamailio and PostgreSQL"]
fn the_dispatcher_finds_the_active_server() {
    let cluster = Cluster::new();
    let lab = Lab::on(&cluster);
    let (active, standby) = (lab.start(), lab.start());
    let list = [&standby, &active].map(|server| format!("1 sip:{}\n", server.address(Transport::Udp)));
    fs::write(lab.path("servers"), list.concat()).unwrap();
    let kamailio = Kamailio::run(&lab, "dispatcher.cfg", &[format!("-ASERVERS={:?}", lab.path("servers"))]);
    let mut alice = Phone::new(Peer::new("alice", Endpoint::new(Transport::Udp, kamailio.address)));
    alice.log_on();
    eventually("the log-on is stored", || (cluster.sql("SELECT count(*) FROM mcptt_record") != "0").then_some(()));
    alice.succeed(regroup("first"));

    drop(active);
    eventually("the standby is reached", || (code(&alice.peer.ask(&requests::options())) == 200).then_some(()));
    alice.succeed(cancel_regroup("first"));
}

#[test]
#[ignore = "needs Kamailio and PostgreSQL"]
fn no_request_through_the_dispatcher_is_lost_in_a_hand_over() {
    let cluster = Cluster::new();
    let lab = Lab::on(&cluster).with("server.lease_time", "1m");
    // Each server has its turn at being the first in the list.
    for is_standby_first in [true, false] {
        let (mut active, mut standby) = crate::standby::pair(&lab);
        let mut list = [&active, &standby].map(|server| format!("1 sip:{}\n", server.address(Transport::Udp)));
        list.rotate_left(is_standby_first.into());
        fs::write(lab.path("servers"), list.concat()).unwrap();
        let kamailio = Kamailio::run(&lab, "dispatcher.cfg", &[format!("-ASERVERS={:?}", lab.path("servers"))]);
        let mut alice = Peer::new("alice", Endpoint::new(Transport::Udp, kamailio.address));
        alice.log_on();
        signal("TERM", active.id());
        eventually("the standby serves", || {
            alice.succeed(&requests::affiliate("alice", &["fire"]));
            standby.log().contains("took over").then_some(())
        });
        alice.succeed(&requests::affiliate("alice", &[]));
        assert!(active.wait().success() && standby.terminate().success());
    }
}
