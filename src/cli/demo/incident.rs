//! `mcptt demo --console`: three agencies at a flood, on a real server, until Ctrl-C.

use super::crew::{self, Unit};
use super::stage::id;
use crate::cli::Failure;
use crate::client::{McpttId, Settings};
use crate::{Config, Endpoint, Server, Transport};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use toml::{Table, Value, toml};

const LAB: &str = include_str!("../../config/lab.toml");

/// For each group: its agency, its name, what its units are called, and how many they are.
const GROUPS: [(&str, &str, &str, usize); 8] = [
    ("Fire", "Fire Command", "Chief", 3),
    ("Fire", "Fireground North", "Engine", 6),
    ("Fire", "Water Rescue", "Boat", 4),
    ("Ambulance", "Ambulance East", "Ambulance", 6),
    ("Ambulance", "Triage", "Medic", 4),
    ("Police", "Traffic", "Patrol", 5),
    ("Police", "Evacuation", "Officer", 7),
    ("Police", "Air Support", "Helicopter", 2),
];

pub(in crate::cli) fn run(out: &mut impl Write) -> Result<(), Failure> {
    // The lab, under another name, is there to answer as the partner.
    let mut partner: Table = LAB.replace("@mcptt.", "@partner.").parse().expect("the lab is TOML");
    partner.remove("partner");
    let partner = Server::bind(configure(partner)?)?;
    let mut config = configure(system(partner.endpoints()[0]))?;
    let admin = config.admin.insert(Config::lab().admin.expect("the lab has an administrator"));
    if TcpListener::bind(admin.listen.get_ref()).is_err() {
        *admin.listen.get_mut() = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    }
    let mut server = Server::bind(config.clone())?;
    server.tracer = Some(crate::capture::TRACER);
    let (endpoint, address) = (server.endpoints()[0], server.admin_address().expect("it has just been set"));
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        for (number, (_, group, call_sign, size)) in GROUPS.into_iter().enumerate() {
            // The last unit of a large group is off duty.
            for place in 0..size - usize::from(size > 4) {
                let settings = Settings::new(unit(call_sign, place), config.psi[0].clone(), endpoint);
                let (group, colleague) = (id(&slug(group)), unit(call_sign, (place + 1) % size));
                tokio::spawn(crew::play(
                    config.clone(),
                    settings,
                    Unit { group, colleague, place, number, groups: GROUPS.len() },
                ));
            }
        }
        writeln!(out, "Three agencies are at work on a flood. Watch them, and regroup them, in the console:")?;
        writeln!(out, "  Address  http://{address}\n  Token    lab-only-admin-token\nPress Ctrl-C to stop.")?;
        tokio::select! {
            outcome = server.run(std::future::pending()) => Ok(outcome?),
            outcome = partner.run(std::future::pending()) => Ok(outcome?),
            outcome = tokio::signal::ctrl_c() => Ok(outcome?),
        }
    })
}

/// With one listener, on a free port.
fn configure(system: Table) -> Result<Config, Failure> {
    let mut config =
        Config::parse(&system.to_string(), "incident.toml").map_err(|error| Failure::CouldNotRun(error.to_string()))?;
    config.listen = vec![Endpoint::new(Transport::Udp, (Ipv4Addr::LOCALHOST, 0).into())];
    (config.admin, config.documents, config.clients) = (None, None, Vec::new());
    Ok(config)
}

/// The lab's settings and responders' rights, with the agencies in place of its users and groups.
fn system(partner: Endpoint) -> Table {
    let mut system: Table = LAB.parse().expect("the lab is TOML");
    let (mut users, mut groups) = (
        Vec::new(),
        vec![toml! { id = "sip:incident@mcptt.example.org" alias = "Incident" preconfigured_only = true }],
    );
    for (agency, name, call_sign, size) in GROUPS {
        let organisation = format!("Example {agency} Service");
        let members: Vec<String> = (0..size).map(|place| unit(call_sign, place).to_string()).collect();
        for (member, number) in members.iter().zip(1..) {
            let (id, alias, organisation) = (member.clone(), format!("{call_sign} {number}"), organisation.clone());
            users.push(toml! { id = id alias = alias organisation = organisation profiles = ["responder"] });
        }
        let id = id::<McpttId>(&slug(name)).to_string();
        groups.push(toml! { id = id alias = name organisation = organisation members = members hang_time = "8s" });
    }
    let mut responder = system["profile"]["responder"].clone();
    responder["functional_aliases"] = Value::Array(Vec::new());
    if let Value::Table(responder) = &mut responder {
        responder
            .extend(toml! { [location] interval = "20s" distance = 25 min_interval = "2s" emergency_interval = "2s" });
    }
    system["partner"][0]["address"] = partner.to_string().into();
    system.extend(toml! { [service] group_emergency_time_limit = "100s" [floor] private_hang_time = "4s" });
    system.retain(|key, _| !["credential", "functional_alias"].contains(&key));
    system.extend(toml! { user = users group = groups [profile] responder = responder });
    system
}

fn unit(call_sign: &str, place: usize) -> McpttId {
    id(&format!("{}-{}", slug(call_sign), place + 1))
}

fn slug(name: &str) -> String {
    name.to_lowercase().replace(' ', "-")
}
