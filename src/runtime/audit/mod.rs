//! Where audit records are kept.

mod archive;
mod search;
mod table;
mod trail;

pub(crate) use search::Search;
pub(crate) use trail::{Recorder, Trail};
