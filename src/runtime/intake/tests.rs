use super::lanes::WINDOW;
use super::*;
use crate::sip::flow::Transport;
use Exclusion::{Doubtful, Flood, Spent, Surplus};
use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering};

const RESPONSE: &str = "SIP/2.0 200 OK\r\n\r\n";
const BYE: &str = "BYE sip:a SIP/2.0\r\nFrom: <sip:alice@h>;tag=1\r\nTo: <sip:a>;tag=1\r\n\r\n";
const ALERT: &str = "<alert-ind>";
const CORE: u16 = 5060;
/// The ports from here are strangers'.
const STRANGER: u16 = 10_000;

fn invite(user: impl Display, body: &str) -> String {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let call = CALLS.fetch_add(1, Ordering::Relaxed);
    format!("INVITE sip:a SIP/2.0\r\ni: {call}\r\nP-Asserted-Identity: <sip:{user}@h>\r\n\r\n{body}")
}

struct Door {
    intake: Intake,
    now: Instant,
    transport: Transport,
}

impl Door {
    fn new() -> Self {
        Self { intake: Intake::default(), now: Instant::now(), transport: Transport::Udp }
    }

    /// Gives why it was not taken in.
    fn offer(&mut self, port: u16, message: &str) -> Option<Exclusion> {
        let flow = Flow::new(self.transport, ([127, 0, 0, 1], 1).into(), ([127, 0, 0, 1], port).into());
        let received = Received::Message(message.to_owned().into());
        self.intake
            .push(self.now, flow, port < STRANGER, |sender| sender == b"sip:partner@h", received)
            .err()
            .map(|(exclusion, _)| exclusion)
    }

    #[track_caller]
    fn admit(&mut self, port: u16, message: &str) {
        assert_eq!(self.offer(port, message), None);
    }

    /// Gives how many were taken in before one was not, and why.
    fn fill(&mut self, port: u16, message: impl Fn() -> String) -> Option<(usize, Exclusion)> {
        (0..100_000).find_map(|count| Some((count, self.offer(port, &message())?)))
    }

    /// Makes a lane long, and lets it stand.
    fn stand(&mut self, port: u16, time: Duration) {
        for _ in 0..WINDOW {
            self.admit(port, RESPONSE);
        }
        self.now += time;
    }

    /// Leaves a lane long and young, and its overload fresh.
    fn overload(&mut self, port: u16) {
        self.stand(port, BURST_TIME);
        assert_eq!(self.offer(port, &invite("anyone", "")), Some(Surplus));
        self.drain();
        self.stand(port, Duration::ZERO);
    }

    fn served(&mut self) -> Vec<Bytes> {
        let received = std::iter::from_fn(|| self.intake.pop(self.now)).map(|waiting| waiting.received);
        received.filter_map(|it| if let Received::Message(bytes) = it { Some(bytes) } else { None }).collect()
    }

    /// Serves all, checks that nothing is left, and gives the port of each.
    fn drain(&mut self) -> Vec<u16> {
        let ports =
            std::iter::from_fn(|| self.intake.pop(self.now)).map(|waiting| waiting.flow.remote.port()).collect();
        let Intake { digests, datagram_bytes, stream_bytes, .. } = &self.intake;
        assert_eq!((digests.len(), *datagram_bytes, *stream_bytes), (0, 0, 0));
        ports
    }
}

#[test]
fn messages_keep_their_order_until_one_source_floods() {
    let mut door = Door::new();
    let ports = [1, 1, 2, STRANGER, 1, STRANGER + 1, 2];
    for port in ports.iter() {
        door.admit(*port, RESPONSE);
    }
    assert_eq!(door.drain(), ports);

    for number in 0..5000 {
        for port in [1, STRANGER + number].iter() {
            door.admit(*port, BYE);
        }
    }
    door.admit(CORE, BYE);
    assert_eq!(door.drain().iter().position(|port| *port == CORE), Some(2 * WINDOW));
}

