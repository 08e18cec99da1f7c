//! The URL of a PostgreSQL database.
//!
//! No message repeats any part of it: in a mistyped URL the password may be anywhere.

use percent_encoding::percent_decode_str;
use std::path::{Path, PathBuf};
use tokio_postgres::config::SslMode;

const FORM: &str = "write \"postgres://USER:PASSWORD@HOST:PORT/DATABASE\", and percent-encode any of @ ? / % in the \
                    password; docs/reference/standby.md lists the parameters that may follow";

/// How to reach a database. Its `Debug` leaves out the password.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Database {
    pub connection: tokio_postgres::Config,
    /// The authorities that TLS trusts, in place of the system's.
    pub authorities: Option<PathBuf>,
}

impl Database {
    /// A relative `sslrootcert` is in `folder`.
    pub fn parse(url: &str, folder: &Path) -> Result<Self, &'static str> {
        let (start, query) = url.split_once('?').unwrap_or((url, ""));
        if query.contains('@') || start.matches('@').count() > 1 {
            return Err(FORM);
        }
        let (mut mode, mut authorities, mut others) = (SslMode::Disable, None, Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=').ok_or(FORM)? {
                ("sslmode", "disable") => mode = SslMode::Disable,
                ("sslmode", "require" | "verify-full") => mode = SslMode::Require,
                ("sslmode", _) => return Err("write sslmode=verify-full for TLS, or sslmode=disable for none"),
                ("sslrootcert", "system") => authorities = Some(None),
                ("sslrootcert", file) => {
                    authorities = Some(Some(folder.join(&*percent_decode_str(file).decode_utf8().map_err(|_| FORM)?)));
                }
                _ => others.push(parameter),
            }
        }
        if authorities.is_some() && mode == SslMode::Disable {
            return Err("sslrootcert has no effect without TLS; add sslmode=verify-full");
        }
        let rest = if others.is_empty() { start.into() } else { format!("{start}?{}", others.join("&")) };
        let mut connection: tokio_postgres::Config = rest.parse().map_err(|_| FORM)?;
        if connection.get_hosts().is_empty() || connection.get_user().is_none() {
            return Err(FORM);
        }
        if connection.get_application_name().is_none() {
            connection.application_name("mcptt");
        }
        connection.ssl_mode(mode);
        Ok(Self { connection, authorities: authorities.flatten() })
    }

    pub fn uses_tls(&self) -> bool {
        self.connection.get_ssl_mode() != SslMode::Disable
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<Database, &'static str> {
        Database::parse(url, Path::new("etc"))
    }

    #[test]
    fn tls_is_used_when_the_url_asks_for_it() {
        assert!(!parse("postgres://u:p@db/state").unwrap().uses_tls());
        let url =
            "postgresql://u:p%40@a,b:5433/state?sslmode=require&target_session_attrs=read-write&sslrootcert=c%20a";
        let database = parse(url).unwrap();
        assert!(database.uses_tls());
        assert_eq!(database.authorities, Some("etc/c a".into()));
        assert_eq!(database.connection.get_password(), Some(&b"p@"[..]));
        assert_eq!(database.connection.get_ports(), [5432, 5433]);
    }

    #[test]
    fn a_url_that_could_be_misread_is_refused() {
        let ends = ["", "u:p@ss@db/s", "u:p?ss@db/s", "u:pass/s", "u@db:port/s", "db/s", "u@db/s?x=1", "u@db/s?x"];
        for end in ends.into_iter().chain(["u@db/s?sslmode=prefer", "u@db/s?sslrootcert=ca.pem"]) {
            assert!(parse(&format!("postgres://{end}")).is_err(), "{end}");
        }
    }

    #[test]
    fn debug_hides_the_password() {
        let shown = format!("{:?}", parse("postgres://u:hunter2@db/state").unwrap());
        assert!(!shown.contains("hunter2") && !shown.contains(&format!("{:?}", b"hunter2")), "{shown}");
    }
}
