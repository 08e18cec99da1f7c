//! The service configuration (TS 24.484 §8.4). What it gives replaces the keys of `[service]` and `[floor]`.

use super::element::Element;
use super::writer::{TomlWriter, ValueType};
use crate::body::xcap::Usage;
use crate::config::problem::Diagnostic;
use crate::config::sections::Service;
use crate::config::values::{Count, ResourcePriority, Time, replace};
use serde::Deserialize;

pub(super) const NAMESPACE: &str = Usage::SERVICE.namespace;

const SETTINGS: &[(&str, ValueType, &str)] = &[
    ("max_forwardings", ValueType::Number, "max-immediate-forwardings"),
    ("max_clients", ValueType::Number, "max-simultaneous-authorizations"),
    ("group_emergency_time_limit", ValueType::Duration, "emergency-call/group-time-limit"),
    ("max_duration_with_floor_control", ValueType::Duration, "private-call/max-duration-with-floor-control"),
    ("max_duration_without_floor_control", ValueType::Duration, "private-call/max-duration-without-floor-control"),
    ("priority_levels", ValueType::Number, "num-levels-priority-hierarchy"),
    ("private_hang_time", ValueType::Duration, "private-call/hang-time"),
    ("queue_depth", ValueType::Number, "floor-control-queue/depth"),
    ("t1", ValueType::Duration, "fc-timers-counters/T1-end-of-rtp-media"),
    ("t2", ValueType::Duration, "transmit-time/time-limit"),
    ("t3", ValueType::Duration, "fc-timers-counters/T3-stop-talking-grace"),
    ("t7", ValueType::Duration, "fc-timers-counters/T7-floor-idle"),
    ("t8", ValueType::Duration, "fc-timers-counters/T8-floor-revoke"),
    ("t11", ValueType::Duration, "fc-timers-counters/T11-end-of-RTP-dual"),
    ("t12", ValueType::Duration, "fc-timers-counters/T12-stop-talking-dual"),
    ("t15", ValueType::Duration, "fc-timers-counters/T15-conversation"),
    ("t16", ValueType::Duration, "fc-timers-counters/T16-map-group-to-bearer"),
    ("t17", ValueType::Duration, "fc-timers-counters/T17-unmap-group-to-bearer"),
    ("t20", ValueType::Duration, "fc-timers-counters/T20-floor-granted"),
    ("t55", ValueType::Duration, "fc-timers-counters/T55-connect"),
    ("t56", ValueType::Duration, "fc-timers-counters/T56-disconnect"),
    ("c55", ValueType::Number, "fc-timers-counters/C55-connect"),
    ("c56", ValueType::Number, "fc-timers-counters/C56-disconnect"),
    ("c7", ValueType::Number, "fc-timers-counters/C7-floor-idle"),
    ("c17", ValueType::Number, "fc-timers-counters/C17-unmap-group-to-bearer"),
    ("c20", ValueType::Number, "fc-timers-counters/C20-floor-granted"),
];

const PRIORITIES: &[(&str, &str)] = &[
    ("emergency_priority", "emergency-resource-priority"),
    ("imminent_peril_priority", "imminent-peril-resource-priority"),
    ("normal_priority", "normal-resource-priority"),
];

const ALIAS_SETTINGS: &[(&str, ValueType, &str)] = &[
    ("id", ValueType::Text, "functional-alias"),
    ("max_activations", ValueType::Number, "max-simultaneous-activations"),
    ("take_over", ValueType::Boolean, "allow-takeover"),
];

#[derive(Debug, Deserialize)]
pub(super) struct Settings {
    max_forwardings: Option<Count<0, 32>>,
    max_clients: Option<Count<1, 1000>>,
    group_emergency_time_limit: Option<Time>,
    max_duration_with_floor_control: Option<Time>,
    max_duration_without_floor_control: Option<Time>,
    priority_levels: Option<Count<4, 256>>,
    emergency_priority: Option<ResourcePriority>,
    imminent_peril_priority: Option<ResourcePriority>,
    normal_priority: Option<ResourcePriority>,
}

impl Settings {
    pub fn apply(self, service: &mut Service) {
        replace(&mut service.max_forwardings, self.max_forwardings);
        replace(&mut service.max_clients, self.max_clients);
        replace(&mut service.group_emergency_time_limit, self.group_emergency_time_limit.map(Some));
        replace(&mut service.max_duration_with_floor_control, self.max_duration_with_floor_control.map(Some));
        replace(&mut service.max_duration_without_floor_control, self.max_duration_without_floor_control.map(Some));
        replace(&mut service.max_floor_priority, self.priority_levels.map(|levels| Count(levels.0.min(255))));
        replace(&mut service.emergency_priority, self.emergency_priority);
        replace(&mut service.imminent_peril_priority, self.imminent_peril_priority);
        replace(&mut service.normal_priority, self.normal_priority);
    }
}

/// The functional aliases go to `directory`.
pub(super) fn translate(
    root: Element<'_>,
    settings: &mut TomlWriter,
    directory: &mut TomlWriter,
) -> Result<(), Diagnostic> {
    let Some(network) = root.require("service-configuration-params")?.take().find("on-network") else { return Ok(()) };
    settings.copy(network, SETTINGS)?;
    for (key, priority) in PRIORITIES.iter().filter_map(|(key, name)| Some((key, network.find(name)?))) {
        let (namespace, level) =
            (priority.require("resource-priority-namespace")?, priority.require("resource-priority-priority")?);
        settings.set(priority, key, format!("{}.{}", namespace.text(), level.text()));
    }
    for entry in network.all("functional-alias-list/functional-alias-entry") {
        entry.require("functional-alias")?;
        directory.line(entry, "[[functional_alias]]");
        directory.copy(entry, ALIAS_SETTINGS)?;
        directory.texts(entry, "users", "mcptt-user-list/entry/uri-entry");
    }
    Ok(())
}
