//! The commands, their output and their exit statuses.

use crate::support::requests::log_on;
use crate::support::{Lab, Port, assert_contains, code, mcptt};
use mcptt::Transport::Udp;
use std::process::Command;

/// Standard output, and standard error.
#[track_caller]
fn run(mut command: Command, status: i32) -> (String, String) {
    let output = command.output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(status), "{out}{error}");
    (out, error)
}

#[test]
fn what_cannot_run_ends_with_2_and_a_reason_on_standard_error() {
    let commands: [(&[&str], &str); 7] = [
        (&[], "Usage"),
        (&["serv"], "serve"),
        (&["check"], "--config"),
        (&["check", "--config", "absent.toml"], "absent.toml: cannot read it"),
        (&["serve", "--config", "absent.toml"], "absent.toml: cannot read it"),
        (&["token", "nobody"], "no token for \"nobody\""),
        (&["demo", "--pcap", "absent/demo.pcap"], "absent/demo.pcap"),
    ];
    for (arguments, reason) in commands {
        let (out, error) = run(mcptt(arguments), 2);
        assert_eq!(out, "");
        assert_contains(&error, reason);
    }
}

#[test]
fn the_demo_prints_a_ladder_without_colour() {
    let (out, error) = run(mcptt(&["demo"]), 0);
    for part in ["regroup flood = fire + medic", "175 call is forwarded", "forwarded private call from alice"] {
        assert_contains(&out, part);
    }
    assert_contains(&out, "Floor Taken: carol talks");
    assert!(!out.contains('\x1b'));
    assert_eq!(error, "");
}

#[test]
fn a_token_is_good_only_for_the_configuration_that_signed_it() {
    let lab = Lab::new().with("tokens.hs256_secret", "another secret, of thirty-two bytes or more");
    let lab = lab.with_user("heidi", "trainee");
    let server = lab.start();
    let commands = [
        (lab.command(&["token", "alice"]), 200),
        (lab.command(&["token", "sip:alice@mcptt.example.org"]), 200),
        (lab.command(&["token", "heidi"]), 200),
        (mcptt(&["token", "alice"]), 403),
    ];
    for (number, (command, status)) in commands.into_iter().enumerate() {
        let ((token, _), device) = (run(command, 0), format!("d{number}"));
        assert_eq!(code(&server.peer(&device, Udp).ask(&log_on(&device, token.trim()))), status);
    }
}

#[test]
fn a_closed_pipe_ends_the_program_quietly() {
    let lab = Lab::new();
    for mut command in [mcptt(&["demo"]), mcptt(&["token", "bob"]), mcptt(&["--help"]), lab.command(&["check"])] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        command.stdout(writer);
        assert_eq!(run(command, 0).1, "");
    }
}

#[test]
fn the_lab_secret_is_for_loopback_only() {
    for listener in ["udp:0.0.0.0:0", "tcp:[::]:0"] {
        let refusal = Lab::new().with("server.listen", vec![listener]).refusal();
        assert_contains(&refusal, "set your own to listen beyond loopback");
    }
}

#[test]
fn a_port_that_is_taken_is_named() {
    let port = Port::new("127.0.0.1");
    port.listen();
    for transport in ["udp", "tcp"] {
        let listener = format!("{transport}:{}", port.address);
        let refusal = Lab::new().with("server.listen", vec![&*listener]).refusal();
        assert_contains(&refusal, &format!("cannot listen on {listener}"));
    }
}

/// Programs that read the help take what is under that heading for subcommands.
#[test]
fn the_help_of_the_client_lists_no_subcommands() {
    let (help, _) = run(mcptt(&["client", "--help"]), 0);
    assert_contains(&help, "affiliate GROUP");
    assert!(!help.contains("Commands:"), "{help}");
}
