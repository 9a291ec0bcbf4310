//! Headless Chromium, driven through its DevTools socket.

use std::net::TcpStream;
use std::path::Path;

use penstock_lab::{Daemon, PATIENCE, wait_for};
use serde_json::json;
use tungstenite::WebSocket;

use super::*;

const DEVTOOLS: &str = "127.0.0.1:9222";

pub struct Browser {
    socket: WebSocket<TcpStream>,
    /// Exceptions, and what the console showed of breaches of the content security policy.
    pub faults: Vec<Value>,
    _chromium: Daemon,
}

impl Browser {
    pub fn open(host: &Host, url: &str) -> Self {
        let mut command = penstock_lab::chromium(host, "EXCLUDE 127.0.0.1").unwrap();
        let chromium = host.spawn(command.args(["--remote-debugging-port=9222", "about:blank"]));
        let tab = wait_for("Chromium", || {
            let tabs = host.sh(format!("curl -sf {DEVTOOLS}/json")).ok()?;
            let tabs: Vec<Value> = serde_json::from_str(&tabs).ok()?;
            let tab = tabs.into_iter().find(|tab| tab["type"] == "page")?;
            tab["webSocketDebuggerUrl"].as_str().map(String::from)
        });
        let stream = host.enter(|| TcpStream::connect(DEVTOOLS)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let (socket, _) = tungstenite::client(tab.unwrap(), stream).unwrap();
        let mut browser = Self { socket, faults: Vec::new(), _chromium: chromium.unwrap() };
        browser.call("Log.enable", json!({}));
        browser.call("Runtime.enable", json!({}));
        browser.call("Emulation.setScrollbarsHidden", json!({"hidden": true}));
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let request = json!({"id": 1, "method": method, "params": params});
        self.socket.send(request.to_string().into()).unwrap();
        loop {
            let mut message: Value =
                self.socket.read().unwrap().to_text().unwrap().parse().unwrap();
            if message["id"] == 1 {
                return message["result"].take();
            } else if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.faults.push(message);
            }
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true});
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    /// What a person can see of an element.
    pub fn text(&mut self, selector: &str) -> String {
        let script = format!(
            "(e => e?.checkVisibility() && (e.innerText ?? e.textContent))(document.querySelector({selector:?}))"
        );
        self.evaluate(&script).as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn expect(&mut self, selector: &str, part: &str) {
        let _ = wait_for(part, || self.text(selector).contains(part).then_some(())).inspect_err(
            |error| panic!("{error} in {selector}:\n{}\n{:?}", self.text("body"), self.faults),
        );
    }

    pub fn emulate(&mut self, width: u32, scheme: &str) {
        let screen =
            json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        self.call("Emulation.setEmulatedMedia", json!({"features": features}));
    }

    /// Only if `PENSTOCK_SCREENSHOTS` names a directory.
    pub fn screenshot(&mut self, name: &str) {
        let Some(directory) = std::env::var_os("PENSTOCK_SCREENSHOTS") else { return };
        let picture = self.call("Page.captureScreenshot", json!({"captureBeyondViewport": true}));
        let png = base64::Engine::decode(
            &base64::prelude::BASE64_STANDARD,
            picture["data"].as_str().unwrap(),
        );
        std::fs::write(Path::new(&directory).join(format!("{name}.png")), png.unwrap()).unwrap();
    }
}
