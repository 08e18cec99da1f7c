//! What an import changes, and what an export holds.

use super::agencies;
use crate::support::{AMBULANCE, Cluster, FIRE, Http, Lab, OPERATOR, Server};
use crate::support::{assert_contains, code, commands, eventually, expand};
use mcptt::Transport::Udp;
use serde_json::{Value, json};
use std::fs;

/// Gives the answer, which must have this status.
#[track_caller]
pub fn import(http: &Http, status: u16, query: &str, file: &[u8]) -> Value {
    let answer = http.upload(&format!("/v1/import{query}"), file);
    assert_eq!(answer.status, status, "{}", answer.body);
    serde_json::from_str(&shorten(&answer.body)).unwrap()
}

#[track_caller]
pub fn apply(http: &Http, sheet: &str) -> Value {
    import(http, 200, "", expand(sheet).as_bytes())
}

/// Created, changed and unchanged.
pub fn counts(report: &Value) -> [u64; 3] {
    ["created", "changed", "unchanged"].map(|name| report[name].as_u64().unwrap())
}

/// Each problem must have its row, its column and this part of its message.
#[track_caller]
pub fn assert_problems(http: &Http, file: impl AsRef<[u8]>, expected: &[(u64, &str, &str)]) {
    let refusal = import(http, 422, "", file.as_ref());
    let problems = refusal["problems"].as_array().unwrap();
    assert_eq!((problems.len(), &refusal["error"]), (expected.len(), &json!("invalid")), "{refusal}");
    for (problem, (row, column, part)) in problems.iter().zip(expected) {
        assert_eq!((&problem["row"], &problem["column"]), (&json!(row), &json!(column)), "{refusal}");
        assert_contains(problem["message"].as_str().unwrap(), part);
    }
}

pub fn export(http: &Http, sheet: &str) -> String {
    let answer = http.send("GET", &format!("/v1/export?sheet={sheet}"), "");
    assert_eq!((answer.status, answer.header("content-type")), (200, "text/csv; charset=utf-8"));
    answer.body
}

/// The exit status, and all that a command prints.
pub fn run(lab: &Lab, server: Option<&Server>, arguments: &[&str]) -> (i32, String) {
    let mut command = lab.command(arguments);
    command.args(server.map(|server| format!("--server=http://{}", server.admin_address())));
    let output = command.current_dir(lab.path("")).env_remove("MCPTT_ADMIN_TOKEN").output().unwrap();
    (output.status.code().unwrap(), shorten(&String::from_utf8([output.stdout, output.stderr].concat()).unwrap()))
}

fn shorten(text: &str) -> String {
    text.replace("sip:", "~").replace("@mcptt.example.org", "")
}

/// Users `u0` and so on, all in the group fire.
fn fleet(size: usize) -> Vec<u8> {
    let rows = (0..size).map(|number| format!("~u{number},responder,~fire\n"));
    expand(&format!("id,profiles,groups\n{}", rows.collect::<String>())).into()
}

