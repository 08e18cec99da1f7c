//! The path of each document beneath the XCAP root (TS 24.484 §7 and §8, TS 24.481 §7.2).

use crate::body::identity::{GroupId, McpttId};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use std::fmt;

/// What a segment of a path may not hold (RFC 3986 §3.3).
const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':').remove(b'@').remove(b'+');
const PROFILE_NAME: &str = "mcptt-user-profile";

/// A kind of document.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Usage {
    /// The first segment of its paths.
    pub auid: &'static str,
    pub namespace: &'static str,
    pub media_type: &'static str,
}

impl Usage {
    pub const CAPABILITIES: Self = Self {
        auid: "xcap-caps",
        namespace: "urn:ietf:params:xml:ns:xcap-caps",
        media_type: "application/xcap-caps+xml",
    };
    pub const INITIAL_CONFIGURATION: Self = Self {
        auid: "org.3gpp.mcptt.ue-init-config",
        namespace: "urn:3gpp:mcptt:mcpttUEinitConfig:1.0",
        media_type: "application/vnd.3gpp.mcptt-ue-init-config+xml",
    };
    pub const UE_CONFIGURATION: Self = Self {
        auid: "org.3gpp.mcptt.ue-config",
        namespace: "urn:3gpp:mcptt:mcpttUEConfig:1.0",
        media_type: "application/vnd.3gpp.mcptt-ue-config+xml",
    };
    pub const PROFILE: Self = Self {
        auid: "org.3gpp.mcptt.user-profile",
        namespace: "urn:3gpp:mcptt:user-profile:1.0",
        media_type: "application/vnd.3gpp.mcptt-user-profile+xml",
    };
    pub const SERVICE: Self = Self {
        auid: "org.3gpp.mcptt.service-config",
        namespace: "urn:3gpp:ns:mcpttServiceConfig:1.0",
        media_type: "application/vnd.3gpp.mcptt-service-config+xml",
    };
    pub const GROUP: Self = Self {
        auid: "org.openmobilealliance.groups",
        namespace: "urn:oma:xml:poc:list-service",
        media_type: "application/vnd.oma.poc.groups+xml",
    };
    pub const ALL: [Self; 6] = [
        Self::CAPABILITIES,
        Self::INITIAL_CONFIGURATION,
        Self::UE_CONFIGURATION,
        Self::PROFILE,
        Self::SERVICE,
        Self::GROUP,
    ];
}

/// It displays as its path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Selector {
    Capabilities,
    /// With the ID of a UE, which is a handset.
    InitialConfiguration(String),
    UeConfiguration(String),
    /// With its index, unless the name has none.
    Profile(McpttId, Option<u32>),
    Service,
    Group(GroupId),
    /// The same document less its durations, where the MCOP client looks for it.
    LegacyGroup(GroupId),
    /// A group in the tree of the user who created it, under the name that they gave it.
    OwnGroup(McpttId, String),
}

/// The segments of a path. Empty ones are passed over, for some clients double a slash.
pub(crate) fn decode_path(path: &str) -> Option<Vec<String>> {
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    segments.map(|segment| Some(percent_decode_str(segment).decode_utf8().ok()?.into_owned())).collect()
}

impl Selector {
    pub fn parse(path: &str) -> Option<Self> {
        let segments = decode_path(path)?;
        let (auid, rest) = segments.split_first()?;
        let rest: Vec<&str> = rest.iter().map(String::as_str).collect();
        Some(match (Usage::ALL.into_iter().find(|usage| usage.auid == auid)?, &rest[..]) {
            (Usage::CAPABILITIES, ["global", "index"]) => Self::Capabilities,
            (Usage::INITIAL_CONFIGURATION, ["users", ue, _]) => Self::InitialConfiguration((*ue).into()),
            (Usage::UE_CONFIGURATION, ["users", ue, _]) => Self::UeConfiguration((*ue).into()),
            (Usage::PROFILE, ["users", user, name]) => {
                let index = match name.trim_end_matches(".xml").strip_prefix(PROFILE_NAME)? {
                    "" => None,
                    index => Some(index.strip_prefix('-')?.parse::<u8>().ok()?.into()),
                };
                Self::Profile(McpttId::parse(user)?, index)
            }
            (Usage::SERVICE, ["global", "service-config.xml"]) => Self::Service,
            (Usage::GROUP, ["global", "byGroupID", group]) => Self::Group(GroupId::parse(group)?),
            (Usage::GROUP, ["global", "byGroup", group]) => Self::LegacyGroup(GroupId::parse(group)?),
            (Usage::GROUP, ["users", user, name]) => Self::OwnGroup(McpttId::parse(user)?, (*name).into()),
            _ => return None,
        })
    }

    pub fn usage(&self) -> Usage {
        match self {
            Self::Capabilities => Usage::CAPABILITIES,
            Self::InitialConfiguration(_) => Usage::INITIAL_CONFIGURATION,
            Self::UeConfiguration(_) => Usage::UE_CONFIGURATION,
            Self::Profile(..) => Usage::PROFILE,
            Self::Service => Usage::SERVICE,
            Self::Group(_) | Self::LegacyGroup(_) | Self::OwnGroup(..) => Usage::GROUP,
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let encoded = |segment| utf8_percent_encode(segment, RESERVED);
        write!(f, "{}/", self.usage().auid)?;
        match self {
            Self::Capabilities => f.write_str("global/index"),
            Self::InitialConfiguration(ue) | Self::UeConfiguration(ue) => write!(f, "users/{0}/{0}", encoded(ue)),
            Self::Profile(user, None) => write!(f, "users/{}/{PROFILE_NAME}.xml", encoded(user.as_str())),
            Self::Profile(user, Some(index)) => {
                write!(f, "users/{}/{PROFILE_NAME}-{index}.xml", encoded(user.as_str()))
            }
            Self::Service => f.write_str("global/service-config.xml"),
            Self::Group(group) => write!(f, "global/byGroupID/{}", encoded(group.as_str())),
            Self::LegacyGroup(group) => write!(f, "global/byGroup/{}", encoded(group.as_str())),
            Self::OwnGroup(user, name) => write!(f, "users/{}/{}", encoded(user.as_str()), encoded(name)),
        }
    }
}
