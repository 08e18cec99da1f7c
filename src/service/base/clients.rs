//! The clients that are logged on: each binds an MCPTT ID and a client ID to an IMS identity.

use super::Device;
use crate::body::identity::{ClientId, McpttId, PublicId};
use crate::body::settings::AnswerMode;
use crate::directory::{Abilities, ClientType, Profile, User};
use crate::sip::flow::{Flow, Path};
use crate::support::Index;
use serde::{Deserialize, Serialize};
use slotmap::SlotMap;
use std::sync::Arc;

slotmap::new_key_type! {
    /// One log-on of one client.
    pub(crate) struct ClientKey;
}

#[derive(Debug)]
pub(crate) struct Client {
    pub user: Arc<User>,
    /// The profile at `binding.profile_index`.
    pub profile: Arc<Profile>,
    pub binding: Binding,
}

/// The part of a client that is stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Binding {
    pub id: ClientId,
    pub identity: PublicId,
    /// Where the authorising request came from.
    pub path: Path,
    /// The registration that authorised it and that it lives by. Without one, it lives as long as
    /// its own flow is registered, or else as its published settings.
    pub registered_as: Option<Device>,
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: u32,
    /// An index that named no profile at log-on. The client may go on repeating it.
    pub unknown_index: Option<u32>,
    /// Higher for a later authorisation or selection of a profile.
    pub rank: u64,
    /// As its requests show it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_type: Option<ClientType>,
}

/// The client that a request came from, with the profile that is active on it.
#[derive(Debug, Clone)]
pub(crate) struct Sender {
    pub client: ClientKey,
    pub user: Arc<User>,
    pub profile: Arc<Profile>,
}

impl Binding {
    /// The flow by which it has registered with us, if there is no core between.
    pub fn own_flow(&self) -> Option<Flow> {
        self.path.is_pinned().then_some(self.path.flow)
    }
}

impl Client {
    pub fn as_sender(&self, client: ClientKey) -> Sender {
        Sender { client, user: self.user.clone(), profile: self.profile.clone() }
    }

    fn client_type(&self, seen: Option<ClientType>) -> ClientType {
        self.profile.client_type.or(self.binding.client_type.max(seen)).unwrap_or_default()
    }

    /// The key of the records that belong to it. An MCPTT ID has no spaces.
    pub fn record_key(&self) -> String {
        format!("{} {}", self.user.id, self.binding.id)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Clients {
    table: SlotMap<ClientKey, Client>,
    by_user: Index<McpttId, ClientKey>,
    by_identity: Index<PublicId, ClientKey>,
    last_rank: u64,
}

impl Clients {
    pub fn get(&self, key: ClientKey) -> Option<&Client> {
        self.table.get(key)
    }

    /// What can be asked of every one of these.
    pub fn abilities(&self, keys: &[ClientKey]) -> &'static Abilities {
        self.abilities_given(keys, None)
    }

    /// The same, if one of them has just been `seen` to be of some type.
    pub fn abilities_given(&self, keys: &[ClientKey], seen: Option<ClientType>) -> &'static Abilities {
        keys.iter()
            .filter_map(|key| self.get(*key))
            .map(|client| client.client_type(seen))
            .max()
            .unwrap_or_default()
            .abilities()
    }

    pub fn keys(&self) -> impl Iterator<Item = ClientKey> + use<'_> {
        self.table.keys()
    }

    /// In the order in which they logged on.
    pub fn of_user(&self, user: &McpttId) -> &[ClientKey] {
        self.by_user.get(user)
    }

    pub fn at_identity(&self, identity: &PublicId) -> &[ClientKey] {
        self.by_identity.get(identity)
    }

    pub fn find(&self, user: &McpttId, id: &str) -> Option<ClientKey> {
        self.of_user(user).iter().copied().find(|key| self.table[*key].binding.id.as_str() == id)
    }

    pub fn find_by_record_key(&self, key: &str) -> Option<ClientKey> {
        let (user, id) = key.split_once(' ')?;
        self.find(&McpttId::parse(user)?, id)
    }

    /// The profile that decides about a user as callee: that of the client that last logged on or
    /// selected one, or else the pre-selected one.
    pub fn deciding_profile(&self, user: &User) -> Option<Arc<Profile>> {
        let latest =
            self.of_user(&user.id).iter().map(|key| &self.table[*key]).max_by_key(|client| client.binding.rank);
        latest.map(|client| &client.profile).or_else(|| user.profile(user.preselected()?)).cloned()
    }

    pub fn next_rank(&self) -> u64 {
        self.last_rank + 1
    }

    pub fn insert(&mut self, client: Client) -> ClientKey {
        let (user, identity) = (client.user.id.clone(), client.binding.identity.clone());
        self.last_rank = self.last_rank.max(client.binding.rank);
        let key = self.table.insert(client);
        self.by_user.insert(user, key);
        self.by_identity.insert(identity, key);
        key
    }

    /// Puts a changed copy of the same client in its place.
    pub fn replace(&mut self, key: ClientKey, client: Client) {
        self.last_rank = self.last_rank.max(client.binding.rank);
        self.by_identity.remove(&self.table[key].binding.identity, &key);
        self.by_identity.insert(client.binding.identity.clone(), key);
        self.table[key] = client;
    }

    /// Gives a client the same user and profile, as another configuration has them.
    pub fn refresh(&mut self, key: ClientKey, user: Arc<User>, profile: Arc<Profile>) {
        let client = &mut self.table[key];
        (client.user, client.profile) = (user, profile);
    }

    pub fn remove(&mut self, key: ClientKey) -> Option<Client> {
        let client = self.table.remove(key)?;
        self.by_user.remove(&client.user.id, &key);
        self.by_identity.remove(&client.binding.identity, &key);
        Some(client)
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }
}

/// For a key that was looked up while handling the same input.
impl std::ops::Index<ClientKey> for Clients {
    type Output = Client;

    fn index(&self, key: ClientKey) -> &Client {
        &self.table[key]
    }
}
