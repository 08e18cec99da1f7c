//! How procedures learn of one another.

use super::{Client, ClientKey, Member};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::sip::flow::Flow;

/// What one procedure tells the others. Each has already happened.
#[derive(Debug)]
pub(crate) enum Change {
    /// A client was authorised, for the `first` time or again.
    Authorised {
        client: ClientKey,
        first: bool,
    },
    LoggedOff(ClientKey, Box<Client>),
    /// A client has registered by another flow.
    Moved(ClientKey, Flow),
    /// A user's registration by a flow has moved to another, or ended.
    FlowLeft(McpttId, Flow, Option<Flow>),
    ProfileChanged(ClientKey),
    /// The configured groups to which a client is affiliated.
    Affiliations {
        client: ClientKey,
        user: McpttId,
        before: Vec<GroupId>,
        after: Vec<GroupId>,
    },
    /// A partner's user has affiliated to one of our groups, or has left it.
    RemoteUser {
        user: McpttId,
        group: GroupId,
        affiliated: bool,
    },
    /// A member of a group or a regroup has affiliated, or has shown that it missed the news.
    Joined(Member, GroupId),
    Left(Member, GroupId),
    /// A client no longer has, or waits for, an affiliation to a partner's group.
    PartnersGroupLeft(GroupId),
    /// A migration of one of our users, or of a visitor, has begun or ended.
    Migration(McpttId),
    RegroupFormed(GroupId),
    RegroupEnded(GroupId),
    /// Someone talks in a group call that may go by multicast, which is named by its key.
    Talking(slotmap::KeyData),
    /// The functional aliases that a user has active.
    Aliases(McpttId),
    /// A call waits to learn who holds a partner's alias.
    HoldersWanted(AliasId),
    /// A user has bound an alias to a group, or that binding has ended.
    AliasBound(McpttId, GroupId),
    /// A user who was busy or out of reach may now be able to take a call.
    Available(McpttId),
}
