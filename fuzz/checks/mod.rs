//! What the fuzz targets in `fuzz/` check of code that is not public. Each function panics if a
//! property does not hold for its input. It is compiled only with `--cfg fuzzing`.

mod capture;
mod floor;
mod framing;
mod message;
mod multipart;
mod sdp;
mod sent;
mod xml;

pub use capture::capture;
pub use floor::floor;
pub use framing::framing;
pub use message::message;
pub use multipart::multipart;
pub use sdp::sdp;
pub use sent::{sent_floor, sent_message};
pub use xml::xml;
