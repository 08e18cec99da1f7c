//! Whatever participants do, in whatever order, there are never more talkers than the policy allows.

use super::*;
use crate::media::Talker;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeSet;
use std::time::Duration;

const LEGS: u16 = 5;
const POLICIES: [(Policy, usize); 5] = [
    (Policy::OneTalker, 1),
    (Policy::CutIn, 1),
    (Policy::MultiTalker(2), 2),
    (Policy::MultiTalker(3), 3),
    (Policy::DualFloor, 2),
];

pub(super) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..ProptestConfig::default() }
}

#[derive(Debug, Clone)]
enum Step {
    Join { queueing: bool, implicit: Option<bool> },
    Leave,
    Request { priority: u8 },
    Send(u8),
    Speak,
    Raise(Rank),
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => any::<(bool, Option<bool>)>().prop_map(|(queueing, implicit)| Step::Join { queueing, implicit }),
        1 => Just(Step::Leave),
        6 => (0..10_u8).prop_map(|priority| Step::Request { priority }),
        2 => Just(Step::Send(Kind::Release as u8)),
        1 => (0..32_u8).prop_map(Step::Send),
        2 => Just(Step::Speak),
        1 => prop::sample::select(&[Rank::Normal, Rank::ImminentPeril, Rank::Emergency]).prop_map(Step::Raise),
        3 => (0..5000_u64).prop_map(Step::Wait),
    ]
}

/// A floor, and what its participants and its relay have been told. The last leg only receives.
struct World {
    floor: Floor<u16>,
    now: Instant,
    present: BTreeSet<u16>,
    ranks: [Rank; LEGS as usize],
    /// Those whose last word from the server lets them talk.
    permitted: BTreeSet<u16>,
    routed: BTreeSet<u16>,
    limit: usize,
    /// Who was last granted an override.
    overriding: Option<u16>,
    last_burst_ended: Instant,
}

fn address(leg: u16) -> SocketAddr {
    ([127, 0, 0, 1], leg + 1).into()
}

fn user(leg: u16) -> McpttId {
    McpttId::parse(&format!("sip:{leg}@example.org")).unwrap()
}

impl World {
    fn requester(&self, leg: u16) -> Requester {
        let (rank, receive_only) = (self.ranks[usize::from(leg)], leg == LEGS - 1);
        Requester {
            user: Some(user(leg)),
            rank,
            receive_only,
            may_share: leg > 0,
            max_priority: 255,
            ..Requester::default()
        }
    }

