//! The document of a group (TS 24.481 §7.2).

use crate::body::Writer;
use crate::body::identity::{GroupId, McpttId};
use crate::body::xcap::{self, GroupText, Usage};
use crate::directory::{Group, GroupKind, RequiredAction, Settings};
use crate::media::floor::Policy;
use crate::support::Set;

/// As it was written, or else made from the group's settings.
pub(super) fn text<'a>(id: &GroupId, group: &'a Group) -> &'a GroupText {
    group.text.get_or_init(|| GroupText::new(group.written.clone().unwrap_or_else(|| write(id, group).into())))
}

/// Makes the document of a large group now, so that the core need not when somebody subscribes to it.
pub(crate) fn prepare(id: &GroupId, group: &Group) {
    let named = group.members.len() + group.may_list.len() + group.may_list_members.len();
    if named > 100 || group.written.as_ref().is_some_and(|text| text.len() > 16 << 10) {
        text(id, group).without_durations();
    }
}

/// What the document of a constituent gains while a temporary group lists it; else nothing.
pub(super) fn mark(settings: &Settings, id: &GroupId) -> String {
    let directory = &settings.directory;
    let Some((id, joint)) = directory.joined_into.get(id).and_then(|joint| directory.groups.get_key_value(joint))
    else {
        return String::new();
    };
    let requestor = joint.owner.as_ref().map_or(settings.psi[0].as_str(), McpttId::as_str);
    let attributes = [
        ("xmlns:gi", xcap::GROUP_INFO),
        ("temporary-MCPTT-group-ID", id.as_str()),
        ("temporary-MCPTT-group-requestor", requestor),
    ];
    Writer::fragment("gi:on-network-regrouped", &attributes, |xml| constituents(xml, joint))
}

fn write(id: &GroupId, group: &Group) -> String {
    let namespaces = [
        ("xmlns", Usage::GROUP.namespace),
        ("xmlns:cp", xcap::COMMON_POLICY),
        ("xmlns:gi", xcap::GROUP_INFO),
        ("xmlns:oxe", xcap::OMA_EXTENSIONS),
        ("xmlns:x", xcap::OWN_EXTENSIONS),
    ];
    Writer::document("group", &namespaces, |xml| {
        xml.element("list-service", &[("uri", id.as_str())], |xml| {
            xml.optional("display-name", group.display_name.as_deref());
            xml.element("list", &[], |xml| members(xml, group));
            xml.element("cp:ruleset", &[], |xml| rules(xml, group));
            xml.element("oxe:supported-services", &[], |xml| {
                xml.element("oxe:service", &[("enabler", xcap::MCPTT_ENABLER)], |xml| {
                    xml.element("oxe:group-media", &[], |xml| xml.empty("gi:mcptt-speech", &[]));
                });
            });
            settings(xml, group);
        });
    })
}

fn members(xml: &mut Writer, group: &Group) {
    let must_affiliate: Set<&McpttId> = group.affiliation_required.iter().collect();
    for member in sorted(&group.members) {
        xml.element("entry", &[("uri", member.as_str())], |xml| {
            if let Some(priority) = group.floor_priorities.as_ref().and_then(|priorities| priorities.get(member)) {
                xml.value("gi:user-priority", priority);
            }
            xml.flag("gi:on-network-required", group.required.contains(member));
            xml.flag("gi:on-network-recvonly", group.receive_only.contains(member));
            xml.flag("gi:on-network-affiliation-to-group-required", must_affiliate.contains(member));
            xml.flag("gi:multi-talker-allowed", group.multi_talker_allowed.contains(member));
        });
    }
}

