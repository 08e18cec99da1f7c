//! A changed copy of the lab configuration, and `mcptt serve` running on it.

use super::certificates::{Authority, Issued};
use super::{Peer, Phone, eventually, requests};
use mcptt::{Config, Endpoint, Transport};
use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, SystemTime};
use tempfile::TempDir;
use toml::{Table, Value};

/// The program, with its default log level.
pub fn mcptt(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcptt"));
    command.args(arguments).env_remove("RUST_LOG").stdin(Stdio::null());
    command
}

/// Sends SIGTERM to a child that has not been waited for.
pub fn terminate(process: u32) {
    signal("TERM", process);
}

pub fn signal(name: &str, process: u32) {
    assert!(Command::new("sh").args(["-c", &format!("kill -{name} {process}")]).status().unwrap().success());
}

pub struct Lab {
    folder: TempDir,
    config: Table,
    /// It never answers. It is there so that no server asks the system's resolver.
    _name_server: UdpSocket,
}

impl Lab {
    pub const TEXT: &str = include_str!("../../../src/config/lab.toml");

    /// It listens on free IPv4 ports, and keeps its state in memory.
    pub fn new() -> Self {
        Self::from_text(Self::TEXT)
    }

    /// Likewise, from another configuration.
    pub fn from_text(text: &str) -> Self {
        let name_server = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = name_server.local_addr().unwrap().to_string();
        let config: Table = text.parse().unwrap();
        // The system's temporary folder may be in memory, where syncing costs nothing.
        Self { folder: TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), config, _name_server: name_server }
            .with("server.listen", vec!["udp:127.0.0.1:0", "tcp:127.0.0.1:0"])
            .with("server.clients", Vec::<String>::new())
            .with("admin.listen", "127.0.0.1:0")
            .with("documents.listen", "127.0.0.1:0")
            .with("admin.token", super::OPERATOR)
            .with("server.drain_time", "1ms")
            .with("dns.servers", vec![address])
    }

    /// Those of `fixtures/partners`. Each must know the others' ports before it starts, so free ones take the
    /// place of those in the files.
    pub fn partners() -> [Self; 3] {
        let texts = [
            include_str!("../../../fixtures/partners/fire.toml"),
            include_str!("../../../fixtures/partners/police.toml"),
            include_str!("../../../fixtures/partners/ambulance.toml"),
        ];
        let ports = [(); 3].map(|()| super::Port::new("127.0.0.1"));
        let addresses = ports.map(|port| port.address.to_string());
        [0, 1, 2].map(|own| {
            let moved = |text: String, (port, new): (u16, &String)| {
                text.replace(&format!("127.0.0.1:{port}\""), &format!("{new}\""))
            };
            let text = [5060, 5160, 5260].into_iter().zip(&addresses).fold(texts[own].into(), moved);
            Self::from_text(&text).with("server.listen", vec![format!("udp:{}", addresses[own])])
        })
    }

    /// It keeps its state in [`state_file`](Self::state_file).
    pub fn durable() -> Self {
        Self::new().with("server.state", "state.db")
    }

    /// It keeps its state in that database. The lease is long because the machine may be busy.
    pub fn on(cluster: &super::Cluster) -> Self {
        Self::new().with("server.state", cluster.url()).with("server.lease_time", "3s")
    }

    /// Sets `section.key`.
    pub fn with(mut self, path: &str, value: impl Into<Value>) -> Self {
        let (section, key) = path.split_once('.').unwrap();
        let section = self.config.entry(section).or_insert(Table::new().into());
        section.as_table_mut().unwrap().insert(key.into(), value.into());
        self
    }

    /// Replaces every `[[name]]` entry.
    pub fn with_entries(mut self, name: &str, entries: Vec<Value>) -> Self {
        self.config.insert(name.into(), entries.into());
        self
    }

    /// Removes `section.key`.
    pub fn without(mut self, path: &str) -> Self {
        let (section, key) = path.split_once('.').unwrap();
        self.config[section].as_table_mut().unwrap().remove(key).unwrap();
        self
    }

    pub fn with_ipv6(self) -> Self {
        self.with("server.listen", vec!["udp:127.0.0.1:0", "tcp:127.0.0.1:0", "udp:[::1]:0", "tcp:[::1]:0"])
    }

    /// It takes clients by all three transports, with a certificate that `ca.pem` vouches for.
    pub fn with_clients(self) -> Self {
        let own = Authority::new(&self.path(""), "ca").issue("server", &["mcptt.example.org"]);
        self.with_certificate(&own)
            .with("server.clients", vec!["udp:127.0.0.1:0", "tcp:127.0.0.1:0", "tls:127.0.0.1:0"])
    }

    pub fn with_certificate(self, own: &Issued) -> Self {
        self.with("tls.certificate", own.certificate.to_str().unwrap()).with("tls.key", own.key.to_str().unwrap())
    }

    /// Adds a `[[user]]`.
    pub fn with_user(self, name: &str, profile: &str) -> Self {
        let id = requests::id(name);
        self.with_entry("user", toml::toml! { id = id profiles = [profile] })
    }

    /// Adds a `[[name]]` entry.
    pub fn with_entry(mut self, name: &str, entry: Table) -> Self {
        self.config[name].as_array_mut().unwrap().push(entry.into());
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn state_file(&self) -> PathBuf {
        self.path("state.db")
    }

    pub fn save(&self) {
        fs::write(self.path("lab.toml"), self.config.to_string()).unwrap();
    }

    /// Writes the configuration, and gives the command that runs on it.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.save();
        let mut command = mcptt(arguments);
        command.arg("--config").arg(self.path("lab.toml"));
        command
    }

    pub fn start(&self) -> Server {
        self.start_with(self.command(&["serve"]))
    }

    /// Starts a `serve` [command](Self::command), and waits until it listens.
    pub fn start_with(&self, command: Command) -> Server {
        let mut server = self.spawn(command);
        let listeners = self.config["server"]["listen"].as_array().unwrap().len();
        server.endpoints = eventually("the server listens", || {
            assert!(server.process.try_wait().unwrap().is_none(), "the server did not start");
            let printed = fs::read_to_string(server.output.path().join("out")).unwrap();
            let lines = printed.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            let endpoints: Vec<_> = lines.filter_map(|line| line.strip_prefix("listening on ")?.parse().ok()).collect();
            (endpoints.len() == listeners).then_some(endpoints)
        });
        server
    }

    /// What a server says that will not start.
    pub fn refusal(&self) -> String {
        let mut server = self.spawn(self.command(&["serve"]));
        assert_eq!(server.wait().code(), Some(2));
        server.log()
    }

    fn spawn(&self, mut command: Command) -> Server {
        let output = TempDir::new().unwrap();
        let file = |name: &str| File::create(output.path().join(name)).unwrap();
        let process = command.stdout(file("out")).stderr(file("log")).spawn().unwrap();
        Server { process, output, endpoints: Vec::new() }
    }
}

