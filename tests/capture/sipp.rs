//! The real server and SIPp, captured by tshark on loopback, and then replayed.

use crate::live::{Lab, eventually, lab::terminate};
use crate::support::*;
use mcptt::Transport;
use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/sipp");
/// If this names a folder, the captures are saved there.
const KEEP_VARIABLE: &str = "MCPTT_TEST_CAPTURES";

/// Dropping it ends the capture.
struct Tshark(Child);

impl Drop for Tshark {
    fn drop(&mut self) {
        terminate(self.0.id());
        let _ = self.0.wait();
    }
}

/// The server gets a loopback address that nothing else uses. SIPp's ports, to which it connects,
/// are known only as a range, and the filter must take no packet of another test.
fn record(flow: &str, transport: Transport) -> Vec<u8> {
    let [.., high, low] = std::process::id().to_be_bytes();
    let ip = format!("127.{}.{high}.{}", 60 + u8::from(transport == Transport::Tcp), low.clamp(1, 254));
    let lab = Lab::new().with("server.listen", vec![format!("udp:{ip}:0"), format!("tcp:{ip}:0")]);
    let server = lab.start();
    let (address, file) = (server.address(transport), lab.path("run.pcapng"));

    let marker = UdpSocket::bind(SocketAddr::new(address.ip(), 0)).unwrap();
    let ports = [address.port(), marker.local_addr().unwrap().port()];
    let filter = format!("host {ip} and (port {} or port {} or portrange 10000-19999)", ports[0], ports[1]);
    let mut command = Command::new("tshark");
    command.args(["-n", "-q", "-i", "lo", "-a", "duration:120", "-f", &filter, "-w", "-"]);
    command.stdout(File::create(&file).unwrap()).stderr(Stdio::null());
    let mut tshark = Tshark(command.spawn().expect("tshark is installed"));
    // tshark takes a while to start, and to write what it has seen.
    let mut await_mark = |mark: &str| {
        eventually("tshark has written the mark", || {
            assert!(tshark.0.try_wait().unwrap().is_none(), "tshark cannot capture on loopback");
            marker.send_to(mark.as_bytes(), marker.local_addr().unwrap()).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(50));
            memchr::memmem::find(&fs::read(&file).unwrap(), mark.as_bytes())
        })
    };
    await_mark("the capture has begun");
    let mut script = Command::new(format!("{FIXTURES}/run"));
    script.args([flow, &transport.to_string(), &address.to_string()]).env("MCPTT", env!("CARGO_BIN_EXE_mcptt"));
    Outcome::of(&mut script).expect(0);
    await_mark("the flow is over");
    drop(tshark);
    fs::read(file).unwrap()
}

fn replay_every_flow(transport: Transport) {
    let mut has_regroup = false;
    for entry in fs::read_dir(format!("{FIXTURES}/flows")).unwrap() {
        let flow = entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        let capture = record(&flow, transport);
        if let Some(folder) = std::env::var_os(KEEP_VARIABLE) {
            fs::write(Path::new(&folder).join(format!("{flow}-{transport}.pcapng")), &capture).unwrap();
        }
        let out = replay(&capture, LAB, &[]).expect(0);
        let counts = out.lines().last().unwrap().split([' ', ':']).filter_map(|word| word.parse::<usize>().ok());
        let rows = json(&capture).rows();
        let is_first =
            |row: &&serde_json::Value| row["status"] != 100 && !row["problems"].to_string().contains("retrans");
        assert!(counts.sum::<usize>() >= rows.iter().filter(is_first).count(), "{flow} was not replayed whole:\n{out}");
        assert!(rows.iter().all(|row| row["transport"] == transport.to_string()));
        if flow == "regroup" {
            has_regroup = true;
            let out = replay(&capture, &without_regroup_right(), &[]).expect(1);
            assert_contains(&out, "403 Forbidden: 160");
            assert_contains(&out, "alice's profile lacks regroup");
        }
    }
    assert!(has_regroup);
}

#[test]
#[ignore = "needs SIPp, and tshark with the right to capture"]
fn every_flow_over_udp_replays_with_no_difference() {
    replay_every_flow(Transport::Udp);
}

#[test]
#[ignore = "needs SIPp, and tshark with the right to capture"]
fn every_flow_over_tcp_replays_with_no_difference() {
    replay_every_flow(Transport::Tcp);
}
