//! A private call that outlives the process.

use super::ambient::Ambient;
use super::connected::Connected;
use super::floor::{Anchored, Parties, SavedMedia};
use super::{CALLEE, CALLER, Call, CallKey, PrivateCalls, Related, State};
use crate::body::identity::{McpttId, domain};
use crate::service::base::{Context, UnixTime, focus_contact};
use crate::service::call::{Priority, RestoredLeg, SAVE_AFTER, SavedCall};
use crate::support::{Alarm, earliest};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
struct Details {
    parties: [McpttId; 2],
    is_from_partner: bool,
    alerted: bool,
    ends: Option<UnixTime>,
    media: Option<SavedMedia>,
}

impl PrivateCalls {
    /// Writes a call that has changed, if it is in the store or is an emergency. Else it waits until it has lasted.
    pub(super) fn keep(&mut self, cx: &mut Context<'_>, key: CallKey) {
        let Some(Call { state: State::Connected(connected), alarm, log, .. }) = self.calls.get_mut(key) else { return };
        if log.is_saved() || connected.priority > Priority::Normal {
            self.save(cx, key);
        } else if !std::mem::replace(&mut connected.awaits_saving, true) {
            self.timers.set(key, alarm, earliest([connected.ends, Some(cx.now() + SAVE_AFTER)]));
        }
    }

    pub fn save_all(&mut self, cx: &mut Context<'_>) {
        for key in Vec::from_iter(self.calls.keys()) {
            self.save(cx, key);
        }
    }

    pub(super) fn save(&mut self, cx: &mut Context<'_>, key: CallKey) {
        let Call { state: State::Connected(connected), parties, is_from_partner, alarm, log, anchored } =
            &mut self.calls[key]
        else {
            return;
        };
        let details = Details {
            parties: [CALLER, CALLEE].map(|place| parties[place].clone()),
            is_from_partner: *is_from_partner,
            alerted: connected.alerted,
            ends: connected.ends.map(|ends| cx.unix_time(ends)),
            media: anchored.as_ref().map(|anchored| anchored.save()),
        };
        log.save(cx, anchored.as_ref().map(|anchored| anchored.floor), &details);
        for (place, leg) in connected.legs.into_iter().enumerate() {
            log.save_leg(cx, &self.legs, leg, &place);
        }
        self.timers.set(key, alarm, connected.ends);
    }

    pub fn restore(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, mut saved: SavedCall) {
        let Some(Details { parties, is_from_partner, alerted, ends, media }) = saved.details() else {
            return saved.abandon(cx, "its record cannot be read");
        };
        let media = media.zip(saved.port).map(|(media, port)| (media, cx.floors_mut().take_port_again(port)));
        if matches!(media, Some((_, None))) {
            return saved.abandon(cx, "no block of media.ports is free");
        }
        let (contact, mut restored) = (focus_contact(cx.settings(), saved.identity), Vec::<RestoredLeg<usize>>::new());
        let key = self.calls.insert_with_key(|key| {
            let anchored = media.and_then(|(media, port)| {
                let place = parties.iter().position(|user| Some(user) == media.listened_to.as_ref());
                let ambient = place.map(|place| Ambient { listened_to: parties[place].clone(), place });
                Some(Box::new(Anchored::restore(cx, key, port?, is_from_partner, media, ambient)))
            });
            let floor = anchored.as_ref().map(|anchored| anchored.floor);
            restored = saved.restore_legs(cx, (&mut self.legs, key), &contact, floor);
            restored.sort_by_key(|restored| restored.details);
            let legs = [CALLER, CALLEE].map(|place| restored.get(place).map(|it| it.leg).unwrap_or_default());
            let ends = ends.map(|ends| cx.instant(ends));
            let connected =
                Connected { legs, priority: saved.priority, alerted, relaying: None, ends, awaits_saving: true };
            Call {
                parties: parties.into(),
                is_from_partner,
                state: State::Connected(connected),
                alarm: Alarm::default(),
                log: saved.log,
                anchored,
            }
        });
        let call = &mut self.calls[key];
        let listened_to = call.ambient().map(|ambient| ambient.listened_to.clone());
        for user in call.parties.iter().filter(|user| Some(*user) != listened_to.as_ref()) {
            self.load.add(user.clone());
        }
        self.listened_to.extend(listened_to.map(|user| (user, key)));
        if is_from_partner {
            self.from_partners.add(domain(call.parties[CALLER].as_str()).into());
        }
        let Ok(both) = <[RestoredLeg<usize>; 2]>::try_from(restored) else { return self.end(cx, key, None) };
        if let Some(anchored) = &mut call.anchored {
            anchored.resume(cx, Parties { legs: &self.legs, aliases: related.aliases }, &both);
            anchored.record(cx, &mut call.log, both.map(|it| it.leg));
        }
        self.save(cx, key);
    }
}
