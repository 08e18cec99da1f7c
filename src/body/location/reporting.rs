//! When a client reports its location: the part of a configuration that profiles set and our client follows.

use super::{Configuration, document};
use crate::body::{Element, Writer};
use crate::sip::Body;
use serde::Serialize;

const DEFAULT_MIN_INTERVAL: u32 = 5;

/// When a client reports its position. The default asks for no reports.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Reporting {
    /// Every so many seconds.
    pub interval: Option<u32>,
    /// Whenever it has moved so many metres.
    pub distance: Option<u32>,
    /// In an emergency, this replaces `interval`.
    pub emergency_interval: Option<u32>,
    /// The fewest seconds between two reports, unless an interval is shorter; 5 by default.
    pub min_interval: Option<u32>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Trigger {
    Configured,
    Interval,
    Distance,
}

impl Reporting {
    pub(crate) fn interval_in(self, emergency: bool) -> Option<u32> {
        self.emergency_interval.filter(|_| emergency).or(self.interval)
    }

    pub(crate) fn min_interval_in(self, emergency: bool) -> u32 {
        self.min_interval.unwrap_or(DEFAULT_MIN_INTERVAL).min(self.interval_in(emergency).unwrap_or(u32::MAX))
    }

    pub(crate) fn is_wanted_in(self, emergency: bool) -> bool {
        self.interval_in(emergency).or(self.distance).is_some()
    }

    /// A configuration that replaces all earlier ones.
    pub(crate) fn to_body(self) -> Body {
        document(|xml| {
            xml.element("Configuration", &[("ConfigScope", "Full")], |xml| {
                for (name, emergency) in
                    [("NonEmergencyLocationInformation", false), ("EmergencyLocationInformation", true)]
                {
                    if self.is_wanted_in(emergency) {
                        xml.element(name, &[], |xml| {
                            xml.empty("GeographicalCoordinate", &[]);
                            xml.value("minimumIntervalLength", self.min_interval_in(emergency));
                        });
                    }
                }
                xml.element("TriggeringCriteria", &[], |xml| self.write_triggers(xml, false));
                if self.is_wanted_in(true) {
                    xml.element("anyExt", &[], |xml| {
                        xml.element("EmergencyTriggeringCriteria", &[], |xml| self.write_triggers(xml, true));
                    });
                }
            });
        })
    }

    fn write_triggers(self, xml: &mut Writer, emergency: bool) {
        for (trigger, value) in [(Trigger::Interval, self.interval_in(emergency)), (Trigger::Distance, self.distance)] {
            if let Some(value) = value {
                xml.element(trigger.name(), &[("TriggerId", trigger.id(emergency))], |xml| {
                    xml.escaped(&value.to_string())
                });
            }
        }
        if self.is_wanted_in(emergency) {
            xml.element("McpttSignallingEvent", &[], |xml| {
                xml.empty(Trigger::Configured.name(), &[("TriggerId", Trigger::Configured.id(emergency))]);
            });
        }
        xml.empty("GeographicalAreaChange", &[]);
    }
}

impl Trigger {
    pub const ALL: [Self; 3] = [Self::Configured, Self::Interval, Self::Distance];

    fn name(self) -> &'static str {
        ["LocationConfigurationReceived", "PeriodicReport", "TravelledDistance"][self as usize]
    }

    fn id(self, emergency: bool) -> &'static str {
        let ids = [["configured", "interval", "distance"], ["e-configured", "e-interval", "e-distance"]];
        ids[usize::from(emergency)][self as usize]
    }
}

impl<'d> Configuration<'d> {
    /// What holds for a client that had `earlier`.
    pub fn reporting(self, earlier: Reporting) -> Reporting {
        let earlier = if self.is_update() { earlier } else { Reporting::default() };
        let number = |element: Option<Element<'_>>| element?.value()?.parse().ok().filter(|number: &u32| *number > 0);
        Reporting {
            interval: number(self.trigger(Trigger::Interval, false)).or(earlier.interval),
            distance: number(self.trigger(Trigger::Distance, false)).or(earlier.distance),
            emergency_interval: number(self.trigger(Trigger::Interval, true)).or(earlier.emergency_interval),
            min_interval: number(self.0.all("minimumIntervalLength").next()).or(earlier.min_interval),
        }
    }

    pub fn trigger_id(self, trigger: Trigger, emergency: bool) -> Option<String> {
        self.trigger(trigger, emergency)?.attribute("TriggerId")
    }

    fn trigger(self, trigger: Trigger, emergency: bool) -> Option<Element<'d>> {
        let criteria = if emergency { "EmergencyTriggeringCriteria" } else { "TriggeringCriteria" };
        self.0.all(criteria).next()?.all(trigger.name()).next()
    }
}
