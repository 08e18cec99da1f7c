//! What is put under load: mcptt as it is deployed, or Kamailio as a stateful proxy.

use crate::crowd::Crowd;
use crate::load::{Generator, IN_DANGER, user};
use crate::support::lab::terminate;
use crate::support::usage::{cpu_time, family, kibibytes};
use crate::support::{Lab, Server, eventually, requests};
use mcptt::Transport::Udp;
use std::fmt::Write;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// How many users the load is spread over, unless their number is what is measured.
pub const USERS: usize = 1000;
const GROUP_SIZE: usize = 100;
const GROUPS_EACH: usize = 5;
/// So many users log on at a time.
const BATCH: usize = 20;

/// A process that is stopped, and stops its own children, when this is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            terminate(self.0.id());
            let _ = self.0.wait();
        }
    }
}

/// A server that is ready for calls.
pub struct Subject {
    pub address: SocketAddr,
    /// Where its users are.
    pub socket: UdpSocket,
    users: usize,
    pub program: Program,
    _lab: Lab,
}

pub enum Program {
    Mcptt(Server),
    Kamailio(Process),
}

impl Subject {
    /// With its store, audit trail and metrics on.
    pub fn mcptt() -> Self {
        Self::mcptt_with(Lab::durable(), USERS)
    }

    /// Every user is logged on, and affiliated to five groups.
    pub fn mcptt_with(lab: Lab, users: usize) -> Self {
        let lab = lab.with("directory.files", vec!["users.toml"]);
        fs::write(lab.path("users.toml"), directory(users)).unwrap();
        let server = lab.start();
        let mut core = Crowd::new(&lab, &server, Udp);
        for first in (0..users).step_by(BATCH) {
            for number in first..first + BATCH {
                core.join(user(number), groups_of(number));
            }
            core.wait_and_forget();
        }
        Self {
            address: server.address(Udp),
            socket: core.peer.socket(),
            users,
            program: Program::Mcptt(server),
            _lab: lab,
        }
    }

    /// What does not come from the load generator goes to `callee`.
    pub fn kamailio(callee: SocketAddr) -> Self {
        let (lab, socket, address) = (Lab::new(), UdpSocket::bind("127.0.0.1:0").unwrap(), free_address());
        let port = socket.local_addr().unwrap().port();
        let mut command = Command::new("kamailio");
        command.args(["-DD", "-E", "-x", "tlsf", "-X", "tlsf", "-m", "8192", "-l", &format!("udp:{address}")]);
        command.args(["-f", &format!("{ROOT}/benches/server/kamailio.cfg")]).arg("-Y").arg(lab.path(""));
        for name in
            [format!("CALLEE=\"{}\"", callee.port()), format!("GENERATOR=\"{port}\""), format!("GENERATOR_PORT={port}")]
        {
            command.args(["-A", &name]);
        }
        let kamailio = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let program = Program::Kamailio(Process(kamailio.expect("Kamailio is installed")));
        await_socket(address);
        // It binds before it has started its workers.
        std::thread::sleep(Duration::from_secs(1));
        Self { address, socket, users: USERS, program, _lab: lab }
    }

    pub fn generator(&self) -> Generator {
        Generator::new(self.socket.try_clone().unwrap(), self.address, self.users)
    }

    pub fn server(&self) -> &Server {
        let Program::Mcptt(server) = &self.program else { panic!("this is not mcptt") };
        server
    }

    pub fn cpu_time(&self) -> Duration {
        cpu_time(self.process())
    }

    /// `VmRSS` or `VmHWM`, in millions of bytes. Kamailio's processes share theirs.
    pub fn megabytes(&self, field: &str) -> u64 {
        family(self.process()).into_iter().map(|member| kibibytes(member, field)).max().unwrap() * 1024 / 1_000_000
    }

    /// How long it keeps a transaction after the end. Freeing that is part of a call's cost.
    pub fn linger(&self) -> Duration {
        Duration::from_secs(if matches!(self.program, Program::Mcptt(_)) { 33 } else { 6 })
    }

    fn process(&self) -> u32 {
        match &self.program {
            Program::Mcptt(server) => server.id(),
            Program::Kamailio(process) => process.0.id(),
        }
    }
}

fn groups_of(number: usize) -> impl Iterator<Item = String> {
    (0..GROUPS_EACH).map(move |kind| format!("group{kind}-{}", number / GROUP_SIZE))
}

fn directory(users: usize) -> String {
    let id = |number: usize| requests::id(&user(number));
    let mut text = String::from("[profile.loaded]\nextends = \"responder\"\nallow = [\"emergency-private-call\"]\n");
    for number in 0..users {
        writeln!(text, "[[user]]\nid = {:?}\nprofiles = [\"loaded\"]", id(number)).unwrap();
    }
    let mut add = |name: &str, members: &[String]| {
        writeln!(text, "[[group]]\nid = {:?}\nmembers = {members:?}", requests::id(name)).unwrap()
    };
    for first in (0..users).step_by(GROUP_SIZE) {
        let members: Vec<String> = (first..first + GROUP_SIZE).map(id).collect();
        for group in groups_of(first) {
            add(&group, &members);
        }
    }
    add("solo", &[id(IN_DANGER)]);
    text
}

pub fn free_address() -> SocketAddr {
    UdpSocket::bind("127.0.0.1:0").and_then(|socket| socket.local_addr()).unwrap()
}

pub fn await_socket(address: SocketAddr) {
    let entry = format!(": 0100007F:{:04X} ", address.port());
    let is_bound = || fs::read_to_string("/proc/net/udp").unwrap().contains(&entry).then_some(());
    eventually(&format!("something listens on {address}"), is_bound);
}
