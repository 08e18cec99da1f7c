//! A group document (TS 24.481 §7.2).

use super::element::Element;
use super::writer::{TomlWriter, ValueType, key};
use crate::body::xcap::{self, Usage};
use crate::config::groups::MAX_TALKERS;
use crate::config::problem::Diagnostic;
use std::collections::BTreeMap;

pub(super) const NAMESPACE: &str = Usage::GROUP.namespace;
/// Servers disagree on which of these some elements are in, so any will do.
pub(super) const NAMESPACES: &[&str] = &[
    NAMESPACE,
    xcap::GROUP_INFO,
    xcap::COMMON_POLICY,
    "urn:ietf:params:xml:ns:resource-lists",
    xcap::OMA_EXTENSIONS,
    xcap::OWN_EXTENSIONS,
];

const SETTINGS: &[(&str, ValueType, &str)] = &[
    ("alias", ValueType::Text, "display-name"),
    ("organisation", ValueType::Text, "organisation"),
    ("creator", ValueType::Text, "temporary-group-creator"),
    ("owner", ValueType::Text, "created-by"),
    ("broadcast", ValueType::Boolean, "broadcast-group"),
    ("disabled", ValueType::Boolean, "on-network-disabled"),
    ("preconfigured_only", ValueType::Boolean, "preconfigured-group-use-only"),
    ("max_participants", ValueType::Number, "on-network-max-participant-count"),
    ("max_duration", ValueType::Duration, "on-network-maximum-duration"),
    ("hang_time", ValueType::Duration, "on-network-hang-timer"),
    ("audio_cut_in", ValueType::Boolean, "mcptt-on-network-audio-cut-in"),
    ("dual_floor", ValueType::Boolean, "dual-floor"),
    ("multicast", ValueType::Boolean, "multicast"),
    ("min_affiliated", ValueType::Number, "on-network-minimum-number-of-affiliated-members"),
    ("required_timeout", ValueType::Duration, "on-network-timeout-for-acknowledgement-of-required-members"),
    (
        "required_action",
        ValueType::Text,
        "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members",
    ),
];

/// The flags on a member's entry.
const FLAGS: &[(&str, &str)] = &[
    ("required", "on-network-required"),
    ("affiliation_required", "on-network-affiliation-to-group-required"),
    ("receive_only", "on-network-recvonly"),
    ("multi_talker_allowed", "multi-talker-allowed"),
];

const RIGHTS_OF_USERS: &[(&str, &str)] = &[
    ("may_initiate", "allow-initiate-conference"),
    ("may_join", "join-handling"),
    ("may_list_members", "on-network-allow-getting-member-list"),
    ("may_list_affiliations", "on-network-allow-getting-affiliation-list"),
];

/// The rights that a group has for all its members or for none, and which it is if some have them.
/// A priority request must get through, and a roster should not leak.
const RIGHTS_OF_ALL: &[(&str, &str, bool)] = &[
    ("emergency_calls", "allow-MCPTT-emergency-call", true),
    ("imminent_peril_calls", "allow-imminent-peril-call", true),
    ("alerts", "allow-MCPTT-emergency-alert", true),
    ("conference_state", "on-network-allow-conference-state", false),
];

/// Users, each with the element that names them.
type Users<'a> = BTreeMap<String, Element<'a>>;

pub(super) fn translate(root: Element<'_>, toml: &mut TomlWriter) -> Result<(), Diagnostic> {
    root.require("list-service")?;
    for group in root.all("list-service") {
        let services = group.all("supported-services/service");
        match services.iter().find(|service| service.attribute("enabler") == Some(xcap::MCPTT_ENABLER)) {
            Some(service) => service.take_whole(),
            None if services.is_empty() => {}
            None => {
                group.take_whole();
                group.note("this group is left out: MCPTT is not among its supported-services");
                continue;
            }
        }
        translate_group(group.take(), toml)?;
    }
    Ok(())
}

