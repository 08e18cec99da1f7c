//! `mcptt replay`: a capture's inputs through the real core, and its outputs against the capture's.
//!
//! The capture is read up to three times: to find the [`server`], to [`assume`] the state at its
//! start, and to [`run`] it.

mod assume;
mod call_control;
mod compare;
mod driver;
mod floor;
mod mapping;
mod media;
mod outbox;
mod reasons;
mod report;
mod run;
mod server;

use super::read::{Source, Summary};
use super::text::{Secrets, count};
use crate::config::Config;
use crate::service::record::Record;
use assume::Assumptions;
use driver::Driver;
use report::Report;
use run::Run;
use server::Server;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

/// Without `--explain`, further assumptions are only counted.
const MAX_ASSUMPTIONS_SHOWN: usize = 20;

#[derive(Debug)]
pub(crate) struct Replay {
    pub config: Config,
    /// The server's addresses; if there are none, they are looked for.
    pub addresses: Vec<SocketAddr>,
    /// The state at the start; without it, that is inferred.
    pub state: Option<Vec<Record>>,
    pub explains: bool,
    pub secrets: Secrets,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Same,
    /// In this many flows.
    Differs(u64),
    /// No message is to or from the server, so nothing was compared.
    NoServer,
}

impl Replay {
    pub fn run(self, source: &mut Source, out: impl Write) -> io::Result<(Summary, Verdict)> {
        let Self { mut config, addresses, state, explains, secrets } = self;
        source.make_repeatable()?;
        let (found, summary) = Server::find(source, &config)?;
        let addresses = if addresses.is_empty() { found } else { addresses };
        let Some(start) = summary.start.filter(|_| !addresses.is_empty()) else {
            return Ok((summary, Verdict::NoServer));
        };
        let mut report = Report::new(out, secrets, explains);
        let listed: Vec<String> = addresses.iter().map(SocketAddr::to_string).collect();
        report.say(&format!("The server is at {}.", listed.join(" and ")))?;

        let has_state = state.is_some();
        let Assumptions { records, sentences } = match state {
            Some(records) => Assumptions { records, sentences: Vec::new() },
            None => assume::infer(source, &config, &mut Server::at(addresses.clone(), &config))?,
        };
        let shown = if explains { sentences.len() } else { sentences.len().min(MAX_ASSUMPTIONS_SHOWN) };
        for sentence in &sentences[..shown] {
            report.say(&format!("Assumed: {sentence}."))?;
        }
        if shown < sentences.len() {
            let more = count((sentences.len() - shown) as u64, "more client");
            report.say(&format!("Assumed the like of {more}; --explain lists them."))?;
        }

        let server = Server::at(addresses, &config);
        (config.listen, config.clients) = server.listeners();
        Arc::make_mut(&mut config.registrar).is_replay = true;
        let driver = Driver::new(config, records, start);
        let driver = driver.map_err(|error| io::Error::other(format!("cannot use the state: {error}")))?;
        let mut run = Run::new(driver, server, &mut report, has_state);
        let summary = source.events(|event| run.take(event))?;
        run.finish(&summary)?;
        if report.received + report.compared == 0 {
            return Ok((summary, Verdict::NoServer));
        }
        let differing = report.finish()?;
        Ok((summary, if differing == 0 { Verdict::Same } else { Verdict::Differs(differing) }))
    }
}
