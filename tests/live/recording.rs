//! Recorded speech: from real sockets to files and to a recorder, and out again by the API.

use crate::api::agencies;
use crate::support::commands::hang_up;
use crate::support::floor::{RELEASE, REQUEST, rtp_packet};
use crate::support::{
    AMBULANCE, Browser, FIRE, Lab, OPERATOR, PATIENCE, Radio, Server, assert_contains, eventually, requests,
};
use mcptt::client::Id;
use serde_json::{Value, json};
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::Duration;

const MAGIC: &[u8] = b"#!AMR-WB\n";
/// By frame type.
const FRAME_BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];

fn lab() -> Lab {
    let lab = agencies(Lab::durable()).with("floor.c7", 1).with("floor.t1", "6s");
    lab.with("recording.groups", vec![requests::id("fire")]).with("recording.folder", "speech")
}

/// A frame of comfort noise, as it is stored.
fn noise(mark: u8) -> Vec<u8> {
    vec![0x4c, mark, mark, mark, mark, mark]
}

/// A stored frame as a bandwidth-efficient payload.
fn payload(frame: &[u8]) -> Vec<u8> {
    let bits: String = frame.iter().map(|octet| format!("{octet:08b}")).collect();
    let bits = format!("1111{}{}", &bits[..6], &bits[8..8 + FRAME_BITS[usize::from(frame[0] >> 3)]]);
    let octet = |bits: &[u8]| u8::from_str_radix(&format!("{:0<8}", str::from_utf8(bits).unwrap()), 2).unwrap();
    bits.as_bytes().chunks(8).map(octet).collect()
}

/// alice and bob, in a call on fire.
struct Call([Radio; 2], Id);

impl Call {
    fn start(server: &Server) -> Self {
        let [mut alice, mut bob] = ["alice", "bob"].map(|name| Radio::new(server, name, "fire"));
        let (id, _) = alice.call("fire", std::slice::from_mut(&mut bob));
        Self([alice, bob], id)
    }

    /// One turn, in which each frame is sent under its number, after a pause. The other must hear them all.
    fn talk(&self, talker: usize, pause: Duration, frames: impl IntoIterator<Item = (u16, Vec<u8>)>) {
        let (talker, listener) = (&self.0[talker], &self.0[1 - talker]);
        talker.signal(REQUEST);
        talker.hear("Granted");
        listener.next_floor_message();
        for (number, frame) in frames {
            std::thread::sleep(pause);
            assert_eq!(talker.say(number, &payload(&frame)), listener.listen());
        }
        talker.signal(RELEASE);
        talker.hear("Idle");
        listener.hear("Idle");
    }

    /// Gives its audit record.
    fn end(self, server: &Server) -> Value {
        let Self([mut alice, mut bob], id) = self;
        alice.phone.begin(hang_up(id));
        bob.phone.peer.accept("BYE");
        eventually("the call is audited", || server.http(OPERATOR).get("/v1/audit?kind=call")["items"].get(0).cloned())
    }
}

fn column(record: &Value, field: &str) -> Value {
    record["recordings"].as_array().unwrap().iter().map(|speech| speech[field].clone()).collect()
}

fn route(record: &Value, index: usize) -> String {
    format!("/v1/audit/{}/recordings/{}", record["id"], record["recordings"][index]["file"].as_str().unwrap())
}

fn download(server: &Server, token: &str, route: &str) -> Vec<u8> {
    let (mut stream, mut bytes) = (TcpStream::connect(server.admin_address()).unwrap(), Vec::new());
    write!(stream, "GET {route} HTTP/1.1\r\nHost: lab\r\nConnection: close\r\nAuthorization: Bearer {token}\r\n\r\n")
        .unwrap();
    stream.read_to_end(&mut bytes).unwrap();
    let body = bytes.split_off(bytes.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4);
    let head = String::from_utf8(bytes).unwrap();
    assert!(head.starts_with("HTTP/1.1 200") && head.contains("audio/AMR-WB"), "{head}");
    body
}

