//! Sessions that outlive the process.

use super::established::Established;
use super::timer::Terms;
use super::{Next, Phase, SessionKey, Sessions};
use crate::sip::dialog::state::Dialog;
use crate::support::Token;
use serde::{Deserialize, Serialize};

/// More requests than a session sends between one saving and the next.
const SEQUENCE_MARGIN: u32 = 1000;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SavedSession {
    dialog: Dialog,
    terms: Terms,
    pub local_sdp: String,
    pub remote_sdp: String,
    peer_allows_update: bool,
    owns_call_id: bool,
}

impl SavedSession {
    /// It names the session, here and after a restart.
    pub fn tag(&self) -> Token {
        self.dialog.local_tag()
    }
}

impl Sessions<'_> {
    /// Only one that is up can be saved.
    pub fn save(&self, key: SessionKey) -> Option<SavedSession> {
        let session = self.table.entries.get(key).filter(|it| matches!(it.phase, Phase::Established(_)))?;
        let shared = &session.shared;
        let [local_sdp, remote_sdp] =
            [&shared.local_sdp, &shared.remote_sdp].map(|it| String::from_utf8_lossy(it).into());
        let (peer_allows_update, owns_call_id) = (shared.peer_allows_update, shared.owns_call_id);
        Some(SavedSession {
            dialog: shared.dialog.clone(),
            terms: shared.terms,
            local_sdp,
            remote_sdp,
            peer_allows_update,
            owns_call_id,
        })
    }

    /// Its session timer starts anew. Gives `None` if there is such a session already.
    pub fn restore(&mut self, mut saved: SavedSession, contact: &str) -> Option<SessionKey> {
        if self.table.has(saved.tag()) {
            return None;
        }
        saved.dialog.skip_to(saved.dialog.sequence().saturating_add(SEQUENCE_MARGIN));
        let key = self.insert(saved.dialog, contact, |shared, link| {
            (shared.local_sdp, shared.remote_sdp) =
                (saved.local_sdp.into_bytes().into(), saved.remote_sdp.into_bytes().into());
            (shared.terms, shared.owns_call_id) = (saved.terms.bounded(), saved.owns_call_id);
            shared.peer_allows_update = saved.peer_allows_update;
            Phase::Established(Established::new(shared, link, None))
        });
        self.step(key, |_, _, _| Next::Stay);
        Some(key)
    }

    /// Refreshes the session now, which tells the peer our Contact and shows whether it is still there.
    /// If `has_moved`, that is by a re-INVITE, which offers our description again.
    pub fn refresh(&mut self, key: SessionKey, has_moved: bool) {
        self.step(key, |phase, _, _| {
            if let Phase::Established(established) = phase {
                established.refresh(has_moved);
            }
            Next::Stay
        });
    }
}
