//! Tests of `mcptt trace` and `mcptt replay`, through the built program.

mod bad_input;
mod corpus;
mod exports;
mod floor;
mod groups;
mod lanes;
mod multicast;
mod page;
mod pre_established;
mod reading;
mod replay;
mod sipp;
mod support;
mod tcp;
mod trace;
mod tunnels;

#[allow(dead_code, unused_imports, reason = "these tests need only part of it")]
#[path = "../flows/support/mod.rs"]
mod flows;
#[allow(dead_code, unused_imports, reason = "these tests need only part of it")]
#[path = "../live/support/mod.rs"]
mod live;
