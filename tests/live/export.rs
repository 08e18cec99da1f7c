//! `mcptt state export` and `import`.

use crate::support::{Cluster, Lab, Server, assert_contains};
use mcptt::Transport::Udp;
use std::fs;
use std::os::unix::fs::PermissionsExt;

/// The exit status, and all that is printed.
fn state(lab: &Lab, arguments: &[&str]) -> (i32, String) {
    let output = lab.command(&[&["state"], arguments].concat()).current_dir(lab.path("")).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn export(lab: &Lab) -> String {
    let (status, said) = state(lab, &["export", "out.json"]);
    assert_eq!(status, 0, "{said}");
    assert_eq!(fs::metadata(lab.path("out.json")).unwrap().permissions().mode() & 0o077, 0);
    let text = fs::read_to_string(lab.path("out.json")).unwrap();
    fs::remove_file(lab.path("out.json")).unwrap();
    text
}

#[track_caller]
fn import(lab: &Lab, text: &str, flags: &[&str], status: i32, words: &str) {
    fs::write(lab.path("in.json"), text).unwrap();
    let (found, said) = state(lab, &[&["import", "in.json"], flags].concat());
    assert_contains(&said, words);
    assert_eq!(found, status);
}

/// An export with a record of every kind.
fn sample() -> String {
    let lab = Lab::durable();
    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/state/version-1.db"), lab.state_file()).unwrap();
    export(&lab)
}

fn stop(mut server: Server) {
    assert!(server.terminate().success());
}

/// Whatever the engine of `lab`, its state can come from SQLite and go back there.
fn state_moves_in_and_out(lab: &Lab) {
    let sample = sample();
    assert!(serde_json::from_str::<serde_json::Value>(&sample).unwrap()["records"].as_array().unwrap().len() >= 12);
    import(lab, &sample, &[], 0, "imported");
    assert_eq!(export(lab), sample);

    let server = lab.start();
    server.user("bob", Udp).forward_as("moved");
    let (backup, restored) = (export(lab), Lab::durable());
    import(lab, &sample, &["--replace"], 2, "another mcptt server is using it");
    server.user("alice", Udp).forward_as("later");
    stop(server);
    let before = export(lab);
    assert!(before.contains("moved") && before.contains("later"));
    import(lab, &sample, &[], 2, "--replace");
    import(lab, &sample[..sample.len() / 2], &["--replace"], 2, "damaged");
    assert_eq!(export(lab), before);
    import(lab, &sample, &["--replace"], 0, "imported");
    assert_eq!(export(lab), sample);

    import(&restored, &backup, &[], 0, "imported");
    assert_eq!(restored.start().user("bob", Udp).forwarding_name().unwrap(), "moved");
}

#[test]
fn state_moves_in_and_out_of_sqlite() {
    state_moves_in_and_out(&Lab::durable());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn state_moves_in_and_out_of_postgres() {
    state_moves_in_and_out(&Lab::on(&Cluster::new()));
}

#[test]
fn a_damaged_import_does_not_even_make_the_store() {
    let (lab, sample) = (Lab::durable(), sample());
    let mut crc = flate2::Crc::new();
    crc.update(b"regroup\nx\n7\n");
    let unreadable = format!(
        r#"{{"format":"mcptt-state","version":1,"crc32":{},"records":[{{"kind":"regroup","key":"x","value":7}}]}}"#,
        crc.sum()
    );
    let without_a_line: Vec<_> =
        sample.lines().enumerate().filter(|(index, _)| *index != 1).map(|line| line.1).collect();
    for (text, reason) in [
        ("", "damaged"),
        ("{}", "not an export"),
        (&"[".repeat(100_000), "not an export"),
        (&sample[..sample.len() - 3], "damaged"),
        (&sample.repeat(2), "damaged"),
        (&sample.replacen("bob", "bub", 1), "checksum"),
        (&without_a_line.join("\n"), "checksum"),
        (&sample.replacen("\"kind\"", "\"sort\"", 1), "must have a kind"),
        (&sample.replacen("\"version\":1", "\"version\":2", 1), "format version 2"),
        (&unreadable, "the regroup record \"x\" is damaged"),
    ] {
        import(&lab, text, &[], 2, reason);
        assert!(!lab.state_file().exists());
    }
}

#[test]
fn an_export_needs_a_store_and_overwrites_nothing() {
    let lab = Lab::durable();
    for (lab, reason) in [(&Lab::new(), "no server.state"), (&lab, "cannot read it")] {
        let (status, said) = state(lab, &["export", "out.json"]);
        assert_contains(&said, reason);
        assert!(status == 2 && !lab.path("out.json").exists() && !lab.state_file().exists());
    }
    stop(lab.start());
    let before = fs::read(lab.state_file()).unwrap();
    assert_contains(&state(&lab, &["export", "state.db"]).1, "exists");
    assert!(fs::read(lab.state_file()).unwrap() == before);
}
