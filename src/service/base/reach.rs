//! Who a request can be for, and the way to them.

use super::registrations::asserted_identities;
use super::{Client, ClientKey, Context};
use crate::body::identity::{GroupId, McpttId, PublicId, domain, short_name};
use crate::body::settings::AnswerMode;
use crate::directory::Settings;
use crate::directory::{Partner, PartnerService, User};
use crate::sip::dialog::{Addressing, Route};
use crate::sip::flow::{Endpoint, Transport};
use crate::sip::transaction::Incoming;
use std::fmt;
use std::sync::Arc;

/// One of those whom the owner of a group must reach.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Member {
    Client(ClientKey),
    /// A user whom a partner serves.
    RemoteUser(McpttId),
    /// A partner's group in a regroup of ours. Who is behind it, we never learn.
    Constituent(GroupId),
}

impl Member {
    pub fn clients(clients: impl IntoIterator<Item = ClientKey>) -> Vec<Self> {
        clients.into_iter().map(Self::Client).collect()
    }

    pub fn client(&self) -> Option<ClientKey> {
        if let Self::Client(client) = self { Some(*client) } else { None }
    }

    pub fn user<'a>(&'a self, cx: &'a Context<'_>) -> Option<&'a McpttId> {
        match self {
            Self::Client(client) => cx.clients().get(*client).map(|client| &client.user.id),
            Self::RemoteUser(user) => Some(user),
            Self::Constituent(_) => None,
        }
    }
}

/// What `mcptt-request-uri` names in a request of ours.
#[derive(Debug, Clone)]
pub(crate) enum Party {
    User(Arc<User>),
    RemoteUser(McpttId),
    /// A group that a partner has in its care.
    Group(GroupId),
}

impl Party {
    pub fn id(&self) -> &str {
        match self {
            Self::User(user) => user.id.as_str(),
            Self::RemoteUser(user) => user.as_str(),
            Self::Group(group) => group.as_str(),
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        if let Self::User(user) = self { Some(user) } else { None }
    }

    /// The ID of a user, whichever system serves them.
    pub fn user_id(&self) -> Option<&McpttId> {
        match self {
            Self::User(user) => Some(&user.id),
            Self::RemoteUser(user) => Some(user),
            Self::Group(_) => None,
        }
    }

    pub fn is_remote(&self) -> bool {
        self.user().is_none()
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.user().is_some() { short_name(self.id()) } else { self.id() })
    }
}

/// Where one request goes. It reaches several clients if they share an identity and a core.
#[derive(Debug, Clone)]
pub(crate) struct Reach {
    pub party: Party,
    pub identity: PublicId,
    pub route: Route,
    /// Empty for a partner.
    pub clients: Vec<ClientKey>,
}

impl Reach {
    /// The request is from our PSI; the body alone names the user behind it.
    pub fn addressing<'a>(&'a self, settings: &'a Settings) -> Addressing<'a> {
        Addressing { from: settings.psi[0].as_str(), to: self.identity.as_str(), route: &self.route }
    }
}

impl Context<'_> {
    /// The way to a client: its own flow, else its S-CSCF, else the configured entry point, else where it logged on from.
    pub fn reach(&self, key: ClientKey) -> Option<Reach> {
        let Client { user, binding, .. } = self.shared.clients.get(key)?;
        let registered = self
            .shared
            .registrations
            .covering(&binding.identity)
            .rev()
            .find_map(|registration| registration.proxy.clone());
        let own =
            binding.own_flow().and_then(|flow| Some(Route::Flow(flow, self.shared.flows.get(flow)?.contact.clone())));
        let route = registered.or_else(|| self.shared.entry.clone()).map_or(Route::Direct(binding.path), Route::Proxy);
        let route = own.unwrap_or(route);
        Some(Reach { party: Party::User(user.clone()), identity: binding.identity.clone(), route, clients: vec![key] })
    }

    /// The way to a partner: its own address, else through the core.
    pub fn reach_partner(&self, partner: &Partner, party: Party) -> Option<Reach> {
        let route = self.route_to_server(partner.address)?;
        Some(Reach { party, identity: partner.psi.clone(), route, clients: Vec::new() })
    }

    pub fn route_to_server(&self, address: Option<Endpoint>) -> Option<Route> {
        address.map(Route::Server).or_else(|| self.shared.entry.clone().map(Route::Proxy))
    }

    pub fn reach_member(&self, member: &Member) -> Option<Reach> {
        let party = match member {
            Member::Client(client) => return self.reach(*client),
            Member::RemoteUser(user) => Party::RemoteUser(user.clone()),
            Member::Constituent(group) => Party::Group(group.clone()),
        };
        self.reach_partner(self.settings.directory.home_for(party.id(), PartnerService::GroupCall)?, party)
    }

    /// The ways to some clients of one user, each way once.
    pub fn reaches(&self, clients: &[ClientKey]) -> Vec<Reach> {
        let mut reaches: Vec<Reach> = Vec::new();
        for reach in clients.iter().filter_map(|client| self.reach(*client)) {
            match reaches.iter_mut().find(|known| known.identity == reach.identity && known.route == reach.route) {
                Some(known) => known.clients.extend(reach.clients),
                None => reaches.push(reach),
            }
        }
        reaches
    }

    /// The way to the one of some clients that was authorised last.
    pub fn reach_latest(&self, clients: &[ClientKey]) -> Option<Reach> {
        self.reach(*clients.iter().max_by_key(|client| self.shared.clients[**client].binding.rank)?)
    }

    pub fn reaches_of(&self, user: &McpttId) -> Vec<Reach> {
        self.reaches(self.shared.clients.of_user(user))
    }

    /// The answer mode of the latest client there that has published one, or else the assumed one.
    pub fn answer_mode(&self, reach: &Reach) -> Option<AnswerMode> {
        let bindings =
            reach.clients.iter().filter_map(|key| self.shared.clients.get(*key)).map(|client| &client.binding);
        let latest = bindings.filter(|binding| binding.answer_mode.is_some()).max_by_key(|binding| binding.rank);
        latest.and_then(|binding| binding.answer_mode).or(self.settings.service.assume_answer_mode)
    }

    /// The partner that sent a request. With its certificate, or from its own address if that is not
    /// one for TLS, it may use any identity of its
    /// domain, for it may have one for each of its functions; the core must assert its very PSI.
    pub fn partner_behind(&self, request: &Incoming) -> Option<&Partner> {
        let (flow, flows) = (Some(request.path).filter(|path| !path.is_pinned())?.flow, &self.shared.flows);
        self.settings.directory.partners.iter().find(|partner| {
            // A connection does not come from the port that its owner listens on.
            let at_address = partner.address.filter(|at| at.transport != Transport::Tls).is_some_and(|at| {
                at.address == flow.remote || (flow.transport.is_reliable() && at.address.ip() == flow.remote.ip())
            });
            let at_home = at_address || flows.is_certified_as(flow, &partner.domain);
            let believed = at_home || flows.is_from_core(self.settings, flow);
            let is_its = |identity: PublicId| {
                identity == partner.psi || (at_home && domain(identity.as_str()) == &*partner.domain)
            };
            believed && asserted_identities(&request.message).any(is_its)
        })
    }
}
