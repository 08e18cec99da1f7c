//! Every XML body that the server sends in any of these flows is valid.

use crate::support::BODIES_VARIABLE;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The complaints of xmllint about the files.
fn validate(schema: &Path, files: &[PathBuf]) -> Vec<String> {
    let output = Command::new("xmllint")
        .args(["--nonet", "--noout", "--schema"])
        .arg(schema)
        .args(files)
        .output()
        .expect("xmllint is needed");
    let report = String::from_utf8_lossy(&output.stderr).into_owned();
    let judged =
        report.lines().filter(|line| line.ends_with(" validates") || line.ends_with(" fails to validate")).count();
    assert_eq!(judged, files.len(), "{report}");
    report.lines().filter(|line| line.contains("error")).map(String::from).collect()
}

#[test]
#[ignore = "needs xmllint and the corpus"]
fn what_the_server_sends_fits_our_schemas_and_the_standards() {
    let folder = tempfile::tempdir().unwrap();
    let flows = Command::new(std::env::current_exe().unwrap()).env(BODIES_VARIABLE, folder.path()).output().unwrap();
    assert!(flows.status.success());
    let mut by_root: BTreeMap<String, Vec<PathBuf>> = BTreeMap::new();
    for file in std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path()) {
        let xml = std::fs::read_to_string(&file).unwrap();
        // A client's own report is passed on as it is, and so is what radios add.
        if xml.starts_with("<location-info") || xml.contains("urn:example:radio") {
            continue;
        }
        // Some clients cut a part at an empty line, and do not trim values.
        assert!(!xml.contains(['\r', '\n']) && !xml.contains("> ") && !xml.contains(" <"), "{xml}");
        by_root
            .entry(
                xml.split(['<', ' '])
                    .find(|word| word.starts_with(char::is_alphabetic) && !word.contains('='))
                    .unwrap()
                    .into(),
            )
            .or_default()
            .push(file);
    }
    assert_eq!(
        by_root.keys().collect::<Vec<_>>(),
        [
            "command-list",
            "conference-info",
            "location-info",
            "mcptt-mbms-usage-info",
            "mcpttinfo",
            "mcpttregroup",
            "poc-settings",
            "presence",
            "recording",
            "xcap-diff"
        ]
    );

    let ours = Path::new(env!("CARGO_MANIFEST_DIR")).join("xml-schemas/all.xsd");
    for (root, files) in &by_root {
        assert_eq!(validate(&ours, files), [""; 0]);
        if !["command-list", "location-info", "mcptt-mbms-usage-info", "mcpttregroup", "poc-settings", "recording"]
            .contains(&root.as_str())
        {
            // TS 24.379 puts a URI in the tuple's id, which RFC 3863 types as xs:ID.
            let mut complaints = validate(&crate::corpus::folder("xsd/all.xsd"), files);
            complaints.retain(|line| !(line.contains("tuple', attribute 'id'") && line.contains("'xs:ID'")));
            // This reason for forwarding is newer than the published schema.
            complaints.retain(|line| !(line.contains("forwarding-reason") && line.contains("The value 'migrated'")));
            assert_eq!(complaints, [""; 0]);
        }
    }
}
