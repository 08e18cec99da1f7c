//! Turns a scenario of `fixtures/` into one that stands alone and reads an injection file.

macro_rules! parts {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../fixtures/lab/parts/", $name, ".txt")))),*]
    };
}

/// What the line `<!-- part: NAME -->` stands for. SIPp has no way to include a file.
const PARTS: &[(&str, &str)] =
    &parts!["answer", "caller", "expected", "group", "info", "offer", "ok", "recipient", "sender", "service", "take"];

/// Puts in the parts, and replaces each key in `fields` by the field at its position.
pub(super) fn render(source: &str, fields: &[&str]) -> String {
    let mut text = String::new();
    for line in source.lines() {
        let (indent, content) = line.split_at(line.len() - line.trim_start().len());
        let name = content.strip_prefix("<!-- part: ").and_then(|rest| rest.strip_suffix(" -->"));
        match PARTS.iter().find(|(known, _)| name == Some(known)) {
            Some((_, part)) => {
                text.extend(part.lines().map(|line| format!("{indent}{line}").trim_end().to_owned() + "\n"))
            }
            None => text.extend([line, "\n"]),
        }
    }
    for (position, key) in fields.iter().enumerate() {
        text = text.replace(&format!("[{key}]"), &format!("[field{position}]"));
    }
    text.replace("Keys: ", "Fields of send.csv: ")
}
