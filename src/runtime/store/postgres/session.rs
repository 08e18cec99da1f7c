//! A blocking connection to PostgreSQL that never waits without end, and is made anew after any failure.

use super::tls;
use crate::config::Database;
use crate::runtime::store::StoreError;
use std::error::Error;
use std::time::Duration;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres_rustls::MakeRustlsConnect;

/// How long the database has to take a connection, or to answer a statement.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// How long each of several hosts has, so that a dead one leaves time for the next.
const HOST_PATIENCE: Duration = Duration::from_secs(2);

/// Whatever the database's defaults, a commit must be on disk, and a statement must see all before it.
const SETTINGS: &str = "
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '30s';
    SET client_min_messages = error;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// Its methods block, so they must not be called from asynchronous code.
pub(crate) struct Session {
    settings: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    connection: Option<(Client, JoinHandle<()>)>,
    /// `None` only while the session is dropped.
    runtime: Option<Runtime>,
}

impl Session {
    /// It connects when it is first used.
    pub fn new(database: &Database) -> Result<Self, StoreError> {
        let mut settings = database.connection.clone();
        if settings.get_connect_timeout().is_none() {
            settings.connect_timeout(HOST_PATIENCE);
        }
        Self::with(settings, tls::connector(database)?)
    }

    /// Another to the same database.
    pub fn sibling(&self) -> Result<Self, StoreError> {
        Self::with(self.settings.clone(), self.tls.clone())
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    pub fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, StoreError> {
        self.run_within(PATIENCE, work)
    }

    pub fn run_within<T>(
        &mut self,
        patience: Duration,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, StoreError> {
        let connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let outcome = self.wait(patience, work(&connection.0));
        self.connection = Some(connection);
        if outcome.is_err() {
            self.disconnect();
        }
        outcome
    }

    /// This rolls back a transaction that is open.
    pub fn disconnect(&mut self) {
        if let Some((_, task)) = self.connection.take() {
            task.abort();
            self.runtime().block_on(async { drop(task.await) });
        }
    }

    fn with(settings: tokio_postgres::Config, tls: MakeRustlsConnect) -> Result<Self, StoreError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| StoreError::Unavailable(error.to_string()))?;
        Ok(Self { settings, tls, connection: None, runtime: Some(runtime) })
    }

    fn connect(&self) -> Result<(Client, JoinHandle<()>), StoreError> {
        let (client, connection) = self.wait(PATIENCE, self.settings.connect(self.tls.clone()))?;
        let task = self.runtime().spawn(async { drop(connection.await) });
        if let Err(error) = self.wait(PATIENCE, client.batch_execute(SETTINGS)) {
            task.abort();
            return Err(error);
        }
        Ok((client, task))
    }

    fn wait<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        match self.runtime().block_on(async { tokio::time::timeout(patience, work).await }) {
            Ok(outcome) => Ok(outcome?),
            Err(_) => Err(StoreError::Unavailable(format!("no answer within {} s", patience.as_secs()))),
        }
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("only drop takes it")
    }
}

impl Drop for Session {
    /// An ordinary drop would wait for a name look-up that has hung.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        const DAMAGE: [SqlState; 3] = [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_COLUMN, SqlState::DATA_CORRUPTED];
        // The details of the database's own errors quote rows, so they are left out.
        match (error.as_db_error(), error.source()) {
            (Some(refusal), _) if DAMAGE.contains(refusal.code()) => Self::DamagedTables(refusal.message().into()),
            (Some(refusal), _) => Self::Unavailable(refusal.message().into()),
            (None, Some(cause)) => Self::Unavailable(format!("{error}: {cause}")),
            (None, None) => Self::Unavailable(error.to_string()),
        }
    }
}