fn rules(xml: &mut Writer, group: &Group) {
    xml.element("cp:rule", &[("id", "members")], |xml| {
        xml.element("cp:conditions", &[], |xml| xml.empty("is-list-member", &[]));
        xml.element("cp:actions", &[], |xml| {
            xml.value("allow-initiate-conference", group.may_initiate.is_none());
            xml.value("join-handling", group.may_join.is_none());
            xml.value("gi:allow-MCPTT-emergency-call", group.emergency_calls);
            xml.value("gi:allow-imminent-peril-call", group.imminent_peril_calls);
            xml.value("gi:allow-MCPTT-emergency-alert", group.alerts);
            xml.value("gi:on-network-allow-conference-state", group.conference_state);
        });
    });
    for (id, right, users) in [
        ("may-initiate", "allow-initiate-conference", group.may_initiate.as_ref()),
        ("may-join", "join-handling", group.may_join.as_ref()),
        ("may-list-members", "gi:on-network-allow-getting-member-list", Some(&group.may_list_members)),
        ("may-list-affiliations", "gi:on-network-allow-getting-affiliation-list", Some(&group.may_list)),
    ] {
        let Some(users) = users.filter(|users| !users.is_empty()) else { continue };
        xml.element("cp:rule", &[("id", id)], |xml| {
            xml.element("cp:conditions", &[], |xml| {
                xml.element("cp:identity", &[], |xml| {
                    for user in sorted(users) {
                        xml.empty("cp:one", &[("id", user.as_str())]);
                    }
                });
            });
            xml.element("cp:actions", &[], |xml| xml.value(right, true));
        });
    }
}

fn settings(xml: &mut Writer, group: &Group) {
    xml.flag("gi:on-network-disabled", group.disabled);
    xml.value("gi:on-network-invite-members", group.kind == GroupKind::Prearranged);
    xml.value("gi:preconfigured-group-use-only", group.preconfigured_only);
    if group.max_participants != usize::MAX {
        xml.value("gi:on-network-max-participant-count", group.max_participants);
    }
    xml.duration("gi:on-network-hang-timer", group.hang_time.flatten());
    xml.duration("gi:on-network-maximum-duration", group.max_duration);
    xml.value("gi:on-network-minimum-number-to-start", group.min_to_start.min(u16::MAX.into()));
    if group.min_affiliated > 0 {
        xml.value("gi:on-network-minimum-number-of-affiliated-members", group.min_affiliated);
    }
    xml.duration("gi:on-network-timeout-for-acknowledgement-of-required-members", group.required_timeout);
    let action = if group.required_action == RequiredAction::Abandon { "abandon" } else { "proceed" };
    xml.text("gi:on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members", action);
    xml.value("gi:mcptt-on-network-audio-cut-in", group.floor_policy == Policy::CutIn);
    if let Policy::MultiTalker(limit) = group.floor_policy {
        xml.value("gi:multi-talker-control", true);
        xml.value("gi:max-number-simultaneous-talkers", limit);
    }
    // Left out, these would count as true.
    xml.value("gi:protect-media", false);
    xml.value("gi:protect-floor-control-signalling", false);
    if !group.constituents.is_empty() {
        xml.element("gi:on-network-temporary", &[], |xml| constituents(xml, group));
    }
    xml.optional("x:organisation", group.organisation.as_deref());
    xml.optional("x:temporary-group-creator", group.creator.as_ref().map(McpttId::as_str));
    xml.optional("x:created-by", group.owner.as_ref().map(McpttId::as_str));
    xml.flag("x:broadcast-group", group.broadcast);
    xml.flag("x:regrouped-elsewhere", group.regrouped);
    xml.flag("x:dual-floor", group.floor_policy == Policy::DualFloor);
    xml.flag("x:multicast", group.multicast);
    xml.flag("x:no-hang-timer", group.hang_time == Some(None));
}

fn constituents(xml: &mut Writer, joint: &Group) {
    xml.element("gi:constituent-MCPTT-group-IDs", &[], |xml| {
        for group in &joint.constituents {
            xml.text("gi:constituent-MCPTT-group-ID", group.as_str());
        }
    });
}

fn sorted(users: &Set<McpttId>) -> Vec<&McpttId> {
    let mut users: Vec<&McpttId> = users.iter().collect();
    users.sort_unstable();
    users
}
