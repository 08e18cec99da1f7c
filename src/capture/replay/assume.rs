//! The state that a capture implies when it starts in mid-service.
//!
//! A client that the server served with no log-on in sight was logged on before; one that got a
//! group's calls was affiliated. These become records in the store's format, and the core takes
//! them as it would after a restart.

use super::server::{Direction, Server};
use crate::body::identity::{ClientId, McpttId, PublicId, short_name};
use crate::body::{Field, RegroupAction};
use crate::capture::content::{Content, Status};
use crate::capture::label::names;
use crate::capture::read::{Captured, Source};
use crate::capture::text::line;
use crate::config::Config;
use crate::service::record::Record;
use crate::sip::dialog::Route;
use crate::sip::flow::{Flow, Path};
use crate::sip::{Method, Name};
use crate::support::recent::{Recent, digest};
use crate::support::{Map, Set, Token};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

const MAX_CLIENTS: usize = 200_000;
const MAX_REGROUPS: usize = 16;
const MAX_GROUPS: usize = 256;
const MAX_PENDING: usize = 50_000;
/// When assumed state lapses, in seconds since 1970: after any capture.
const NEVER: u64 = 1 << 33;

#[derive(Debug, Default)]
pub(super) struct Assumptions {
    pub records: Vec<Record>,
    /// One for each client, and each migration.
    pub sentences: Vec<String>,
}

/// What the capture shows of one IMS identity.
#[derive(Debug, Default)]
struct Evidence {
    /// Where it was, if it was served before any log-on of its own.
    served_at: Option<Flow>,
    logs_on: bool,
    /// For a client with no core: whether its REGISTER has been seen, and the Contact that it is called at.
    registers: bool,
    contact: Option<String>,
    /// Its MCPTT ID, by its token or by what the server sent it.
    user: Option<McpttId>,
    /// An ID that its requests suggest, though a dispatcher's may be about someone else.
    likely_user: Option<McpttId>,
    client: Option<ClientId>,
    proxy: Option<Arc<str>>,
    answer_mode: Option<&'static str>,
    groups: BTreeSet<String>,
    /// The constituents of regroups that it was told of: it was affiliated to one of each list.
    one_of: BTreeSet<Vec<String>>,
    /// Once it has published its groups, what follows says nothing of the start.
    affiliates: bool,
    /// The entity tags that it had from before, for its settings and for its affiliations.
    tags: [Option<Token>; 2],
}

/// A client's request. What it proves depends on its answer.
#[derive(Debug)]
struct Pending {
    identity: PublicId,
    flow: Flow,
    logs_on: bool,
    called_group: Option<String>,
}

struct Inference<'a> {
    config: &'a Config,
    clients: BTreeMap<PublicId, Evidence>,
    pending: Recent<Pending>,
    /// The identity whose request the server received last.
    last_sender: Option<PublicId>,
    /// Those on the listeners for clients.
    own_flows: Set<Flow>,
    /// Of each user whose migration the capture shows: the partner ID, if it was under way at the start.
    migrated: BTreeMap<McpttId, Option<McpttId>>,
}

pub(super) fn infer(source: &mut Source, config: &Config, server: &mut Server) -> io::Result<Assumptions> {
    let mut inference = Inference {
        config,
        clients: BTreeMap::new(),
        pending: Recent::new(MAX_PENDING),
        last_sender: None,
        own_flows: Set::default(),
        migrated: BTreeMap::new(),
    };
    source.messages(|captured| {
        if let Some((direction, message)) = server.direction(captured).zip(captured.message()) {
            let (content, listener) = (Content::of(message), server.addresses()[0]);
            let own_flow = server.client_flow(captured.hop);
            inference.own_flows.extend(own_flow.filter(|_| inference.own_flows.len() < MAX_CLIENTS));
            inference.migration(&content);
            match (direction, message.code()) {
                (Direction::Received(flow), None) => inference.request(captured, &content, flow),
                (Direction::Sent, Some(status @ 200..)) => inference.answer(captured, &content, status),
                (Direction::Sent, None) => inference.notice(
                    captured,
                    &content,
                    own_flow.unwrap_or(Flow::new(server.transport(captured.hop), listener, captured.hop.destination)),
                ),
                _ => None,
            };
        }
        Ok(())
    })?;
    Ok(inference.conclude())
}

