//! Clients on TLS connections of their own: the memory for each, and how soon all are back after a crash.

use crate::large::directory;
use crate::support::commands::{self, named};
use crate::support::phone::new_client;
use crate::support::{Lab, OPERATOR, Server, eventually, usage};
use crate::times::Times;
use bytes::BytesMut;
use mcptt::Endpoint;
use mcptt::Transport::{Tls, Udp};
use mcptt::client::{Client, Credential, EventKind, Id, Output, Settings};
use mcptt::sip::{Message, Name};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use sha2::{Digest, Sha256};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

const CLIENTS: usize = 10_000;
const REALM: &str = "mcptt.example.org";
const PASSWORD: &str = "a password";
const MAX_BYTES_EACH: u64 = 60_000;
const MAX_RETURN_TIME: Duration = Duration::from_secs(20);
const RETRY_TIME: Duration = Duration::from_secs(1);
const RESTARTS: usize = 3;

pub fn run() -> bool {
    rlimit::increase_nofile_limit(2 * CLIENTS as u64).unwrap();
    let lab = Lab::durable().with_clients().with("directory.files", vec!["users.toml"]);
    let lab = lab.with_entries("credential", (0..CLIENTS).map(credential).collect());
    std::fs::write(lab.path("users.toml"), directory(CLIENTS)).unwrap();
    let mut server = lab.start();
    let (endpoint, before) = (server.for_clients(Tls), usage::kibibytes(server.id(), "VmRSS"));
    let lab = lab.with("server.clients", vec![endpoint.to_string()]);

    #[expect(deprecated, reason = "it is the provider that the server has")]
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(lab.path("ca.pem")).unwrap()).unwrap();
    let connector = TlsConnector::from(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()));
    let (log_ons, (_stop, stopped)) = (Arc::new(AtomicUsize::new(0)), tokio::sync::oneshot::channel::<()>());
    let (runtime, began) =
        (tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(), Instant::now());
    for number in 0..CLIENTS {
        runtime.spawn(handset(number, endpoint, connector.clone(), log_ons.clone()));
    }
    std::thread::spawn(move || runtime.block_on(stopped));

    let (mut slowest, mut most) = (Duration::ZERO, 0);
    for round in 0..=RESTARTS {
        let began = if round == 0 { began } else { Instant::now() };
        if round > 0 {
            drop(server);
            server = lab.start();
        }
        let alerts = raise_alerts(&server, || log_ons.load(Relaxed) >= CLIENTS * (round + 1));
        let (time, http) = (began.elapsed(), server.http(OPERATOR));
        let each = (usage::kibibytes(server.id(), "VmHWM") - before) * 1024 / CLIENTS as u64;
        let title = if round == 0 { "first log-on" } else { "after SIGKILL" };
        let cpu = usage::cpu_time(server.id());
        println!(
            "{title}: {CLIENTS} clients in {time:.1?}, with {cpu:.1?} of the server's CPU, at most {each} bytes each; alerts meanwhile: {alerts}"
        );
        assert_eq!(http.metric("mcptt_registrations"), CLIENTS as f64);
        assert_eq!(http.column("/v1/affiliations?group=~g00000", "user").len(), 10);
        eventually("all is stored", || (http.metric("mcptt_store_lag_seconds") == 0.0).then_some(()));
        (slowest, most) = (slowest.max(time), most.max(each));
    }
    slowest < MAX_RETURN_TIME && most < MAX_BYTES_EACH
}

fn credential(number: usize) -> toml::Value {
    let user = crate::support::requests::id(&format!("u{number:05}"));
    let hash = base16ct::lower::encode_string(&Sha256::digest(format!("u{number:05}:{REALM}:{PASSWORD}")));
    toml::toml! { user = user sha256 = hash }.into()
}

/// A user behind the core raises and cancels an alert again and again. Gives the time to each 200.
fn raise_alerts(server: &Server, is_over: impl Fn() -> bool) -> Times {
    let (mut carol, mut times, began) = (server.user("carol", Udp), Vec::new(), Instant::now());
    carol.affiliate("lounge");
    while !is_over() {
        assert!(began.elapsed() < 6 * MAX_RETURN_TIME, "some clients are not logged on");
        let raised = Instant::now();
        carol.succeed(commands::alert("lounge"));
        times.push(raised.elapsed());
        carol.expect("MESSAGE");
        carol.succeed(|client| client.cancel_alert(&named("lounge"), None));
        carol.expect("MESSAGE");
        std::thread::sleep(Duration::from_millis(20));
    }
    times.into_iter().collect()
}

/// It affiliates once, and registers whenever it has a new connection. It has no media sockets, so that all fit in one process.
async fn handset(number: usize, server: Endpoint, connector: TlsConnector, log_ons: Arc<AtomicUsize>) {
    let mut client = new_client(Settings::new(named(&format!("u{number:05}")), named("mcptt"), server));
    let mut group = Some(named(&format!("g{:05}", number / 10)));
    loop {
        let _: io::Result<()> = async {
            let stream = TcpStream::connect(server.address).await?;
            stream.set_nodelay(true)?;
            let stream = &mut connector.connect(REALM.try_into().unwrap(), stream).await?;
            let credential = Credential::Password { username: None, password: PASSWORD.into() };
            outcome(client.at(Instant::now()).register(credential), &mut client, stream).await?;
            if let Some(group) = group.take() {
                outcome(client.affiliate(&[group]), &mut client, stream).await?;
            }
            log_ons.fetch_add(1, Relaxed);
            stream.read_u8().await.map(drop)
        }
        .await;
        tokio::time::sleep(RETRY_TIME).await;
    }
}

/// Runs a client until its command has succeeded. The answers here have no bodies.
async fn outcome(command: Id, client: &mut Client, stream: &mut TlsStream<TcpStream>) -> io::Result<()> {
    let mut buffer = BytesMut::with_capacity(1024);
    loop {
        match client.poll_output() {
            Some(Output::Transmit(transmit)) => stream.write_all(transmit.bytes()).await?,
            Some(Output::Event(event)) if event.kind == (EventKind::Done { id: command }) => return Ok(()),
            Some(Output::Event(event)) if matches!(event.kind, EventKind::Refused { id, .. } if id == command) => {
                return Err(io::Error::other(event.to_string()));
            }
            Some(_) => {}
            None if buffer.ends_with(b"\r\n\r\n") => {
                let answer = Message::parse(buffer.split().freeze()).unwrap();
                assert_eq!(answer.header(Name::ContentLength), Some("0"));
                client.handle_input(Instant::now(), answer.to_bytes());
            }
            None if stream.read_buf(&mut buffer).await? == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            None => {}
        }
    }
}
