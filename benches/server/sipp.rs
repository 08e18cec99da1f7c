//! Private calls from one SIPp to another.

use crate::subject::{Process, ROOT, await_socket};
use crate::support::requests;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

pub const CALLS_PER_SECOND: u64 = 2000;

#[derive(Debug, Clone, Copy)]
pub struct Calls {
    pub made: u64,
    pub failed: u64,
    pub resent: u64,
}

/// Alice calls bob by way of `server`, for the time of a run.
pub fn call(server: SocketAddr, [alice, bob]: [SocketAddr; 2]) -> Calls {
    let (seconds, folder) = (crate::run_time().as_secs(), tempfile::tempdir().unwrap());
    let made = CALLS_PER_SECOND * seconds;
    let sipp = |user: &str, scenario: &str, local: SocketAddr| {
        let mut command = Command::new("timeout");
        command.args(["-k", "2", &(seconds + 30).to_string(), "sipp", &server.to_string()]);
        command.args(["-sf", &format!("{ROOT}/{scenario}"), "-key", "user", user, "-m", &made.to_string()]);
        command.args(["-i", "127.0.0.1", "-ci", "127.0.0.1", "-p", &local.port().to_string(), "-nostdin"]);
        command.args(["-recv_timeout", "10s", "-buff_size", "4194304", "-trace_stat", "-stf"]);
        command.arg(folder.path().join(user)).stdout(Stdio::null());
        command
    };
    let mut callee = Process(sipp("bob", "benches/server/answer.xml", bob).spawn().unwrap());
    await_socket(bob);
    let mut caller = sipp("alice", "fixtures/sipp/call.xml", alice);
    caller.args(["-key", "callee", "bob", "-key", "client", &requests::client_id("alice")]);
    caller.args(["-r", &CALLS_PER_SECOND.to_string(), "-d", "200", "-l", "10000"]).status().unwrap();
    callee.0.wait().unwrap();

    let tables = ["alice", "bob"].map(|user| std::fs::read_to_string(folder.path().join(user)).unwrap());
    let counts = |column: &'static str| tables.iter().map(move |table| statistic(table, column));
    Calls {
        made,
        failed: made - counts("SuccessfulCall(C)").min().unwrap(),
        resent: counts("Retransmissions(C)").sum(),
    }
}

/// The last value in a column of SIPp's statistics.
fn statistic(table: &str, column: &str) -> u64 {
    let (heading, last) = (table.lines().next().unwrap(), table.lines().last().unwrap());
    heading.split(';').zip(last.split(';')).find(|(name, _)| *name == column).unwrap().1.parse().unwrap()
}
