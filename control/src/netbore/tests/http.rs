//! The API through its socket, with the shards' side played here.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use penstock_link::Change;
use penstock_netbore::token;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::watch;

use crate::api::CredentialRequest;
use crate::netbore::engine::{Engine, Errand};
use crate::netbore::routes::Api;
use crate::netbore::{door, handle_stored, keys};
use crate::runtime::Task;
use crate::supervisor::State;

struct Edge {
    door: OwnedFd,
    secret: Value,
    /// What the shards have been told. `None` while they are down.
    state: Arc<Mutex<Option<State>>>,
    _held: (Task, TempDir),
}

struct Answer {
    status: u16,
    head: String,
    body: Value,
}

impl Edge {
    fn start(lines: &str) -> Self {
        let (store, directory) = super::new_store();
        let add = CredentialRequest::Add { id: "ann".into(), names: Vec::new() };
        let added: Value = serde_json::from_str(&handle_stored(&add, &store).unwrap()).unwrap();
        let (engine, mut errands, _) = Engine::start(&store).unwrap();
        let api = watch::channel(Arc::new(Api::new(&super::role(lines), &store, engine).unwrap()));
        let (ours, door) = penstock_sandbox::hatch::open().unwrap();
        let server = door::open(ours, api.1).unwrap();
        let state = Arc::new(Mutex::new(Some(State::default())));
        let shards = state.clone();
        tokio::spawn(async move {
            while let Some(errand) = errands.recv().await {
                match (errand, &mut *shards.lock().unwrap()) {
                    (Errand::Apply(changes), Some(state)) => {
                        changes.iter().for_each(|change: &Change| _ = state.record(change));
                    }
                    (Errand::Standings(names, answer), Some(_)) => {
                        drop(answer.send(Some(vec![None; names.len()])));
                    }
                    _ => {}
                }
            }
        });
        Self { door, secret: added["client_secret"].clone(), state, _held: (server, directory) }
    }

