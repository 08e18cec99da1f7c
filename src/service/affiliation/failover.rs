//! Affiliations that another server has stored.

use super::{Affiliations, Groups, Record};
use crate::service::base::{Context, Kind, Saved};
use crate::service::record::RestoreError;

impl Affiliations {
    /// Forgets what was preloaded for a client, and tells nobody. Gives whether there was anything.
    pub fn unload(&mut self, cx: &Context<'_>, record_key: &str) -> bool {
        let Some(client) = cx.clients().find_by_record_key(record_key) else { return false };
        let had_publication = self.publications.get(client).is_some();
        self.publications.remove(client);
        self.index(client, Groups::default()).all().next().is_some() || had_publication
    }

    /// A client gains the groups that it had there, and loses none:
    /// a member too many does less harm than one who misses a call.
    pub fn merge(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (record_key, Record { groups, publication }) in saved.take(Kind::Affiliation)? {
            let Some(client) = cx.clients().find_by_record_key(&record_key) else { continue };
            // All are granted for the same time, so the later to end was the later to come.
            let (theirs, ours) = (publication.map(|(tag, end)| (tag, cx.instant(end))), self.publications.get(client));
            if let Some((tag, expires)) = theirs.filter(|(_, end)| ours.is_none_or(|(_, ours)| ours < *end)) {
                self.publications.put(client, tag, expires);
            }
            let wanted = self.wanted(client).chain(groups.all()).cloned().collect();
            self.request(cx, client, wanted);
            self.save(cx, client);
        }
        Ok(())
    }
}
