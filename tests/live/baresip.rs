//! A softphone that knows nothing of MCPTT registers by password.

use crate::direct::PASSWORD;
use crate::support::lab::terminate;
use crate::support::{Lab, OPERATOR, eventually};
use mcptt::Transport::{self, Tls, Udp};
use std::fs::{self, File};
use std::process::{Command, Stdio};

/// Gives how many registrations there are once baresip has printed `sign`.
fn register(transport: Transport, password: &str, sign: &str) -> f64 {
    let lab = Lab::new().with_clients();
    let server = lab.start();
    let (proxy, folder) = (server.for_clients(transport).address, lab.path("baresip"));
    let config = format!(
        "sip_listen 127.0.0.1:0\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:9\nsip_cafile {}\n\
         module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule_tmp account.so\n",
        lab.path("ca.pem").display()
    );
    let account = format!(
        "<sip:bob@mcptt.example.org;transport={transport}>;auth_pass={password};\
         outbound=\"sip:{proxy};transport={transport}\";regint=600\n"
    );
    fs::create_dir(&folder).and(fs::write(folder.join("config"), config)).unwrap();
    fs::write(folder.join("accounts"), account).unwrap();
    let (log, mut command) = (File::create(lab.path("baresip.log")).unwrap(), Command::new("baresip"));
    command.args(["-t", "15", "-f"]).arg(&folder).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
    let mut phone = command.spawn().expect("baresip is installed");
    eventually(&format!("baresip prints {sign:?}"), || {
        let printed = fs::read_to_string(lab.path("baresip.log")).unwrap();
        assert!(phone.try_wait().unwrap().is_none(), "{printed}");
        printed.contains(sign).then_some(())
    });
    let registrations = || server.http(OPERATOR).metric("mcptt_registrations");
    let count = registrations();
    terminate(phone.id());
    phone.wait().unwrap();
    eventually("it has de-registered", || (registrations() == 0.0).then_some(()));
    count
}

#[test]
#[ignore = "needs baresip"]
fn baresip_registers_by_digest_over_udp_and_tls() {
    for transport in [Udp, Tls] {
        assert_eq!(register(transport, PASSWORD, "200 OK"), 1.0, "{transport}");
        assert_eq!(register(transport, "a-guess", "403 Forbidden"), 0.0, "{transport}");
    }
}