fn translate_group(group: Element<'_>, toml: &mut TomlWriter) -> Result<(), Diagnostic> {
    toml.line(group, "[[group]]");
    toml.set(group, "id", uri(group, "uri")?);
    toml.copy(group, SETTINGS)?;
    let invites = group.find("on-network-invite-members").map(Element::boolean).transpose()?;
    toml.set(group, "kind", if invites == Some(true) { "prearranged" } else { "chat" });
    if let Some(mark) = group.find("on-network-regrouped").or_else(|| group.find("regrouped-elsewhere")) {
        mark.take_whole();
        toml.set(mark, "regrouped", true);
    }
    if let Some(mark) = group.find("on-network-temporary") {
        toml.texts(mark, "constituents", "constituent-MCPTT-group-IDs/constituent-MCPTT-group-ID");
    }
    if let Some(flag) = group.find("no-hang-timer") {
        toml.set(flag.take(), "hang_time", "never");
    }
    if let Some(count) = group.find("on-network-minimum-number-to-start") {
        match count.number()? {
            0 => count.note("on-network-minimum-number-to-start is taken as 1: a call needs someone to answer"),
            number => toml.set(count, "min_to_start", number),
        }
    }
    multi_talker(group, toml)?;

    let members: Users<'_> = group
        .all("list/entry")
        .into_iter()
        .map(|entry| Ok((uri(entry, "uri")?, entry)))
        .collect::<Result<_, Diagnostic>>()?;
    write(toml, group, "members", members.clone());
    for (key, flag) in FLAGS {
        let mut flagged = Users::new();
        for (user, flag) in members.iter().filter_map(|(user, entry)| Some((user, entry.find(flag)?))) {
            if flag.boolean()? {
                flagged.insert(user.clone(), flag);
            }
        }
        write(toml, group, key, flagged);
    }
    for (key, right) in RIGHTS_OF_USERS {
        let holders = holders(group, &members, right)?;
        // With no list, the first two are every member's, and so also every member's of a regroup.
        if key.starts_with("may_list") || !granting(group, right)?.into_iter().any(is_for_all_members) {
            write(toml, group, key, holders);
        }
    }
    for (key, right, if_some) in RIGHTS_OF_ALL {
        let holders = holders(group, &members, right)?;
        let is_partial = !holders.is_empty() && !members.keys().all(|member| holders.contains_key(member));
        if is_partial {
            group.note(format!(
                "{right} is for some members only, and is taken as for {}",
                if *if_some { "all" } else { "none" }
            ));
        }
        // A preconfigured group has no members, and its rules are for those of a regroup.
        let granted = !holders.is_empty() || !granting(group, right)?.is_empty();
        toml.set(group, key, if is_partial { *if_some } else { granted });
    }
    let priorities = members.iter().filter_map(|(user, entry)| Some((user, entry.find("user-priority")?)));
    for (index, (user, priority)) in priorities.enumerate() {
        if index == 0 {
            toml.line(priority, "[group.floor_priorities]");
        }
        toml.set(priority, &key(user), priority.number()?);
    }
    Ok(())
}

/// What cannot be had is noted, and does not cost the group.
fn multi_talker(group: Element<'_>, toml: &mut TomlWriter) -> Result<(), Diagnostic> {
    let Some(control) = group.find("multi-talker-control") else { return Ok(()) };
    let cuts_in = group.find("mcptt-on-network-audio-cut-in").map(Element::boolean).transpose()? == Some(true);
    let limit = group.find("max-number-simultaneous-talkers").map(Element::number).transpose()?.unwrap_or(2);
    if !control.boolean()? {
        return Ok(());
    }
    if cuts_in || limit < 2 {
        control.note("multi-talker-control is taken as false: the group has audio cut-in, or a limit of one talker");
        return Ok(());
    }
    if limit > MAX_TALKERS as _ {
        control.note(format!("max-number-simultaneous-talkers is taken as {MAX_TALKERS}"));
    }
    toml.set(control, "multi_talker", true);
    toml.set(control, "max_talkers", limit.min(MAX_TALKERS as _));
    Ok(())
}

fn write(toml: &mut TomlWriter, group: Element<'_>, key: &str, users: Users<'_>) {
    toml.list(group, key, users.into_iter().map(|(user, element)| (element, user)));
}

/// The rules that grant a right. One server puts rights outside any rule, which then hold for all members.
fn granting<'a>(group: Element<'a>, right: &str) -> Result<Vec<Element<'a>>, Diagnostic> {
    let mut rules = Vec::new();
    for rule in group.all("ruleset/rule").into_iter().chain([group]) {
        let action = rule.find(&format!("actions/{right}")).or_else(|| rule.find(right));
        if let Some(action) = action
            && action.boolean()?
        {
            rules.push(rule);
        }
    }
    Ok(rules)
}

fn is_for_all_members(rule: Element<'_>) -> bool {
    rule.find("conditions").is_none_or(|conditions| {
        !conditions.has_foreign_child() && conditions.children().iter().all(|it| it.name() == "is-list-member")
    })
}

/// One matching rule is enough (RFC 4745 §10.2). A condition that is not understood matches nobody.
fn holders<'a>(group: Element<'a>, members: &Users<'a>, right: &str) -> Result<Users<'a>, Diagnostic> {
    let mut holders = Users::new();
    for rule in granting(group, right)? {
        let mut matched: Option<Users<'a>> = None;
        let conditions = rule.find("conditions").map(Element::take);
        for condition in conditions.into_iter().flat_map(Element::children) {
            let mut users = match condition.name() {
                "is-list-member" => {
                    condition.take();
                    members.clone()
                }
                "identity" => condition.all("one").into_iter().map(|one| Ok((uri(one, "id")?, one))).collect::<Result<
                    _,
                    Diagnostic,
                >>(
                )?,
                _ => Users::new(),
            };
            users.retain(|user, _| matched.as_ref().is_none_or(|matched| matched.contains_key(user)));
            matched = Some(users);
        }
        if !conditions.is_some_and(Element::has_foreign_child) {
            holders.extend(matched.unwrap_or_else(|| members.clone()));
        }
    }
    Ok(holders)
}

fn uri(element: Element<'_>, attribute: &str) -> Result<String, Diagnostic> {
    let value = element.take().attribute(attribute).map(String::from);
    value.ok_or_else(|| element.diagnostic(format!("{} has no {attribute} attribute; add it", element.name())))
}
