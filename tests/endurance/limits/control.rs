//! Limits of the coordinator and of Netbore's API.

use serde_json::json;

use super::Trial;
use super::rig::*;
use super::streams::time_to_close;
use crate::support::*;

pub const TRIALS: &[Trial] = &[
    ("coordinator: a head and a body", || sizes(COORDINATOR, "/api/v1/register", 8 << 10, 413)),
    ("coordinator: connections of an address", connections),
    ("coordinator: nodes", nodes),
    ("netbore: a head and a body", || sizes(NETBORE, "/tunnels/create", 16 << 10, 400)),
    ("netbore: an owner's tunnels", tunnels),
    ("netbore: a credential's names", names),
];

fn sizes(role: &str, path: &'static str, max_body_len: usize, refusal: u16) -> String {
    let rig = Rig::start(role);
    let json = if role == NETBORE { body(json!({})) } else { registration(1, false).1 };
    let json: String = serde_json::from_str(json.strip_prefix("json = ").unwrap()).unwrap();
    let call = |head_len: usize, body_len: usize| {
        std::fs::write(rig.host().path("body"), format!("{json:body_len$}")).unwrap();
        quickly(|| {
            rig.curl([(path, format!("json = @body\nheader = \"A: {}\"", "a".repeat(head_len)))])
        })[0]
    };
    assert!((200..300).contains(&call((16 << 10) - 300, max_body_len)));
    assert_eq!([call(16 << 10, 0), call(1, max_body_len + 1)], [431, refusal]);
    rig.verdict(format_args!("431; {refusal}"))
}

fn connections() -> String {
    let rig = Rig::start(COORDINATOR);
    let mut held = rig.crowd(8443, 257, |_| {});
    let [extra, last] = [256, 255].map(|at| time_to_close(&mut held[at]));
    assert!(extra < 3 && (7..14).contains(&last), "{extra} s, {last} s");
    rig.verdict(format_args!("closed; a silent one after {last} s"))
}

fn nodes() -> String {
    let rig = Rig::start(COORDINATOR);
    assert_eq!(rig.curl((0..4096).map(|number| registration(number, true))), [200; 4096]);
    assert_eq!(
        quickly(|| rig.curl([registration(4096, true), registration(4097, false)])),
        [429, 200]
    );
    rig.verdict(429)
}

pub fn create(rig: &Rig, count: usize) -> Vec<u16> {
    rig.curl((0..count).map(|_| ("/tunnels/create", body(json!({})))))
}

fn tunnels() -> String {
    let rig = Rig::start(NETBORE);
    assert!(create(&rig, 1000).iter().all(|status| (200..300).contains(status)));
    assert_eq!(quickly(|| create(&rig, 1)), [429]);
    rig.verdict(429)
}

fn names() -> String {
    let rig = Rig::start(NETBORE);
    let add = |id, count| {
        format!(
            "credential add {id}{}",
            String::from_iter((0..count).map(|at| format!(" --name {id}{at}")))
        )
    };
    rig.exit.run(&add("a", 256));
    let error = quickly(|| rig.exit.refusal(&add("b", 257)));
    assert_contains(&error, "256");
    rig.verdict(error.trim())
}
