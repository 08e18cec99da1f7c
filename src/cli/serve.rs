//! `mcptt serve`

use super::{Failure, load};
use crate::Server;
use crate::config::LAB_PASSWORD;
use crate::runtime::Stop;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use tokio::sync::Notify;
use tokio::sync::oneshot::{Receiver, channel};

const LAB_HINTS: &str = "\
This is the built-in lab system. Any client on this machine may assert an identity.
  Service identity  sip:mcptt@mcptt.example.org
  Users             alice (dispatcher), bob, carol, dave, erin, frank, grace @mcptt.example.org
  Groups            fire, medic, lounge (chat); template and announce for regroups
  Access token      mcptt token alice
  Console           http://127.0.0.1:8060, with the token lab-only-admin-token
  HTTP              curl -H 'Authorization: Bearer lab-only-admin-token' http://127.0.0.1:8060/v1/clients
  Clients           the SIPp scenarios in fixtures/sipp
For a handset or softphone on this machine, with no IMS core:
  Proxy             127.0.0.1, port 5062, by UDP or TCP
  Account           sip:bob@mcptt.example.org, with username bob and realm mcptt.example.org";

/// Files beyond one for each connection and three for each call: sockets, the store, the log.
const OTHER_FILES: u64 = 256;

pub(super) fn run(out: &mut impl Write, file: Option<&Path>) -> Result<(), Failure> {
    let config = load(file)?;
    let takes_clients = config.clients.iter().any(|endpoint| endpoint.transport.is_reliable());
    let connections =
        config.limits.tcp_connections.0 + if takes_clients { config.limits.client_connections.0 } else { 0 };
    let scheme = if config.admin.as_ref().is_some_and(|admin| admin.tls) { "https" } else { "http" };
    let wanted = connections as u64 + config.media.ports.0.len() as u64 / 4 * 3 + OTHER_FILES;
    if let Ok(granted) = rlimit::increase_nofile_limit(wanted)
        && granted < wanted
        && file.is_some()
    {
        tracing::warn!(
            granted,
            wanted,
            "the limit on open files is below what limits.tcp_connections, limits.client_connections and media.ports need"
        );
    }
    #[cfg(unix)]
    reserve_descriptors(wanted);
    for note in config.notes().filter(|_| file.is_some()) {
        tracing::warn!("{note}");
    }
    let mut server = Server::bind(config)?;
    server.tracer = Some(crate::capture::TRACER);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (stop, hurry) = signals(server.reloader())?;
        // The server goes on if nobody reads these lines.
        if let Some(address) = server.admin_address() {
            let _ = writeln!(out, "HTTP interface at {scheme}://{address}");
        }
        if let Some(root) = server.documents_root() {
            let _ = writeln!(out, "documents at {root}");
        }
        for endpoint in server.client_endpoints() {
            let _ = writeln!(out, "clients register at {endpoint}");
        }
        for endpoint in server.endpoints() {
            let _ = writeln!(out, "listening on {endpoint}");
        }
        if file.is_none() {
            let _ = writeln!(out, "{LAB_HINTS}\n  Password          {LAB_PASSWORD}\nPress Ctrl-C to stop.");
        }
        Ok(server.run_until(async { stop.await.unwrap_or(Stop::ForGood) }, async { drop(hurry.await) }).await?)
    })
}

/// When to drain, and when to stop waiting for calls: SIGTERM asks for the first, and Ctrl-C or a
/// second SIGTERM for both. SIGUSR2 is the first, but keeps the calls for the next start. SIGHUP reloads.
#[cfg(unix)]
fn signals(reload: Arc<Notify>) -> io::Result<(Receiver<Stop>, Receiver<()>)> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (mut hangup, (stop, stopped), (hurry, hurried)) = (signal(SignalKind::hangup())?, channel(), channel());
    let mut restart = signal(SignalKind::user_defined2())?;
    // In a task of its own, so that the server's loop has only a channel to poll.
    tokio::spawn(async move {
        let (mut stop, _hurry) = (Some(stop), hurry);
        loop {
            tokio::select! {
                _ = hangup.recv() => reload.notify_one(),
                _ = terminate.recv() => if stop.take().is_none() { return },
                _ = restart.recv() => if let Some(stop) = stop.take() { let _ = stop.send(Stop::ForRestart); },
                _ = interrupt.recv() => return,
            }
        }
    });
    Ok((stopped, hurried))
}

#[cfg(not(unix))]
fn signals(_: Arc<Notify>) -> io::Result<(Receiver<Stop>, Receiver<()>)> {
    let ((stop, stopped), (hurry, hurried)) = (channel(), channel());
    tokio::spawn(async move { drop((tokio::signal::ctrl_c().await, stop, hurry)) });
    Ok((stopped, hurried))
}

/// Linux holds a thread up for tens of milliseconds each time the table of descriptors doubles. So it grows here, once.
#[cfg(unix)]
fn reserve_descriptors(wanted: u64) {
    let granted = rlimit::Resource::NOFILE.get_soft().unwrap_or_default().min(wanted);
    let _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), granted.saturating_sub(1).try_into().unwrap_or(0));
}
