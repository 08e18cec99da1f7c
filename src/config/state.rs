//! `server.state` and `server.lease_time`.

use super::Database;
use super::problem::Problems;
use super::values::{Secret, Time};
use std::fmt;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;
use toml::Spanned;

const DEFAULT_LEASE_TIME: Duration = Duration::from_secs(1);
const LEASE_TIMES: RangeInclusive<Duration> = Duration::from_millis(500)..=Duration::from_secs(60);

/// Where state is kept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum State {
    Memory,
    Sqlite(PathBuf),
    Postgres(Box<Database>),
}

impl State {
    pub(super) fn read(value: &Spanned<Secret>, folder: &Path, problems: &mut Problems) -> Self {
        let text = &value.get_ref().0;
        // A mistyped URL must not become the name of a file, for that is shown.
        let is_url = text.contains("://") || text.contains(':') && text.contains('@') || text.contains("password=");
        let state = match text.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Database::parse(text, folder).map(Box::new).map(Self::Postgres),
            _ if !is_url && !text.is_empty() => Ok(Self::Sqlite(folder.join(text))),
            _ => Err("write the path of an SQLite file, such as \"state.db\", or a postgres:// URL"),
        };
        match state {
            Ok(state) => state,
            Err(advice) => {
                problems.at(value, advice);
                Self::Memory
            }
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("the state in memory"),
            Self::Sqlite(path) => write!(f, "the state file {}", path.display()),
            Self::Postgres(_) => f.write_str("the PostgreSQL database of server.state"),
        }
    }
}

pub(super) fn lease_time(value: Option<&Spanned<Time>>, problems: &mut Problems) -> Duration {
    let Some(value) = value else { return DEFAULT_LEASE_TIME };
    if !LEASE_TIMES.contains(&value.get_ref().0) {
        problems.at(value, "write a lease time from \"500ms\" to \"1m\"");
    }
    value.get_ref().0
}
