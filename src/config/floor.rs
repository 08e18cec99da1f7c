//! The `[floor]` section.

use super::problem::{Diagnostic, Origin, Problems};
use super::values::{Count, Time, TimeOrNever, replace};
use crate::media::floor::{Policy, Settings};
use serde::Deserialize;
use std::time::Duration;
use toml::Spanned;

/// The relay reports speech only a few times a second.
const MIN_SILENCE: Duration = Duration::from_millis(500);
/// For T55 and T56 (TS 24.380 §11.1.4).
const MAX_REPEAT: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Floor {
    pub group_hang_time: TimeOrNever,
    pub private_hang_time: TimeOrNever,
    /// Queue Info has positions up to 253.
    pub queue_depth: Count<0, 253>,
    preemptive_priority: Option<Count<1, 255>>,
    t1: Spanned<Time>,
    t2: Spanned<Time>,
    t3: Time,
    t7: Time,
    t8: Time,
    t11: Option<Time>,
    t12: Option<Time>,
    t15: Time,
    t16: Time,
    t17: Time,
    t20: Time,
    pub t55: Spanned<Time>,
    pub t56: Spanned<Time>,
    pub c55: Count<1, 100>,
    pub c56: Count<1, 100>,
    c7: Count<1, 100>,
    c17: Count<1, 100>,
    c20: Count<1, 100>,
}

impl Default for Floor {
    /// TS 24.380 §11.1.3, §11.2.3
    fn default() -> Self {
        let seconds = |seconds| Time(Duration::from_secs(seconds));
        Self {
            group_hang_time: TimeOrNever(Some(seconds(30).0)),
            private_hang_time: TimeOrNever(None),
            queue_depth: Count(10),
            preemptive_priority: None,
            t1: Spanned::new(0..0, seconds(4)),
            t2: Spanned::new(0..0, seconds(30)),
            t3: seconds(3),
            t7: seconds(1),
            t8: seconds(1),
            t11: None,
            t12: None,
            t15: seconds(30),
            t16: Time(Duration::from_millis(500)),
            t17: Time(Duration::from_millis(200)),
            t20: seconds(1),
            t55: Spanned::new(0..0, seconds(2)),
            t56: Spanned::new(0..0, seconds(2)),
            c55: Count(3),
            c56: Count(3),
            c7: Count(10),
            c17: Count(3),
            c20: Count(3),
        }
    }
}

impl Floor {
    pub fn settings(&self, hang_time: Option<Duration>) -> Settings {
        Settings {
            t1: self.t1.get_ref().0,
            t2: self.t2.get_ref().0,
            t3: self.t3.0,
            t4: hang_time,
            t7: self.t7.0,
            c7: self.c7.0,
            t8: self.t8.0,
            t11: self.t11.as_ref().unwrap_or(self.t1.get_ref()).0.max(MIN_SILENCE),
            t12: self.t12.as_ref().unwrap_or(self.t2.get_ref()).0,
            t20: self.t20.0,
            c20: self.c20.0,
            t15: self.t15.0,
            t16: self.t16.0,
            t17: self.t17.0,
            c17: self.c17.0,
            multicast: false,
            queue_depth: self.queue_depth.0,
            preemptive_priority: self.preemptive_priority.map(|priority| priority.0 as u8),
            policy: Policy::OneTalker,
        }
    }

    pub(super) fn check(&self, problems: &mut Problems) {
        if !(MIN_SILENCE.as_millis()..=6000).contains(&self.t1.get_ref().0.as_millis()) {
            problems.at(&self.t1, "write the silence that ends a turn as \"500ms\" to \"6s\"");
        }
        if !(1..=u16::MAX.into()).contains(&self.t2.get_ref().0.as_secs()) {
            problems.at(&self.t2, "Floor Granted cannot give this limit; write \"1s\" to \"18h\"");
        }
        for timer in [&self.t55, &self.t56].into_iter().filter(|timer| timer.get_ref().0 > MAX_REPEAT) {
            problems.at(timer, "write the wait for an Acknowledgement as \"4s\" or less");
        }
    }
}

/// What a service configuration document gives.
#[derive(Debug, Deserialize)]
pub(super) struct Overrides {
    private_hang_time: Option<TimeOrNever>,
    queue_depth: Option<Count<0, 253>>,
    t1: Option<Spanned<Time>>,
    t2: Option<Spanned<Time>>,
    t3: Option<Time>,
    t7: Option<Time>,
    t8: Option<Time>,
    t11: Option<Time>,
    t12: Option<Time>,
    t15: Option<Time>,
    t16: Option<Time>,
    t17: Option<Time>,
    t20: Option<Time>,
    t55: Option<Time>,
    t56: Option<Time>,
    c55: Option<Count<0, 65_535>>,
    c56: Option<Count<0, 65_535>>,
    c7: Option<Count<1, 100>>,
    c17: Option<Count<1, 100>>,
    c20: Option<Count<1, 100>>,
}

impl Overrides {
    pub fn apply(self, floor: &mut Floor, origin: &Origin) -> Result<(), Diagnostic> {
        // The document's values are checked alone, for those of the main file have other lines.
        let (mut alone, mut problems) = (Floor::default(), Problems::default());
        for floor in [&mut alone, &mut *floor] {
            replace(&mut floor.t1, self.t1.clone());
            replace(&mut floor.t2, self.t2.clone());
        }
        replace(&mut floor.private_hang_time, self.private_hang_time);
        replace(&mut floor.queue_depth, self.queue_depth);
        replace(&mut floor.t3, self.t3);
        replace(&mut floor.t7, self.t7);
        replace(&mut floor.t8, self.t8);
        replace(&mut floor.t11, self.t11.map(Some));
        replace(&mut floor.t12, self.t12.map(Some));
        replace(&mut floor.t15, self.t15);
        replace(&mut floor.t16, self.t16);
        replace(&mut floor.t17, self.t17);
        replace(&mut floor.t20, self.t20);
        // Documents in use have values beyond the standard's limits, and are not refused for that.
        for (timer, time) in [(&mut floor.t55, self.t55), (&mut floor.t56, self.t56)] {
            replace(timer.get_mut(), time.map(|time| Time(time.0.min(MAX_REPEAT))));
        }
        for (counter, count) in [(&mut floor.c55, self.c55), (&mut floor.c56, self.c56)] {
            replace(counter, count.map(|count| Count(count.0.clamp(1, 100))));
        }
        replace(&mut floor.c7, self.c7);
        replace(&mut floor.c17, self.c17);
        replace(&mut floor.c20, self.c20);
        alone.check(&mut problems);
        problems.into_sorted().pop().map_or(Ok(()), |problem| Err(origin.diagnostic(problem.offset, problem.message)))
    }
}
