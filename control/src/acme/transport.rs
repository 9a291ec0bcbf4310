//! HTTPS to the authority.

use std::future::Future;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{Request, Response, StatusCode, header};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use jiff::fmt::rfc2822::DateTimeParser;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{now, quote};
use crate::tls::{self, Certificate};
use crate::web::{self, Url};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER_LEN: usize = 1 << 20;
/// The library waits as long as an answer asks, and gives up if that is past its deadline.
const MAX_POLL_WAIT: Duration = Duration::from_secs(30);
/// Let's Encrypt's longest limits last a week.
pub const MAX_HOLD: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone)]
pub struct Transport {
    tls: TlsConnector,
    held_until: Arc<Mutex<Duration>>,
}

impl Transport {
    /// With no `authorities`, the system's are trusted.
    pub async fn new(authorities: Vec<Certificate>) -> Result<Self> {
        let tls = tokio::task::spawn_blocking(|| tls::connector(tls::only(authorities))).await?;
        Ok(Self { tls, held_until: Arc::default() })
    }

    /// When the authority said to come back, if it refused a request for its load or our rate.
    pub fn held_until(&self) -> Duration {
        *self.held_until.lock().expect("no holder panics")
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<Response<Bytes>> {
        let (mut head, body) = request.into_parts();
        let url = Url::parse(&head.uri.to_string()).ok().filter(|url| url.has_tls);
        let url = url.context("the authority named a URL that is not https://")?;
        let server = url.authority();
        head.uri = url.target().parse()?;
        head.headers.insert(header::HOST, server.parse()?);
        let request = Request::from_parts(head, body.collect().await?.to_bytes().to_vec());
        let exchange = async {
            let stream = TcpStream::connect((url.host(), url.port())).await.map_err(|error| {
                anyhow!(
                    "{server} cannot be reached: {error}; check the network and tls.acme.directory"
                )
            })?;
            let stream = web::secure(stream, url.host(), Some(&self.tls)).await.map_err(|error| {
                let error = quote(&error.to_string());
                anyhow!("TLS with {server} failed: {error}; a private authority needs tls.acme.ca_file")
            })?;
            web::call(stream, request, MAX_ANSWER_LEN)
                .await
                .with_context(|| format!("{server} gave no whole answer"))
        };
        let mut response = timeout(TIMEOUT, exchange).await.map_err(|_| {
            anyhow!(
                "{server} did not answer in {TIMEOUT:?}; check the network and tls.acme.directory"
            )
        })??;
        let (status, text) =
            (response.status(), |name| response.headers().get(name)?.to_str().ok());
        let until = text(header::RETRY_AFTER).and_then(|text| retry_after(text, now()));
        if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE)
            && let Some(until) = until
        {
            *self.held_until.lock().expect("no holder panics") = until;
        }
        let is_problem = text(header::CONTENT_TYPE).is_some_and(|kind| kind.contains("json"));
        ensure!(
            status.is_success() || is_problem,
            "{server} answered {status}; if that lasts, check tls.acme.directory"
        );
        response.headers_mut().remove(header::RETRY_AFTER);
        if let Some(wait) = until.map(|until| until.saturating_sub(now()).min(MAX_POLL_WAIT)) {
            response.headers_mut().insert(header::RETRY_AFTER, wait.as_secs().max(1).into());
        }
        Ok(response)
    }
}

impl HttpClient for Transport {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let sent = self.clone().send(request);
        Box::pin(async {
            let response = sent.await.map_err(|error| Error::Other(format!("{error:#}").into()))?;
            Ok(response.map(Full::new).into())
        })
    }
}

/// The header gives seconds or a date.
pub fn retry_after(text: &str, now: Duration) -> Option<Duration> {
    let date = || DateTimeParser::new().parse_timestamp(text).ok()?.as_duration().try_into().ok();
    let until = text.parse().ok().map(|seconds| now.saturating_add(Duration::from_secs(seconds)));
    Some(until.or_else(date)?.min(now + MAX_HOLD))
}
