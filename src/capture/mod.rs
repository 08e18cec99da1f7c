//! Showing and recording traffic: labels in the service's words, ladders, and capture files.

mod label;
mod ladder;
mod pcap;

pub(crate) use label::label;
pub(crate) use ladder::Ladder;
pub(crate) use pcap::PcapWriter;
