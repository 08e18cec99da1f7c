//! XCAP (RFC 4825): the addresses of documents and of their parts, its errors, and notices of changes.

pub(crate) mod diff;
mod error;
mod group_text;
mod node;
mod selector;
mod validation;

pub(crate) use error::Error;
pub(crate) use group_text::GroupText;
pub(crate) use node::NodeSelector;
pub(crate) use selector::{Selector, Usage, decode_path};
pub(crate) use validation::{REGROUPED, TEMPORARY, read_group};

pub(crate) const COMMON_POLICY: &str = "urn:ietf:params:xml:ns:common-policy";
pub(crate) const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";
pub(crate) const OMA_EXTENSIONS: &str = "urn:oma:xml:xdm:extensions";
/// For what the standard has no element.
pub(crate) const OWN_EXTENSIONS: &str = "urn:mcptt-rs:ns:ext:1.0";
pub(crate) const MCPTT_ENABLER: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// Stands in the profile of a user who has none, for the MCOP client stops starting up at a profile that names none.
pub(crate) const NO_ORGANISATION: &str = "(none)";
