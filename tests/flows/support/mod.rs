//! A simulated network: real cores and real bytes, with scripted clients and a clock that the test moves.

mod config;
#[allow(dead_code, clippy::duplicate_mod, reason = "it is shared with the live tests")]
#[path = "../../common/floor.rs"]
mod floor;
mod group;
mod log;
mod message;
mod net;
mod node;
mod phone;
mod radio;
pub mod requests;
mod session;

pub use config::{config, config_without_directory};
pub use floor::*;
pub use group::Party;
pub use message::{Draft, Msg};
pub use net::{BODIES_VARIABLE, Net};
#[allow(unused_imports, reason = "for the simulation")]
pub use node::Node;
pub use phone::Dialog;
pub use radio::{media_address, ssrc};
pub use requests::*;
pub use session::*;

use std::time::Duration;

pub const T1: Duration = Duration::from_millis(500);

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// `bob` is `sip:bob@mcptt.example.org`, and `pat@partner` is `sip:pat@partner.example.org`.
/// `bob#2` is a second client of the same user.
pub fn id(name: &str) -> String {
    let name = name.split('#').next().unwrap();
    let (user, system) = name.split_once('@').unwrap_or((name, "mcptt"));
    format!("sip:{user}@{system}.example.org")
}

pub fn client_id(name: &str) -> String {
    format!("urn:uuid:{}", name.replace(['#', '@'], "-"))
}

/// Each client has an IMS identity of its own.
pub fn impu(name: &str) -> String {
    format!("sip:{}@ims.example.org", name.replace(['#', '@'], "-"))
}

pub fn ids(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| id(name)).collect()
}
