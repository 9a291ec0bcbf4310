//! What the processes are told locally: the link's frames, `control.sock`'s line, `wg`'s lines and
//! the store's archive.

use std::fmt::Debug;
use std::time::Duration;

use penstock_control::api::{self, CredentialRequest, InviteRequest, PeerRequest};
use penstock_control::config::Source;
use penstock_control::parsers::{Setting, decode_request, read_archive};
use penstock_link::{Activity, Change, Limits, Peer, Reply, Request, frames};
use penstock_pilot::node::{Order, Report};
use penstock_wireguard::PublicKey;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::script;

/// In a row of the archive.
const SECRET: &str = "s3cret";

pub fn run(input: &[u8]) -> bool {
    let Some((action, bytes)) = input.split_first() else { return false };
    match action % 7 {
        0 => link::<Request>(bytes),
        1 => link::<Reply>(bytes),
        2 => link::<Order>(bytes),
        3 => link::<Report>(bytes),
        4 => decode_request(bytes).is_ok_and(|request| {
            let again = decode_request(line(&request).as_bytes()).expect("it has been written");
            assert_eq!(format!("{again:?}"), format!("{request:?}"));
            true
        }),
        5 => settings(&String::from_utf8_lossy(bytes)),
        _ => archive(bytes),
    }
}

fn written(messages: &[impl Serialize]) -> Vec<u8> {
    let mut out = Vec::new();
    messages.iter().for_each(|message| frames::push(&mut out, message));
    out
}

/// A step is one frame's body. Without its length, it is read as a stream of frames too.
fn link<T: Serialize + DeserializeOwned + Debug>(bytes: &[u8]) -> bool {
    let _ = frames::take::<T>(&mut bytes.to_vec());
    let mut input = [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    let Ok(messages) = frames::take::<T>(&mut input) else { return false };
    assert!(messages.len() == 1 && input.is_empty());
    let first = written(&messages);
    assert_eq!(
        written(&frames::take::<T>(&mut first.clone()).expect("it has been written")),
        first
    );
    true
}

fn line(request: &api::Request) -> String {
    json!({ "version": 1, "request": request }).to_string()
}

fn settings(text: &str) -> bool {
    let mut in_peer = false;
    let is_valid = |line| {
        let setting = Setting::parse(line, in_peer);
        assert!(in_peer || !matches!(setting, Ok(Setting::Peer(_))));
        in_peer |= matches!(setting, Ok(Setting::SelectPeer(_)));
        setting.is_ok()
    };
    text.lines().all(is_valid) && in_peer
}

/// One that is taken is refused once any of its lines is lost.
fn archive(bytes: &[u8]) -> bool {
    let read = |bytes: &[u8]| {
        let source = Source::decode("archive".as_ref(), bytes)?;
        read_archive(&source).map(|_| source.text)
    };
    let text = match read(bytes) {
        Ok(text) => text,
        Err(error) => {
            let message = format!("{error:#}");
            assert!(!message.contains(SECRET), "a row is repeated in {message:?}");
            return false;
        }
    };
    let lines = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()));
    for lost in 0..lines.len() {
        let rest = [&lines[..lost], &lines[lost + 1..]].concat().join("\n");
        assert!(read(rest.as_bytes()).is_err(), "the loss of line {lost} is not noticed");
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let key = PublicKey::from([2; 32]);
    let limits = Limits { quota_bytes: Some(9), expires: Some(Duration::MAX), ..Limits::default() };
    let mut peer = Peer::new(key);
    (peer.allowed_ips, peer.limits) = (vec!["10.0.0.0/24".parse().unwrap()], limits);
    let changes = [
        Change::SetPeer { peer, history: Activity::default() },
        Change::Exit(Default::default()),
        Change::Http(Default::default()),
        Change::Beacon(Default::default()),
        Change::HalfTunnelServer(Some(Default::default())),
        Change::Netbore(Some(Default::default())),
        Change::Aero(Some(Default::default())),
    ];
    let requests = [
        api::Request::Reload(Some("/a.toml".into())),
        api::Request::Peer(PeerRequest::Add { name: "a".into(), public_key: Some(key), limits }),
        api::Request::Peer(PeerRequest::Set {
            name: "a".into(),
            limits: Default::default(),
            reset_usage: true,
        }),
        api::Request::Invite(InviteRequest::Revoke { id: "a".into() }),
        api::Request::Credential(CredentialRequest::Add {
            id: "a".into(),
            names: vec!["b".into()],
        }),
    ];
    let hex = key.to_hex();
    let settings = format!(
        "private_key={hex}\nlisten_port=1\nfwmark=2\nreplace_peers=true\npublic_key={hex}\n\
         update_only=true\npreshared_key={hex}\nendpoint=[fe80::1%1]:9\nprotocol_version=1\n\
         persistent_keepalive_interval=25\nreplace_allowed_ips=true\nallowed_ip=10.0.0.1/24\n\
         allowed_ip=-fd00::/64\nremove=true\n"
    );
    let archive = [
        json!({"penstock_store": {"format": 1}}),
        json!({"row": {"key": "setting/a", "value": SECRET}}),
        json!({"usage": {"key": key, "bytes": 99}}),
        json!({"end": {"lines": 3}}),
    ]
    .map(|line| format!("{line}\n"));
    let mut seeds = vec![
        script::only(1, &written(&[Reply::Activity(vec![(key, Activity::default())])])[4..]),
        script::only(2, &written(&[Order::Settings(Default::default())])[4..]),
        script::only(5, settings),
        script::only(6, archive.concat()),
        script::only(6, format!("\u{feff}{}", archive.join(" \r\n"))),
    ];
    seeds.extend(
        changes.map(|change| script::only(0, &written(&[Request::Apply(vec![change])])[4..])),
    );
    seeds.extend(requests.map(|request| script::only(4, line(&request))));
    seeds
}