impl Inference<'_> {
    fn evidence(&mut self, identity: &PublicId) -> Option<&mut Evidence> {
        let has_room = self.clients.len() < MAX_CLIENTS || self.clients.contains_key(identity);
        if !has_room {
            return None;
        }
        Some(self.clients.entry(identity.clone()).or_default())
    }

    /// A check, an ending or a forwarding shows a migration of one of our users that has begun earlier.
    fn migration(&mut self, content: &Content<'_>) -> Option<()> {
        let info = &content.info;
        let ids = match info.text(Field::ForwardingReason) {
            Some("migrated") => [Field::ForwardedBy, Field::ForwardingTargetId],
            _ => [Field::PrimaryId, Field::PartnerId],
        };
        let [user, partner_id] = ids.map(|field| info.text(field).and_then(McpttId::parse));
        let begins = info.is_set(Field::MigrationResult) && !info.is_set(Field::MigrationCheck);
        let user = user.filter(|user| self.config.directory.users.contains_key(user))?;
        self.migrated.entry(user).or_insert(partner_id.filter(|_| !begins));
        Some(())
    }

    fn request(&mut self, captured: &Captured, content: &Content<'_>, flow: Flow) -> Option<()> {
        let (keys, info, config) = (captured.keys(), &content.info, self.config);
        let registers = keys.method == "REGISTER" && self.own_flows.contains(&flow);
        let identity =
            PublicId::parse(content.sender()?).filter(|_| keys.is_initial() && (registers || content.is_mcptt()))?;
        let evidence = self.evidence(&identity)?;
        evidence.registers |= registers;
        if let Ok(contact) = content.message.address(Name::Contact) {
            evidence.contact.get_or_insert_with(|| contact.uri().as_str().into());
        }
        let token = info.text(Field::AccessToken);
        let (mut user, mut client) = (None, info.text(Field::ClientId));
        if content.event() == Some("poc-settings") {
            user = info.text(Field::RequestUri).and_then(McpttId::parse);
        }
        if let Some(Status::Affiliations { user: named, client: tuple, .. }) = &content.status {
            (user, client) = (McpttId::parse(named), client.or(tuple.as_deref()));
            evidence.affiliates = true;
        }
        evidence.user = evidence.user.take().or(token.and_then(|token| config.keys.claimed_user(token)));
        evidence.likely_user = evidence.likely_user.take().or(user);
        evidence.client = evidence.client.take().or(client.and_then(ClientId::parse));
        let tag = content.message.header(Name::SipIfMatch).and_then(Token::parse).filter(|_| !evidence.logs_on);
        let kept = &mut evidence.tags[usize::from(content.event() == Some("presence"))];
        *kept = kept.or(tag);

        // A log-on that refreshes an earlier publication shows that there was one.
        let is_proved = token.is_some() || (evidence.registers && content.event() == Some("poc-settings"));
        let logs_on = is_proved && tag.is_none();
        let is_call = matches!(keys.method, "INVITE" | "REFER") && !evidence.affiliates;
        let called_group = content.group().filter(|group| is_call && config.directory.groups.contains_key(*group));
        if logs_on || keys.method != "REGISTER" {
            let pending =
                Pending { identity: identity.clone(), flow, logs_on, called_group: called_group.map(String::from) };
            self.pending.insert(digest((keys.call_id, keys.sequence, keys.method)), pending);
        }
        self.last_sender = Some(identity);
        Some(())
    }

    fn answer(&mut self, captured: &Captured, content: &Content<'_>, status: u16) -> Option<()> {
        let keys = captured.keys();
        let request = self.pending.remove(digest((keys.call_id, keys.sequence, keys.method)))?;
        let evidence = self.evidence(&request.identity)?;
        // 141 is "user unknown", and 139 and 140 are about the body. Other checks follow the binding's.
        let served = status < 400
            || status == 480
            || content.warning_number().is_some_and(|number| !matches!(number, 139..=141));
        if request.logs_on {
            evidence.logs_on |= status < 300;
        } else if served && !evidence.logs_on {
            evidence.served_at.get_or_insert(request.flow);
            if status < 300
                && let Some(group) = request.called_group
            {
                evidence.groups.insert(group);
            }
        }
        Some(())
    }

    /// A request from the server.
    fn notice(&mut self, captured: &Captured, content: &Content<'_>, flow: Flow) -> Option<()> {
        let (message, config) = (content.message, self.config);
        let configured = |groups: &[String]| -> Vec<String> {
            groups
                .iter()
                .filter(|group| config.directory.groups.contains_key(group.as_str()))
                .take(MAX_GROUPS)
                .cloned()
                .collect()
        };
        // The caller is named in what its request causes, and nowhere in the request itself.
        let caller = content
            .info
            .text(Field::CallingUserId)
            .filter(|_| message.method() == Some(Method::Invite) || content.regroup.is_some());
        if let Some(sender) = self.last_sender.take().and_then(|identity| self.clients.get_mut(&identity)) {
            sender.likely_user = sender.likely_user.take().or(caller.and_then(McpttId::parse));
        }
        let identity = PublicId::parse(content.uri(Name::To)?)?;
        if let Some(Status::Affiliations { user, groups, .. }) = &content.status {
            let is_theirs = |evidence: &&mut Evidence| {
                evidence
                    .user
                    .as_ref()
                    .map_or(short_name(identity.as_str()) == short_name(user), |id| id.as_str() == user)
            };
            let evidence = self.evidence(&identity).filter(is_theirs).filter(|evidence| !evidence.affiliates)?;
            evidence.groups.extend(configured(groups));
            evidence.affiliates = true;
            return Some(());
        }
        let user = content.recipient().and_then(McpttId::parse).filter(|_| captured.keys().is_initial())?;
        let evidence = self.evidence(&identity).filter(|evidence| !evidence.logs_on)?;
        // Where it is sent to says more than where its requests came from.
        (evidence.user, evidence.served_at) = (Some(user), Some(flow));
        evidence.contact = message.request_uri().map(|uri| uri.as_str().into());
        evidence.proxy = message.address(Name::Route).ok().map(|route| Route::loose(&route.uri()));
        evidence.answer_mode = evidence.answer_mode.or(match message.header(Name::AnswerMode) {
            Some("Auto") => Some("automatic"),
            other => other.map(|_| "manual"),
        });
        if !evidence.affiliates {
            // A request to select a group, or a response about one, may go to a client that is not affiliated.
            let is_to_any =
                content.info.is_set(Field::AffiliationRequired) || content.info.text(Field::ResponseType).is_some();
            evidence.groups.extend(configured(content.group().filter(|_| !is_to_any).map(String::from).as_slice()));
            let created = content.regroup.as_ref().filter(|document| document.action == RegroupAction::Create);
            if evidence.one_of.len() < MAX_REGROUPS
                && let Some(groups) = created.and_then(|document| document.groups.as_deref())
            {
                evidence.one_of.insert(configured(groups));
            }
        }
        Some(())
    }

    fn conclude(self) -> Assumptions {
        let (mut assumptions, directory) = (Assumptions::default(), &self.config.directory);
        let mut by_name: Map<&str, Option<&McpttId>> = Map::default();
        for id in directory.users.keys() {
            by_name.entry(short_name(id.as_str())).and_modify(|only| *only = None).or_insert(Some(id));
        }
        // A user who logs on at one identity may then use another of its implicit registration set.
        let logs_on = self.clients.values().filter(|evidence| evidence.logs_on && evidence.served_at.is_none());
        let logs_on: Set<_> =
            logs_on.filter_map(|evidence| evidence.user.as_ref().zip(evidence.client.as_ref())).collect();
        let users_logging_on: Set<_> = logs_on.iter().map(|(user, _)| *user).collect();

        for (identity, evidence) in &self.clients {
            let Some(flow) = evidence.served_at else { continue };
            let named = by_name.get(short_name(identity.as_str())).copied().flatten();
            let user = evidence.user.as_ref().or(named).or(evidence.likely_user.as_ref());
            let Some(user) = user.and_then(|id| directory.users.get(id)) else { continue };
            let is_known = evidence
                .client
                .as_ref()
                .map_or(users_logging_on.contains(&user.id), |client| logs_on.contains(&(&user.id, client)));
            let Some(index) = user.preselected().filter(|_| !is_known) else { continue };

            let is_member = |group: &&String| {
                directory.groups.get(group.as_str()).is_some_and(|group| group.members.contains(&user.id))
            };
            let implicit = user.profile(index).into_iter().flat_map(|profile| &profile.implicit_affiliations);
            let mut groups: Vec<String> = evidence.groups.iter().filter(is_member).cloned().collect();
            groups.extend(implicit.map(ToString::to_string).filter(|group| !evidence.groups.contains(group)));
            for constituents in &evidence.one_of {
                if !constituents.iter().any(|group| groups.contains(group))
                    && let Some(group) = constituents.iter().find(is_member)
                {
                    groups.push(group.clone());
                }
            }
            let path = if self.own_flows.contains(&flow) { Path::pinned(flow) } else { flow.into() };
            assumptions.add(identity, &user.id, index, path, evidence, &groups);
            if let Some(primary_id) = &user.primary_id {
                assumptions.add_migration(primary_id, &user.id, true);
            }
        }
        for (user, partner_id) in &self.migrated {
            if let Some(partner_id) = partner_id {
                assumptions.add_migration(user, partner_id, false);
            }
        }
        assumptions
    }
}

