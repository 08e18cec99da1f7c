//! A user profile (TS 24.484 §8.3). It defines one profile, and with the first also its user.

use super::element::Element;
use super::writer::{TomlWriter, ValueType};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::body::xcap::{self, Usage};
use crate::config::problem::Diagnostic;
use crate::config::values::Host;
use crate::directory::Right;
use toml::Value;

pub(super) const NAMESPACE: &str = Usage::PROFILE.namespace;
pub(super) const NAMESPACES: &[&str] = &[NAMESPACE, xcap::COMMON_POLICY, xcap::OWN_EXTENSIONS];

const ORGANISATION: (&str, ValueType, &str) = ("organisation", ValueType::Text, "Common/MissionCriticalOrganization");

const SETTINGS: &[(&str, ValueType, &str)] = &[
    ("enabled", ValueType::Boolean, "Status"),
    ("max_group_calls", ValueType::Number, "Common/MCPTT-group-call/MaxSimultaneousCallsN6"),
    ("max_affiliations", ValueType::Number, "OnNetwork/MaxAffiliationsN2"),
    ("max_transmissions", ValueType::Number, "OnNetwork/MaxSimultaneousTransmissionsN7"),
    ("max_clients", ValueType::Number, "OnNetwork/user-max-simultaneous-authorizations"),
    ("max_private_calls", ValueType::Number, "OnNetwork/max-private-calls"),
    ("prearranged_calls", ValueType::Boolean, "OnNetwork/prearranged-calls"),
    ("chat_calls", ValueType::Boolean, "OnNetwork/chat-calls"),
    ("client_type", ValueType::Text, "OnNetwork/client-type"),
];

const LOCATION: &[(&str, ValueType, &str)] = &[
    ("location.interval", ValueType::Duration, "OnNetwork/location-interval"),
    ("location.emergency_interval", ValueType::Duration, "OnNetwork/location-emergency-interval"),
    ("location.min_interval", ValueType::Duration, "OnNetwork/location-min-interval"),
    ("location.distance", ValueType::Number, "OnNetwork/location-distance"),
];

const LISTS: &[(&str, &str)] = &[
    ("callable", "Common/PrivateCall/PrivateCallList/PrivateCallURI/uri-entry"),
    ("callers", "OnNetwork/IncomingPrivateCallList/PrivateCallURI/uri-entry"),
    ("transfer_targets", "OnNetwork/AllowedMCPTTIdsForCallTransfer/entry/uri-entry"),
    ("transfer_aliases", "OnNetwork/AllowedFunctionalAliasesForCallTransfer/entry/uri-entry"),
    ("group_selection_targets", "OnNetwork/RemoteGroupSelectionURIList/entry/uri-entry"),
    ("functional_aliases", "OnNetwork/FunctionalAliasList/entry/uri-entry"),
];

/// The entries that are the only target of a priority request, if their `entry-info` says so.
const DEDICATED: &[(&str, &str)] = &[
    ("emergency_recipient", "Common/PrivateCall/EmergencyCall/MCPTTPrivateRecipient/entry"),
    ("emergency_group", "Common/MCPTT-group-call/EmergencyCall/MCPTTGroupInitiation/entry"),
    ("imminent_peril_group", "Common/MCPTT-group-call/ImminentPerilCall/MCPTTGroupInitiation/entry"),
    ("alert_group", "Common/MCPTT-group-call/EmergencyAlert/entry"),
];

