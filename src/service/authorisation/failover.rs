//! Log-ons and registrations that another server has stored.

use super::register::RegistrationRecord;
use super::registrar::FlowRecord;
use super::{Admitted, Authorisation, ClientRecord};
use crate::service::base::{Context, Kind, Saved};
use crate::service::record::RestoreError;

impl Authorisation {
    /// Forgets a client that was preloaded, and tells nobody.
    pub fn unload(&mut self, cx: &mut Context<'_>, record_key: &str) {
        if let Some(key) = cx.clients().find_by_record_key(record_key) {
            cx.clients_mut().remove(key);
            self.settings.remove(key);
        }
    }

    /// Of two versions, the one that lasts longer was refreshed later.
    pub fn merge(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (record_key, record) in saved.take::<RegistrationRecord>(Kind::Registration)? {
            let (theirs, expires) = (&record.registration, cx.instant(record.expires));
            if expires > cx.registrations().expiry(&theirs.identity, &theirs.device).unwrap_or(cx.now()) {
                cx.journal().put(Kind::Registration, record_key, &record);
                cx.registrations_mut().put(record.registration, expires);
            }
        }
        for (_, record) in saved.take::<ClientRecord>(Kind::Client)? {
            let publication = record.publication.map(|(tag, expires)| (tag, cx.instant(expires)));
            let Some(client) = record.into_client(cx) else { continue };
            let (clients, binding) = (cx.clients(), &client.binding);
            let existing = clients.find(&client.user.id, binding.id.as_str());
            let is_wanted = match existing {
                Some(ours) => publication.map(|(_, end)| end) > self.settings.get(ours).map(|(_, end)| end),
                // Whoever has logged on here keeps their device, and their place.
                None => {
                    let limit = client.profile.max_clients.unwrap_or(cx.settings().service.max_clients);
                    clients.of_user(&client.user.id).len() < limit
                        && clients
                            .at_identity(&binding.identity)
                            .iter()
                            .all(|key| clients[*key].binding.id != binding.id)
                }
            };
            if is_wanted {
                let key = self.bind(cx, Admitted { client, existing });
                if let Some((tag, expires)) = publication {
                    self.settings.put(key, tag, expires);
                }
                self.save(cx, key);
            }
        }
        Ok(())
    }
}

/// Forgets registrations of both kinds that were preloaded.
pub(in crate::service) fn unload_registrations(cx: &mut Context<'_>, removed: &mut Saved) -> Result<(), RestoreError> {
    for (_, RegistrationRecord { registration, .. }) in removed.take(Kind::Registration)? {
        cx.registrations_mut().remove(&registration.identity, &registration.device);
    }
    for (_, FlowRecord { registration, .. }) in removed.take(Kind::Flow)? {
        cx.flows_mut().remove(registration.flow);
    }
    Ok(())
}
