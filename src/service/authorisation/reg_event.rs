//! Our subscription to the state of each registration (RFC 3680, TS 24.229 §5.7.1.1).

use super::Authorisation;
use crate::body::identity::PublicId;
use crate::body::reginfo;
use crate::service::base::{Bodies, Context, Device, Registration, Rejection};
use crate::sip::dialog::{Addressing, Route, WatchEvent, WatchKey};
use crate::sip::{Checked, Content, Name, Uri};
use crate::support::Map;

const WHY: &str = "the core reported its registration terminated";

#[derive(Debug, Default)]
pub(super) struct RegEvents {
    by_identity: Map<PublicId, WatchKey>,
    identities: Map<WatchKey, PublicId>,
}

impl RegEvents {
    /// Subscribes, if that is configured and not yet done. One that was refused, or lost in a
    /// restart, is thus tried again with the next REGISTER.
    pub fn watch(&mut self, cx: &mut Context<'_>, registration: &Registration, seconds: u32) {
        let Some(proxy) = &registration.proxy else { return };
        if !cx.settings().core.reg_event || self.by_identity.contains_key(&registration.identity) {
            return;
        }
        let (icid, settings) = (cx.token(), cx.settings());
        let content = Content::default()
            .header(Name::Contact, format_args!("<{}>", settings.contact))
            .header(Name::Accept, reginfo::MEDIA_TYPE)
            .header(Name::PAssertedIdentity, format_args!("<{}>", settings.psi[0]))
            .header(Name::PChargingVector, format_args!("icid-value={icid};orig-ioi={}", settings.host));
        let addressing = Addressing {
            from: settings.psi[0].as_str(),
            to: registration.identity.as_str(),
            route: &Route::Proxy(proxy.clone()),
        };
        let key = cx.watches().start(addressing, "reg", seconds.max(3600), content);
        self.by_identity.insert(registration.identity.clone(), key);
        self.identities.insert(key, registration.identity.clone());
    }

    /// Unsubscribes, if the identity has no registration left.
    pub fn release(&mut self, cx: &mut Context<'_>, identity: &PublicId) {
        if cx.registrations().of(identity).next().is_none()
            && let Some(key) = self.by_identity.remove(identity)
        {
            self.identities.remove(&key);
            cx.watches().stop(key);
        }
    }
}

impl Authorisation {
    /// A subscription that is refused or ends says nothing of the registration.
    pub fn on_reg_event(&mut self, cx: &mut Context<'_>, key: WatchKey, event: WatchEvent) {
        let Some(identity) = self.reg_events.identities.get(&key).cloned() else { return };
        match event {
            WatchEvent::Ended => {
                self.reg_events.identities.remove(&key);
                self.reg_events.by_identity.remove(&identity);
            }
            WatchEvent::Notified(notify) => match read(cx, &notify) {
                Ok(reports) => {
                    let ours = reports
                        .iter()
                        .filter(|report| PublicId::parse(&report.address_of_record).as_ref() == Some(&identity));
                    for report in ours {
                        self.apply_report(cx, &identity, report);
                    }
                }
                Err(_) => {
                    tracing::info!(user = identity.as_str(), "ignored a reg event NOTIFY whose body cannot be read")
                }
            },
        }
    }

    fn apply_report(&mut self, cx: &mut Context<'_>, identity: &PublicId, report: &reginfo::Registration) {
        if report.terminated {
            return self.deregister(cx, identity, None, WHY);
        }
        let is_terminated = |registration: &&Registration| match registration
            .contact
            .as_deref()
            .and_then(|contact| Uri::parse(contact).ok())
        {
            Some(ours) => {
                let mut same = report
                    .contacts
                    .iter()
                    .filter(|contact| Uri::parse(&contact.uri).is_ok_and(|uri| uri.equivalent(&ours)))
                    .peekable();
                same.peek().is_some() && same.all(|contact| contact.terminated)
            }
            // The core has never shown us the contact, so only the end of all is sure to include it.
            None => !report.contacts.is_empty() && report.contacts.iter().all(|contact| contact.terminated),
        };
        let devices: Vec<Device> = cx
            .registrations()
            .of(identity)
            .filter(is_terminated)
            .map(|registration| registration.device.clone())
            .collect();
        for device in devices.iter() {
            self.deregister(cx, identity, Some(device), WHY);
        }
    }
}

fn read(cx: &Context<'_>, notify: &Checked) -> Result<Vec<reginfo::Registration>, Rejection> {
    let document = Bodies::read(cx, notify)?.document(reginfo::MEDIA_TYPE)?;
    Ok(document.map(|document| reginfo::read(&document)).transpose()?.unwrap_or_default())
}
