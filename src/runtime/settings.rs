//! From a configuration to the settings of the sockets, which know nothing of files.

use super::transport;
use crate::config::Config;

impl From<&Config> for transport::Settings {
    fn from(config: &Config) -> Self {
        Self {
            max_connections: config.limits.tcp_connections.0,
            message_bytes: config.limits.tcp_message_bytes.0,
            message_time: config.limits.tcp_message_time.0,
            queue_bytes: config.limits.tcp_queue_bytes.0,
            known_sources: config.settings().known_sources().collect(),
        }
    }
}
