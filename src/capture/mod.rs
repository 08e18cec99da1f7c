//! Packet captures: reading them, saying what happened in the service's words, and running them again.

mod floor;
mod label;
mod ladder;
mod pcap;
mod read;
mod reading;
mod recent;
mod replay;
mod text;
mod trace;

pub(crate) use floor::floor_label;
pub(crate) use label::label;
pub(crate) use ladder::Ladder;
pub(crate) use pcap::PcapWriter;
pub(crate) use read::{Source, Summary};
pub(crate) use replay::{Replay, Verdict};
pub(crate) use text::Secrets;
pub(crate) use trace::{Filter, Outputs, trace};

/// A number with its noun, which must have a regular plural.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
