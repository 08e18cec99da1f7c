//! Where audit records are kept.

mod archive;
mod trail;

pub(crate) use archive::Search;
pub(crate) use trail::{Recorder, Trail};
