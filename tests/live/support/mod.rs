//! A real server in a process of its own, and what talks to it: phones on the library's client, and literal peers.

mod browser;
pub mod certificates;
pub mod commands;
#[allow(dead_code, clippy::duplicate_mod, reason = "it is shared with the flow tests")]
#[path = "../../common/floor.rs"]
pub mod floor;
mod http;
pub mod lab;
mod peer;
pub mod phone;
mod port;
#[path = "../../common/postgres.rs"]
pub mod postgres;
pub mod provider;
mod radio;
pub mod requests;
#[allow(dead_code, reason = "for benchmarks")]
pub mod usage;
pub mod workbook;

pub use browser::Browser;
pub use http::{AMBULANCE, Answer, FIRE, Http, OPERATOR, expand};
pub use lab::{Lab, Server, mcptt};
pub use peer::{Peer, code, text};
pub use phone::Phone;
pub use port::Port;
pub use postgres::Cluster;
pub use radio::Radio;

use std::time::{Duration, Instant};

/// How long to wait for what must happen. It is long because the machine may be busy.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Tries until `attempt` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
