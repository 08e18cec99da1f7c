//! The HTTP interface of the built program. In paths and JSON, `~bob` stands for the ID of bob.

mod access;
mod entries;
mod events;
mod grants;
mod live;
mod locations;
mod orders;
mod sheet_files;
mod sheets;
mod users;

use crate::support::{AMBULANCE, FIRE, Lab};

/// The lab with an administrator for each of its two organisations.
pub fn agencies(lab: Lab) -> Lab {
    let limited = |name: &str, token: &str| toml::toml! { name = name token = token };
    let both = vec![limited("Example Fire Service", FIRE), limited("Example Ambulance Service", AMBULANCE)];
    lab.with("admin.organisation", both)
}
