//! From a configuration to the settings of the sockets, which know nothing of files.

use super::transport::{self, Tls};
use crate::body::identity::domain;
use crate::config::Config;
use crate::sip::Uri;

impl From<&Config> for transport::Settings {
    fn from(config: &Config) -> Self {
        let (settings, limits, partners) = (config.settings(), &config.limits, config.directory.partners.iter());
        let partners = partners.filter_map(|partner| Some((partner.address?, partner.domain.to_string())));
        let sources = config.directory.sources.iter();
        let sources = sources.filter_map(|source| Some((source.address?, domain(source.psi.as_str()).into())));
        let recorder = config.recording.recorder();
        let recorder = recorder.and_then(|(uri, address)| Some((address, Uri::parse(&uri).ok()?.host()?.into())));
        Self {
            max_connections: limits.tcp_connections.0,
            max_client_connections: limits.client_connections.0,
            max_pending: limits.pending_connections.0,
            message_bytes: limits.tcp_message_bytes.0,
            message_time: limits.tcp_message_time.0,
            queue_bytes: limits.tcp_queue_bytes.0,
            known_sources: settings.known_sources().collect(),
            clients: config.clients.clone(),
            dscp: config.dscp.signalling.0,
            tls: config.into(),
            partners: partners.chain(sources).chain(recorder).collect(),
            core_names: settings.core.certificate_names,
        }
    }
}

impl From<&Config> for Tls {
    fn from(config: &Config) -> Self {
        Self::new(config.tls.own.clone(), config.tls.authorities.clone())
    }
}
