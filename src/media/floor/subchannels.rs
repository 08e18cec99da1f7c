//! The multicast subchannels that one call is on, and who listens to each (TS 24.380 §10.2).

use super::{Leg, Settings};
use crate::body::identity::GroupId;
use crate::body::mbms::Tmgi;
use crate::media::Media;
use crate::media::multicast::{Control, PAYLOAD_TYPE, Subchannel};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Instant;

#[derive(Debug)]
pub(super) struct Subchannels<L> {
    port: u16,
    ssrc: u32,
    /// One for each bearer at most.
    mappings: Vec<Mapping<L>>,
    /// To be carried out, in this order.
    pub orders: Vec<Media>,
}

#[derive(Debug)]
struct Mapping<L> {
    group: GroupId,
    subchannel: Subchannel,
    general_purpose: SocketAddr,
    /// The legs that are sent no copy of their own.
    listeners: BTreeSet<L>,
    state: State,
}

#[derive(Debug)]
enum State {
    /// If it `was_used` since a timer last fired, T15 starts again when the next one does.
    Mapped { t15: Instant, t16: Instant, was_used: bool },
    /// It stays ours until its listeners have been told often enough, and its last message has had time to arrive.
    Unmapping { t17: Instant, left: usize },
}

impl<L: Leg> Subchannels<L> {
    pub fn new(port: u16, ssrc: u32) -> Self {
        Self { port, ssrc, mappings: Vec::new(), orders: Vec::new() }
    }

    /// Those that carry the call, and who listens to each.
    pub fn mapped(&self) -> impl Iterator<Item = (Subchannel, &BTreeSet<L>)> {
        let mapped = self.mappings.iter().filter(|it| matches!(it.state, State::Mapped { .. }));
        mapped.map(|it| (it.subchannel, &it.listeners))
    }

    /// The same, and those that the call is leaving.
    pub fn held(&self) -> impl Iterator<Item = Subchannel> {
        self.mappings.iter().map(|it| it.subchannel)
    }

    pub fn has_listener(&self, leg: L) -> bool {
        self.mappings.iter().any(|it| it.listeners.contains(&leg))
    }

    pub fn map(
        &mut self,
        now: Instant,
        settings: &Settings,
        group: GroupId,
        on: Subchannel,
        general_purpose: SocketAddr,
    ) {
        let port = self.port;
        self.orders.push(Media::Admit { port, peer: on.speech, listens: true, payload_type: Some(PAYLOAD_TYPE) });
        self.send(general_purpose, &Control::Map(group.clone(), on));
        let state = State::Mapped { t15: now + settings.t15, t16: now + settings.t16, was_used: false };
        self.mappings.push(Mapping { group, subchannel: on, general_purpose, listeners: BTreeSet::new(), state });
    }

    /// Gives the legs that were listening. With `pages`, they are first told to make ready for unicast.
    pub fn unmap(&mut self, now: Instant, settings: &Settings, tmgi: Tmgi, pages: bool) -> BTreeSet<L> {
        let Some(mapping) = self.find(tmgi) else { return BTreeSet::new() };
        mapping.state = State::Unmapping { t17: now + settings.t17, left: settings.c17 - 1 };
        let (group, on, listeners) =
            (mapping.group.clone(), mapping.subchannel, std::mem::take(&mut mapping.listeners));
        if pages {
            self.send(on.floor, &Control::Paging(group.clone()));
        }
        self.send(on.floor, &Control::Unmap(group));
        listeners
    }

    /// Gives whether that is news.
    pub fn set_listening(&mut self, leg: L, tmgi: Tmgi, is_on: bool) -> bool {
        self.find(tmgi).is_some_and(|it| if is_on { it.listeners.insert(leg) } else { it.listeners.remove(&leg) })
    }

    pub fn remove(&mut self, leg: L) {
        for mapping in &mut self.mappings {
            mapping.listeners.remove(&leg);
        }
    }

    pub fn note_use(&mut self) {
        for mapping in &mut self.mappings {
            if let State::Mapped { was_used, .. } = &mut mapping.state {
                *was_used = true;
            }
        }
    }

    /// Gives the bearers on which T15 has run out.
    pub fn handle_timeout(&mut self, now: Instant, settings: &Settings) -> Vec<Tmgi> {
        let (mut silent, mut repeats) = (Vec::new(), Vec::new());
        self.mappings.retain_mut(|Mapping { group, subchannel, general_purpose, state, .. }| {
            match state {
                State::Mapped { t15, t16, was_used } => {
                    if std::mem::take(was_used) {
                        *t15 = now + settings.t15;
                    }
                    if *t15 <= now {
                        silent.push(subchannel.tmgi);
                    } else if *t16 <= now {
                        *t16 = now + settings.t16;
                        repeats.push((*general_purpose, Control::Map(group.clone(), *subchannel)));
                    }
                }
                State::Unmapping { t17, left: 0 } if *t17 <= now => return false,
                State::Unmapping { t17, left } if *t17 <= now => {
                    (*t17, *left) = (now + settings.t17, *left - 1);
                    repeats.push((subchannel.floor, Control::Unmap(group.clone())));
                }
                State::Unmapping { .. } => {}
            }
            true
        });
        for (to, control) in repeats {
            self.send(to, &control);
        }
        silent
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = |mapping: &Mapping<L>| match mapping.state {
            State::Mapped { t15, t16, .. } => t15.min(t16),
            State::Unmapping { t17, .. } => t17,
        };
        self.mappings.iter().map(due).min()
    }

    /// The call is over, and its ports are about to close.
    pub fn stop(&mut self) {
        for Mapping { group, subchannel, .. } in std::mem::take(&mut self.mappings) {
            self.send(subchannel.floor, &Control::Unmap(group));
        }
    }

    fn find(&mut self, tmgi: Tmgi) -> Option<&mut Mapping<L>> {
        self.mappings.iter_mut().find(|it| it.subchannel.tmgi == tmgi && matches!(it.state, State::Mapped { .. }))
    }

    fn send(&mut self, to: SocketAddr, control: &Control) {
        self.orders.push(Media::Floor { port: self.port, to, bytes: control.encode(self.ssrc) });
    }
}
