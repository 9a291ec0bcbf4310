//! Answers http-01 challenges, and nothing else, while an order is open.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use socket2::Type;
use tokio::net::TcpListener;

use crate::host::ports::open_port;
use crate::runtime::Task;
use crate::visitors::{self, Bounds};

const BOUNDS: Bounds = Bounds {
    connections: 1024,
    // An authority may check a hundred names at once.
    per_source: 128,
    lifetime: Duration::from_secs(10),
    head_len: 8 << 10,
};

/// By path.
type Proofs = Arc<Mutex<HashMap<String, String>>>;

/// Dropping it closes the port.
pub struct HttpResponder {
    proofs: Proofs,
    _task: Task,
}

impl HttpResponder {
    pub fn open(address: SocketAddr) -> Result<Self> {
        // `visitors::bind` would sleep on the thread that serves every socket.
        let listener = open_port("TCP", address, None, "tls.acme.http_listen", |address| {
            let socket = visitors::open(address, Type::STREAM)?;
            socket.listen(BOUNDS.connections as i32)?;
            TcpListener::from_std(socket.into())
        })?;
        let proofs = Proofs::default();
        let task = Task::spawn(serve(listener, proofs.clone()));
        Ok(Self { proofs, _task: task })
    }

    pub fn publish(&self, token: &str, proof: &str) {
        let path = format!("/.well-known/acme-challenge/{token}");
        self.proofs.lock().expect("no holder panics").insert(path, proof.to_owned());
    }
}

async fn serve(listener: TcpListener, proofs: Proofs) {
    let service = service_fn(move |request: Request<Incoming>| {
        let proof = proofs.lock().expect("no holder panics").get(request.uri().path()).cloned();
        let status = if proof.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
        let mut response = Response::new(proof.unwrap_or_default());
        *response.status_mut() = status;
        std::future::ready(Ok::<_, Infallible>(response))
    });
    visitors::serve_once_each(listener, BOUNDS, service).await
}
