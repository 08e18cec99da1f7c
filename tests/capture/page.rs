//! `trace --html`.

use crate::support::*;
use std::path::Path;
use std::process::Command;

const HOSTILE: &str = "</script><!--<script>document.title='owned'</script><img src=x onerror=document.title='owned'>";

fn page(capture: &[u8], flags: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("page.html");
    run("trace", capture, &[&["--html", file.to_str().unwrap()], flags].concat()).expect(0);
    std::fs::read_to_string(file).unwrap()
}

/// Opens the page in Chromium, and gives the value of `script`.
fn evaluate(page: &str, script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("page.html");
    let helpers = "const all = s => [...document.querySelectorAll(s)], text = s => all(s)[0].innerText, \
                   click = (s, t) => all(s).find(e => e.innerText.includes(t)).click();";
    let probe = format!("<script>{helpers} document.documentElement.textContent = (() => {{ {script} }})();</script>");
    std::fs::write(&file, format!("{page}{probe}")).unwrap();
    let mut chromium = Command::new("timeout");
    chromium.args(["60", "chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--disable-sync", "--dump-dom"]);
    chromium.args(is_root(&file).then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", folder.path().join("profile").display()));
    let dom = Outcome::of(chromium.arg(format!("file://{}", file.display()))).expect(0);
    assert!(!dom.contains("<body"), "the script failed:\n{dom}");
    dom.replace("&lt;", "<").replace("&gt;", ">")
}

/// Chromium will not start as root with its sandbox.
fn is_root(own_file: &Path) -> bool {
    std::os::unix::fs::MetadataExt::uid(&own_file.metadata().unwrap()) == 0
}

#[test]
fn tokens_are_masked_unless_asked_for() {
    let demo = demo();
    let masked = page(&demo, &[]);
    assert!(masked.contains("[masked]") && !masked.contains("eyJ"));
    assert_contains(&page(&demo, &["--show-secrets"]), "eyJ");
}

#[test]
#[ignore = "needs Chromium"]
fn a_click_on_a_flow_draws_its_ladder_and_one_on_an_arrow_shows_its_message() {
    let script = "click('#flows button', 'regroup flood'); click('#ladder button', 'cancel regroup');
                  const requests = performance.getEntriesByType('resource').length;
                  return [all('.parties b').map(e => e.innerText), `${requests} requests`, text('#message')].join('|');";
    let shown = evaluate(&page(&demo(), &[]), script);
    assert_contains(&shown, "alice,server,bob,carol,erin|0 requests|MESSAGE: cancel regroup flood");
    assert_contains(&shown, "  <mcpttregroup-Params>\n    <preconfig-group-id/>\n");

    let script =
        "const box = all('#search')[0]; box.value = 'frank'; box.dispatchEvent(new Event('input', {bubbles: true}));
                  return `${all('#flows button').length} flow, ${text('#flows')}`;";
    assert_contains(&evaluate(&page(&demo(), &[]), script), "1 flow, alice: private call to frank");
}

#[test]
#[ignore = "needs Chromium"]
fn bytes_of_a_capture_stay_text() {
    let answer = sip("500 MESSAGE", "a", "c: text/html\r\n", HOSTILE).replace("Reason", HOSTILE);
    let script =
        "return [document.title, all('img').length, all('script').length, text('#ladder'), text('pre')].join('|');";
    let shown = evaluate(&page(&pcap(RAW, &[udp(v4(), answer)]), &[]), script);
    assert_contains(&shown, "standard input · mcptt trace|0|3|");
    assert_eq!(shown.matches(HOSTILE).count(), 3, "{shown}");
}

#[test]
#[ignore = "needs Chromium"]
fn no_lifeline_runs_through_a_label_and_each_has_its_name_above_it() {
    let script = "let faults = 0, labels = 0;
        for (const flow of all('#flows button')) {
          flow.click();
          const box = e => e.getBoundingClientRect(), lanes = box(all('.lanes')[0]), names = all('.parties span:not(.when)');
          const lines = names.map((_, at) => lanes.left + at * lanes.width / (names.length - 1));
          faults += names.filter((name, at) => Math.abs((box(name).left + box(name).right) / 2 - lines[at]) > 2).length;
          for (const label of all('.label')) {
            const range = new Range();
            range.selectNodeContents(label);
            faults += lines.filter(x => box(range).left - 2 < x && x < box(range).right + 2).length;
            labels++;
          }
        }
        return `${faults} faults, ${labels > 50}`;";
    assert_contains(&evaluate(&page(&demo(), &[]), script), ">0 faults, true");
}
