//! Subscription filters (RFC 4661). Those of TS 24.379 are not working XPath, so they are matched
//! on the names that they mention.

use super::reader::{BodyError, Document};
use crate::body::identity::ClientId;
use serde::{Deserialize, Serialize};

pub(crate) const MEDIA_TYPE: &str = "application/simple-filter+xml";

/// What a subscriber asked to see. The default is everything.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Filter {
    /// Of a user's clients, only this one.
    pub client: Option<ClientId>,
    /// Of a group's data, only these.
    group_data: Vec<GroupDatum>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GroupDatum {
    Members,
    Status,
    CallOngoing,
    BroadcastAlias,
    RegroupAlias,
}

impl Filter {
    pub fn read(document: &Document<'_>) -> Result<Self, BodyError> {
        let includes: Vec<&str> =
            document.root("filter-set")?.all("include").filter_map(|include| include.value()).collect();
        let names = [
            (GroupDatum::Members, "affiliation"),
            (GroupDatum::Status, "groupStatus"),
            (GroupDatum::CallOngoing, "groupCallOngoing"),
            (GroupDatum::BroadcastAlias, "groupBroadcastAlias"),
            (GroupDatum::RegroupAlias, "groupRegroupAlias"),
        ];
        let mentioned = names.into_iter().filter(|(_, name)| includes.iter().any(|include| include.contains(name)));
        let client = includes
            .iter()
            .find_map(|include| ClientId::parse(include.split_once("tuple[@id=")?.1.split(['"', '\'']).nth(1)?));
        Ok(Self { client, group_data: mentioned.map(|(datum, _)| datum).collect() })
    }

    pub fn shows(&self, datum: GroupDatum) -> bool {
        self.group_data.is_empty() || self.group_data.contains(&datum)
    }
}