#[test]
fn each_turn_is_a_file_that_only_its_agency_may_fetch_and_each_reading_is_audited() {
    let lab = lab();
    let server = lab.start();
    let call = Call::start(&server);
    call.talk(0, Duration::ZERO, [0, 2, 1, 2].map(|number| (number, noise(number as u8))));
    call.talk(1, Duration::ZERO, []);
    call.talk(1, Duration::ZERO, [(7, noise(7))]);
    let record = call.end(&server);
    let columns = ["user", "packets", "lost"].map(|field| column(&record, field));
    assert_eq!(columns, [json!(["~alice", "~bob"]), json!([4, 1]), json!([0, 0])]);
    assert_eq!(download(&server, FIRE, &route(&record, 0)), [MAGIC, &noise(0), &noise(1), &noise(2)].concat());
    assert_eq!(download(&server, OPERATOR, &route(&record, 1)), [MAGIC, &noise(7)].concat());

    let (there, absent) = (route(&record, 0), "/v1/audit/999/recordings/x.awb");
    let refusals = [&there[..], absent].map(|route| server.http(AMBULANCE).expect(403, "GET", route, Value::Null));
    assert_eq!(refusals[0], refusals[1]);
    server.http_as("alice").expect(403, "GET", &there, Value::Null);
    for wrong in [absent, &there.replace("-1.awb", "-2.awb"), &there.replace("recordings/", "recordings/..%2F")] {
        server.http(OPERATOR).expect(404, "GET", wrong, Value::Null);
    }
    let readings = |field| server.http(FIRE).column("/v1/audit?kind=recording_read", field);
    eventually("both readings are audited", || (readings("by").len() == 2).then_some(()));
    assert_eq!(readings("by"), ["administrator of Example Fire Service", "administrator"]);
    assert_eq!(json!(readings("file")), column(&record, "file"));
    assert_eq!(server.http("").metric("mcptt_recorded_packets_total{outcome=\"written\"}"), 5.0);

    drop(server);
    let lab = lab.with("audit.retention", "1s");
    std::thread::sleep(Duration::from_secs(2));
    let server = lab.start();
    server.http(OPERATOR).expect(404, "GET", &there, Value::Null);
    let files =
        || fs::read_dir(lab.path("speech")).unwrap().flatten().flat_map(|hour| fs::read_dir(hour.path())).flatten();
    eventually("the files are deleted", || files().next().is_none().then_some(()));
}

#[test]
fn a_disk_that_refuses_and_a_recorder_that_is_silent_cost_only_the_recording_and_are_counted() {
    let recorder = UdpSocket::bind("127.0.0.1:0").unwrap();
    let lab = lab().with("recording.recorder", format!("udp:{}", recorder.local_addr().unwrap()));
    let server = lab.start();
    let call = Call::start(&server);
    fs::remove_dir(lab.path("speech")).and(fs::write(lab.path("speech"), "")).unwrap();
    call.talk(0, Duration::ZERO, (0..3).map(|number| (number, noise(1))));
    server.await_log("cannot write to recording.folder");
    fs::remove_file(lab.path("speech")).unwrap();
    call.talk(1, Duration::ZERO, [(0, noise(2))]);
    let record = call.end(&server);
    assert_eq!(["lost", "unsent"].map(|field| column(&record, field)), [json!([3, 0]), json!([3, 1])]);
    assert_eq!(record["recordings"][0]["file"], Value::Null);
    assert_eq!(download(&server, FIRE, &route(&record, 1)), [MAGIC, &noise(2)].concat());
    let lost = |name: &str| server.http("").metric(&format!("mcptt_{name}_packets_total{{outcome=\"lost\"}}"));
    assert_eq!([lost("recorded"), lost("recorder")], [3.0, 4.0]);
}

