//! The XML bodies of TS 24.379.
//!
//! Reading is lenient, because clients differ: elements are matched by local name, in any order,
//! and unknown ones are ignored. Writing is strict, and follows the schemas in `xml-schemas/`.
//!
//! ```
//! use mcptt::body::{Field, McpttInfo};
//!
//! let xml = McpttInfo::new().with(Field::SessionType, "private").with(Field::Emergency, true).to_xml();
//! assert_eq!(McpttInfo::parse(xml.as_bytes())?.flag(Field::Emergency), Some(true));
//! # Ok::<(), mcptt::body::BodyError>(())
//! ```

pub(crate) mod affiliation_command;
pub(crate) mod conference;
mod field;
pub(crate) mod filter;
mod forwarding;
mod hint;
pub(crate) mod identity;
mod info;
pub(crate) mod location;
pub(crate) mod mbms;
pub(crate) mod presence;
mod reader;
pub(crate) mod recording;
pub(crate) mod reginfo;
mod regroup;
pub(crate) mod resource_lists;
pub(crate) mod settings;
pub(crate) mod tree;
mod unknown;
mod writer;
pub(crate) mod xcap;

pub use field::Field;
pub use info::McpttInfo;
pub use reader::BodyError;
pub use regroup::{RegroupAction, RegroupDocument};

pub(crate) use forwarding::{Forwarder, SettingsElement};
pub(crate) use hint::may_claim_priority;
pub(crate) use reader::{Document, Element, XmlLimits};
pub(crate) use unknown::UnknownElements;
pub(crate) use writer::Writer;