#[test]
fn a_burst_is_served_and_a_standing_queue_is_shed_until_it_has_passed() {
    for ports in [CORE..=CORE, 1..=1000] {
        let mut door = Door::new();
        for (calm, patience) in
            [(Duration::ZERO, BURST_TIME), (FRESH_TIME / 2, STANDING_TIME), (FRESH_TIME, BURST_TIME)]
        {
            door.now += calm;
            for port in ports.clone().cycle().take(1000) {
                door.admit(port, RESPONSE);
            }
            door.now += patience - Duration::from_millis(1);
            door.admit(CORE, &invite("alice", ""));
            door.now += Duration::from_millis(1);
            assert_eq!(door.offer(CORE, &invite("bob", "")), Some(Surplus), "{ports:?} after {calm:?}");
            door.drain();
        }
    }
}

#[test]
fn what_has_piled_up_while_the_server_had_no_cpu_is_a_burst_up_to_a_length() {
    let mut door = Door::new();
    door.admit(CORE, RESPONSE);
    door.now += 10 * BURST_TIME;
    assert_eq!(door.fill(CORE, || invite("partner", "")), Some((BURST_MESSAGES - 1, Surplus)));
    door.drain();
}

#[test]
fn a_sender_that_floods_is_stopped_before_others_are_shed() {
    let mut door = Door::new();
    assert_eq!(door.fill(CORE, || invite("alice", "")), Some((WINDOW + BURST_SHARE, Surplus)));
    door.now += BURST_TIME - STANDING_TIME;
    door.admit(CORE, &invite("bob", ""));
    door.drain();
    assert_eq!(door.fill(CORE, || invite("alice", "")), Some((WINDOW + ORDINARY_SHARE, Surplus)));
    door.drain();
}

#[test]
fn a_standing_queue_still_takes_dialogs_probes_and_priority_requests() {
    let (mut door, waiting) = (Door::new(), invite("alice", ""));
    door.stand(CORE, Duration::ZERO);
    door.admit(CORE, &waiting);
    door.now += BURST_TIME;
    for message in [BYE, RESPONSE, "OPTIONS sip:a SIP/2.0\r\n\r\n", &invite("bob", "<emergency-ind>")] {
        door.admit(CORE, message);
    }
    for needless in [&waiting[..], "ACK sip:a SIP/2.0\r\nTo: <sip:a>;tag=1-busy\r\n\r\n"] {
        assert_eq!(door.offer(CORE, needless), Some(Spent));
    }
    let behind = std::iter::from_fn(|| door.intake.pop(door.now)).map(|waiting| waiting.admission.is_behind);
    assert_eq!(behind.skip(WINDOW).collect::<Vec<_>>(), [false, false, true, false, true]);
}

#[test]
fn a_priority_request_and_its_answer_overtake_all_new_requests_but_their_senders() {
    let mut door = Door::new();
    door.stand(CORE, Duration::ZERO);
    let cancel = "CANCEL sip:a SIP/2.0\r\nFrom: \"Alice\" <sip:alice@h>\r\n\r\n";
    let sent = [&invite("alice", ""), &invite("bob", ""), cancel, &invite("bob", ALERT), RESPONSE];
    for message in sent {
        door.admit(CORE, message);
    }
    assert_eq!(door.served()[WINDOW..], [1, 3, 4, 0, 2].map(|at| sent[at]));

    let nameless = format!("MESSAGE sip:a SIP/2.0\r\n\r\n{ALERT}");
    for last in [&invite("alice", ALERT), BYE, &nameless] {
        door.stand(CORE, Duration::ZERO);
        let sent = [&invite("alice", ""), cancel, last];
        for message in sent {
            door.admit(CORE, message);
        }
        assert_eq!(door.served()[WINDOW..], sent);
    }

    door.stand(CORE, Duration::ZERO);
    let sent = [invite("alice", ""), BYE.replace("BYE", "INVITE") + ALERT];
    for message in &sent {
        door.admit(CORE, message);
    }
    assert_eq!(door.served()[WINDOW..], sent);

    door.stand(CORE, Duration::ZERO);
    door.admit(CORE, cancel);
    door.stand(CORE, Duration::ZERO);
    assert!(door.served().iter().position(|message| message == cancel).unwrap() < WINDOW + 16);
}

