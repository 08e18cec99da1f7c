//! The lab configuration with a test's changes.

use mcptt::Config;
use toml::{Table, Value};

const LAB: &str = include_str!("../../../src/config/lab.toml");

/// Tables are merged, and so are entries with the same `id`. In a patch, `"@bob"` stands for the
/// ID of bob, and the value `"unset"` removes a key.
pub fn config(patches: &[&str]) -> Config {
    patched(LAB.parse().unwrap(), patches)
}

/// The same for another system, which has the lab's profiles and none of its users or groups.
pub fn config_without_directory(patches: &[&str]) -> Config {
    let mut table: Table = LAB.parse().unwrap();
    table.retain(|key, _| !["user", "group", "functional_alias"].contains(&key));
    patched(table, &[&["profile.responder.functional_aliases = []"], patches].concat())
}

fn patched(mut table: Table, patches: &[&str]) -> Config {
    for patch in patches {
        let mut patch = Value::Table(patch.parse().unwrap());
        expand(&mut patch);
        merge(&mut table, patch.as_table().unwrap());
    }
    Config::parse(&table.to_string(), "test.toml").unwrap_or_else(|error| panic!("{error}"))
}

fn expand(value: &mut Value) {
    match value {
        Value::String(text) if text.starts_with('@') => *text = super::id(&text[1..]),
        Value::Array(items) => {
            for item in items {
                expand(item);
            }
        }
        Value::Table(table) => {
            for (_, value) in table.iter_mut() {
                expand(value);
            }
        }
        _ => {}
    }
}

fn merge(table: &mut Table, patch: &Table) {
    for (key, new) in patch {
        match (table.get_mut(key), new) {
            (_, Value::String(text)) if text == "unset" => drop(table.remove(key)),
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new))
                if new.first().is_some_and(|entry| entry.get("id").is_some()) =>
            {
                for entry in new {
                    match old.iter_mut().find(|known| known["id"] == entry["id"]) {
                        Some(known) => merge(known.as_table_mut().unwrap(), entry.as_table().unwrap()),
                        None => old.push(entry.clone()),
                    }
                }
            }
            _ => drop(table.insert(key.clone(), new.clone())),
        }
    }
}