    async fn send(&self, from: &str, line: &str, header: &str, body: &str) -> Answer {
        let stream = penstock_sandbox::hatch::connect(&self.door).unwrap();
        stream.set_nonblocking(true).unwrap();
        let (mut stream, mut text) = (UnixStream::from_std(stream).unwrap(), String::new());
        let request = format!(
            "PROXY TCP4 {from} 0.0.0.0 0 0\r\n{line} HTTP/1.1\r\nHost: 127.0.0.1:8443\r\n\
             {header}Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut text).await.unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        assert!(head.contains("connection: close"), "{head}");
        let (status, body) = (head[9..12].parse().unwrap(), serde_json::from_str(body));
        Answer { status, head: head.to_owned(), body: body.unwrap_or_default() }
    }

    async fn call(&self, line: &str, token: &Value, body: Value) -> Answer {
        let header = token.as_str().map(|token| format!("Authorization: bearer {token}\r\n"));
        self.send("192.0.2.1", line, &header.unwrap_or_default(), &body.to_string()).await
    }

    async fn log_in(&self, secret: &Value) -> Answer {
        let body = json!({ "grant_type": "client_credentials", "client_id": "ann", "client_secret": secret });
        self.call("POST /auth/token", NONE, body).await
    }

    fn reserved_id(&self, name: &str) -> Option<Value> {
        Some(self.state.lock().unwrap().as_ref()?.tunnels.get(name)?.id.as_str().into())
    }
}

const NONE: &Value = &Value::Null;
const CREATE: &str = "POST /tunnels/create";
const KEY_SET: &str = "GET /.well-known/jwks.json";

#[tokio::test]
async fn a_credential_creates_lists_and_deletes_with_tokens_that_the_key_set_verifies() {
    let edge = Edge::start("");
    assert_eq!(edge.call(CREATE, NONE, json!({})).await.status, 401);
    assert_eq!(edge.log_in(&"wrong".into()).await.body["code"], "bad-auth");
    let manager = &edge.log_in(&edge.secret).await.body["token"];
    let wish = json!({ "requested_name": "App", "recreate_token_ttl_seconds": 1 });
    let made = edge.call(CREATE, manager, wish).await.body;
    assert_eq!(edge.reserved_id("app").as_ref(), Some(&made["tunnel_id"]));
    assert_eq!(made["public_url"], "https://app.t.example:8443");
    assert_eq!(made["candidates"][0]["edge_url"], "wss://127.0.0.1:8443/tunnels/connect");
    assert_eq!(made["note"], "recreate_token_ttl_seconds was clamped to 60");

    let set = edge.call(KEY_SET, NONE, json!({})).await;
    let (keys, now) = (keys::from_set(&set.body).unwrap(), penstock_ring::now().unix.as_secs());
    let verify = |text: &Value| token::verify(text.as_str().unwrap(), &keys, now);
    let (claims, _) = verify(&made["ephemeral_token"]).unwrap();
    assert_eq!((claims.name.as_deref(), claims.exp - claims.iat), (Some("app.t.example"), 300));
    assert_eq!(verify(manager), Err(token::Invalid::Signature));
    let tag = set.head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap();
    let condition = format!("If-None-Match: \"old\", {tag}\r\n");
    assert_eq!(edge.send("192.0.2.1", KEY_SET, &condition, "").await.status, 304);

    let list = async |token| edge.call("GET /tunnels/list", token, json!({})).await;
    let id = &made["tunnel_id"];
    let row = json!({ "tunnel_id": id, "public_hostname": "app.t.example", "state": "PENDING" });
    assert_eq!(list(manager).await.body, json!([row]));
    assert_eq!(list(&made["ephemeral_token"]).await.status, 401);
    assert_eq!(list(&made["recreate_token"]).await.status, 403);
    let deleted = edge.call("POST /tunnels/delete", manager, json!({ "tunnel_id": id })).await;
    assert_eq!((deleted.status, edge.reserved_id("app")), (204, None));
}

#[tokio::test]
async fn a_recreate_token_works_in_each_place_and_outlasts_a_failed_call() {
    let edge = Edge::start("anonymous = true\nsecret = 'one that is at least 32 bytes long'");
    assert_eq!(edge.call(KEY_SET, NONE, json!({})).await.body, json!({ "keys": [] }));
    let first = edge.call(CREATE, NONE, json!({})).await.body;
    let state = edge.state.lock().unwrap().take();
    assert_eq!(edge.call(CREATE, &first["recreate_token"], json!({})).await.status, 503);
    *edge.state.lock().unwrap() = state;

    let mut latest = edge.call(CREATE, &first["recreate_token"], json!({})).await.body;
    for field in ["recreate_token", "management_token"] {
        latest = edge.call(CREATE, NONE, json!({ field: latest["recreate_token"] })).await.body;
        assert_eq!(latest["public_hostname"], first["public_hostname"], "{latest}");
    }
    let both = json!({ "recreate_token": first["recreate_token"] });
    assert_eq!(edge.call(CREATE, &latest["recreate_token"], both.clone()).await.status, 400);
    assert_eq!(edge.call(CREATE, NONE, both).await.status, 401);
}

#[tokio::test]
async fn bad_requests_get_a_code_and_change_nothing() {
    let edge = Edge::start("anonymous = true\nsecret = 's'");
    let long = format!("{{\"region_hint\":\"{}\"}}", "x".repeat(20_000));
    let unsigned = "Authorization: Bearer eyJhbGciOiJub25lIn0.e30.\r\n";
    for (line, header, body, status) in [
        (CREATE, "", "", 400),
        (CREATE, "", "[null,null,null,null,null]", 400),
        (CREATE, "", &long, 400),
        (CREATE, "", r#"{"requested_nmae":"a"}"#, 400),
        (CREATE, "", r#"{"requested_name":"a.b"}"#, 400),
        (CREATE, "", r#"{"requested_name":"control"}"#, 400),
        (CREATE, "", r#"{"recreate_token_ttl_seconds":"60"}"#, 400),
        (CREATE, unsigned, "{}", 401),
        (CREATE, "Authorization: Basic YTpi\r\n", "{}", 401),
        ("POST /auth/token", "", r#"{"grant_type":"a","client_id":"b","client_secret":"c"}"#, 400),
        ("GET /tunnels/create", "", "", 405),
        ("GET /", "", "", 404),
    ] {
        let answer = edge.send("192.0.2.1", line, header, body).await;
        assert_eq!((answer.status, answer.body["code"].is_string()), (status, true), "{body:.60}");
    }
    assert!(edge.state.lock().unwrap().as_ref().unwrap().tunnels.is_empty());
}

#[tokio::test]
async fn each_source_has_its_own_rate_of_creates_and_of_logins() {
    let edge = Edge::start("anonymous = true\nsecret = 's'\ncreates_per_minute = 1");
    for (line, status) in [(CREATE, 200), ("POST /auth/token", 400)] {
        assert_eq!(edge.send("192.0.2.1", line, "", "{}").await.status, status);
        let refused = edge.send("192.0.2.1", line, "", "{}").await;
        assert_eq!((refused.status, refused.head.contains("retry-after: ")), (429, true));
        assert_eq!(edge.send("192.0.2.2", line, "", "{}").await.status, status);
    }
}