#[test]
fn the_overload_of_one_source_changes_nothing_for_another() {
    let mut door = Door::new();
    door.overload(STRANGER);
    door.stand(CORE, BURST_TIME - Duration::from_millis(1));
    assert_eq!(door.offer(STRANGER, &invite("bob", "")), Some(Surplus));
    for _ in 0..1000 {
        door.admit(CORE, &invite("alice", ""));
    }
    door.drain();
}

#[test]
fn one_sender_gets_only_its_share_of_a_lane() {
    let mut door = Door::new();
    door.overload(CORE);
    assert_eq!(door.fill(CORE, || invite("alice", "")), Some((ORDINARY_SHARE, Surplus)));
    assert_eq!(door.fill(CORE, || invite("alice", ALERT)), Some((OTHER_SHARE, Doubtful)));
    assert_eq!(door.fill(CORE, || BYE.into()), Some((OTHER_SHARE, Flood)));
    for user in 0..1000 {
        door.admit(CORE, &invite(user, ""));
    }
    door.admit(CORE, &BYE.replace("alice", "bob"));
    door.drain();
}

#[test]
fn when_refusals_cannot_keep_up_the_greedy_sender_goes_without_them_longest() {
    let mut door = Door::new();
    door.overload(CORE);
    door.fill(CORE, || invite("alice", ""));
    door.now += BURST_TIME;
    for (pause, is_swamped, fates) in [(0, true, [Flood; 2]), (999, false, [Surplus, Flood]), (1, false, [Surplus; 2])]
    {
        door.now += Duration::from_millis(pause);
        door.intake.set_swamped(door.now, is_swamped);
        assert_eq!(["bob", "alice"].map(|user| door.offer(CORE, &invite(user, ""))), fates.map(Some));
    }
    door.intake.set_swamped(door.now, true);
    door.admit(CORE, &invite("alice", ALERT));
    door.drain();
}

#[test]
fn floods_of_datagrams_are_bounded_and_leave_room() {
    let (mut door, large) = (Door::new(), RESPONSE.to_owned() + &"x".repeat(4000));
    for (port, mebibytes) in [(1, 16), (STRANGER, 20), (2, 26)] {
        assert_eq!(door.fill(port, || large.clone()).map(|(_, exclusion)| exclusion), Some(Flood));
        assert_eq!(door.intake.datagram_bytes >> 20, mebibytes);
    }
    door.admit(CORE, &large);
    for ordinary in [&invite("bob", "<alert-ind>false</alert-ind>"), "OPTIONS sip:a SIP/2.0\r\n\r\n"] {
        assert_eq!(door.offer(1, ordinary), Some(Flood));
    }
    door.admit(1, &invite("bob", ALERT));
    assert_eq!((3..STRANGER).find_map(|port| door.offer(port, &large)), Some(Flood));
    assert!(door.intake.datagram_bytes < DATAGRAM_BYTES + 8192);
    door.drain();
}

#[test]
fn of_what_comes_by_connections_only_a_strangers_flood_is_dropped() {
    let (mut door, large) = (Door { transport: Transport::Tcp, ..Door::new() }, RESPONSE.repeat(1000));
    let (strangers, exclusion) = door.fill(STRANGER, || large.clone()).unwrap();
    assert!(exclusion == Flood && door.intake.has_room_for_streams());
    for _ in 0..4000 {
        door.admit(CORE, &large);
    }
    assert!(!door.intake.has_room_for_streams());
    assert_eq!(door.drain().len(), strangers + 4000);
}
