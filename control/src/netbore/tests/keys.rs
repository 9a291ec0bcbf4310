use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use base64::Engine as _;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::netbore::engine::Engine;
use crate::netbore::key_set::KeySet;
use crate::netbore::keys;
use crate::web::Url;

fn entry(id: &str, modulus: &[u8]) -> Value {
    json!({ "kty": "RSA", "kid": id, "n": BASE64_URL_SAFE_NO_PAD.encode(modulus), "e": "AQAB" })
}

#[test]
fn a_key_file_may_have_either_form_and_stray_spaces() {
    let pair = KeyPair::generate(KeySize::Rsa2048).unwrap();
    let pem = |label: &str, der: &[u8]| {
        let text = BASE64_STANDARD.encode(der);
        format!("  -----BEGIN {label}-----\n  {text} \n-----END {label}-----\n")
    };
    let public = pair.public_key();
    let text = pem("PUBLIC KEY", public.as_der().unwrap().as_ref())
        + &pem("RSA PUBLIC KEY", public.as_ref());
    assert_eq!(keys::from_pem(&text), Ok(vec![keys::from_public(public).unwrap(); 2]));
    let elliptic = rcgen::KeyPair::generate().unwrap();
    assert!(keys::from_pem(&elliptic.public_key_pem()).unwrap_err().contains("not RSA"));
    assert!(keys::from_pem(&elliptic.serialize_pem()).unwrap_err().contains("no public key"));
}

#[test]
fn a_set_yields_only_its_strong_signing_keys() {
    let mut for_encryption = entry("encryption", &[255; 256]);
    for_encryption["use"] = "enc".into();
    let set = json!({ "keys": [
        entry("2047 bits", &[127; 256]),
        entry("padded", &[vec![0; 128], vec![255; 128]].concat()),
        entry("empty", &[]),
        for_encryption,
        { "kty": "oct", "k": "c2VjcmV0" },
        7,
        entry("good", &[vec![0], vec![255; 256]].concat()),
    ] });
    let found = keys::from_set(&set).unwrap();
    assert_eq!(Vec::from_iter(found.iter().map(|key| key.id.as_deref())), [Some("good")]);
    assert_eq!(keys::from_set(&keys::to_set(&found)), Some(found));
    assert_eq!(keys::from_set(&json!([])), None);
}

/// Returns the request's head.
async fn answer(issuer: &TcpListener, status: &str, body: &str) -> String {
    let accepted = tokio::time::timeout(Duration::from_secs(60), issuer.accept()).await;
    let (mut stream, mut head) = (BufReader::new(accepted.unwrap().unwrap().0), String::new());
    while stream.read_line(&mut head).await.unwrap() > 2 {}
    let length = body.len();
    let text =
        format!("HTTP/1.1 {status}\r\nETag: \"1\"\r\nContent-Length: {length}\r\n\r\n{body}");
    stream.write_all(text.as_bytes()).await.unwrap();
    head
}

async fn until(is_so: impl Fn() -> bool) {
    for _ in 0..3000 {
        if is_so() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("it never came about");
}

#[tokio::test]
async fn an_unknown_signature_brings_a_fetch_and_the_last_good_set_outlasts_failure_and_restart() {
    let (store, _directory) = super::new_store();
    let (engine, ..) = Engine::start(&store).unwrap();
    let issuer = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url =
        |path| Url::parse(&format!("http://{}/{path}", issuer.local_addr().unwrap())).unwrap();
    let follow = |path| KeySet::follow(url(path), &store, engine.clone()).unwrap();
    let mut set = follow("keys");
    answer(&issuer, "200 OK", &json!({ "keys": [entry("a", &[255; 256])] }).to_string()).await;
    until(|| set.status().tried).await;

    set.note_unknown_signatures(1);
    assert!(answer(&issuer, "200 OK", "<html>").await.contains("if-none-match: \"1\""));
    until(|| set.status().error.is_some()).await;
    assert_eq!([&set, &follow("keys"), &follow("other")].map(|set| set.keys().len()), [1, 1, 0]);
}
