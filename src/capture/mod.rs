//! Packet captures: reading them, saying what happened in the service's words, and running them again.

mod bearer;
mod call_control;
mod content;
mod floor;
mod label;
mod ladder;
mod read;
mod replay;
mod terminal;
mod text;
mod trace;

#[cfg(fuzzing)]
pub(crate) use bearer::control_label;
#[cfg(fuzzing)]
pub(crate) use call_control::call_control_label;
pub(crate) use floor::floor_label;
pub(crate) use label::label;
pub(crate) use ladder::Ladder;
pub(crate) use read::{Source, Summary};
pub(crate) use replay::{Replay, Verdict};
pub(crate) use text::{Secrets, count};
pub(crate) use trace::{Filter, Outputs, TRACER, trace};