#[test]
fn a_preview_shows_what_the_import_then_changes_and_the_trail_names_who() {
    let server = Lab::new().start();
    let (http, mut bob) = (server.http(OPERATOR), server.user("bob", Udp));
    bob.affiliate("fire");
    let sheet = "id,alias,profiles,groups\n~zoe,Engine 9,responder,~fire\n~bob,,responder,~lounge\n~dave,Engine 2,responder,~fire";
    let mut preview = import(&http, 200, "?dry_run=true", expand(sheet).as_bytes());
    assert_eq!((counts(&preview), &preview["applied"]), ([1, 1, 1], &json!(false)));
    let fields = json!([
        { "name": "alias", "from": "Engine 1", "to": null },
        { "name": "groups", "from": ["~fire", "~lounge"], "to": ["~lounge"] },
    ]);
    assert_eq!(preview["changes"][1], json!({ "kind": "user", "id": "~bob", "action": "change", "fields": fields }));
    assert_eq!(http.get("/v1/changes")["items"], json!([]));

    preview["applied"] = true.into();
    assert_eq!(apply(&http, sheet), preview);
    assert_eq!(http.get("/v1/groups/~fire")["members"], json!(["~alice", "~dave", "~zoe"]));
    assert_eq!(http.get("/v1/users/~bob")["organisation"], "Example Fire Service");
    assert_eq!(http.column("/v1/changes", "id"), ["~fire", "~bob", "~zoe"]);
    assert_eq!(http.column("/v1/users", "id").len(), 8);
    server.user("zoe", Udp).affiliate("fire");
    assert_eq!(http.column("/v1/affiliations?group=~fire", "user"), ["~zoe"]);
    assert_eq!(counts(&apply(&http, sheet)), [0, 0, 3]);

    let records = eventually("the trail has them", || {
        http.get("/v1/audit?kind=change")["items"].as_array().cloned().filter(|records| records.len() == 3)
    });
    assert!(records.iter().all(|record| record["by"] == "administrator" && record["action"] == "import"));
    assert_eq!((&records[1]["target"], &records[1]["entry"]["alias"]), (&json!("user ~zoe"), &json!("Engine 9")));
}

#[test]
fn every_mistake_is_placed_and_nothing_changes() {
    let server = Lab::new().start();
    let http = server.http(OPERATOR);
    server.user("alice", Udp).succeed(commands::regroup("flood"));
    let sheet = "Fleet\n\nid,alias,profiles,preselected,enabled,groups
        ~new,\"Two\nlines\",responder
        zoe,,responder

        ~new,,responder
        ~a,Engine 1,responder
        ~b,\"Two\nlines\",nobody,x,perhaps,~absent
        ~c,,responder,2
        ~fire,,responder
        sip:d@partner.example.org,,responder
        ,Nobody
        ~e,,responder,,,,surplus
        ~f,\"Open,responder\n~g,,responder";
    let expected = [
        (5, "id", "an ID is a URI"),
        (7, "id", "row 4 has this user too"),
        (8, "alias", "already in use"),
        (9, "alias", "row 4 has the alias"),
        (9, "profiles", "no profile \"nobody\""),
        (9, "preselected", "a whole number"),
        (9, "enabled", "neither true nor false"),
        (9, "groups", "no group ~absent"),
        (10, "preselected", "no profile of this user has this index"),
        (11, "id", "already in use"),
        (12, "id", "partner"),
        (13, "id", "empty"),
        (14, "G", "no name"),
        (15, "alias", "not closed"),
    ];
    assert_problems(&http, expand(sheet), &expected);
    let header = [(1, "alais", "did you mean `alias`?"), (1, "Serial", "put # before"), (1, "ID", "two columns")];
    assert_problems(&http, "id,alais,Serial,# Notes,ID", &header);
    assert_problems(&http, expand("id,alias\n~zoe,Z"), &[(2, "id", "add the column `profiles`")]);
    assert_problems(&http, expand("~bob,B\nid,alias"), &[(1, "A", "above the names")]);
    assert_problems(&http, expand("group,user\n~fire,~bob\n~flood,~bob"), &[(3, "group", "a regroup has the id")]);
    let members = [(3, "user", "no [[user]] has the id"), (4, "group", "empty"), (5, "group", "already in use")];
    assert_problems(&http, expand("group,user\n~fire,~bob\n~fire,~nobody\n,~bob\n~bob,~bob"), &members);

    let many = import(&http, 422, "", format!("id\n{}", "x\n".repeat(150)).as_bytes());
    assert_eq!(
        (many["problems"].as_array().unwrap().len(), &many["message"]),
        (100, &json!("the sheet has 150 problems"))
    );
    assert_eq!(http.get("/v1/changes")["items"], json!([]));
}

