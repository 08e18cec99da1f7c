//! What the core has told us of IMS registrations (TS 24.229 §5.4.1.7): above all, the way to each user.

use crate::body::identity::PublicId;
use crate::sip::{Address, Checked, Name};
use crate::support::{Alarm, Index, Timers};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Instant;

/// Tells the devices of one identity apart: `+g.3gpp.registration-token`, or empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Device(pub Box<str>);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Registration {
    pub identity: PublicId,
    pub device: Device,
    /// The S-CSCF, as a Route URI. A client that registers with us directly has none.
    pub proxy: Option<Arc<str>>,
    /// The other identities of the implicit registration set.
    pub associated: Vec<PublicId>,
    /// The URI in the client's own Contact, if the core has shown it.
    pub contact: Option<Box<str>>,
    /// Whether the client has claimed MCPTT in it.
    pub claims_mcptt: bool,
}

impl Registration {
    pub fn record_key(&self) -> String {
        format!("{} {}", self.identity, self.device.0)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Registrations {
    by_identity: Index<PublicId, (Registration, Alarm)>,
    /// From an associated identity to the registered ones, once for each registration.
    by_associated: Index<PublicId, (PublicId, Device)>,
    timers: Timers<(PublicId, Device)>,
    len: usize,
}

impl Registrations {
    pub fn of(&self, identity: &PublicId) -> impl DoubleEndedIterator<Item = &Registration> + use<'_> {
        self.by_identity.get(identity).iter().map(|(registration, _)| registration)
    }

    pub fn get(&self, identity: &PublicId, device: &Device) -> Option<&Registration> {
        self.of(identity).find(|registration| registration.device == *device)
    }

    pub fn expiry(&self, identity: &PublicId, device: &Device) -> Option<Instant> {
        self.by_identity.get(identity).iter().find(|(known, _)| known.device == *device)?.1.time()
    }

    /// The registrations whose implicit set holds the identity, its own last.
    pub fn covering(&self, identity: &PublicId) -> impl DoubleEndedIterator<Item = &Registration> + use<'_> {
        let others =
            self.by_associated.get(identity).iter().filter_map(|(registered, device)| self.get(registered, device));
        others.chain(self.of(identity))
    }

    pub fn put(&mut self, registration: Registration, expires: Instant) {
        let key = (registration.identity.clone(), registration.device.clone());
        self.remove(&key.0, &key.1);
        for other in &registration.associated {
            self.by_associated.insert(other.clone(), key.clone());
        }
        let mut alarm = Alarm::default();
        self.timers.set(key.clone(), &mut alarm, Some(expires));
        self.by_identity.insert(key.0, (registration, alarm));
        self.len += 1;
    }

    pub fn remove(&mut self, identity: &PublicId, device: &Device) -> Option<Registration> {
        let (registration, mut alarm) =
            self.by_identity.extract(identity, |(known, _)| known.device == *device).pop()?;
        let key = (identity.clone(), device.clone());
        for other in &registration.associated {
            self.by_associated.remove(other, &key);
        }
        self.timers.set(key, &mut alarm, None);
        self.len -= 1;
        Some(registration)
    }

    /// A registration whose time is up. The caller must remove it.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(PublicId, Device)> {
        self.timers.pop_due(now)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.len
    }
}

/// The SIP and the tel URI in P-Asserted-Identity (RFC 3325 §9.1).
pub(crate) fn asserted_identities(message: &Checked) -> impl Iterator<Item = PublicId> {
    let addresses = message.values(Name::PAssertedIdentity).take(2).filter_map(Address::parse);
    addresses.filter_map(|address| PublicId::of(&address.uri()))
}
