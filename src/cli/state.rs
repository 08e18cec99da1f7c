//! `mcptt state`

use super::Failure;
use crate::config::{Config, LayeredConfig, State};
use crate::runtime::store::{Candidate, Postgres, Sqlite, Store, StoreError, archive};
use crate::service::core::Core;
use crate::service::record::{Record, RestoreError};
use std::fmt::Display;
use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

/// An import is held in memory. This is several million clients.
const MAX_IMPORT_BYTES: u64 = 4 << 30;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Write all state to a JSON file; the server may be running
    Export {
        /// The file to write, which must not exist
        file: PathBuf,
        /// The configuration whose server.state is read
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Put an export into a store that no server is using
    Import {
        /// The export
        file: PathBuf,
        /// The configuration whose server.state is written
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Delete the state that the store has; without this, it must have none
        #[arg(long)]
        replace: bool,
    },
}

pub(super) fn run(out: &mut impl Write, command: &Command) -> Result<(), Failure> {
    let (done, count) = match command {
        Command::Export { file, config } => ("exported", export(file, &Config::load(config)?)?),
        Command::Import { file, config, replace } => ("imported", import(file, &Config::load(config)?, *replace)?),
    };
    Ok(writeln!(out, "{done} {count} {}", if count == 1 { "record" } else { "records" })?)
}

/// The files with the changes that were made through the API, as a server would start on them. The store is only
/// read, so a server may be using it. The error says why the changes are not known.
pub(super) fn with_changes(config: &Config) -> Result<Option<LayeredConfig>, String> {
    if matches!(&config.state, State::Sqlite(path) if matches!(path.try_exists(), Ok(false))) {
        return Ok(None);
    }
    let unknown = |cause: &dyn Display| {
        format!("changes made through the API are left out: cannot read {}: {cause}", config.state)
    };
    let Some(records) = snapshot(config).transpose().map_err(|cause| unknown(&cause))? else { return Ok(None) };
    let mut layers = LayeredConfig::restore(config.clone(), &records).map_err(|cause| unknown(&cause))?;
    layers.expire(SystemTime::now());
    Ok(Some(layers))
}

/// `None` if there is no store.
fn snapshot(config: &Config) -> Option<Result<Vec<Record>, StoreError>> {
    match &config.state {
        State::Memory => None,
        State::Sqlite(path) => Some(Sqlite::snapshot(path)),
        State::Postgres(database) => Some(Postgres::snapshot(database)),
    }
}

/// The file appears whole or not at all, and only its owner can read it.
fn export(file: &Path, config: &Config) -> Result<usize, Failure> {
    let records = snapshot(config).ok_or_else(no_store)?.map_err(|cause| unusable(config, cause))?;
    check(config, &records).map_err(|cause| unusable(config, cause))?;
    let count = records.len();
    let save = || -> Result<(), archive::ArchiveError> {
        let folder = file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let mut draft = BufWriter::new(tempfile::NamedTempFile::new_in(folder)?);
        archive::write(&mut draft, records)?;
        let draft = draft.into_inner().map_err(|failure| failure.into_error())?;
        draft.as_file().sync_all()?;
        Ok(draft.persist_noclobber(file).map(drop).map_err(|failure| failure.error)?)
    };
    save().map_err(|cause| Failure::CouldNotRun(format!("cannot write {}: {cause}", file.display())))?;
    Ok(count)
}

/// The store is not opened until the whole file has been understood, and is changed in one transaction.
fn import(file: &Path, config: &Config, replace: bool) -> Result<usize, Failure> {
    let refuse = |cause: &dyn Display| Failure::CouldNotRun(format!("cannot import {}: {cause}", file.display()));
    let input = File::open(file).map_err(|cause| refuse(&cause))?;
    let records = archive::read(BufReader::new(input.take(MAX_IMPORT_BYTES))).map_err(|cause| refuse(&cause))?;
    check(config, &records).map_err(|cause| refuse(&cause))?;

    let store: Result<Box<dyn Store>, StoreError> = match &config.state {
        State::Memory => return Err(no_store()),
        State::Sqlite(path) => Sqlite::open(path).map(|store| Box::new(store) as _),
        State::Postgres(database) => Candidate::new(database, config.lease_time)
            .and_then(Candidate::take_if_unused)
            .map(|store| Box::new(store) as _),
    };
    let mut store = store.map_err(|cause| unusable(config, cause))?;
    let mut old = store.load().map_err(|cause| unusable(config, cause))?;
    if !old.is_empty() && !replace {
        return Err(unusable(config, "it has state already; give --replace to delete that"));
    }
    for record in old.iter_mut() {
        record.value = None;
    }
    store.write(&mut old.iter().chain(&records)).map_err(|cause| unusable(config, cause))?;
    Ok(records.len())
}

/// Whether a server could start on these records.
fn check(config: &Config, records: &[Record]) -> Result<(), RestoreError> {
    LayeredConfig::restore(config.clone(), records)?;
    Core::new(config.clone(), [0; 32], Instant::now(), SystemTime::now()).restore(records.iter().cloned()).map(drop)
}

fn unusable(config: &Config, cause: impl Display) -> Failure {
    Failure::CouldNotRun(format!("cannot use {}: {cause}", config.state))
}

fn no_store() -> Failure {
    Failure::CouldNotRun("the configuration has no server.state, so there is no store".into())
}