#[test]
fn rows_may_rely_on_one_another_and_what_they_do_not_say_is_kept() {
    let server = Lab::new().start();
    let (http, until) = (server.http(OPERATOR), "2999-01-01T00:00:00.000Z");
    let zoe =
        json!({ "profiles": ["responder"], "alias": "Z", "restricted": true, "until": until, "alias_until": until });
    let mut zoe = http.expect(201, "PUT", "/v1/users/~zoe", zoe);
    http.expect(201, "PUT", "/v1/users/~gone", json!({ "profiles": [] }));
    http.expect(201, "PUT", "/v1/groups/~old", json!({ "members": ["~gone"], "kind": "chat", "max_duration": "90s" }));
    http.delete(204, "/v1/users/~gone");
    server.http_as("alice").expect(201, "POST", "/v1/temporary-groups", json!({ "id": "~team", "members": ["~zoe"] }));

    assert_eq!(counts(&apply(&http, "id,alias\n~bob,Engine 2\n~dave,Engine 1")), [0, 2, 0]);
    apply(&http, "id,enabled,groups\n~zoe,no,~old");
    zoe["enabled"] = false.into();
    assert_eq!(http.get("/v1/users/~zoe"), zoe);
    let old = json!({ "id": "~old", "members": ["~gone", "~zoe"], "kind": "chat", "max_duration": "1m 30s" });
    assert_eq!(http.get("/v1/groups/~old"), old);
    assert_eq!(http.get("/v1/groups/~team")["members"], json!(["~alice", "~zoe"]));
    assert!(!(export(&http, "users") + &export(&http, "members")).contains("team"));
    assert_problems(&http, expand("group,user\n~team,~bob"), &[(2, "group", "temporary")]);
}

#[test]
fn a_sheet_of_members_sets_those_of_each_group_that_it_names() {
    let server = Lab::new().start();
    let http = server.http(OPERATOR);
    let sheet =
        "user,group\n~erin,~medic\n~bob,~medic\n,~lounge\nsip:p@partner.example.org,~new\n~bob,~medic\n,~template";
    let report = apply(&http, sheet);
    assert_eq!(counts(&report), [1, 2, 1]);
    let members = json!([{ "name": "members", "from": ["~carol", "~erin"], "to": ["~erin", "~bob"] }]);
    assert_eq!(report["changes"][1], json!({ "kind": "group", "id": "~medic", "action": "change", "fields": members }));
    assert_eq!(http.get("/v1/groups/~medic")["may_list"], json!(["~alice"]));
    let rows = "~fire,~alice ~fire,~bob ~fire,~dave ~medic,~erin ~medic,~bob ~new,~p@partner.example.org ";
    assert_eq!(
        shorten(&export(&http, "members")).replace('"', ""),
        format!("\u{feff}group,user {rows}").replace(' ', "\r\n")
    );
    assert_eq!(counts(&import(&http, 200, "", export(&http, "members").as_bytes())), [0, 0, 3]);
}