impl Assumptions {
    fn add_migration(&mut self, primary_id: &McpttId, partner_id: &McpttId, is_visit: bool) {
        let record = json!({
            "primary_id": primary_id, "partner_id": partner_id, "is_visit": is_visit,
            "since": "1970-01-01T00:00:00Z", "stage": "in_force",
        });
        self.records.push(Record::new("migration", partner_id.as_str(), record.to_string()));
        self.sentences.push(line(format!("{primary_id} had migrated, as {partner_id}")));
    }

    fn add(
        &mut self,
        identity: &PublicId,
        user: &McpttId,
        profile: u32,
        path: Path,
        evidence: &Evidence,
        groups: &[String],
    ) {
        let client = evidence.client.as_ref().map_or(identity.as_str(), ClientId::as_str);
        let key = format!("{user} {client}");
        let [settings, affiliations] =
            evidence.tags.map(|tag| (tag.unwrap_or(Token(self.records.len() as u64)), NEVER));
        let binding = json!({
            "id": client, "identity": identity, "path": path, "answer_mode": evidence.answer_mode,
            "profile_index": profile, "rank": 0,
        });
        let mut add = |kind: &str, key: &str, value: serde_json::Value| {
            self.records.push(Record::new(kind, key, value.to_string()))
        };
        add("client", &key, json!({ "user": user, "binding": binding, "publication": settings }));
        add("affiliation", &key, json!({ "groups": groups, "publication": affiliations }));
        if path.is_pinned() {
            let contact = evidence.contact.as_deref().unwrap_or(identity.as_str());
            let registration = json!({ "flow": path.flow, "user": user, "contact": contact, "instance": client });
            add("flow", &key, json!({ "registration": registration, "expires": NEVER }));
        }
        if let Some(proxy) = &evidence.proxy {
            let registration =
                json!({ "identity": identity, "device": "", "proxy": proxy, "associated": [], "claims_mcptt": true });
            add("registration", &format!("{identity} "), json!({ "registration": registration, "expires": NEVER }));
        }
        let affiliated = if groups.is_empty() { String::new() } else { format!(", affiliated to {}", names(groups)) };
        self.sentences.push(line(format!("{} was logged on at {identity}{affiliated}", short_name(user.as_str()))));
    }
}