/// Dropping it sends SIGKILL.
pub struct Server {
    process: Child,
    output: TempDir,
    endpoints: Vec<Endpoint>,
}

impl Server {
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn endpoints(&self) -> &[Endpoint] {
        &self.endpoints
    }

    pub fn address(&self, transport: Transport) -> SocketAddr {
        self.endpoints.iter().find(|endpoint| endpoint.transport == transport).unwrap().address
    }

    /// The listener for clients.
    pub fn for_clients(&self, transport: Transport) -> Endpoint {
        let printed = fs::read_to_string(self.output.path().join("out")).unwrap();
        let endpoints = printed.lines().filter_map(|line| line.strip_prefix("clients register at ")?.parse().ok());
        endpoints.into_iter().find(|endpoint: &Endpoint| endpoint.transport == transport).unwrap()
    }

    pub fn admin_address(&self) -> SocketAddr {
        let printed = fs::read_to_string(self.output.path().join("out")).unwrap();
        printed
            .lines()
            .find_map(|line| line.strip_prefix("HTTP interface at ")?.split_once("://")?.1.parse().ok())
            .unwrap()
    }

    pub fn documents_address(&self) -> SocketAddr {
        let printed = fs::read_to_string(self.output.path().join("out")).unwrap();
        printed.lines().find_map(|line| line.strip_prefix("documents at ")?.split('/').nth(2)?.parse().ok()).unwrap()
    }

    pub fn peer(&self, user: &str, transport: Transport) -> Peer {
        Peer::new(user, Endpoint::new(transport, self.address(transport)))
    }

    /// A phone that has yet to log on.
    pub fn phone(&self, user: &str, transport: Transport) -> Phone {
        Phone::new(self.peer(user, transport))
    }

    /// A phone that has logged on.
    pub fn user(&self, user: &str, transport: Transport) -> Phone {
        let mut phone = self.phone(user, transport);
        phone.log_on();
        phone
    }

    /// An access token for any user of a lab, signed with the lab's secret.
    pub fn token(user: &str) -> String {
        let text = format!("{}\n[[user]]\nid = {:?}\nprofiles = [\"trainee\"]", Lab::TEXT, requests::id(user));
        let config = Config::parse(&text, "lab.toml").unwrap_or_else(|_| Config::lab());
        config.issue_token(&requests::id(user), SystemTime::now() + Duration::from_secs(3600)).unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join("log")).unwrap()).into()
    }

    #[track_caller]
    pub fn await_log(&self, part: &str) {
        eventually(&format!("the log says {part:?}"), || self.log().contains(part).then_some(()));
    }

    pub fn is_ready(&self) -> bool {
        self.http("").send("GET", "/readyz", "").status == 200
    }

    #[track_caller]
    pub fn await_ready(&self) {
        eventually("the server is ready", || self.is_ready().then_some(()));
    }

    /// Sends SIGTERM, and waits for the end.
    pub fn terminate(&mut self) -> ExitStatus {
        terminate(self.id());
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the server ends", || self.process.try_wait().unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
    }
}
