//! Which system an ID belongs to, and what may be asked of that system.

use super::{Context, Party, Reach, Rejection, Warning};
use crate::body::identity::{McpttId, domain};
use crate::directory::{Partner, PartnerService};

impl Context<'_> {
    /// Whether an ID is of another system, which need not be a partner of ours.
    pub fn is_foreign(&self, id: &str) -> bool {
        let (directory, host) = (self.directory(), domain(id));
        !directory.defines(id)
            && self.settings.psi.iter().all(|psi| domain(psi.as_str()) != host)
            && directory.sources.iter().flat_map(|source| &source.domains).all(|ours| ours != host)
    }

    /// Refuses a service unless it is allowed with each partner that is home to one of `ids`.
    pub fn require_service<'i>(
        &self,
        ids: impl IntoIterator<Item = &'i str>,
        service: PartnerService,
    ) -> Result<(), Rejection> {
        ids.into_iter().filter_map(|id| self.directory().home_of(id)).try_for_each(|it| require_service(it, service))
    }

    /// The way to a partner's user.
    pub fn reach_remote(&self, user: &McpttId) -> Option<Reach> {
        self.reach_partner(self.directory().home_of(user.as_str())?, Party::RemoteUser(user.clone()))
    }

    /// The ways to a user of ours or of a partner.
    pub fn reaches_anywhere(&self, user: &McpttId) -> Vec<Reach> {
        self.reach_remote(user).map_or_else(|| self.reaches_of(user), |reach| vec![reach])
    }
}

pub(crate) fn require_service(partner: &Partner, service: PartnerService) -> Result<(), Rejection> {
    if partner.allows(service) {
        return Ok(());
    }
    let reason = format!("the services of the partner {} do not list {}", partner.domain, service.name());
    Err(Rejection::forbidden(Warning::NotAuthorisedWithPartner, reason))
}