#[test]
fn a_limited_administrator_has_only_their_own() {
    let server = agencies(Lab::new()).start();
    let (fire, ambulance) = (server.http(FIRE), server.http(AMBULANCE));
    ambulance.expect(201, "PUT", "/v1/profiles/theirs", json!({}));
    ambulance.delete(204, "/v1/users/~erin");
    apply(&ambulance, "group,user\n~ward,~bob");
    apply(&fire, "group,user\n~own,~bob\n~own,~carol");
    apply(&fire, "id,profiles,organisation,groups\n~zoe,responder,,~own\n~bob,responder,EXAMPLE FIRE SERVICE,");
    assert_eq!(fire.get("/v1/users/~zoe")["organisation"], "Example Fire Service");
    assert_eq!(fire.get("/v1/groups/~own")["members"], json!(["~carol", "~zoe"]));
    assert_eq!(ambulance.get("/v1/groups/~ward")["members"], json!(["~bob"]));

    let sheet = "id,profiles,organisation,groups\n~carol,responder\n~frank,\n~erin,\n~alice,theirs
        ~bob,responder,Example Ambulance Service\n~dave,responder,,~ward\n~zoe,responder,,~fire";
    let columns = ["id", "id", "id", "profiles", "organisation", "groups", "groups"];
    assert_problems(&fire, expand(sheet), &Vec::from_iter((2..).zip(columns).map(|(row, it)| (row, it, "authority"))));
    assert_problems(
        &fire,
        expand("group,user\n~ward,\n~fire,"),
        &[(2, "group", "authority"), (3, "group", "authority")],
    );

    let both = export(&fire, "users") + &export(&fire, "members");
    assert!(["ward", "fire@", "Ambulance", "frank"].iter().all(|other| !both.contains(other)), "{both}");
    assert_eq!(counts(&import(&fire, 200, "", export(&fire, "users").as_bytes())), [0, 0, 4]);
    eventually("the trail has it", || {
        fire.column("/v1/audit", "by").pop().filter(|by| by == "administrator of Example Fire Service")
    });
    for (method, path) in [("GET", "/v1/export"), ("POST", "/v1/import")] {
        server.http_as("alice").expect(403, method, path, Value::Null);
    }
}

