//! Plain HTTP for ports whose answers are short: one request a connection, within fixed bounds.

use std::convert::Infallible;
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::Service;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Door;

pub struct Bounds {
    /// More wait in the kernel's queue.
    pub connections: usize,
    /// More are closed.
    pub per_source: usize,
    /// From its accept to the end of the answer, which bounds slow writers and slow readers alike.
    pub lifetime: Duration,
    pub head_len: usize,
}

/// Dropping the future ends the connections too.
pub async fn serve_once_each<S, B>(listener: TcpListener, bounds: Bounds, service: S)
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
    B: Body<Data: Send, Error: std::error::Error + Send + Sync> + Send + 'static,
{
    let (mut door, mut connections) = (Door::new(listener, bounds.per_source), JoinSet::new());
    loop {
        if connections.len() >= bounds.connections {
            connections.join_next().await;
        }
        let (stream, visitor) = door.next().await;
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(bounds.head_len)
            .serve_connection(TokioIo::new(stream), service.clone());
        connections.spawn(async move {
            let _ = timeout(bounds.lifetime, connection).await;
            drop(visitor);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use hyper::service::service_fn;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;
    use crate::runtime::Task;

    #[tokio::test]
    async fn a_silent_client_and_one_that_never_reads_give_up_their_place_in_time() {
        const LONG: usize = 64 << 20;
        let lifetime = Duration::from_millis(300);
        let bounds = Bounds { connections: 1, per_source: 9, lifetime, head_len: 8 << 10 };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let service = service_fn(async |request: Request<Incoming>| {
            Ok(Response::new("x".repeat(if request.uri() == "/long" { LONG } else { 1 })))
        });
        let _server = Task::spawn(serve_once_each(listener, bounds, service));

        let (start, mut streams) = (Instant::now(), Vec::new());
        for request in ["GET / HT", "GET /long HTTP/1.1\r\n\r\n", "GET / HTTP/1.1\r\n\r\n"] {
            let mut stream = TcpStream::connect(address).await.unwrap();
            stream.write_all(request.as_bytes()).await.unwrap();
            streams.push(stream);
        }
        let mut read_last = async || {
            let (mut stream, mut answer) = (streams.pop().unwrap(), Vec::new());
            timeout(100 * lifetime, stream.read_to_end(&mut answer)).await.unwrap().unwrap();
            answer
        };
        assert!(read_last().await.starts_with(b"HTTP/1.1 200"));
        assert!(start.elapsed() >= 2 * lifetime);
        assert!(read_last().await.len() < LONG);
        assert!(read_last().await.is_empty());
    }
}
