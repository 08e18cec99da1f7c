//! Sheets as people and their programs save them, and files that are none.

use super::sheets::{apply, assert_problems, counts, export, import};
use crate::support::usage::kibibytes;
use crate::support::workbook::{row, sheet, workbook, workbook_with};
use crate::support::{Http, Lab, OPERATOR, assert_contains, expand};
use serde_json::json;
use std::fs;
use std::process::Command;

const CLEAN: &str = "id,alias,profiles,preselected,enabled,groups
~zoe,Zoë €,\"responder, medic\",2,true,\"~fire, ~medic\"
~bob,7,responder,,false,
";

/// What a spreadsheet would run, rewrite or split.
const AWKWARD: [&str; 24] = [
    "=1+1",
    "+49 30",
    "-x",
    "@SUM(A1)",
    "=HYPERLINK(\"x\",\"y\")",
    "a;=2+2",
    "a\t=3",
    "two\r\n=lines",
    "'=4",
    "'t Hart",
    "007",
    "1E5",
    "1/2",
    "2030-01-31",
    "12:30",
    "50%",
    "$5",
    "(1)",
    "Mar 1",
    "TRUE",
    "#N/A",
    "\u{a0}Zoë ÁÍ, \"消防\" à\u{a0}",
    "bell\u{7}",
    "12345678901234567890",
];

fn add_awkward_users(http: &Http) {
    http.expect(201, "POST", "/v1/profiles", json!({ "id": "=a, \"b\"" }));
    for (number, text) in AWKWARD.into_iter().enumerate() {
        let user = json!({ "alias": text, "organisation": text, "profiles": ["=a, \"b\"", "medic"], "preselected": 2 });
        http.expect(201, "PUT", &format!("/v1/users/~u{number}"), user);
    }
}

