//! Importing and exporting 100,000 users, and what that does to signalling meanwhile.

use crate::directory::{report_memory, watch};
use crate::large::USERS;
use crate::support::workbook::{row, sheet, workbook};
use crate::support::{Cluster, Lab, OPERATOR, requests};
use mcptt::Transport::Udp;
use std::time::Duration;

const GROUPS: usize = 1000;
const MAX_IMPORT: Duration = Duration::from_secs(5);

pub fn run() -> bool {
    let cluster = Cluster::new();
    let times = [("SQLite", Lab::durable()), ("PostgreSQL", Lab::on(&cluster))].map(|(store, lab)| {
        println!("## {store}");
        measure(&lab)
    });
    times.iter().all(|time| *time < MAX_IMPORT)
}

/// Gives the time of the slowest request.
fn measure(lab: &Lab) -> Duration {
    let server = lab.start();
    let (http, mut probe) = (server.http(OPERATOR), server.peer("alice", Udp));
    let empty_groups: String = (0..GROUPS).map(|number| group(number) + "\n").collect();
    assert_eq!(http.upload("/v1/import", format!("group,user\n{empty_groups}").as_bytes()).status, 200);

    let csv = |pass| users(pass).map(|cells| cells.join(",") + "\n").collect::<String>().into_bytes();
    let xlsx = workbook(&[sheet(&users(1).map(|cells| row(cells.iter().map(String::as_str))).collect::<String>())]);
    let members = (0..USERS).map(|user| format!("{},{}\n", group(user / 100), id(user)));
    let members = format!("group,user\n{}", members.collect::<String>()).into_bytes();
    let mut slowest = Duration::ZERO;
    for (title, query, file, count) in [
        ("a preview of new users", "?dry_run=true", csv(0), format!("\"created\":{USERS}")),
        ("new users", "", csv(0), format!("\"created\":{USERS}")),
        ("the same again", "", csv(0), format!("\"unchanged\":{USERS}")),
        ("another alias and other groups for each, from xlsx", "", xlsx, format!("\"changed\":{USERS}")),
        ("other members for each group", "", members, format!("\"changed\":{GROUPS}")),
    ] {
        let import = |_| assert!(http.upload(&format!("/v1/import{query}"), &file).body.contains(&count));
        slowest = slowest.max(watch(title, &mut probe, 1, import).0);
    }
    watch("an export", &mut probe, 1, |_| assert!(http.send("GET", "/v1/export", "").body.lines().count() > USERS));
    report_memory("afterwards", &server);
    slowest
}

/// The header, and a row for each user, who is in three groups.
fn users(pass: usize) -> impl Iterator<Item = [String; 5]> {
    let rows = (0..USERS).map(move |user| {
        let groups = [0, 1, 2].map(|place| group(user / 100 + 3 * pass + place)).join(" ");
        [id(user), format!("Unit {pass}-{user}"), format!("Agency {}", user % 50), "responder".into(), groups]
    });
    [["id", "alias", "organisation", "profiles", "groups"].map(String::from)].into_iter().chain(rows)
}

fn id(user: usize) -> String {
    requests::id(&format!("u{user:05}"))
}

fn group(number: usize) -> String {
    requests::id(&format!("g{:03}", number % GROUPS))
}
