//! The document of one profile of one user (TS 24.484 §8.3).

use crate::body::Writer;
use crate::body::identity::{GroupId, McpttId};
use crate::body::location::Reporting;
use crate::body::xcap::{self, Usage};
use crate::directory::{ClientType, Condition, Directory, ForwardingPolicy, Profile, Right, User};
use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::time::Duration;

/// The groups that list a user, and the temporary groups that join any of those.
pub(super) fn groups_of<'a>(directory: &'a Directory, user: &McpttId) -> BTreeSet<&'a GroupId> {
    directory.groups_of(user).flat_map(|group| [Some(group), directory.joined_into.get(group)]).flatten().collect()
}

pub(super) fn write(directory: &Directory, user: &User, index: u32, profile: &Profile) -> String {
    let number = index.to_string();
    let attributes = [
        ("xmlns", Usage::PROFILE.namespace),
        ("xmlns:cp", xcap::COMMON_POLICY),
        ("xmlns:x", xcap::OWN_EXTENSIONS),
        ("XUI-URI", user.id.as_str()),
        ("user-profile-index", &number),
    ];
    Writer::document("mcptt-user-profile", &attributes, |xml| {
        xml.value("Status", profile.enabled);
        xml.flag("Pre-selected-indication", user.preselected() == Some(index));
        xml.element("Common", &[("index", "1")], |xml| common(xml, user, profile));
        xml.element("OnNetwork", &[("index", "1")], |xml| on_network(xml, directory, user, profile));
        xml.element("cp:ruleset", &[], |xml| {
            xml.element("cp:rule", &[("id", "rights")], |xml| {
                xml.element("cp:actions", &[], |xml| rights(xml, profile))
            });
        });
    })
}

fn common(xml: &mut Writer, user: &User, profile: &Profile) {
    xml.element("UserAlias", &[], |xml| xml.optional("alias-entry", user.display_name.as_deref()));
    xml.element("MCPTTUserID", &[], |xml| {
        xml.text("uri-entry", user.id.as_str());
        xml.optional("display-name", user.display_name.as_deref());
    });
    xml.element("PrivateCall", &[], |xml| {
        xml.element("PrivateCallList", &[], |xml| entries(xml, "PrivateCallURI", &profile.callable));
        if let Some(recipient) = &profile.emergency_recipient {
            xml.element("EmergencyCall", &[], |xml| {
                xml.element("MCPTTPrivateRecipient", &[], |xml| {
                    dedicated(xml, "UsePreConfigured", recipient.as_str());
                    // The schema demands it, though it is for calls off the network.
                    xml.element("ProSeUserID-entry", &[], |xml| xml.text("User-Info-ID", "000000000000"));
                });
            });
        }
    });
    xml.element("MCPTT-group-call", &[], |xml| {
        if let Some(limit) = profile.max_group_calls {
            xml.value("MaxSimultaneousCallsN6", limit);
        }
        for (name, group) in
            [("EmergencyCall", &profile.emergency_group), ("ImminentPerilCall", &profile.imminent_peril_group)]
        {
            let Some(group) = group else { continue };
            xml.element(name, &[], |xml| {
                xml.element("MCPTTGroupInitiation", &[], |xml| dedicated(xml, "DedicatedGroup", group.as_str()));
            });
        }
        if let Some(group) = &profile.alert_group {
            xml.element("EmergencyAlert", &[], |xml| dedicated(xml, "DedicatedGroup", group.as_str()));
        }
    });
    xml.text("MissionCriticalOrganization", user.organisation.as_deref().unwrap_or(xcap::NO_ORGANISATION));
}

fn on_network(xml: &mut Writer, directory: &Directory, user: &User, profile: &Profile) {
    xml.element("MCPTTGroupInfo", &[], |xml| {
        for group in groups_of(directory, &user.id) {
            xml.element("entry", &[], |xml| {
                xml.text("uri-entry", group.as_str());
                xml.optional("display-name", directory.groups.get(group).and_then(|it| it.display_name.as_deref()));
            });
        }
    });
    if let Some(limit) = profile.max_affiliations {
        xml.value("MaxAffiliationsN2", limit);
    }
    if let Some(limit) = profile.max_transmissions {
        xml.value("MaxSimultaneousTransmissionsN7", limit);
    }
    xml.element("ImplicitAffiliations", &[], |xml| entries(xml, "entry", &profile.implicit_affiliations));
    xml.element("anyExt", &[], |xml| {
        list(xml, "IncomingPrivateCallList", "PrivateCallURI", &profile.callers);
        list(xml, "AllowedMCPTTIdsForCallTransfer", "entry", &profile.transfer_targets);
        list(xml, "AllowedFunctionalAliasesForCallTransfer", "entry", &profile.transfer_aliases);
        list(xml, "RemoteGroupSelectionURIList", "entry", &profile.group_selection_targets);
        if !profile.functional_aliases.is_empty() {
            xml.element("FunctionalAliasList", &[], |xml| aliases(xml, profile));
        }
        if let Some(limit) = profile.max_clients {
            xml.value("user-max-simultaneous-authorizations", limit);
        }
        for system in &profile.migration_partners {
            xml.element("MigratablePartnerMCPTTSystemInfo", &[], |xml| xml.text("PartnerMCPTTSystemId", system));
        }
        forwarding(xml, &profile.forwarding);
        location(xml, profile.location);
        if let Some(limit) = profile.max_private_calls {
            xml.value("x:max-private-calls", limit);
        }
        xml.value("x:prearranged-calls", profile.prearranged_calls);
        xml.value("x:chat-calls", profile.chat_calls);
        xml.optional(
            "x:client-type",
            profile.client_type.map(|it| if it == ClientType::Legacy { "legacy" } else { "standard" }),
        );
        xml.flag("x:restricted", user.restricted);
        xml.optional("x:primary-mcptt-id", user.primary_id.as_ref().map(McpttId::as_str));
    });
}

