//! Clients behind a router that changes ports, in three network namespaces of the test's own.

use crate::script::{Script, command, write_speech};
use crate::support::{Lab, assert_contains, eventually};
use crate::tap::output;
use std::fs;
use std::process::{Child, Command, Stdio};

/// It lives as long as a process that waits for the end of its input.
pub struct Namespace(Child);

impl Namespace {
    pub fn new() -> Self {
        let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        let namespace = Self(holder);
        let of = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).expect("unshare needs root");
        eventually("the namespace is made", || (of(&namespace.0.id().to_string()) != of("self")).then_some(()));
        namespace.run("ip link set lo up");
        namespace
    }

    pub fn process(&self) -> u32 {
        self.0.id()
    }

    pub fn enter(&self, inner: &Command) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.0.id().to_string()]).arg(inner.get_program()).args(inner.get_args());
        command
    }

    pub fn run(&self, script: &str) -> String {
        output(&mut self.enter(Command::new("bash").args(["-ec", script])))
    }

    /// Joins this router to a host, on the network `prefix`.0/24. The host is .1 and the router .2.
    pub fn link(&self, name: &str, host: &Self, prefix: &str) {
        self.run(&format!("ip link add {name} type veth peer name eth netns {}", host.0.id()));
        self.run(&format!("ip address add {prefix}.2/24 dev {name}; ip link set {name} up"));
        host.run(&format!("ip address add {prefix}.1/24 dev eth; ip link set eth up"));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

const RULES: &str = "
table ip router {
    chain out { type nat hook postrouting priority srcnat; oifname outside masquerade fully-random; }
    chain marks {
        type filter hook forward priority filter; ip saddr != 192.0.2.1 accept
        udp sport 5062 ip dscp cs5 counter accept
        tcp sport 5061 ip dscp cs5 counter accept
        udp sport 20000-20099 @th,72,8 204 ip dscp af41 counter accept
        udp sport 20000-20099 @th,72,8 != 204 ip dscp ef counter accept
        meta l4proto udp counter
    }
}";

#[test]
#[ignore = "needs root, iproute2, nftables and curl"]
fn two_clients_behind_one_nat_talk_and_hear_and_nobody_else_is_heard() {
    let [public, router, private] = [(); 3].map(|()| Namespace::new());
    router.link("outside", &public, "192.0.2");
    router.link("inside", &private, "10.0.0");
    router.run(&format!("echo 1 > /proc/sys/net/ipv4/ip_forward; nft -f - <<< '{RULES}'"));
    private.run("ip route add default via 10.0.0.2");

    let lab = Lab::new()
        .with_clients()
        .with_entries("credential", Vec::new())
        .with("tokens.hs256_secret", "another-secret-that-is-long-enough-0123456789")
        .with("server.clients", vec!["udp:192.0.2.1:5062", "tls:192.0.2.1:5061"])
        .with("registrar.allow_plain_text", true)
        .with("media.address", "192.0.2.1")
        .with("media.ports", "20000-20099")
        .with("dscp.floor", "AF41");
    let server = lab.start_with(public.enter(&lab.command(&["serve"])));
    let path = |name: &str| lab.path(name).to_str().unwrap().to_owned();
    let [mut bob, mut dave] = [("bob", "udp:192.0.2.1:5062"), ("dave", "tls:192.0.2.1:5061")].map(|(user, at)| {
        let arguments = [user, "--config", &path("lab.toml"), "--ca", &path("ca.pem"), "--record", &path(user)];
        let mut client = Script::start(private.enter(&command(at, &arguments)));
        client.run("affiliate fire", "affiliated to fire");
        client
    });
    write_speech(&lab.path("spoken"), 50);
    let talk = format!("talk {:?}", path("spoken"));

    bob.run("call fire", "the floor is idle");
    dave.run("", "the floor is idle");
    // dave's first packet may have overtaken his answer.
    dave.run("sleep 0.5\nhelp", "At the prompt:");
    bob.run(&talk, "you may talk");
    dave.run("wait speech\nstatus", "is logged on");
    // Speech from a third address, and from the NAT's own but a port that is not bob's.
    let forged = r"for port in {20000..20096..4}; do
        printf '\x80\x61\0\1\0\0\0\0\0\0\0\7\xf7\xc0' > /dev/udp/192.0.2.1/$port; done";
    public.run(forged);
    router.run(forged);
    dave.run(&format!("wait idle\nwait idle\n{talk}"), "you may talk");
    bob.run("", "dave talks");
    // A private call without floor control goes through the relay too.
    dave.run(&format!("hang up\nsleep 0.6\ncall bob auto duplex\nsleep 0.5\n{talk}\nstatus"), "calls: 5");
    eventually("bob has heard both", || (bob.read("out").matches("s of speech").count() >= 2).then_some(()));
    bob.finish("", 0);
    assert_contains(&dave.finish("", 0), "bob talks");
    let spoken = fs::read(path("spoken")).unwrap();
    assert_eq!(fs::read(path("dave")).unwrap(), spoken);
    assert_eq!(fs::read(path("bob")).unwrap(), [&spoken, &spoken[b"#!AMR-WB\n".len()..]].concat());

    let metrics = public.run(&format!("curl -s --noproxy '*' http://{}/metrics", server.admin_address()));
    let strangers = metrics.lines().find(|line| line.contains("speech") && line.contains("stranger")).unwrap();
    assert!(strangers.rsplit(' ').next().unwrap().parse::<u32>().unwrap() >= 2, "{strangers}");
    let rules = router.run("nft list chain ip router marks");
    let is_used: Vec<bool> = rules.split("packets ").skip(1).map(|rest| !rest.starts_with("0 ")).collect();
    assert_eq!(is_used, [true, true, true, true, false], "{rules}");
}