#[test]
fn another_codec_is_kept_as_packets_also_when_the_server_stops_in_the_call() {
    let lab = lab().with("service.speech_codecs", vec!["PCMU"]);
    let mut server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| server.peer(name, mcptt::Transport::Udp));
    let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let sdp = |socket: &UdpSocket| {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let port = socket.local_addr().unwrap().port();
        format!("v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n")
    };
    let lab = lab.with("recording.organisations", vec!["Example Fire Service"]);
    lab.save();
    server.http(OPERATOR).send("POST", "/v1/reload", "");
    alice.log_on();
    bob.log_on();
    let mut invite = requests::call("bob", 0);
    invite.body = invite.body.replace(requests::SDP, &sdp(&sockets[0]));
    alice.begin(&invite);
    let invitation = bob.request("INVITE");
    bob.respond_with(&invitation, "200 OK", &sdp(&sockets[1]));
    let port = crate::support::floor::port_in(&crate::support::text(&alice.response()), "audio");
    let mut packet = rtp_packet(1, 1, b"companded speech");
    packet[1] = 0;
    sockets[0].send_to(&packet, ("127.0.0.1", port)).unwrap();
    sockets[1].recv(&mut [0; 64]).unwrap();
    assert!(server.terminate().success());

    let server = lab.start();
    let speech = &server.http(FIRE).get("/v1/audit?kind=call")["items"][0]["recordings"][0];
    assert_eq!(
        (&speech["lost"], &speech["sdp"]),
        (&json!(0), &json!("m=audio 0 RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\n"))
    );
    let name = speech["file"].as_str().unwrap();
    let file = fs::read(lab.path("speech").join(&name[..11]).join(name)).unwrap();
    assert!(name.ends_with(".pcap") && file.len() == 24 + 16 + 28 + packet.len() && file.ends_with(&packet));
}

#[test]
fn a_recording_that_could_go_nowhere_stops_the_start() {
    assert_contains(&lab().without("recording.folder").refusal(), "its speech would go nowhere");
    assert_contains(&lab().with("audit.enabled", false).refusal(), "only the audit trail leads to these files");
    assert_contains(&lab().with("recording.folder", "lab.toml/speech").refusal(), "cannot use recording.folder");
}

#[test]
#[ignore = "needs Chromium"]
fn the_console_offers_each_file_and_shows_the_reading() {
    let server = lab().start();
    let call = Call::start(&server);
    call.talk(1, Duration::ZERO, [(0, noise(1))]);
    let name = call.end(&server)["recordings"][0]["file"].take();
    let (mut browser, folder) = (Browser::signed_in(&server, FIRE), tempfile::tempdir().unwrap());
    browser.call("Browser.setDownloadBehavior", json!({ "behavior": "allow", "downloadPath": folder.path() }));
    browser.click("nav a", "Audit");
    browser.click("summary", "1 recording");
    browser.see(".recordings", "bob");
    browser.click(".recordings button", "Download");
    let is_saved = || {
        fs::read(folder.path().join(name.as_str().unwrap())).ok().filter(|file| *file == [MAGIC, &noise(1)].concat())
    };
    eventually("the file is saved", is_saved);
    browser.see("main", "fetched a recording");
}

