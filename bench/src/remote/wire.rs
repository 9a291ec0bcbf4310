//! What the driver asks and the server answers, one line of JSON each.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Error, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::report::printable;

pub const VERSION: u32 = 1;
/// Every connection starts with the token, which is this many hexadecimal digits.
pub const TOKEN_LEN: usize = 32;
const MAX_LINE_LEN: u64 = 64 << 10;

/// The server's first words.
#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub version: u32,
    pub machine: String,
    pub shards: usize,
    /// Names and versions.
    pub programs: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with the server's public key.
    Start { program: String, public_key: String },
    /// The driver makes this many connections next. Answered once all have come.
    Accept { task: Task, connections: usize },
    /// Answered with a [`Sample`](crate::measure::Sample).
    Sample,
    /// Checks and ends the connections, then the tunnel. Answered with the server's
    /// [`Conditions`](crate::measure::Conditions) since the connections came.
    Finish,
}

/// What the server does with a connection.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Task {
    Send,
    Receive,
    Echo,
}

pub struct Line(BufReader<TcpStream>);

impl Line {
    pub fn new(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(socket)))
    }

    pub fn send(&mut self, message: &impl Serialize) -> Result<()> {
        Ok(self.0.get_ref().write_all((serde_json::to_string(message)? + "\n").as_bytes())?)
    }

    /// `None` once the other end has closed.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let mut line = String::new();
        (&mut self.0)
            .take(MAX_LINE_LEN)
            .read_line(&mut line)
            .context("the other end fell silent")?;
        ensure!(line.is_empty() || line.ends_with('\n'), "the other end sent too long a line");
        let parse =
            || serde_json::from_str(&line).context("the other end is another program or release");
        (!line.is_empty()).then(parse).transpose()
    }

    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        let answer: Result<T, String> = self.receive()?.context("the server has gone")?;
        answer.map_err(|error| Error::msg(printable(&error))).context("the server said")
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: Request) -> Result<T> {
        self.send(&request).and_then(|()| self.answer())
    }
}
