//! Who is known to be at the other end of a flow: a server by its certificate, or a client by its
//! registration with us.

use crate::body::identity::McpttId;
use crate::directory::Settings;
use crate::sip::flow::Flow;
use crate::support::{Alarm, Index, Map, Timers};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Instant;

/// A client's registration on a listener for clients (RFC 3261 §10, RFC 5626).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct RegisteredFlow {
    pub flow: Flow,
    pub user: McpttId,
    pub contact: Arc<str>,
    /// Its `+sip.instance`, or else the Call-ID, by which it is known on another flow.
    pub instance: Box<str>,
    /// Whether it was made with a token, which some clients show only in their first REGISTER.
    #[serde(default)]
    pub by_token: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Flows {
    certified: Map<Flow, Vec<String>>,
    registered: Map<Flow, (RegisteredFlow, Alarm)>,
    by_user: Index<McpttId, Flow>,
    timers: Timers<Flow>,
    /// The connections that the driver is to close.
    pub evicted: Vec<Flow>,
}

impl Flows {
    pub fn certify(&mut self, flow: Flow, names: Vec<String>) {
        if names.is_empty() {
            self.certified.remove(&flow);
        } else {
            self.certified.insert(flow, names);
        }
    }

    pub fn is_certified_as(&self, flow: Flow, name: &str) -> bool {
        self.certified.get(&flow).is_some_and(|names| names.iter().any(|known| known.eq_ignore_ascii_case(name)))
    }

    /// Whether it is from the core, whose asserted identities are believed.
    pub fn is_from_core(&self, settings: &Settings, flow: Flow) -> bool {
        let is_named = || settings.core.certificate_names.iter().any(|name| self.is_certified_as(flow, name));
        !settings.sip.transactions.is_client_flow(flow) && (settings.trusts(flow.remote.ip()) || is_named())
    }

    /// Whether it is from the core, a partner or a registered client. Any other gets little of our resources.
    pub fn is_known(&self, settings: &Settings, flow: Flow) -> bool {
        if settings.sip.transactions.is_client_flow(flow) {
            return self.user_on(flow).is_some();
        }
        settings.knows(flow.remote.ip())
            || self.is_from_core(settings, flow)
            || settings.directory.partners.iter().any(|partner| self.is_certified_as(flow, &partner.domain))
    }

    pub fn user_on(&self, flow: Flow) -> Option<&McpttId> {
        self.get(flow).map(|registration| &registration.user)
    }

    pub fn get(&self, flow: Flow) -> Option<&RegisteredFlow> {
        self.registered.get(&flow).map(|(registration, _)| registration)
    }

    /// The one that was renewed longest ago first.
    pub fn of_user(&self, user: &McpttId) -> impl Iterator<Item = &RegisteredFlow> + use<'_> {
        self.by_user.get(user).iter().filter_map(|flow| self.get(*flow))
    }

    /// In no order.
    pub fn all(&self) -> impl Iterator<Item = &RegisteredFlow> {
        self.registered.values().map(|(registration, _)| registration)
    }

    pub fn put(&mut self, registration: RegisteredFlow, expires: Instant) {
        let (flow, mut alarm) = (registration.flow, Alarm::default());
        self.remove(flow);
        self.timers.set(flow, &mut alarm, Some(expires));
        self.by_user.insert(registration.user.clone(), flow);
        self.registered.insert(flow, (registration, alarm));
    }

    pub fn remove(&mut self, flow: Flow) -> Option<RegisteredFlow> {
        let (registration, mut alarm) = self.registered.remove(&flow)?;
        self.timers.set(flow, &mut alarm, None);
        self.by_user.remove(&registration.user, &flow);
        Some(registration)
    }

    /// A registration whose time is up. The caller must remove it.
    pub fn pop_expired(&mut self, now: Instant) -> Option<Flow> {
        self.timers.pop_due(now)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.registered.len()
    }
}
