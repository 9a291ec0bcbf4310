//! The far ends of the flows, which return what they are sent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::thread::spawn;
use std::time::Duration;

use penstock_lab::Host;

pub const PORT: u16 = 7;
/// Ends what a killed data plane has left open.
const IDLE: Duration = Duration::from_secs(60);

fn accept(host: &Host, port: u16, converse: fn(&TcpStream) -> io::Result<u64>) -> io::Result<()> {
    let listener = host.enter(|| TcpListener::bind(("::", port)))?;
    spawn(move || {
        for stream in listener.incoming().flatten() {
            spawn(move || {
                stream.set_nodelay(true)?;
                stream.set_read_timeout(Some(IDLE))?;
                converse(&stream)
            });
        }
    });
    Ok(())
}

/// On TCP and UDP.
pub fn serve(host: &Host) -> io::Result<()> {
    let socket = host.enter(|| UdpSocket::bind(("::", PORT)))?;
    spawn(move || {
        let mut buffer = vec![0; 65_536];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let _ = socket.send_to(&buffer[..len], from);
        }
    });
    accept(host, PORT, |stream| io::copy(&mut { stream }, &mut { stream }))
}

/// An origin on port 8080, whose response has the request's body.
pub fn serve_http(host: &Host) -> io::Result<()> {
    accept(host, 8080, |mut stream| {
        let mut reader = BufReader::new(stream);
        loop {
            let head =
                reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let len = head
                .filter_map(|line| {
                    line.to_lowercase().strip_prefix("content-length: ")?.parse().ok()
                })
                .last();
            let Some(len) = len else { return Ok(0) };
            let mut body = vec![0; len];
            reader.read_exact(&mut body)?;
            // An agent keeps idle connections for a minute, so many would hide a leak.
            let fate = if len % 16 == 0 { "keep-alive" } else { "close" };
            write!(
                stream,
                "HTTP/1.1 200 OK\r\nConnection: {fate}\r\nContent-Length: {len}\r\n\r\n"
            )?;
            stream.write_all(&body)?;
        }
    })
}
