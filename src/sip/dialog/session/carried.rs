//! Sessions with no dialog of their own. Another session carries them, one after another.
//!
//! To whoever uses one it is like any other. But each command comes back to the application as an event, and the
//! application, which alone knows how the peer is to be told, reports what comes of it.

use super::shared::Shared;
use super::{Next, Phase, Session, SessionEvent, SessionKey, SessionTable, Sessions};
use crate::sip::dialog::{Dialog, Event, Link};
use crate::sip::{Content, Reply};
use crate::support::Alarm;

/// The command of the same name in [`Sessions`].
#[derive(Debug)]
pub(crate) enum Command {
    Open,
    Invite(Content),
    /// It must be reported as acknowledged.
    Accept(Content),
    Refuse(Reply),
    Modify(Content),
    Inform(Content),
    /// The session is gone already.
    End(Content),
}

impl Sessions<'_> {
    /// A session on `carrier`, which begins with `command`.
    pub fn carry(&mut self, carrier: SessionKey, remote_sdp: Vec<u8>, command: Command) -> Option<SessionKey> {
        let dialog = self.table.dialog(carrier)?.clone();
        Some(self.table.entries.insert_with_key(|key| {
            let shared = Shared { remote_sdp: remote_sdp.into(), ..Shared::new(key, dialog, "", self.link) };
            shared.pass_on(self.link, carrier, command);
            Session { shared, phase: Phase::Carried(carrier), alarm: Alarm::default() }
        }))
    }

    /// Tells the user of a carried session what has happened to it.
    pub fn report(&mut self, key: SessionKey, event: SessionEvent) {
        self.step(key, |_, shared, link| {
            let next = if matches!(event, SessionEvent::Ended(_)) { Next::Gone } else { Next::Stay };
            shared.report(link, event);
            next
        });
    }

    /// Removes a carried session that its user has refused.
    pub fn discard(&mut self, key: SessionKey) {
        self.step(key, |_, _, _| Next::Gone);
    }

    pub fn set_remote_sdp(&mut self, key: SessionKey, description: Vec<u8>) {
        if let Some(session) = self.table.entries.get_mut(key) {
            session.shared.remote_sdp = description.into();
        }
    }
}

impl SessionTable {
    pub fn carrier_of(&self, key: SessionKey) -> Option<SessionKey> {
        if let Phase::Carried(carrier) = self.entries.get(key)?.phase { Some(carrier) } else { None }
    }

    pub fn dialog(&self, key: SessionKey) -> Option<&Dialog> {
        self.entries.get(key).map(|session| &session.shared.dialog)
    }
}

impl Shared {
    pub(super) fn pass_on(&self, link: &mut Link, carrier: SessionKey, command: Command) {
        link.events.push_back(Event::Carried { carrier, session: self.key, command });
    }
}
