//! The pre-established sessions, as calls see them: whose each is, what media it has, and whether it is free.

use super::ClientKey;
use crate::body::McpttInfo;
use crate::media::call_control::{Cause, Connect};
use crate::media::pre_established::SessionMedia;
use crate::sip::dialog::SessionKey;
use crate::support::{Index, Map};

#[derive(Debug, Default)]
pub(crate) struct Carriers {
    by_session: Map<SessionKey, Carrier>,
    by_client: Index<ClientKey, SessionKey>,
}

#[derive(Debug)]
pub(crate) struct Carrier {
    pub client: ClientKey,
    pub media: SessionMedia,
    /// Whether it is up, carries nothing, and has a way to its client.
    pub is_idle: bool,
    /// A call that has taken it, until the session has learnt of that.
    pub booking: Option<Box<Booking>>,
    /// The INVITE that was sent to replace it. It carries no call while that leg lasts.
    pub replacement: Option<SessionKey>,
    /// Why the call that it carries is ending.
    pub cause: Option<Cause>,
}

#[derive(Debug)]
pub(crate) struct Booking {
    /// As far as it is known yet.
    pub connect: Connect,
    /// The call's speech port, if that is known yet.
    pub port: Option<u16>,
    /// The priority that a caller has asked for.
    pub indications: McpttInfo,
}

impl Carriers {
    pub fn get(&self, session: SessionKey) -> Option<&Carrier> {
        self.by_session.get(&session)
    }

    pub fn get_mut(&mut self, session: SessionKey) -> Option<&mut Carrier> {
        self.by_session.get_mut(&session)
    }

    pub fn of_client(&self, client: ClientKey) -> &[SessionKey] {
        self.by_client.get(&client)
    }

    pub fn is_empty(&self) -> bool {
        self.by_session.is_empty()
    }

    pub fn insert(&mut self, session: SessionKey, client: ClientKey, media: SessionMedia) {
        let carrier = Carrier { client, media, is_idle: false, booking: None, replacement: None, cause: None };
        self.by_session.insert(session, carrier);
        self.by_client.insert(client, session);
    }

    pub fn remove(&mut self, session: SessionKey) -> Option<Carrier> {
        self.by_session.remove(&session).inspect(|carrier| self.by_client.remove(&carrier.client, &session))
    }
}