    fn take(&mut self, leg: u16, step: Step) {
        let (now, at) = (self.now, Some(address(leg)));
        match step {
            Step::Join { queueing, implicit } if self.present.insert(leg) => {
                let participant = Participant {
                    speech: at,
                    control: at,
                    listens: true,
                    queueing,
                    hears_overridden: leg.is_multiple_of(2),
                    max_priority: 9,
                    ..Participant::default()
                };
                self.floor.join(now, leg, participant);
                let requester = self.requester(leg);
                let accepted = implicit.and_then(|granted| self.floor.request_implicitly(now, leg, requester, granted));
                self.permitted.extend(accepted.filter(|accepted| accepted.granted).map(|_| leg));
                self.floor.greet(now, leg);
            }
            Step::Join { .. } => {}
            Step::Leave => {
                (_, _) = (self.present.remove(&leg), self.permitted.remove(&leg));
                self.overriding.take_if(|talker| *talker == leg);
                self.floor.leave(now, leg);
            }
            Step::Request { priority } => {
                let request = Packet::new(Kind::Request).with(Field::Priority(priority)).encode_as(1);
                assert_eq!(
                    self.floor.handle_datagram(now, address(leg), &request).is_ok(),
                    self.present.contains(&leg)
                );
            }
            Step::Send(subtype) => {
                let packet = [&[0x80 | subtype, 204, 0, 2, 0, 0, 0, 1][..], b"MCPT"].concat();
                let _ = self.floor.handle_datagram(now, address(leg), &packet);
            }
            Step::Speak => self.floor.handle_speech(now, address(leg)),
            Step::Raise(rank) => {
                self.ranks[usize::from(leg)] = rank;
                let rank = |id: &McpttId| self.ranks[(0..LEGS).position(|leg| user(leg) == *id).unwrap()];
                self.floor.review(now, Mode::default(), rank);
            }
            Step::Wait(milliseconds) => self.wait(Duration::from_millis(milliseconds)),
        }
        self.settle();
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(due) = self.floor.deadline().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.floor.handle_timeout(self.now);
            assert!(self.floor.deadline().is_none_or(|next| next > self.now), "a timer does not move on");
            self.settle();
        }
        self.now = end;
    }

    fn settle(&mut self) {
        while let Some(output) = self.floor.poll_output() {
            match output {
                Output::Event(Event::Request(leg, packet)) => {
                    self.floor.request(self.now, leg, self.requester(leg), &packet)
                }
                Output::Event(Event::Burst(burst)) => {
                    let last = std::mem::replace(&mut self.last_burst_ended, burst.ended);
                    assert!(self.limit > 1 || burst.began >= last, "turns overlap")
                }
                Output::Media(Media::Route { talker: Talker::Peer(peer), .. }) => {
                    self.routed = [peer.port() - 1].into()
                }
                Output::Media(Media::Route { .. }) => self.routed.clear(),
                Output::Media(Media::RouteSeveral { talkers, .. }) => {
                    let ssrcs: BTreeSet<_> = talkers.iter().map(|(_, ssrc)| ssrc).collect();
                    assert_eq!(ssrcs.len(), talkers.len(), "two talkers have one SSRC");
                    self.routed = talkers.iter().map(|(peer, _)| peer.port() - 1).collect();
                }
                Output::Media(Media::Floor { to, bytes, .. }) => {
                    self.hear(to.port() - 1, &Packet::decode(&bytes).unwrap())
                }
                Output::Event(_) | Output::Media(_) => {}
            }
        }
        assert_eq!(self.permitted, self.routed);
        assert!(self.routed.len() <= self.limit && !self.routed.contains(&(LEGS - 1)), "{:?} talk", self.routed);
    }

    fn hear(&mut self, leg: u16, packet: &Packet) {
        let (own, is_dual) = (user(leg).to_string(), packet.indicates(indicator::DUAL_FLOOR));
        let ends = match packet.kind {
            Kind::Granted => {
                self.permitted.insert(leg);
                self.overriding = if is_dual { Some(leg) } else { self.overriding.filter(|other| *other != leg) };
                false
            }
            Kind::Taken => !is_dual && !packet.granted_users().is_some_and(|users| users.contains(&own)),
            Kind::Idle => !is_dual || self.overriding.take_if(|talker| *talker == leg).is_some(),
            Kind::ReleaseMultiTalker => packet.user_id() == Some(&own),
            _ => false,
        };
        if ends {
            self.permitted.remove(&leg);
        }
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn those_who_believe_that_they_talk_are_heard_and_within_the_limit(
        queue_depth in 0..4_usize,
        (policy, limit) in prop::sample::select(&POLICIES),
        steps in prop::collection::vec((0..LEGS, step()), 0..120),
    ) {
        let defaults = crate::config::Floor::default().settings(None);
        let t2 = defaults.t1;
        let settings = Settings { queue_depth, policy, preemptive_priority: Some(7), t2, t12: t2, ..defaults };
        let (floor, now) = (Floor::arbitrated(settings, Mode::default(), 20_000, 1), Instant::now());
        let (present, permitted, ranks, routed, overriding) = Default::default();
        let mut world = World { floor, now, present, ranks, permitted, routed, limit, overriding, last_burst_ended: now };
        for (leg, step) in steps {
            world.take(leg, step);
        }

        // Left alone, it comes to rest with nobody talking.
        world.wait(Duration::from_secs(100));
        prop_assert_eq!((world.routed, world.floor.deadline()), (BTreeSet::new(), None));
    }
}
