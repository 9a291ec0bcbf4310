//! From a candidate's URL to a bound tunnel.

use std::future::poll_fn;
use std::task::{Poll, ready};
use std::time::Duration;

use penstock_control::web::Url;
use penstock_netbore::frame::{Fault, Frame, Kind};
use penstock_netbore::handshake::{CREDIT, Handshake, MOVE, OFFER, Offer, Response, UPGRADE};
use penstock_tls::Connector;
use penstock_websocket::http::{self, Rejection};
use penstock_websocket::{Message, Opcode};
use serde_json::{Map, json};
use tokio::net::TcpStream;

use crate::api::Token;
use crate::failure::{Failure, Reason};
use crate::link::{self, Link};
use crate::{Options, edge};

/// Each takes a socket, and so many fit the hard limit on files that most systems have.
const MAX_STREAMS: u32 = 4000;
const MAX_WINDOW: u32 = 64 << 20;

/// What the handshake has settled.
#[derive(Clone, Copy)]
pub struct Terms {
    pub max_streams: usize,
    /// With credit, what each direction of a stream starts with.
    pub window: Option<u32>,
    pub has_upgrades: bool,
    pub heartbeat_interval: Duration,
    pub silence_timeout: Duration,
    /// Of a stream. It is twice the edge's, so that the edge's answer comes first.
    pub idle_timeout: Option<Duration>,
}

pub async fn open(
    url: &Url,
    hostname: &str,
    token: &Token,
    options: &Options,
) -> Result<(Link, Terms), Failure> {
    let mut dialled = None;
    let steps = async {
        let socket = edge::dial(url, options).await?;
        dialled = socket.peer_addr().ok();
        let mut link = upgrade(socket, url, token, options).await?;
        link.output.send(Opcode::Text, &greeting(hostname, token, options));
        let response = read_until(&mut link, |link| {
            let mut response = None;
            link.decode(&mut [], |message, _| {
                response = read_response(message)?;
                Ok(response.is_none())
            })?;
            Ok(response)
        });
        let terms = Terms::of(&response.await?, options.is_plain);
        Ok((link, terms))
    };
    let opened = edge::in_time(url, steps).await;
    if opened.as_ref().is_err_and(|failure| failure.reason == Reason::Passing) {
        dialled.into_iter().for_each(edge::shun);
    }
    opened
}

async fn upgrade(
    socket: TcpStream,
    url: &Url,
    token: &Token,
    options: &Options,
) -> Result<Link, Failure> {
    let connector = Connector::new(options.trust.clone(), url.host()).map_err(edge::tls_failure)?;
    let bearer = Some(token.as_str());
    let (offer, request) =
        http::Offer::new(url.authority(), &url.target(), None, bearer, rand::random());
    let mut link = Link::new(socket, &connector, request);
    let answer = read_until(&mut link, |link| {
        offer.parse_answer(&link.unread).map_err(|rejection| match rejection {
            Rejection::Status(status) => Failure::of_status(status, rejection),
            Rejection::Invalid(_) => Failure::passing(rejection),
        })
    });
    let (_, head_len) = answer.await?;
    link.unread.drain(..head_len);
    Ok(link)
}

/// Gathers plaintext in `unread` until `find` has what it wants.
async fn read_until<T>(
    link: &mut Link,
    mut find: impl FnMut(&mut Link) -> Result<Option<T>, Failure>,
) -> Result<T, Failure> {
    loop {
        if let Some(found) = find(link)? {
            return Ok(found);
        } else if link.output.backlog() > penstock_netbore::limits::LINK_WINDOW {
            return Err(Failure::passing("it sends pings and does not read"));
        }
        let read = poll_fn(|cx| {
            link.flush(cx);
            link::with_scratch(|scratch| {
                let fresh = ready!(link.poll_read(cx, scratch))?;
                link.unread.extend_from_slice(fresh);
                Poll::Ready(Ok::<_, Failure>(()))
            })
        });
        read.await?;
    }
}

fn greeting(hostname: &str, token: &Token, options: &Options) -> Vec<u8> {
    let offer = Offer {
        extensions: vec![CREDIT.into(), UPGRADE.into(), MOVE.into()],
        max_streams: Some(MAX_STREAMS),
    };
    let handshake = Handshake {
        kind: "handshake".into(),
        ephemeral_token: token.as_str().into(),
        requested_hostname: hostname.into(),
        agent_id: options.agent_id.clone(),
        agent_version: Some(env!("CARGO_PKG_VERSION").into()),
        meta: (!options.is_plain).then(|| Map::from_iter([(OFFER.into(), json!(offer))])),
    };
    serde_json::to_vec(&handshake).expect("it is only text and numbers")
}

/// A refusal may be the response, an ERROR frame or a Close.
fn read_response(message: Message<'_>) -> Result<Option<Response>, Failure> {
    let strange = || Failure::passing("it did not answer the handshake as Netbore does");
    let (code, note) = match message {
        Message::Text(text) => match serde_json::from_str::<Response>(text).or(Err(strange()))? {
            response if response.status == "ok" => return Ok(Some(response)),
            Response { code, note, .. } => (code.unwrap_or_default(), note.unwrap_or_default()),
        },
        Message::Binary(bytes) => match Frame::take(&mut &*bytes).or(Err(strange()))? {
            Frame { kind: Some(Kind::Error), payload, .. } => {
                let fault: Fault = serde_json::from_slice(payload).or(Err(strange()))?;
                (fault.code.into(), fault.message.into())
            }
            _ => return Err(strange()),
        },
        _ => return Ok(None),
    };
    Err(Failure::of_code(&code, &note).within("it refused the handshake"))
}

impl Terms {
    fn of(response: &Response, is_plain: bool) -> Self {
        let has = |name: &str| !is_plain && response.extensions.iter().any(|own| own == name);
        let limits = response.limits.unwrap_or_default();
        let timeout = Duration::from_secs(limits.heartbeat_timeout_seconds.clamp(1, 45));
        let interval = Duration::from_secs(limits.heartbeat_interval_seconds.max(1));
        Self {
            max_streams: limits.max_concurrent_streams.clamp(1, MAX_STREAMS) as usize,
            window: has(CREDIT).then_some(limits.stream_window_bytes.min(MAX_WINDOW)),
            has_upgrades: has(CREDIT) && has(UPGRADE),
            heartbeat_interval: interval.min(timeout / 3),
            silence_timeout: timeout,
            idle_timeout: (!has(CREDIT)).then(|| {
                Duration::from_secs(2 * limits.stream_idle_timeout_seconds.clamp(1, 1 << 30))
            }),
        }
    }
}
