//! Who is behind a floor request from one of our own clients.

use crate::body::identity::AliasId;
use crate::directory::Right;
use crate::media::floor::{Packet, Requester};
use crate::service::aliases::Aliases;
use crate::service::base::Sender;

/// The alias in use is the one that the request names, or that the user `joined_as`, or else their
/// only one. In each case it must be active now.
pub(crate) fn requester(
    aliases: &Aliases,
    sender: &Sender,
    joined_as: Option<&AliasId>,
    request: Option<&Packet>,
) -> Requester {
    let active: Vec<&AliasId> = aliases.of_user(&sender.user.id).collect();
    let named = request.and_then(Packet::alias).and_then(|alias| AliasId::parse(alias));
    let only = active.first().copied().filter(|_| active.len() == 1);
    Requester {
        user: Some(sender.user.id.clone()),
        alias: [named.as_ref(), joined_as, only].into_iter().flatten().find(|alias| active.contains(alias)).cloned(),
        restricted: sender.user.restricted,
        shares_location: sender.profile.allows(Right::LocationWhenTalking),
        max_priority: u8::MAX,
        ..Requester::default()
    }
}