/// Runs a line of shell in `fixtures/speech`, and gives its output.
fn shell(line: &str) -> Vec<u8> {
    let mut command = Command::new("bash");
    let output = command
        .args(["-o", "pipefail", "-c", line])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/speech"));
    let output = output.output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
#[ignore = "needs espeak-ng, ffmpeg and libvo-amrwbenc"]
fn real_speech_plays_in_ffmpeg_as_it_was_spoken_by_whom_and_when() {
    const LOST: std::ops::Range<u16> = 30..35;
    let lab = lab();
    let server = lab.start();
    let call = Call::start(&server);
    let play = |file: &[u8]| {
        fs::write(lab.path("speech.awb"), file).unwrap();
        let samples = shell(&format!("ffmpeg -v error -xerror -i '{}' -f s16le -", lab.path("speech.awb").display()));
        Vec::from_iter(samples.as_chunks().0.iter().map(|sample| i16::from_le_bytes(*sample)))
    };
    let turns = [("Engine one, go to the north gate", 8), ("Copy that, on our way", 2)];
    let spoken = [0, 1].map(|talker| {
        let (words, mode) = turns[talker];
        let file = shell(&format!(
            "espeak-ng --stdout '{words}' | ffmpeg -v error -i - -ar 16000 -f s16le - | python3 encode.py {mode}"
        ));
        let frames = (0..).zip(file[MAGIC.len()..].chunks(1 + FRAME_BITS[mode].div_ceil(8)).map(Vec::from));
        call.talk(
            talker,
            Duration::from_millis(20),
            frames.filter(|(number, _)| talker == 0 || !LOST.contains(number)),
        );
        play(&file)
    });
    let record = call.end(&server);
    let heard = [0, 1].map(|index| play(&download(&server, FIRE, &route(&record, index))));
    assert_eq!(column(&record, "user"), json!(["~alice", "~bob"]));
    assert!(heard[0] == spoken[0] && heard[0].iter().any(|sample| *sample > 5000));
    let intact = ..320 * usize::from(LOST.start);
    assert!(heard[1].len() == spoken[1].len() && heard[1][intact] == spoken[1][intact]);
    let time = |value: &Value| humantime::parse_rfc3339(value.as_str().unwrap()).unwrap();
    for (index, samples) in heard.iter().enumerate() {
        let (burst, speech) = (&record["events"][index], &record["recordings"][index]);
        let length = Duration::from_secs_f64(samples.len() as f64 / 16_000.0)
            - Duration::from_millis(20) * (LOST.len() as u32 + 2);
        assert_eq!((&burst["user"], &burst["end"]), (&speech["user"], &speech["end"]));
        assert!(
            time(&burst["time"]) <= time(&speech["start"]) && time(&speech["start"]) + length <= time(&speech["end"])
        );
    }
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_takes_the_session_and_the_speech_comes_in_the_form_that_it_answered() {
    let [signalling, speech] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let [port, speech_port] = [&signalling, &speech].map(|socket| socket.local_addr().unwrap().port().to_string());
    drop(signalling);
    let lab = lab().with("recording.recorder", format!("udp:127.0.0.1:{port}"));
    let lab = lab.with("pcap.file", "sip.pcap");
    let mut sipp = Command::new("timeout");
    sipp.args([
        "60",
        "sipp",
        "-sf",
        &format!("{}/recorder.xml", crate::sipp::FIXTURES),
        "-i",
        "127.0.0.1",
        "-p",
        &port,
    ]);
    sipp.args(["-m", "1", "-nostdin", "-recv_timeout", "20s", "-key", "speech", &speech_port])
        .current_dir(lab.path(""));
    let sipp = sipp.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut server = lab.start();
    let call = Call::start(&server);
    speech.set_nonblocking(true).unwrap();
    let mut copy = [0; 64];
    let length = eventually("the recorder gets speech", || {
        call.talk(1, Duration::from_millis(100), [(9, noise(5))]);
        speech.recv(&mut copy).ok()
    });
    let mut expected = rtp_packet(call.0[1].ssrc, 9, &[&[0xf0][..], &noise(5)].concat());
    expected[1] = 101;
    assert_eq!(copy[..length], expected);
    call.talk(0, Duration::from_millis(100), [(1, noise(6))]);
    let record = call.end(&server);
    let output = sipp.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(record["recordings"].as_array().unwrap().last().unwrap()["unsent"], 0);

    assert!(server.terminate().success());
    let trace = crate::support::mcptt(&["trace", lab.path("sip.pcap").to_str().unwrap()]).output().unwrap();
    for label in ["INVITE: recording session", "UPDATE: recording metadata"] {
        assert_contains(&String::from_utf8_lossy(&trace.stdout), label);
    }
}