#[test]
fn a_write_that_fails_half_way_leaves_nothing() {
    let lab = Lab::durable();
    let server = lab.start();
    let database = rusqlite::Connection::open(lab.state_file()).unwrap();
    let trigger = "CREATE TRIGGER late BEFORE INSERT ON record WHEN new.key LIKE '%:u999@%'";
    database.execute_batch(&format!("{trigger} BEGIN SELECT raise(FAIL, 'disk full'); END")).unwrap();
    assert_eq!(import(&server.http(OPERATOR), 500, "", &fleet(2500))["error"], "storage");
    assert_eq!(server.http(OPERATOR).get("/v1/changes")["items"], json!([]));
    assert_contains(&run(&lab, None, &["check"]).1, "with 7 users");

    database.execute_batch("DROP TRIGGER late").unwrap();
    assert_survives(&lab, server);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_is_killed_while_it_stores_leaves_nothing_in_postgresql() {
    let cluster = Cluster::new();
    let lab = Lab::on(&cluster);
    let server = lab.start();
    cluster.sql(
        "CREATE FUNCTION hang() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(4); RETURN new; END';
         CREATE TRIGGER late BEFORE INSERT ON mcptt_record FOR EACH ROW
         WHEN (new.key = 'user sip:u999@mcptt.example.org') EXECUTE FUNCTION hang()",
    );
    let mut stream = std::net::TcpStream::connect(server.admin_address()).unwrap();
    let file = fleet(2500);
    let fields = format!("Host: lab\r\nAuthorization: Bearer {OPERATOR}\r\nContent-Length: {}", file.len());
    std::io::Write::write_all(
        &mut stream,
        &[format!("POST /v1/import HTTP/1.1\r\n{fields}\r\n\r\n").into(), file].concat(),
    )
    .unwrap();
    let is_storing = "SELECT 'storing' FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("most rows are written", || cluster.sql(is_storing).contains("storing").then_some(()));
    drop(server);
    cluster.sql("DROP TRIGGER late ON mcptt_record");
    assert_contains(&run(&lab, None, &["check"]).1, "with 7 users");

    let server = lab.start();
    server.await_ready();
    assert_survives(&lab, server);
}

/// A large import is seen by the commands while the server holds the store, and by a server after SIGKILL.
fn assert_survives(lab: &Lab, server: Server) {
    let report = import(&server.http(OPERATOR), 200, "", &fleet(2500));
    assert_eq!((counts(&report), report["changes"].as_array().unwrap().len()), ([2500, 0, 0], 1000));
    assert_contains(&run(lab, None, &["check"]).1, "fine, with 2507 users");
    let (status, token) = run(lab, None, &["token", "u999"]);
    assert_eq!((status, code(&server.phone("u999", Udp).ask(|client| client.log_on(token.trim())))), (0, 200));
    let before = export(&server.http(OPERATOR), "users");
    drop(server);
    let server = lab.start();
    server.await_ready();
    assert_eq!(export(&server.http(OPERATOR), "users"), before);
}

#[test]
fn check_holds_the_files_to_the_changes_and_leaves_the_store_alone() {
    let lab = Lab::durable().with("directory.files", vec!["more.toml"]);
    fs::write(lab.path("more.toml"), "[profile.cadet]").unwrap();
    assert_eq!((run(&lab, None, &["check"]).0, lab.state_file().exists()), (0, false));
    let mut server = lab.start();
    apply(&server.http(OPERATOR), "id,profiles\n~zoe,cadet");
    server.http(OPERATOR).delete(204, "/v1/users/~grace");
    assert!(server.terminate().success());

    let stored = fs::read(lab.state_file()).unwrap();
    assert_contains(&run(&lab, None, &["check"]).1, "this includes 2 changes made through the API");
    assert_eq!(["zoe", "grace"].map(|user| run(&lab, None, &["token", user]).0), [0, 2]);
    fs::write(lab.path("more.toml"), "# None").unwrap();
    let (status, report) = run(&lab, None, &["check"]);
    assert_contains(&report, "user ~zoe, as changed through the API: there is no [profile.cadet]");
    assert_eq!((status, fs::read(lab.state_file()).unwrap() == stored), (1, true));

    let lab = lab.with("server.state", "more.toml");
    let (status, report) = run(&lab, None, &["check"]);
    assert_contains(&report, "note: changes made through the API are left out");
    assert_eq!(status, 0);
}

#[test]
fn the_commands_show_changes_and_problems() {
    let lab = agencies(Lab::new());
    let mut server = lab.start();
    let mcptt = |arguments: &[&str]| run(&lab, Some(&server), arguments);
    fs::write(lab.path("a.csv"), expand("id,alias,groups\n~carol,\u{9b}2J,\"~fire, ~medic\"")).unwrap();
    let change = "change user ~carol: alias \"Ambulance 1\" -> \"\\u009b2J\", groups +~fire -~lounge\n";
    let preview = format!("{change}0 to create, 1 to change, 0 unchanged; this was a dry run\n");
    assert_eq!(mcptt(&["import", "a.csv", "--dry-run"]), (0, preview));
    assert_eq!(mcptt(&["import", "a.csv"]), (0, format!("{change}0 created, 1 changed, 0 unchanged\n")));
    assert_eq!(mcptt(&["export", "--out", "b.csv"]), (0, String::new()));
    assert_eq!(mcptt(&["import", "b.csv"]), (0, "0 created, 0 changed, 7 unchanged\n".into()));
    assert_contains(&mcptt(&["export", "--sheet", "members"]).1, "\"~fire\",\"~carol\"");

    // The file is still being sent when the server knows the token.
    let large = expand("id,alias\n~carol,C\n") + &format!("#{}\n", " ".repeat(1 << 20)).repeat(20);
    fs::write(lab.path("a.csv"), large).unwrap();
    for (token, status, part) in
        [(FIRE, 1, "a.csv: row 2, column id: user ~carol is not under"), ("wrong", 2, "refused")]
    {
        fs::write(lab.path("token"), token).unwrap();
        let outcome = mcptt(&["import", "a.csv", "--token-file", "token"]);
        assert_contains(&outcome.1, part);
        assert_eq!(outcome.0, status);
    }

    // Without --server, the configuration says where.
    let own = Lab::new().with("admin.listen", server.admin_address().to_string());
    assert_contains(&run(&own, None, &["export"]).1, "\"~grace\"");
    assert!(server.terminate().success());
}
