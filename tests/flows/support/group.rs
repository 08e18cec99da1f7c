//! The usual steps of a group call.

use super::{Dialog, Draft, Msg, Net};
use std::collections::BTreeMap;

/// A group call that is up.
pub struct Party {
    pub legs: BTreeMap<String, Dialog>,
    /// The INVITE that the last invitee had.
    pub invitation: Option<Msg>,
    pub answer: Msg,
}

impl Party {
    pub fn leg(&mut self, who: &str) -> &mut Dialog {
        self.legs.get_mut(who).unwrap()
    }

    #[track_caller]
    pub fn invited(&self) -> &Msg {
        self.invitation.as_ref().unwrap()
    }
}

impl Net {
    /// Starts a call that each of `invitees` answers.
    #[track_caller]
    pub fn gather(&mut self, caller: &str, draft: Draft, invitees: &[&str]) -> Party {
        self.send(caller, draft);
        let invitations: Vec<Msg> = invitees.iter().map(|who| self.expect(who, "INVITE")).collect();
        let mut legs: BTreeMap<_, _> = invitees
            .iter()
            .zip(&invitations)
            .map(|(who, invite)| (who.to_string(), self.answer(who, invite)))
            .collect();
        let answer = self.expect(caller, "200");
        legs.insert(caller.into(), self.confirm(caller, &answer));
        Party { legs, invitation: invitations.into_iter().last(), answer }
    }

    /// Joins by an INVITE, and gives the response.
    #[track_caller]
    pub fn enter(&mut self, party: &mut Party, who: &str, draft: Draft, kind: &str) -> Msg {
        let ok = self.ask(who, draft, kind);
        party.legs.insert(who.into(), self.confirm(who, &ok));
        ok
    }

    /// Answers an invitation or a re-INVITE, and gives it.
    #[track_caller]
    pub fn take_invite(&mut self, party: &mut Party, who: &str) -> Msg {
        let invite = self.expect(who, "INVITE");
        let dialog = self.answer(who, &invite);
        party.legs.entry(who.into()).or_insert(dialog);
        invite
    }

    #[track_caller]
    pub fn leave(&mut self, party: &mut Party, who: &str) {
        self.hang_up(&mut party.legs.remove(who).unwrap());
    }

    #[track_caller]
    pub fn expect_bye(&mut self, party: &mut Party, clients: &[&str]) {
        for who in clients {
            self.accept(who, "BYE");
            party.legs.remove(*who);
        }
    }

    /// All but one hang up, and the server releases the last.
    #[track_caller]
    pub fn disperse(&mut self, mut party: Party) {
        let (last, _) = party.legs.pop_last().unwrap();
        for leg in party.legs.values_mut() {
            self.hang_up(leg);
        }
        self.accept(&last, "BYE");
    }
}
