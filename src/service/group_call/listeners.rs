//! What multicast needs to know of group calls.

use super::{CallKey, GroupCalls};
use crate::body::identity::GroupId;
use crate::media::multicast;
use crate::service::base::{ClientKey, FloorKey};
use crate::sip::dialog::SessionKey;
use crate::support::Token;
use slotmap::{Key, KeyData};

#[derive(Debug, Clone, Copy)]
pub(in crate::service) struct CallView<'a> {
    pub group: &'a GroupId,
    pub floor: FloorKey,
    /// Whether its group asks for multicast, and a subchannel could carry it.
    pub may_multicast: bool,
}

/// A client's part in a call.
#[derive(Debug, Clone, Copy)]
pub(in crate::service) struct Attendance {
    pub identity: Token,
    pub floor: FloorKey,
    pub leg: SessionKey,
}

impl GroupCalls {
    pub fn keys(&self) -> impl Iterator<Item = KeyData> {
        self.calls.keys().map(|key| key.data())
    }

    pub fn call_view(&self, key: KeyData) -> Option<CallView<'_>> {
        let call = self.calls.get(CallKey::from(key))?;
        let fits = multicast::can_carry(&call.anchor.speech) && call.group.id.as_str().len() <= multicast::MAX_GROUP_ID;
        Some(CallView { group: &call.group.id, floor: call.floor, may_multicast: call.group.config.multicast && fits })
    }

    /// Our clients in a call.
    pub fn clients_in(&self, key: KeyData) -> impl Iterator<Item = ClientKey> {
        let legs = self.calls.get(CallKey::from(key)).into_iter().flat_map(|call| call.participants.keys());
        legs.filter_map(|leg| self.sole_client(*leg))
    }

    pub fn attendances(&self, client: ClientKey) -> impl Iterator<Item = Attendance> {
        self.legs.of_client(client).filter_map(|leg| {
            let call = self.sole_client(leg).and(self.calls.get(self.legs.get(leg)?.call))?;
            Some(Attendance { identity: call.identity, floor: call.floor, leg })
        })
    }

    /// Where a forked leg may be either of two clients', neither can give up its unicast.
    fn sole_client(&self, leg: SessionKey) -> Option<ClientKey> {
        let &[client] = &self.legs.get(leg)?.clients[..] else { return None };
        self.participant(leg)?.is_connected().then_some(client)
    }
}
