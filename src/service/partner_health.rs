//! Whether partners answer. Each is sent an OPTIONS now and then, but only while somebody wants to know.

use super::base::{Context, Party};
use super::view::{Health, PartnerView};
use crate::directory::Partner;
use crate::sip::dialog::Outcome;
use crate::sip::{Content, Method};
use crate::support::{Map, Token};
use std::sync::Arc;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct PartnerHealth(Map<Arc<str>, Probe>);

#[derive(Debug)]
struct Probe {
    sent: Instant,
    /// While it is unanswered.
    label: Option<Token>,
    health: Health,
}

impl PartnerHealth {
    /// Gives what is known of each, and asks those whose turn it is.
    pub fn check(&mut self, cx: &mut Context<'_>) -> Vec<PartnerView> {
        let directory = cx.directory();
        self.0.retain(|domain, _| directory.partner(domain).is_some());
        let mut views = Vec::new();
        for partner in directory.partners.iter() {
            let probe =
                self.0.entry(partner.domain.clone()).or_insert_with(|| Probe::send(cx, partner, Health::Unknown));
            let age = cx.now() - probe.sent;
            if probe.label.is_some() && age >= cx.settings().service.partner_timeout {
                probe.health = Health::Down;
            }
            if age >= INTERVAL.max(cx.settings().service.partner_timeout) {
                *probe = Probe::send(cx, partner, if age < 3 * INTERVAL { probe.health } else { Health::Unknown });
            }
            views.push(PartnerView { domain: partner.domain.to_string(), health: probe.health });
        }
        views
    }

    /// Even a refusal shows that it is there, unless it is of the kind that a proxy or a standby gives.
    pub fn on_outcome(&mut self, label: Token, outcome: &Outcome) {
        if let Some(probe) = self.0.values_mut().find(|probe| probe.label == Some(label)) {
            let is_down = matches!(outcome.code(), 404 | 408 | 480 | 502..=504);
            (probe.label, probe.health) = (None, if is_down { Health::Down } else { Health::Up });
        }
    }
}

impl Probe {
    fn send(cx: &mut Context<'_>, partner: &Partner, health: Health) -> Self {
        let (label, content) = (cx.token(), cx.initial(Content::default()));
        if let Some(reach) = cx.reach_partner(partner, Party::RemoteUser(cx.own_id())) {
            let addressing = reach.addressing(cx.settings());
            cx.sip_mut().send(Method::Options, addressing, &content, Some(label));
        }
        Self { sent: cx.now(), label: Some(label), health }
    }
}
