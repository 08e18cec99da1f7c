//! `mcptt replay`

use super::trace::{conclude, secrets};
use super::{Failure, load};
use crate::capture::{Replay, Source, Verdict, count};
use crate::config::LayeredConfig;
use crate::runtime::store::{Sqlite, Store};
use crate::service::record::Record;
use crate::sip::flow::DEFAULT_PORT;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// A pcap or pcapng file, gzipped or not; - for standard input
    file: PathBuf,
    /// The configuration; without it, the built-in lab system
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The server's address in the capture, once for each; without it, the address is looked for
    #[arg(long, value_name = "IP[:PORT]", value_parser = address)]
    server: Vec<SocketAddr>,
    /// A state file from the start of the capture; without it, log-ons and affiliations are inferred
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Accept access tokens whatever their signature; their claims are still judged
    #[arg(long)]
    unverified_tokens: bool,
    /// Print each decision of the core, with its reasons
    #[arg(long)]
    explain: bool,
    /// Do not mask tokens, credentials and keys
    #[arg(long)]
    show_secrets: bool,
}

pub(super) fn run(out: &mut impl Write, arguments: &Arguments) -> Result<(), Failure> {
    let mut config = load(arguments.config.as_deref())?;
    if arguments.unverified_tokens {
        config.keys.skip_signatures();
    }
    let mut source = Source::new(&arguments.file)?;
    if arguments.explain && io::stdout().is_terminal() {
        source.hide_progress();
    }
    let nobody = match arguments.server.first() {
        Some(address) => format!("no request is to or from {address}; `mcptt trace --json` shows the addresses"),
        None => format!("no request is for {}; check --config, or give the address with --server", config.psi[0]),
    };
    let state = arguments.state.as_deref().map(read_state).transpose()?;
    let layered = LayeredConfig::restore(config, state.as_deref().unwrap_or_default());
    let replay = Replay {
        config: layered.map_err(|error| Failure::CouldNotRun(error.to_string()))?.config(),
        addresses: arguments.server.clone(),
        state,
        explains: arguments.explain,
        secrets: secrets(arguments.show_secrets),
    };
    let mut out = BufWriter::new(out);
    let (summary, verdict) = replay.run(&mut source, &mut out)?;
    let flushed = out.flush();
    conclude(&source, &summary)?;
    match verdict {
        Verdict::Same => Ok(flushed?),
        Verdict::Differs(flows) => Err(Failure::Found(format!("the replay differs in {}", count(flows, "flow")))),
        Verdict::NoServer => Err(Failure::CouldNotRun(format!("{}: {nobody}", source.name()))),
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = text.parse().map(|ip: IpAddr| SocketAddr::new(ip, DEFAULT_PORT));
    bare.or_else(|_| text.parse()).map_err(|_| "write 192.0.2.1, 192.0.2.1:5060 or [2001:db8::1]:5060")
}

/// Opening a store locks it and writes beside it, so only a copy is opened.
fn read_state(path: &Path) -> Result<Vec<Record>, Failure> {
    let failed = |why: String| Failure::CouldNotRun(format!("cannot use the state file {}: {why}", path.display()));
    let folder = tempfile::tempdir()?;
    let (original, copy) =
        (path.canonicalize().map_err(|error| failed(error.to_string()))?, folder.path().join("state"));
    std::fs::copy(&original, &copy).map_err(|error| failed(error.to_string()))?;
    // The latest changes of a server that is running, or has crashed, are in SQLite's write-ahead log.
    let mut log = original.into_os_string();
    log.push("-wal");
    if Path::new(&log).exists() {
        std::fs::copy(log, folder.path().join("state-wal")).map_err(|error| failed(error.to_string()))?;
    }
    Sqlite::open(&copy).and_then(|mut store| store.load()).map_err(|error| failed(error.to_string()))
}
