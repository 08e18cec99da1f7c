//! `mcptt serve`

use super::{Failure, load};
use crate::Server;
use std::io::{self, Write};
use std::path::Path;

const LAB_HINTS: &str = "\
This is the built-in lab system. Any client on this machine may assert an identity.
  Service identity  sip:mcptt@mcptt.example.org
  Users             alice (dispatcher), bob, carol, dave, erin, frank, grace @mcptt.example.org
  Groups            fire, medic, lounge (chat); template and announce for regroups
  Access token      mcptt token alice
  Clients           the SIPp scenarios in fixtures/sipp
Press Ctrl-C to stop.";

/// Files beyond one for each connection and two for each call: sockets, the store, the log.
const OTHER_FILES: u64 = 256;

pub(super) fn run(out: &mut impl Write, file: Option<&Path>) -> Result<(), Failure> {
    let config = load(file)?;
    let wanted = config.limits.tcp_connections.0 as u64 + config.media.ports.0.len() as u64 / 2 + OTHER_FILES;
    if let Ok(granted) = rlimit::increase_nofile_limit(wanted)
        && granted < wanted
    {
        tracing::warn!(
            granted,
            wanted,
            "the limit on open files is below what limits.tcp_connections and media.ports need"
        );
    }
    config.notes().filter(|_| file.is_some()).for_each(|note| tracing::warn!("{note}"));
    let server = Server::bind(config)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let stop = stop_signal()?;
        // The server goes on if nobody reads these lines.
        for endpoint in server.endpoints() {
            let _ = writeln!(out, "listening on {endpoint}");
        }
        if file.is_none() {
            let _ = writeln!(out, "{LAB_HINTS}");
        }
        Ok(server.run(stop).await?)
    })
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // In a task of its own, so that the server's loop has only a handle to poll.
    let signalled = tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    });
    Ok(async { drop(signalled.await) })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
