//! State files that a server must not use.

use crate::support::{Lab, assert_contains};
use mcptt::Transport::Udp;
use rusqlite::Connection;
use std::fs;

/// A lab whose server has stored something and stopped.
fn used_lab() -> Lab {
    let lab = Lab::durable();
    let mut server = lab.start();
    server.user("bob", Udp).forward_as("Carol");
    assert!(server.terminate().success());
    lab
}

fn edited(lab: Lab, sql: &str) -> Lab {
    Connection::open(lab.state_file()).unwrap().execute_batch(sql).unwrap();
    lab
}

#[track_caller]
fn assert_refused_untouched(lab: &Lab, reason: &str) {
    let before = fs::read(lab.state_file()).unwrap();
    let refusal = lab.refusal();
    assert_contains(&refusal, "state.db");
    assert_contains(&refusal, reason);
    assert!(fs::read(lab.state_file()).unwrap() == before, "the file was changed");
}

#[test]
fn a_second_server_is_refused_by_any_name_for_the_file() {
    let (lab, linked) = (Lab::durable(), Lab::durable());
    let server = lab.start();
    std::os::unix::fs::symlink(lab.state_file(), linked.state_file()).unwrap();
    for second in [&lab, &linked] {
        assert_contains(&second.refusal(), "another mcptt server is using it");
    }
    server.user("bob", Udp).forward_as("Carol");
}

#[test]
fn a_second_server_is_refused_when_the_first_made_the_file_through_a_link() {
    let (lab, linked) = (Lab::durable(), Lab::durable());
    std::os::unix::fs::symlink(lab.state_file(), linked.state_file()).unwrap();
    let _server = linked.start();
    for second in [&lab, &linked] {
        assert_contains(&second.refusal(), "another mcptt server is using it");
    }
}

#[test]
fn a_newer_file_is_refused() {
    assert_refused_untouched(&edited(used_lab(), "PRAGMA user_version = 999"), "format version 999");
}

#[test]
fn another_programs_database_is_refused() {
    for sql in ["CREATE TABLE invoice (total)", "PRAGMA application_id = 7"] {
        assert_refused_untouched(&edited(Lab::durable(), sql), "not an mcptt state file");
    }
}

#[test]
fn a_file_that_is_no_database_is_refused() {
    for contents in [Lab::TEXT, "x"] {
        let lab = Lab::durable();
        fs::write(lab.state_file(), contents).unwrap();
        assert_refused_untouched(&lab, "not an mcptt state file");
    }
}

#[test]
fn a_damaged_file_is_refused() {
    let lab = used_lab();
    let sound = fs::read(lab.state_file()).unwrap();
    let overwritten = [&sound[..4096], &vec![0xa5; sound.len() - 4096]].concat();
    for damaged in [&overwritten, &sound[..4096], &sound[..sound.len() - 100], &sound[..50]] {
        fs::write(lab.state_file(), damaged).unwrap();
        assert_refused_untouched(&lab, "damaged");
    }
}

#[test]
fn a_file_with_damaged_contents_is_refused() {
    for sql in ["UPDATE record SET value = '{' WHERE kind = 'forwarding'", "DROP TABLE record"] {
        assert_refused_untouched(&edited(used_lab(), sql), "damaged");
    }
}

#[test]
fn a_file_in_a_missing_folder_is_refused() {
    assert_contains(&Lab::new().with("server.state", "missing/state.db").refusal(), "missing/state.db");
}

#[test]
fn only_its_owner_can_read_a_new_file() {
    use std::os::unix::fs::PermissionsExt;
    let lab = Lab::durable();
    let _server = lab.start();
    for name in ["state.db", "state.db-wal"] {
        assert_eq!(fs::metadata(lab.path(name)).unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
}