#[test]
fn a_sheet_gives_the_same_however_it_is_saved() {
    let server = Lab::new().start();
    let (http, clean) = (server.http(OPERATOR), expand(CLEAN));
    let preview = |file: &[u8]| import(&http, 200, "?dry_run=true", file);
    let expected = preview(clean.as_bytes());
    assert_eq!((counts(&expected), &expected["changes"][0]["fields"][0]["to"]), ([1, 1, 0], &json!("Zoë €")));

    let parted = |by: &str| clean.replace(", ", "\0").replace(',', by).replace('\0', ", ");
    let texts = [
        parted(";").replace('"', "").replace("true", "WAHR").replace("false", "FALSCH").replace(";2;", ";2,00;"),
        parted("\t"),
        parted(" , ").replace("ë €", "ë\u{a0}€").replace('\n', "\u{a0}\n"),
        format!("\u{feff}sep=;\r\n{}", parted(";").replace('\n', "\r\n")),
        format!("Fleet, north; 2030\n\n,,,\n{}\n\n# The end", clean.replace('\n', ",,\n,,,\n\n")),
        clean.replace('\n', "\r").replace(", ", "\r").replace(",7,responder,,false,", ",7,responder,,no"),
        clean.to_uppercase().replace("ZOË", "Zoë").replace("ZOE", "zoe"),
        clean.replacen('\n', ",# Notes\n", 1).replace("false,", "false,,anything"),
        format!("ï»¿{}", clean.replace("ë €", "Ã« â‚¬")),
        format!("{clean}{}", clean.lines().next().unwrap()),
    ];
    let utf_16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let (zoe, bob, groups) = (expand("~zoe"), expand("~bob"), expand("~fire\n~medic"));
    let rows = [
        row(["Fleet"]),
        row([]),
        row(CLEAN.lines().next().unwrap().split(',')),
        row([&zoe, "Zoë €", "responder; medic", "<c><v>2</v></c>", r#"<c t="b"><f>TRUE()</f><v>1</v></c>"#, &groups]),
        row([&bob, "<c><v>7</v></c>", "responder", "<c/>", r#"<c t="b"><v>0</v></c>"#]),
    ];
    let binaries = [
        utf_16(&format!("\u{feff}{}", parted("\t")), u16::to_le_bytes),
        utf_16(&clean, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(&clean).0.into(),
        workbook(&[sheet(&row(["Read me"])), sheet(&rows.concat())]),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(binaries) {
        assert_eq!(preview(&file), expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn what_cannot_be_read_surely_is_refused() {
    let server = Lab::new().start();
    let (http, bob, header) = (server.http(OPERATOR), expand("~bob"), row(["id", "alias"]));
    let sound = workbook(&[sheet(&header)]);
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"name,radio\nBob,7", "no row names the columns"),
        (b"id,alias\nsip:a@b,Zo\xc3\xab\nsip:c@d,Zo\xeb", "line 3 is not in UTF-8"),
        (b"\xff\xfe\0\0i\0\0\0", "save it as CSV UTF-8"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old xls format"),
        (&sound[..sound.len() / 2], "not a sound xlsx workbook"),
        (&workbook(&[sheet(&header), sheet(&header)]), "\"Sheet1\" and \"Sheet2\""),
    ] {
        assert_contains(import(&http, 422, "", file)["message"].as_str().unwrap(), cause);
    }
    for (cell, cause) in [
        (r#"<c s="1"><v>45000</v></c>"#, "a date"),
        (r#"<c t="e"><v>#REF!</v></c>"#, "an error"),
        ("<c><f>A1</f></c>", "no result"),
    ] {
        assert_problems(&http, workbook(&[sheet(&(header.clone() + &row([&bob, cell])))]), &[(2, "alias", cause)]);
    }
    let merged = sheet(&(header + &row([&bob, "B"]))) + r#"<mergeCells><mergeCell ref="B2:B3"/></mergeCells>"#;
    assert_problems(&http, workbook(&[merged]), &[(2, "alias", "merged")]);
    assert_eq!(http.send("POST", "/v1/import?dry_run=yes", "id").status, 400);
    assert_eq!(http.send("GET", "/v1/export?sheet=all", "").status, 400);
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_file_cannot_take_much_memory() {
    let server = Lab::new().start();
    let (http, header) = (server.http(OPERATOR), row(["id"]));
    let far = r#"<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>"#;
    assert_problems(&http, workbook(&[sheet(&(header.clone() + far))]), &[(1_048_576, "XFD", "no name")]);
    assert_problems(&http, format!("id\n{}", ",".repeat(5 << 20)), &[(2, "XFE", "more columns")]);

    let padding = format!("<a>{}</a>", " ".repeat(1 << 20)).repeat(32);
    let names: Vec<String> = (0..9).map(|number| format!("part{number}")).collect();
    let bomb = Vec::from_iter(names.iter().map(|name| (name.as_str(), padding.as_str())));
    let (long, styles) = ("x".repeat(1 << 20), "<xf fontId=\"0\"/>".repeat(10_000));
    let styles = format!(
        "<styleSheet><fonts><font><name val=\"{long}\"/></font></fonts><cellXfs>{styles}</cellXfs></styleSheet>"
    );
    let strings = format!("<sst><si><t>{long}</t></si></sst>");
    let repeated = sheet(&(header.clone() + &row([r#"<c t="s"><v>0</v></c>"#]).repeat(10_000)));
    for (file, cause) in [
        (workbook_with(&[sheet(&header)], &bomb), "256 MiB once unpacked"),
        (workbook_with(&[sheet(&header)], &[("xl/styles.xml", &styles)]), "256 MiB once unpacked"),
        (workbook_with(&[repeated], &[("xl/sharedStrings.xml", &strings)]), "128 MiB of text"),
    ] {
        assert_contains(import(&http, 422, "", &file)["message"].as_str().unwrap(), cause);
    }
    assert!(kibibytes(server.id(), "VmHWM") < 400 << 10);
    assert_contains(import(&http, 413, "", &vec![b' '; (64 << 20) + 1])["message"].as_str().unwrap(), "64 MiB");
}

#[test]
fn text_stays_text_in_an_export_and_comes_back_as_it_was() {
    let (server, other) = (Lab::new().start(), Lab::new().start());
    let http = server.http(OPERATOR);
    add_awkward_users(&http);
    let file = export(&http, "users");
    let mut cells = file.split([',', ';', '\t', '\n']).map(|cell| cell.trim_start_matches(['"', ' ']));
    assert_eq!(cells.find(|cell| cell.starts_with(['=', '+', '-', '@'])), None);
    assert_eq!(counts(&apply(&http, &file)), [0, 0, 7 + AWKWARD.len() as u64]);

    // Another server gets the same text, but for the form of a line's end and for spaces around a cell.
    let other = other.http(OPERATOR);
    other.expect(201, "POST", "/v1/profiles", json!({ "id": "=a, \"b\"" }));
    apply(&other, &file);
    for (number, text) in AWKWARD.into_iter().enumerate() {
        let user = other.get(&format!("/v1/users/~u{number}"));
        assert_eq!(user["alias"], text.replace('\r', "").trim());
        assert_eq!(user["profiles"], json!(["=a, \"b\"", "medic"]));
    }
}

#[test]
#[ignore = "needs LibreOffice"]
fn an_export_that_libreoffice_saves_again_imports_with_no_change() {
    let lab = Lab::new();
    let server = lab.start();
    let http = server.http(OPERATOR);
    add_awkward_users(&http);
    for sheet in ["users", "members"] {
        fs::write(lab.path(&format!("{sheet}.csv")), export(&http, sheet)).unwrap();
    }
    // As it opens a file by default, and then splitting at semicolons and tabs too, and looking for dates.
    let eager = "--infilter=CSV:44/59/9,34,76,1,,1033,false,true";
    let ways = [
        (None, "xlsx"),
        (None, "csv"),
        (Some(eager), "xlsx"),
        (Some(eager), "csv:Text - txt - csv (StarCalc):59,34,65535"),
    ];
    for (number, (reading, writing)) in ways.into_iter().enumerate() {
        let profile = format!("-env:UserInstallation=file://{}", lab.path("profile").display());
        let mut command = Command::new("soffice");
        command.args([&profile, "--headless"]).args(reading).args(["--convert-to", writing]);
        command.args(["--outdir", &number.to_string(), "users.csv", "members.csv"]).current_dir(lab.path(""));
        assert!(command.output().expect("LibreOffice is installed").status.success());
        for (sheet, unchanged) in [("users", 7 + AWKWARD.len() as u64), ("members", 3)] {
            let saved = lab.path(&format!("{number}/{sheet}.{}", writing.split(':').next().unwrap()));
            let report = import(&http, 200, "", &fs::read(saved).unwrap());
            assert_eq!(counts(&report), [0, 0, unchanged], "{reading:?} {writing}: {report}");
        }
    }
}
