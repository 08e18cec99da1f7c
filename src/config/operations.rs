//! The sections on running the server: its HTTP interface, its audit trail and copies of its traffic.

use super::problem::Problems;
use super::values::{Count, Label, Retention, Secret};
use super::{Config, State};
use serde::Deserialize;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use subtle::ConstantTimeEq;
use toml::Spanned;

const LAB_ADMIN_TOKEN: &str = "lab-only-admin-token";

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Admin {
    pub listen: Spanned<SocketAddr>,
    #[serde(default)]
    pub tls: bool,
    token: Spanned<Secret>,
    #[serde(default)]
    organisation: Vec<Organisation>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Organisation {
    name: Label,
    token: Spanned<Secret>,
}

impl Admin {
    /// If it is an administrator's token, the organisation that it is limited to, if any.
    pub fn recognise(&self, token: &str) -> Option<Option<&str>> {
        self.tokens()
            .find(|(known, _)| known.get_ref().0.as_bytes().ct_eq(token.as_bytes()).into())
            .map(|(_, name)| name)
    }

    /// That which is not limited to an organisation.
    pub fn token(&self) -> &str {
        &self.token.get_ref().0
    }

    /// Those that have an administrator of their own.
    pub fn organisations(&self) -> impl Iterator<Item = &str> {
        self.tokens().filter_map(|(_, name)| name)
    }

    pub(super) fn check(&self, has_certificate: bool, problems: &mut Problems) {
        if self.tls && !has_certificate {
            problems.at(&self.listen, "admin.tls needs a certificate; set tls.certificate and tls.key");
        }
        for (index, (token, _)) in self.tokens().enumerate() {
            match token.get_ref().0.as_str() {
                LAB_ADMIN_TOKEN if !self.listen.get_ref().ip().is_loopback() => {
                    problems
                        .at(&self.listen, "anyone knows the lab's admin.token; set your own to listen beyond loopback");
                }
                text if text.len() < 16 => {
                    problems.at(token, "the token is easy to guess; use at least 16 random characters")
                }
                text if !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                    problems.at(token, "the token could not be sent in a header; use ASCII, without spaces")
                }
                _ if self.tokens().take(index).any(|(earlier, _)| earlier.get_ref() == token.get_ref()) => {
                    problems.at(token, "another administrator has this token; give each their own")
                }
                _ => {}
            }
        }
    }

    fn tokens(&self) -> impl Iterator<Item = (&Spanned<Secret>, Option<&str>)> {
        let limited = self.organisation.iter().map(|organisation| (&organisation.token, Some(&*organisation.name.0)));
        [(&self.token, None)].into_iter().chain(limited)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Audit {
    pub enabled: bool,
    /// Without one, the latest records are kept in memory.
    pub file: Option<PathBuf>,
    pub retention: Retention,
}

impl Default for Audit {
    fn default() -> Self {
        Self { enabled: true, file: None, retention: Retention(Duration::from_secs(90 * 86_400)) }
    }
}

impl Audit {
    /// Unless it is told where, the trail lies beside the state.
    pub(super) fn placed(self, folder: &Path, state: &State) -> Self {
        let beside = if let State::Sqlite(state) = state { Some(state.with_added_extension("audit")) } else { None };
        Self { file: self.file.map(|file| folder.join(file)).or(beside), ..self }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pcap {
    pub file: PathBuf,
    pub file_bytes: Option<Count<4096, { 1 << 31 }>>,
    pub files: Option<Count<1, 1000>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Hep {
    pub address: SocketAddr,
    #[serde(default)]
    pub id: u32,
}

/// The settings that are read once, as the server starts, each with its name.
#[derive(Debug)]
pub(crate) struct StartupSettings(Vec<(&'static str, String)>);

impl StartupSettings {
    pub fn of(config: &Config) -> Self {
        let timers = &config.timers;
        let settings: [(_, &dyn std::fmt::Debug); _] = [
            ("server.host", &config.host),
            ("server.psi", &config.psi),
            ("server.pre_established_psi", &config.pre_established_psi),
            ("server.contact", &config.contact),
            ("server.listen", &config.listen),
            ("server.clients", &config.clients),
            ("server.advertise", &config.advertise),
            ("server.udp_max", &config.udp_max),
            ("server.state", &config.state),
            ("server.lease_time", &config.lease_time),
            ("admin.listen", &config.admin.as_ref().map(|admin| admin.listen.get_ref())),
            ("admin.tls", &config.admin.as_ref().is_some_and(|admin| admin.tls)),
            ("documents.listen", &config.documents.as_ref().map(|it| (it.listen.get_ref(), it.tls))),
            ("audit.enabled", &config.audit.enabled),
            ("audit.file", &config.audit.file),
            ("recording.folder", &config.recording.folder()),
            ("[media]", &config.media),
            ("[dscp]", &config.dscp),
            ("[dns]", &config.dns),
            ("[timers]", &(&timers.t1, &timers.t2, &timers.t4, timers.session_expires.get_ref())),
            ("[limits]", &config.limits),
        ];
        Self(settings.iter().map(|(name, value)| (*name, format!("{value:?}"))).collect())
    }

    /// Puts those of the `running` server back into a `new` configuration, and names the ones that it had changed.
    pub fn impose(&self, new: &mut Config, running: &Config) -> Vec<&'static str> {
        let changed =
            Self::of(new).0.into_iter().filter(|setting| !self.0.contains(setting)).map(|(name, _)| name).collect();
        let Config { host, psi, contact, listen, advertise, udp_max, state, media, dns, timers, limits, .. } =
            running.clone();
        *new =
            Config { host, psi, contact, listen, advertise, udp_max, state, media, dns, timers, limits, ..new.clone() };
        (new.lease_time, new.clients, new.dscp) = (running.lease_time, running.clients.clone(), running.dscp.clone());
        new.pre_established_psi.clone_from(&running.pre_established_psi);
        new.recording.folder.clone_from(&running.recording.folder);
        new.keys.inherit(&running.keys);
        match (&mut new.documents, &running.documents) {
            (Some(new), Some(running)) => (new.listen, new.tls) = (running.listen.clone(), running.tls),
            (new, running) => new.clone_from(running),
        }
        // The listeners stay, so they keep a certificate.
        if new.tls.own.is_none() {
            (new.tls.own, new.tls.validity) = (running.tls.own.clone(), running.tls.validity);
        }
        changed
    }
}
