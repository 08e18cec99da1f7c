//! The document server, and what the client takes from its documents (TS 24.484, TS 24.481).

use crate::body::xcap::Selector;
use crate::body::{Document, Element, XmlLimits};
use crate::client::{GroupId, McpttId, PublicId};
use crate::directory::GroupKind;
use crate::runtime::fetch;
use crate::{Endpoint, Transport};
use reqwest::{StatusCode, Url};
use rustls::RootCertStore;
use serde::Serialize;
use std::sync::Arc;

const MAX_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(super) struct Server {
    /// It ends in one `/`.
    root: String,
    /// What this client is called in paths.
    ue: String,
    http: reqwest::Client,
}

/// From the UE initial configuration.
pub(super) struct Initial {
    pub psi: Option<PublicId>,
    /// Of a listener for clients, with TLS if one has it: the transport, and the host with its port.
    listener: Option<(Transport, String)>,
    /// Those for authorisation and for tokens, if there is an identity provider.
    pub login: Option<[String; 2]>,
    default_profile: Option<String>,
}

pub(super) enum Content {
    Profile(Profile),
    Group(Group),
    /// Nothing that this client acts on.
    Other,
}

pub(super) struct Profile {
    pub index: Option<u32>,
    pub is_preselected: bool,
    pub groups: Vec<GroupId>,
}

#[derive(Clone, PartialEq, Serialize)]
pub(super) struct Group {
    pub id: GroupId,
    pub name: Option<String>,
    pub kind: GroupKind,
    #[serde(skip)]
    pub takes_calls: bool,
}

impl Server {
    pub fn new(root: &Url, ue: &str, authorities: Option<Arc<RootCertStore>>) -> Result<Self, String> {
        let http = fetch::client_trusting(authorities, root)?;
        Ok(Self { root: format!("{}/", root.as_str().trim_end_matches('/')), ue: ue.into(), http })
    }

    /// Fetches the two documents that need no token.
    pub async fn initial(&self) -> Result<Initial, String> {
        let (path, root) = (Selector::InitialConfiguration(self.ue.clone()).to_string(), &self.root);
        let initial = self.get(&path, None, Initial::read).await?.flatten();
        let initial = initial.ok_or_else(|| format!("{root} has no UE initial configuration; is it the XCAP root?"))?;
        if let Some(path) = &initial.default_profile {
            self.get(path, None, Content::read).await?;
        }
        Ok(initial)
    }

    /// The UE configuration, the user's profiles and the service configuration.
    pub fn paths_of(&self, user: &McpttId) -> Vec<String> {
        let mut profiles = Selector::Profile(user.clone(), None).to_string();
        profiles.truncate(profiles.rfind('/').map_or(0, |slash| slash + 1));
        vec![Selector::UeConfiguration(self.ue.clone()).to_string(), profiles, Selector::Service.to_string()]
    }

    /// It gives `None` for a document that is gone, or not the user's to read.
    pub async fn get<T>(
        &self,
        path: &str,
        token: Option<&str>,
        read: fn(Element<'_>) -> T,
    ) -> Result<Option<T>, String> {
        let url = format!("{}{path}", self.root);
        let fetched = async {
            let request = token.into_iter().fold(self.http.get(&url), |request, token| request.bearer_auth(token));
            let response = request.send().await.map_err(fetch::cause)?;
            match response.status() {
                StatusCode::OK => {}
                StatusCode::FORBIDDEN | StatusCode::NOT_FOUND => return Ok(None),
                status => return Err(format!("the answer is {status}")),
            }
            let body = fetch::body(response, MAX_BYTES).await?;
            let document = Document::parse(&body, XmlLimits::default()).map_err(|error| error.to_string())?;
            Ok(Some(read(document.any_root())))
        };
        fetched.await.map_err(|why| format!("cannot fetch {url:.300}: {why}"))
    }
}

fn value<'d>(within: Element<'d>, name: &str) -> Option<&'d str> {
    within.all(name).next()?.value()
}

impl Initial {
    pub async fn server(&self) -> Result<Endpoint, String> {
        let (transport, host) =
            self.listener.as_ref().ok_or("the initial configuration names no listener for clients; give --server")?;
        let address = tokio::net::lookup_host(host).await.ok().and_then(|mut addresses| addresses.next());
        let unknown = || format!("the initial configuration names {host:.300}, which has no address; give --server");
        Ok(Endpoint::new(*transport, address.ok_or_else(unknown)?))
    }

    fn read(root: Element<'_>) -> Option<Self> {
        let default_profile = root.child("Default-user-profile").and_then(|profile| {
            let (user, index) = (profile.attribute("User-ID")?, profile.attribute("user-profile-index")?);
            Some(Selector::Profile(McpttId::parse(&user)?, Some(index.parse().ok()?)).to_string())
        });
        let login = value(root, "idms-auth-endpoint").zip(value(root, "idms-token-endpoint"));
        let listeners = root.all("sip-server").filter_map(|server| {
            let (transport, address) = server.value()?.split_once(':')?;
            Some((Transport::from_name(transport)?, address.to_owned()))
        });
        let service = root.all("MCPTT-Service-Details").next();
        (root.name() == "mcptt-UE-initial-configuration").then(|| Self {
            psi: service.and_then(|service| PublicId::parse(value(service, "Server-URI")?)),
            listener: listeners.min_by_key(|(transport, _)| *transport != Transport::Tls),
            login: login.map(|(authorisation, token)| [authorisation.into(), token.into()]),
            default_profile,
        })
    }
}

impl Content {
    pub fn read(root: Element<'_>) -> Self {
        match root.name() {
            "mcptt-user-profile" => {
                let entries = root.all("MCPTTGroupInfo").flat_map(Element::children);
                Self::Profile(Profile {
                    index: root.attribute("user-profile-index").and_then(|index| index.parse().ok()),
                    is_preselected: root.child("Pre-selected-indication").is_some(),
                    groups: entries.filter_map(|entry| GroupId::parse(entry.child("uri-entry")?.value()?)).collect(),
                })
            }
            _ => root.child("list-service").and_then(Group::read).map_or(Self::Other, Self::Group),
        }
    }
}

impl Group {
    fn read(service: Element<'_>) -> Option<Self> {
        let is_true = |name| matches!(value(service, name), Some("true" | "1"));
        Some(Self {
            id: GroupId::parse(&service.attribute("uri")?)?,
            name: service.child("display-name").and_then(Element::value).map(String::from),
            kind: if is_true("on-network-invite-members") { GroupKind::Prearranged } else { GroupKind::Chat },
            takes_calls: !is_true("preconfigured-group-use-only") && service.child("on-network-disabled").is_none(),
        })
    }
}
