use super::*;

const RESPONSE: &str = "SIP/2.0 200 OK\r\n\r\n";
const BYE: &str = "BYE sip:a SIP/2.0\r\nTo: <sip:a>;tag=1\r\n\r\n";
const CORE: u16 = 5060;

fn invite(user: impl std::fmt::Display, body: &str) -> String {
    format!("INVITE sip:a SIP/2.0\r\nP-Asserted-Identity: <sip:{user}@h>\r\n\r\n{body}")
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

    /// Ports from 10,000 are strangers'.
    fn offer(&mut self, port: u16, message: &str) -> Result<(), Excess> {
        let flow = Flow::new(self.transport, ([127, 0, 0, 1], 1).into(), ([127, 0, 0, 1], port).into());
        self.intake.push(self.now, flow, port < 10_000, Received::Message(message.to_owned().into()))
    }

    fn refuses(&mut self, port: u16, message: &str) -> bool {
        self.offer(port, message) == Err(Excess::Surplus(message.to_owned().into()))
    }

    /// Makes the core's lane long, and lets it stand.
    fn stand(&mut self, time: Duration) {
        (0..WINDOW).for_each(|_| self.offer(CORE, RESPONSE).unwrap());
        self.now += time;
    }

    /// Serves all, checks that nothing is left, and gives the port of each.
    fn drain(&mut self) -> Vec<u16> {
        let ports = std::iter::from_fn(|| self.intake.pop()).map(|waiting| waiting.flow.remote.port()).collect();
        let Intake { lanes, senders, datagram_bytes, stream_bytes, .. } = &self.intake;
        assert_eq!((lanes.len(), senders.len(), *datagram_bytes, *stream_bytes), (0, 0, 0, 0));
        ports
    }
}

#[test]
fn messages_keep_their_order_until_one_source_floods() {
    let mut door = Door::new();
    let ports = [1, 1, 2, 10_000, 1, 10_001, 2];
    ports.iter().for_each(|port| door.offer(*port, RESPONSE).unwrap());
    assert_eq!(door.drain(), ports);

    (0..5000).for_each(|number| [1, 10_000 + number].iter().for_each(|port| door.offer(*port, BYE).unwrap()));
    door.offer(CORE, BYE).unwrap();
    assert_eq!(door.drain().iter().position(|port| *port == CORE), Some(2 * WINDOW));
}

#[test]
fn a_burst_is_served_and_a_standing_queue_is_shed_until_it_has_passed() {
    let mut door = Door::new();
    for (calm, patience) in [(Duration::ZERO, BURST_TIME), (FRESH_TIME / 2, STANDING_TIME), (FRESH_TIME, BURST_TIME)] {
        door.now += calm;
        door.stand(patience - Duration::from_millis(1));
        door.offer(CORE, &invite("alice", "")).unwrap();
        door.now += Duration::from_millis(1);
        assert!(door.refuses(CORE, &invite("bob", "")));
        door.drain();
    }
}

#[test]
fn what_has_piled_up_while_the_server_had_no_cpu_is_a_burst() {
    let mut door = Door::new();
    door.offer(CORE, RESPONSE).unwrap();
    door.now += 10 * BURST_TIME;
    (0..1000).for_each(|_| door.offer(CORE, &invite("alice", "")).unwrap());
    door.drain();
}

#[test]
fn a_standing_queue_still_takes_dialogs_probes_and_calls_for_help_and_other_sources_are_not_judged() {
    let mut door = Door::new();
    door.stand(BURST_TIME);
    for message in [BYE, RESPONSE, "OPTIONS sip:a SIP/2.0\r\n\r\n", &invite("bob", "<emergency-ind>")] {
        door.offer(CORE, message).unwrap();
    }
    door.offer(1, &invite("bob", "")).unwrap();
    let behind: Vec<bool> = std::iter::from_fn(|| door.intake.pop()).map(|waiting| waiting.is_behind).collect();
    assert_eq!(behind[WINDOW..], [false, false, false, true, true]);
}

#[test]
fn one_sender_gets_only_its_share_of_a_lane() {
    let mut door = Door::new();
    door.stand(BURST_TIME);
    assert!(door.refuses(CORE, &invite("alice", "")));
    door.drain();
    door.stand(Duration::ZERO);
    for (body, share) in [("", SENDERS_SHARE), ("<alert-ind>", SPARED_SHARE)] {
        let taken = (0..1000).take_while(|_| !door.refuses(CORE, &invite("alice", body))).count();
        assert_eq!(taken, share);
        (0..1000).for_each(|user| door.offer(CORE, &invite(user, body)).unwrap());
    }
    door.drain();
}

#[test]
fn when_refusals_cannot_keep_up_the_greedy_sender_goes_without_them_longest() {
    let mut door = Door::new();
    door.stand(Duration::ZERO);
    (0..SENDERS_SHARE).for_each(|_| door.offer(CORE, &invite("alice", "")).unwrap());
    door.now += BURST_TIME;
    for (pause, is_swamped, answered) in [(0, true, [false; 2]), (999, false, [true, false]), (1, false, [true; 2])] {
        door.now += Duration::from_millis(pause);
        door.intake.set_swamped(door.now, is_swamped);
        assert_eq!(["bob", "alice"].map(|user| door.refuses(CORE, &invite(user, ""))), answered);
    }
    door.intake.set_swamped(door.now, true);
    door.offer(CORE, &invite("alice", "<alert-ind>")).unwrap();
    door.drain();
}

#[test]
fn floods_of_datagrams_are_bounded_and_leave_room() {
    let (mut door, large) = (Door::new(), RESPONSE.to_owned() + &"x".repeat(4000));
    for (port, eighths) in [(1, 4), (10_000, 6), (2, 7)] {
        assert_eq!((0..100_000).find_map(|_| door.offer(port, &large).err()), Some(Excess::Flood));
        assert_eq!(door.intake.datagram_bytes / (DATAGRAM_BYTES / 8 - 8192), eighths);
    }
    door.offer(CORE, &large).unwrap();
    assert_eq!((3..10_000).find_map(|port| door.offer(port, &large).err()), Some(Excess::Flood));
    assert!(door.intake.datagram_bytes < DATAGRAM_BYTES + 8192);
    door.drain();
}

#[test]
fn nothing_from_a_connection_is_dropped() {
    let (mut door, large) = (Door { transport: Transport::Tcp, ..Door::new() }, RESPONSE.repeat(50_000));
    let taken = (0..100).take_while(|_| door.offer(CORE, &large).is_ok() && door.intake.has_room_for_streams()).count();
    assert_eq!(taken, STREAM_BYTES / large.len());
    (0..100).for_each(|_| door.offer(CORE, &large).unwrap());
    assert_eq!(door.drain().len(), taken + 101);
    assert!(door.intake.has_room_for_streams());
}
