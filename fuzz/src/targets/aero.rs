//! Aero's routes with their credentials, its signalling and its tunnel messages. The frames in
//! those are the `nat` target's.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use penstock_aero::gate::Gate;
use penstock_aero::routes::{Answer, Outcome, Routed};
use penstock_aero::*;
use penstock_primitives::{Instant, Now};
use penstock_websocket::http::Request;
use penstock_websocket::proxy::Visitor;

use crate::script;

const NOW: Duration = Duration::from_secs(1000);
const SECRET: &str = "s3cret";
/// In place of an index into [`Auth::NAMES`]: the step is a token's claims.
const CLAIMS: u8 = 15;

fn secret() -> Secret {
    Secret(SECRET.into())
}

/// The first step is a request's head, and the others are its body or its WebSocket's messages.
pub fn run(input: &[u8]) -> bool {
    let mut steps = script::steps(input);
    let Some((mode, head)) = steps.next() else { return false };
    let Some(&(_, auth)) = Auth::NAMES.get(usize::from(mode % 16)) else { return claims(head) };
    let Ok(Some((request, _))) = Request::parse(head) else { return false };
    let settings = &Settings {
        auth,
        api_key: Some(secret()),
        session_secret: Some(secret()),
        jwt_secret: Some(secret()),
        ticket_secret: Some(secret()),
        has_public_sessions: mode & 16 != 0,
        allowed_hosts: Vec::from_iter((mode & 32 != 0).then(|| "a.test".into())),
        allowed_origins: Vec::from_iter((mode & 64 != 0).then(|| origin::ANY.into())),
        trusts_forwarded_host: true,
        quota_bytes: Some(2000),
        webrtc: Some((1, Vec::new())),
        ..Settings::default()
    };
    if let Some(origin) = request.header("origin").and_then(origin::normalise) {
        assert_eq!(origin::normalise(&origin), Some(origin));
    }
    let address = [192, 0, 2, 1].into();
    let visitor = Visitor { address, proxy: (mode & 128 != 0).then_some(address) };
    let now = Now { instant: Instant::default(), unix: NOW };
    match (Gate { settings, request: &request, visitor, now: NOW }).route([7; 16]) {
        Err(_) => false,
        Ok(Routed::Answer(answer)) => is_success(answer),
        Ok(Routed::Call(call)) => match call.finish(steps.next().unwrap_or_default().1) {
            (_, Outcome::Answer(answer)) => is_success(answer),
            (responder, Outcome::Offer(_, sdp)) => {
                is_success(responder.accept_offer(&sdp, [7; 16]))
            }
        },
        Ok(Routed::Signalling(mut socket)) => steps
            .all(|(_, text)| socket.handle(&String::from_utf8_lossy(text), settings, now).is_ok()),
        Ok(Routed::Tunnel(_)) => {
            let mut tunnel = Tunnel::new(now.instant);
            steps.all(|(kind, message)| {
                let step = tunnel.handle((message, kind % 2 == 0), settings, now.instant);
                match &step {
                    Ok(Step::Frame(frame)) => assert!(frame.len() <= settings.caps.frame),
                    Ok(Step::Send(reply)) => assert!(wire::decode(reply, settings.caps).is_ok()),
                    _ => {}
                }
                step.is_ok()
            })
        }
    }
}

/// Nothing of the request's may break a line of the answer.
fn is_success(answer: Answer) -> bool {
    let text = String::from_utf8(answer.bytes).expect("text");
    let (head, _) = text.split_once("\r\n\r\n").expect("a head");
    let is_header = |line: &str| line.contains(": ") && !line.contains(['\r', '\n', '\0']);
    assert!(head.split("\r\n").skip(1).all(is_header), "{head:?}");
    answer.status < 300
}

/// Claims are read only once their signature has passed.
fn claims(json: &[u8]) -> bool {
    let sign = |parts: &[&[u8]]| {
        let signed =
            Vec::from_iter(parts.iter().map(|part| BASE64_URL_SAFE_NO_PAD.encode(part))).join(".");
        let tag =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), signed.as_bytes());
        format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(tag))
    };
    let (session, jwt) = (sign(&[json]), sign(&[br#"{"alg":"HS256"}"#, json]));
    assert!(token::verify_session(&jwt, &secret(), NOW).is_none());
    token::verify_session(&session, &secret(), NOW).is_some()
        | token::verify_jwt(&jwt, &secret(), NOW).is_some()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let head = |line: &str, more: &str| {
        format!("{line} HTTP/1.1\r\nHost: a.test\r\nOrigin: http://A.test:80\r\n{more}\r\n")
            .into_bytes()
    };
    let upgrade = "Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Protocol: aero-l2-tunnel-v1\r\n";
    let cookie = format!(
        "{upgrade}Cookie: a=b; aero_session={}\r\n",
        token::make_session("me", 2 * NOW, &secret())
    );
    let jwt = token::make_jwt("me", Some("http://a.test"), (NOW, 2 * NOW), &secret());
    let offer = r#"{"version":1,"offer":{"type":"offer","sdp":"v=0"}}"#;
    let body = format!(
        "X-API-Key: {SECRET}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n",
        offer.len()
    );
    let forwarded =
        format!("{upgrade}X-Forwarded-Host: a.test\r\nForwarded: host=a.test;proto=http\r\n");
    vec![
        script::of(&[
            (1, &head("GET /l2", &cookie)),
            (0, &wire::encode(wire::FRAME, &[0; 14])),
            (0, &wire::encode(wire::PING, b"ping")),
            (0, &wire::error(1, "no", Default::default())),
        ]),
        script::only(3 + 32 + 128, head(&format!("GET /eth?token={jwt}"), &forwarded)),
        script::of(&[
            (2, &head("GET /webrtc/signal", upgrade)),
            (0, format!(r#"{{"type":"auth","apiKey":"{SECRET}"}}"#).as_bytes()),
            (0, br#"{"type":"offer","sdp":{"type":"offer","sdp":"v=0"}}"#),
            (0, br#"{"type":"candidate"}"#),
        ]),
        script::of(&[(0, &head("POST /offer", &body)), (0, offer.as_bytes())]),
        script::of(&[
            (
                1 + 16,
                &head("POST /session", "Content-Type: application/json\r\nContent-Length: 2\r\n"),
            ),
            (0, b"{}"),
        ]),
        script::only(
            64,
            head(
                "OPTIONS /session",
                "Access-Control-Request-Method: POST\r\nAccess-Control-Request-Headers: a\r\n",
            ),
        ),
        script::only(0, head("GET /webrtc/ice", "")),
        script::only(
            CLAIMS,
            r#"{"v":1,"sid":"me","iat":1,"nbf":1,"exp":2000,"aud":"a","iss":"b","origin":"null"}"#,
        ),
    ]
}