pub(super) fn translate(root: Element<'_>, toml: &mut TomlWriter) -> Result<(), Diagnostic> {
    let named = root.require("Common/MCPTTUserID/uri-entry")?;
    let id = McpttId::try_from(named.text()).map_err(|advice| named.diagnostic(advice))?;
    let index = root.attribute("user-profile-index").and_then(|index| index.parse::<u8>().ok());
    let index =
        index.ok_or_else(|| root.diagnostic("user-profile-index is missing or wrong; write a number from 0 to 255"))?;
    let name = Value::from(format!("{id} {index}"));

    let has_none = root.find(ORGANISATION.2).is_some_and(|name| name.take().text() == xcap::NO_ORGANISATION);
    let organisation: &[_] = if has_none { &[] } else { &[ORGANISATION] };

    toml.line(root, "[[user]]");
    toml.set(named, "id", id.as_str());
    toml.set(root, "profiles", vec![name.clone()]);
    let alias = ["Common/UserAlias/alias-entry", "Common/MCPTTUserID/display-name"]
        .into_iter()
        .find(|path| root.find(path).is_some());
    let restricted = ("restricted", ValueType::Boolean, "OnNetwork/restricted");
    let primary_id = ("primary_id", ValueType::Text, "OnNetwork/primary-mcptt-id");
    toml.copy(root, &[("alias", ValueType::Text, alias.unwrap_or_default()), restricted, primary_id])?;
    toml.copy(root, organisation)?;
    if root.find("Pre-selected-indication").map(Element::boolean).transpose()? == Some(true) {
        toml.set(root, "preselected", index);
    }

    toml.line(root, format_args!("[profile.{name}]"));
    toml.set(root, "index", index);
    toml.copy(root, organisation)?;
    toml.copy(root, SETTINGS)?;
    toml.copy(root, LOCATION)?;
    toml.list(root, "allow", rights(root)?);
    for (key, path) in LISTS.iter() {
        toml.texts(root, key, path);
    }
    toml.list(root, "implicit_affiliations", implicit_affiliations(root));
    let systems = migration_partners(root);
    if !systems.is_empty() {
        toml.list(root, "migration_partners", systems);
    }
    for (key, entry) in DEDICATED.iter().filter_map(|(key, path)| Some((key, root.find(path)?))) {
        if matches!(entry.attribute("entry-info"), Some("DedicatedGroup" | "UsePreConfigured")) {
            toml.copy(entry, &[(key, ValueType::Text, "uri-entry")])?;
        }
    }

    toml.line(root, format_args!("[profile.{name}.forwarding]"));
    let to_alias = root.find("OnNetwork/forward-to-functional-alias").map(Element::boolean).transpose()?;
    toml.texts(root, "conditions", "OnNetwork/call-forwarding-condition");
    for (key, path) in [("allowed_targets", "OnNetwork/allowed-target"), ("allowed_aliases", "OnNetwork/allowed-alias")]
    {
        if root.find(path).is_some() {
            toml.texts(root, key, path);
        }
    }
    let forwarding = [
        ("any_target", ValueType::Boolean, "OnNetwork/forward-to-any-user"),
        ("on", ValueType::Boolean, "OnNetwork/call-forwarding-on"),
        (
            if to_alias == Some(true) { "target_alias" } else { "target" },
            ValueType::Text,
            "OnNetwork/call-forwarding-target",
        ),
        ("no_answer_timeout", ValueType::Duration, "OnNetwork/call-forwarding-no-answer-timeout"),
    ];
    toml.copy(root, &forwarding)?;

    for entry in root.all("OnNetwork/FunctionalAliasList/entry") {
        toml.line(entry, format_args!("[[profile.{name}.alias_limits]]"));
        toml.copy(entry, &[("using", ValueType::Text, "uri-entry")])?;
        toml.texts(entry, "may_call", "ListOfAllowedFAsToCall/entry/uri-entry");
        toml.texts(entry, "may_be_called_by", "ListOfAllowedFAsToBeCalledFrom/entry/uri-entry");
    }
    Ok(())
}

/// A right that no rule grants is withheld.
fn rights(root: Element<'_>) -> Result<Vec<(Element<'_>, String)>, Diagnostic> {
    let mut granted = Vec::new();
    for action in root.all("ruleset/rule/actions").into_iter().flat_map(Element::children) {
        if let Some(right) = action.name().strip_prefix("allow-").and_then(Right::from_name)
            && action.boolean()?
        {
            granted.push((action, right.to_string()));
        }
    }
    Ok(granted)
}

/// A system may be named by its domain, or by a SIP URI in that. Leaving one out grants nothing.
fn migration_partners(root: Element<'_>) -> Vec<(Element<'_>, String)> {
    let mut systems = Vec::new();
    for entry in root.all("OnNetwork/MigratablePartnerMCPTTSystemInfo/PartnerMCPTTSystemId") {
        let text = entry.text();
        let host = Some(domain(&text)).filter(|host| !host.is_empty()).unwrap_or(&text);
        match Host::try_from(host.to_owned()) {
            Ok(system) => systems.push((entry, system.0)),
            Err(advice) => entry.note(format!("this system to migrate to is left out: {advice}")),
        }
    }
    systems
}

/// The default profile of the MCOP client has one without a scheme. Leaving it out grants nothing.
fn implicit_affiliations(root: Element<'_>) -> Vec<(Element<'_>, String)> {
    let mut groups = Vec::new();
    for entry in root.all("OnNetwork/ImplicitAffiliations/entry/uri-entry") {
        match GroupId::try_from(entry.text()) {
            Ok(group) => groups.push((entry, group.to_string())),
            Err(advice) => entry.note(format!("this implicit affiliation is left out: {advice}")),
        }
    }
    groups
}