fn aliases(xml: &mut Writer, profile: &Profile) {
    for alias in &profile.functional_aliases {
        xml.element("entry", &[], |xml| {
            xml.text("uri-entry", alias.as_str());
            if let Some(limits) = profile.alias_limits.get(alias)
                && !(limits.may_call.is_empty() && limits.may_be_called_by.is_empty())
            {
                xml.element("anyExt", &[], |xml| {
                    list(xml, "ListOfAllowedFAsToCall", "entry", &limits.may_call);
                    list(xml, "ListOfAllowedFAsToBeCalledFrom", "entry", &limits.may_be_called_by);
                });
            }
        });
    }
}

/// The standard has room for one condition, of two kinds. The others are in our namespace.
fn forwarding(xml: &mut Writer, policy: &ForwardingPolicy) {
    xml.value("call-forwarding-on", policy.on);
    xml.duration("call-forwarding-no-answer-timeout", policy.no_answer_timeout);
    let standard = policy.conditions.iter().position(|it| matches!(it, Condition::Immediate | Condition::NoAnswer));
    for (index, condition) in policy.conditions.iter().enumerate() {
        let prefix = if Some(index) == standard { "" } else { "x:" };
        xml.text(&format!("{prefix}call-forwarding-condition"), condition.as_str());
    }
    if let Some(target) = &policy.target {
        xml.text("call-forwarding-target", target.as_str());
        xml.value("forward-to-functional-alias", target.alias().is_some());
    }
    xml.flag("x:forward-to-any-user", policy.any_target);
    for user in &policy.allowed_targets {
        xml.text("x:allowed-target", user.as_str());
    }
    for alias in &policy.allowed_aliases {
        xml.text("x:allowed-alias", alias.as_str());
    }
}

/// The standard leaves this to the server, so all of it is in our namespace.
fn location(xml: &mut Writer, reporting: Reporting) {
    for (name, seconds) in [
        ("x:location-interval", reporting.interval),
        ("x:location-emergency-interval", reporting.emergency_interval),
        ("x:location-min-interval", reporting.min_interval),
    ] {
        xml.duration(name, seconds.map(|seconds| Duration::from_secs(seconds.into())));
    }
    if let Some(metres) = reporting.distance {
        xml.value("x:location-distance", metres);
    }
}

fn rights(xml: &mut Writer, profile: &Profile) {
    for right in Right::all().filter(|right| extension_prefix(*right).is_none()) {
        xml.value(&format!("allow-{right}"), profile.allows(right));
    }
    // Left out, these would count as true.
    xml.value("allow-private-call-media-protection", false);
    xml.value("allow-private-call-floor-control-protection", false);
    xml.element("anyExt", &[], |xml| {
        for (right, prefix) in Right::all().filter_map(|right| Some((right, extension_prefix(right)?))) {
            xml.value(&format!("{prefix}allow-{right}"), profile.allows(right));
        }
    });
}

/// The rights that came after Release 13 stand in `anyExt`, and so do ours.
fn extension_prefix(right: Right) -> Option<&'static str> {
    use Right::*;
    match right {
        ForwardingForOthers | CreateGroups | LocationRequest | LocationConfigure => Some("x:"),
        PrivateCallFromAnyUser
        | FirstToAnswerCall
        | RequestCallBack
        | CancelCallBack
        | RemoteAmbientListening
        | LocalAmbientListening
        | RemotePrivateCall
        | RemoteGroupCall
        | BindFunctionalAlias
        | CallTransfer
        | CallTransferToAnyUser
        | CallForwarding
        | ForwardByManualInput
        | NonAcknowledgedUsers
        | QueryFunctionalAlias
        | TakeOverFunctionalAlias
        | LocationWhenTalking => Some(""),
        _ => None,
    }
}

fn dedicated(xml: &mut Writer, kind: &str, id: &str) {
    xml.element("entry", &[("entry-info", kind)], |xml| xml.text("uri-entry", id));
}

/// An empty one is left out.
fn list(xml: &mut Writer, name: &str, entry: &str, ids: &[impl Borrow<str>]) {
    if !ids.is_empty() {
        xml.element(name, &[], |xml| entries(xml, entry, ids));
    }
}

fn entries(xml: &mut Writer, name: &str, ids: &[impl Borrow<str>]) {
    for id in ids {
        xml.element(name, &[], |xml| xml.text("uri-entry", id.borrow()));
    }
}
