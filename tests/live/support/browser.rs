//! A page in a real Chromium, driven through its debugging pipe with a mouse and a keyboard.

use super::eventually;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use tempfile::TempDir;

/// It reads commands from descriptor 3 and answers on 4. It can resolve no name.
const START: &str = "exec timeout 300 chromium --headless --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --no-proxy-server --window-size=1440,900 \
    --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --remote-debugging-pipe \"$@\" 3<&0 4>&1 >/dev/null 2>&1";

pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    /// What has come unasked.
    pub events: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let (profile, mut command) = (TempDir::new().unwrap(), Command::new("sh"));
        command.args(["-c", START, "sh", &format!("--user-data-dir={}", profile.path().display())]);
        // It will not start as root with its sandbox.
        command.args((profile.path().metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, answers, session: Value::Null, events: Vec::new(), _profile: profile };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        browser.attach(&target);
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    /// The console of a server, once it shows the board.
    pub fn signed_in(server: &super::Server, token: &str) -> Self {
        let mut browser = Self::open(&format!("http://{}/", server.admin_address()));
        browser.fill("#token", token);
        browser.press("Enter");
        browser.see(".top", "Live");
        browser
    }

    /// Turns to a page, or to a frame that is kept apart.
    pub fn attach(&mut self, target: &Value) {
        self.session = Value::Null;
        self.session =
            self.call("Target.attachToTarget", json!({ "targetId": target, "flatten": true }))["sessionId"].take();
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        let mut command = json!({ "id": 1, "method": method, "params": params });
        if !self.session.is_null() {
            command["sessionId"] = self.session.clone();
        }
        write!(self.process.stdin.as_mut().unwrap(), "{command}\0").expect("Chromium is needed");
        loop {
            let text = (&mut self.answers).split(0).next().expect("Chromium is needed, and must not end").unwrap();
            let mut message: Value = serde_json::from_slice(&text).unwrap();
            if message["id"] == 1 {
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        let options = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        self.call("Runtime.evaluate", options)["result"]["value"].take()
    }

    /// That of all the elements that match.
    pub fn text(&mut self, selector: &str) -> String {
        let script = format!("[...document.querySelectorAll({selector:?})].map(it => it.textContent).join('|')");
        self.evaluate(&script).as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn see(&mut self, selector: &str, text: &str) {
        eventually(&format!("{selector} shows {text:?}"), || self.text(selector).contains(text).then_some(()));
    }

    #[track_caller]
    pub fn see_none(&mut self, selector: &str) {
        eventually(&format!("{selector} is gone"), || self.text(selector).is_empty().then_some(()));
    }

    /// On the first element that matches, has the text, is enabled and is not covered.
    #[track_caller]
    pub fn click(&mut self, selector: &str, text: &str) {
        let script = format!(
            "(it => {{
                it.scrollIntoView({{ block: 'center' }});
                const box = it.getBoundingClientRect(), x = box.x + box.width / 2, y = box.y + box.height / 2;
                return !it.disabled && it.contains(document.elementFromPoint(x, y)) && [x, y];
            }})([...document.querySelectorAll({selector:?})].find(it => it.textContent.includes({text:?})))"
        );
        let place = eventually(&format!("{selector} with {text:?} can be clicked"), || {
            self.evaluate(&script).as_array().cloned()
        });
        for kind in ["mousePressed", "mouseReleased"] {
            self.call(
                "Input.dispatchMouseEvent",
                json!({ "type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": 1 }),
            );
        }
    }

    #[track_caller]
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.click(selector, "");
        self.evaluate("document.activeElement.select()");
        self.call("Input.insertText", json!({ "text": text }));
    }

    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "Escape" => (27, ""),
            " " => (32, " "),
            other => (0, other),
        };
        for (kind, text) in [("keyDown", text), ("keyUp", "")] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text }),
            );
        }
    }

    /// Drops a file on the page.
    pub fn drop_file(&mut self, file: &std::path::Path) {
        let data = json!({ "items": [], "files": [file], "dragOperationsMask": 1 });
        for kind in ["dragEnter", "dragOver", "drop"] {
            self.call("Input.dispatchDragEvent", json!({ "type": kind, "x": 300, "y": 400, "data": data }));
        }
    }
}

/// It ends when its pipe is closed.
impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() && self.process.try_wait().is_ok_and(|status| status.is_none()) {
            eprintln!("the page shows: {}", self.evaluate("document.body.innerText"));
        }
        let _ = self.process.wait();
    }
}
