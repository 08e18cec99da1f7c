//! `mcptt check`: every mistake is reported with its file, its line and the fix.

use crate::support::{Lab, assert_contains, mcptt};

/// The exit status and the report.
fn check(contents: impl AsRef<[u8]>) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("my.toml"), contents).unwrap();
    let output = mcptt(&["check", "--config", "my.toml"]).current_dir(&folder).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn the_lab_is_fine_however_an_editor_saves_it() {
    let windows = format!("\u{feff}{}", Lab::TEXT.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in [Lab::TEXT.as_bytes(), windows.as_bytes(), &utf16] {
        let (status, report) = check(contents);
        assert_eq!(status, 0, "{report}");
        assert_contains(&report, "my.toml: fine, with 7 users, 5 groups, 1 functional alias");
    }
}

#[test]
fn each_kind_of_mistake_is_placed_and_explained() {
    // What the lab has, what is written in its place, and the advice for the last line of that.
    let mistakes = [
        ("udp_max =", "udp_mx =", "did you mean `udp_max`?"),
        ("udp_max =", "colour =", "the keys here are host, psi"),
        ("udp_max = 65000", "udp_max = 70000", "write a number from 0 to 65507"),
        ("udp_max = 65000", "udp_max = \"large\"", "write a whole number, without quotes"),
        ("take_over = false", "take_over = \"no\"", "write true or false"),
        ("profiles = [\"trainee\"]", "profiles = \"trainee\"", "write a list in square brackets"),
        ("udp_max = 65000", "udp_max = 1\nudp_max = 2", "duplicate key"),
        ("host = \"as.mcptt.example.org\"", "host = as.mcptt.example.org", "must be quoted"),
        ("[server]\nhost = \"as.mcptt.example.org\"", "[server]", "`host` is missing here; add it"),
        ("\"udp:127.0.0.1:5060\"", "\"127.0.0.1:5060\"", "write \"udp:192.0.2.1:5060\""),
        ("\"tcp:127.0.0.1:5060\"", "\"udp:127.0.0.1:5060\"", "listed twice; remove one"),
        ("\"tcp:127.0.0.1:5060\"", "\"tcp:0.0.0.0:5060\"", "set your own to listen beyond loopback"),
        ("\"127.0.0.1:8060\"", "\"0.0.0.0:8060\"", "set your own to listen beyond loopback"),
        ("\"127.0.0.1/32\"", "\"127.0.0.1/33\"", "write \"192.0.2.0/24\""),
        ("\"lab-only-secret-never-deploy-this-0123456789\"", "\"short\"", "at least 32"),
        ("[tokens]", "[tokens]\njwks = \"absent.json\"", "absent.json: cannot read it"),
        ("\"20000-29999\"", "\"29999-20000\"", "write it as \"20000-29999\""),
        ("take_over = false", "[floor]\nt1 = \"7s\"", "\"500ms\" to \"6s\""),
        ("alias = \"Engine 2\"", "primary_id = \"sip:dave@far.example.org\"", "no [[partner]] has the domain"),
        (
            "[[partner]]",
            "[[partner]]\ninterworking_id = \"sip:iwf@partner.example.org\"",
            "needs `interworking = true`",
        ),
        ("kind = \"chat\"", "hang_time = \"off\"", "or write \"never\""),
        ("timeout = \"2s\"", "timeout = \"2\"", "write it with its unit"),
        ("timeout = \"2s\"", "timeout = 2", "in quotes"),
        ("extends = \"responder\"", "extends = \"respond\"", "there is no [profile.respond]; add it"),
        ("[\"regroup\",", "[\"regroups\",", "did you mean \"regroup\"?"),
        ("id = \"sip:grace@mcptt.example.org\"", "id = \"sip:bob@mcptt.example.org\"", "give this one another"),
        ("id = \"sip:grace@mcptt.example.org\"", "id = \"grace\"", "sip:"),
        ("members = [\"sip:carol@", "members = [\"sip:karol@", "add one, or correct this"),
    ];
    let mut faults = Vec::new();
    for (right, wrong, advice) in mistakes {
        let at = Lab::TEXT.find(right).unwrap_or_else(|| panic!("the lab has no {right}"));
        let line = 1 + Lab::TEXT[..at].matches('\n').count() + wrong.matches('\n').count();
        let (status, report) = check(Lab::TEXT.replacen(right, wrong, 1));
        let place = format!("my.toml:{line}: ");
        if status != 1 || !report.lines().any(|problem| problem.starts_with(&place) && problem.contains(advice)) {
            faults.push(format!("{wrong}: expected {place}{advice}, but got status {status} and {report}"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.concat());
}

#[test]
fn several_mistakes_are_reported_in_one_run() {
    let (status, report) = check(Lab::TEXT.replace("profiles = [\"responder\"]", "profiles = [\"nobody\"]"));
    assert_eq!((status, report.lines().count()), (1, 3), "{report}");
}

#[test]
fn text_in_a_code_page_is_not_guessed_at() {
    let (status, report) = check([b"\n# caf\xe9\n", Lab::TEXT.as_bytes()].concat());
    assert_eq!((status, report.trim()), (1, "my.toml:2: this is not UTF-8 text; save the file as UTF-8"));
}

#[test]
fn a_mistyped_secret_is_not_shown() {
    let (status, report) = check(Lab::TEXT.replace("\"lab-only-admin-token\"", "8675309123456789"));
    assert_eq!(status, 1);
    assert!(!report.contains("8675309"), "{report}");
}
