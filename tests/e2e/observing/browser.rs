//! Headless Chromium, driven through its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use lab::Host;
use serde_json::{Value, json};

use crate::support::*;

/// The tests run as root, which Chromium's sandbox refuses. The namespace has no way out.
const FLAGS: &str = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --no-proxy-server \
    --disable-dev-shm-usage --remote-debugging-pipe";

pub struct Browser {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Value,
    calls: u32,
    /// Exceptions, and what the browser refused or could not fetch.
    pub errors: Vec<Value>,
}

impl Browser {
    pub fn open(net: &Net, host: &Host, url: &str) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(TIMEOUT * 6)).unwrap();
        let line = format!("exec chromium {FLAGS} 3<&0 4>&0 </dev/null >/dev/null 2>&1");
        let mut command = host.command("sh");
        command.args(["-c", &line]).env("HOME", net.file("browser"));
        command.env_remove("XDG_CONFIG_HOME").env_remove("XDG_CACHE_HOME");
        let child = command.stdin(OwnedFd::from(theirs)).spawn().unwrap();
        drop(command);
        let pipe = BufReader::new(ours);
        let session = Value::Null;
        let mut this = Self { child, pipe, session, calls: 0, errors: Vec::new() };
        let id =
            this.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let attachment = json!({ "targetId": id, "flatten": true });
        this.session = this.call("Target.attachToTarget", attachment)["sessionId"].take();
        for domain in ["Runtime", "Log"] {
            this.call(&format!("{domain}.enable"), json!({}));
        }
        let size = json!({ "width": 1440, "height": 900, "deviceScaleFactor": 1, "mobile": false });
        this.call("Emulation.setDeviceMetricsOverride", size);
        this.call("Page.navigate", json!({ "url": url }));
        this
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        self.pipe.get_mut().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has gone, or is not installed");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{message}");
                return message["result"].take();
            }
            let is_error = message["params"]["entry"]["level"] == "error";
            if is_error || message["method"] == "Runtime.exceptionThrown" {
                self.errors.push(message);
            }
        }
    }

    /// An expression's value, or null if it throws. `$` is `querySelector`.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let call = json!({ "expression": expression, "returnByValue": true, "includeCommandLineAPI": true });
        self.call("Runtime.evaluate", call)["result"]["value"].take()
    }

    #[track_caller]
    pub fn until(&mut self, condition: &str) {
        let holds = || self.evaluate(condition) == true;
        if let Err(error) = lab::wait_until(condition, TIMEOUT * 6, holds) {
            panic!("{error}\n{}\n{:?}", self.evaluate("document.body.innerText"), self.errors);
        }
    }

    /// Presses the button at one point and releases it at another, which for a click is the same.
    pub fn drag(&mut self, from: [f64; 2], to: [f64; 2]) {
        for (kind, [x, y]) in [("mousePressed", from), ("mouseMoved", to), ("mouseReleased", to)] {
            let event = json!({ "type": kind, "x": x, "y": y, "button": "left", "clickCount": 1 });
            self.call("Input.dispatchMouseEvent", event);
        }
        self.wait_for_drawing();
    }

    pub fn scroll(&mut self, [x, y]: [f64; 2], pixels: i32) {
        let event = json!({ "type": "mouseWheel", "x": x, "y": y, "deltaX": 0, "deltaY": pixels });
        self.call("Input.dispatchMouseEvent", event);
        self.wait_for_drawing();
    }

    fn wait_for_drawing(&mut self) {
        let frame = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))";
        self.call("Runtime.evaluate", json!({ "expression": frame, "awaitPromise": true }));
    }

    /// Types into a field, and presses Enter.
    pub fn enter(&mut self, selector: &str, text: &str) {
        self.evaluate(&format!("$('{selector}').select()"));
        self.call("Input.insertText", json!({ "text": text }));
        self.call("Input.dispatchKeyEvent", json!({ "type": "keyDown", "key": "Enter" }));
    }

    /// Leaves a picture in `target/tmp`, for whoever changes the page to look at.
    pub fn screenshot(&mut self, name: &str) {
        let picture = self.call("Page.captureScreenshot", json!({}))["data"].take();
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name).with_extension("png");
        let mut decoder = Command::new("base64");
        decoder.arg("-d").stdin(Stdio::piped()).stdout(std::fs::File::create(path).unwrap());
        let mut decoder = decoder.spawn().unwrap();
        decoder.stdin.take().unwrap().write_all(picture.as_str().unwrap().as_bytes()).unwrap();
        assert!(decoder.wait().unwrap().success());
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Chromium and its children exit when the pipe closes.
        let _ = self.pipe.get_ref().shutdown(std::net::Shutdown::Both);
        let _ = lab::wait_for("Chromium to end", TIMEOUT, || self.child.try_wait().ok()?);
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
