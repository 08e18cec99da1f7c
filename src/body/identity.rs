//! Identifiers. Most look like SIP URIs, so each has its own type, and is parsed once at the edge.

use crate::sip::{Scheme, Uri};
use serde::{Deserialize, Serialize};
use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

/// What stands for a restricted user (RFC 3323 §4.1.1.3). Clients refuse a request that names nobody.
pub(crate) const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

/// Identifiers are kept and repeated, so a peer may not make them long.
const MAX_LENGTH: usize = 512;

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident, $read:ident, $advice:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema)]
        #[serde(try_from = "String")]
        #[schema(value_type = String)]
        pub struct $name(Arc<str>);

        impl $name {
            /// Gives `None` for text that is no such identifier.
            pub fn parse(text: &str) -> Option<Self> {
                $read(text).map(Self)
            }

            /// The identifier in its normal spelling.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                Self::parse(&text).ok_or_else(|| format!("{text:?} is not {}", $advice))
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                text.to_owned().try_into()
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

identifier!(
    /// A user of the service. It travels in tokens and bodies only.
    McpttId, uri, "an MCPTT ID; write a URI such as \"sip:alice@mcptt.example.org\""
);
identifier!(
    /// A group or a regroup.
    GroupId, uri, "a group ID; write a URI such as \"sip:fire@mcptt.example.org\""
);
identifier!(
    /// A functional alias: a role that users take on, such as duty officer.
    AliasId, uri, "a functional alias; write a URI such as \"sip:duty-officer@mcptt.example.org\""
);
identifier!(
    /// An identity in the IMS core: a user's IMPU, or a service's PSI. It travels in SIP headers only.
    PublicId, uri, "a public identity; write a URI such as \"sip:mcptt@mcptt.example.org\""
);
identifier!(
    /// One client of a user: opaque text, usually a UUID URN.
    ClientId, opaque, "a client ID"
);

impl PublicId {
    pub(crate) fn of(uri: &Uri<'_>) -> Option<Self> {
        identity(uri).map(Self)
    }
}

/// A SIP or tel URI less its parameters, in the one spelling that all equivalent URIs share.
fn uri(text: &str) -> Option<Arc<str>> {
    identity(&Uri::parse(text).ok()?)
}

fn identity(uri: &Uri<'_>) -> Option<Arc<str>> {
    (uri.scheme() != Scheme::Other && uri.as_str().len() <= MAX_LENGTH).then(|| uri.identity().into())
}

fn opaque(text: &str) -> Option<Arc<str>> {
    ((1..=MAX_LENGTH).contains(&text.len()) && !text.contains(char::is_control)).then(|| text.into())
}

/// The user part of an identifier, which is how people speak of it: `bob`, `fire`.
pub(crate) fn short_name(id: &str) -> &str {
    Uri::parse(id).ok().and_then(|uri| uri.user()).unwrap_or(id)
}

/// The host of an identifier, which names its home system.
pub(crate) fn domain(id: &str) -> &str {
    Uri::parse(id).ok().and_then(|uri| uri.host()).unwrap_or_default()
}
