//! One connection, from bytes cut anywhere to whole records.

use std::mem;

use penstock_primitives::append;

use crate::error::Error;
use crate::handshake::Handshake;
use crate::record::{self, HEADER_LEN, Header};
use crate::session::Session;
use crate::{Acceptor, Connector};

/// One TLS connection, with no I/O and no timer: the caller bounds how long a handshake takes.
///
/// Give [`open`](Self::open) all that arrives, and send all that any call appends to `out`, in the
/// order of the calls.
pub struct Tls {
    state: State,
    /// The start of a record whose end has not come.
    partial: Vec<u8>,
}

/// Boxed, so that moving a connection leaves no copy of its keys behind.
enum State {
    Handshake(Box<Handshake>),
    Established(Box<Session>),
    Failed(Box<Error>),
}

impl Tls {
    pub fn accept(acceptor: &Acceptor) -> Self {
        Self::new(Handshake::accept(acceptor))
    }

    /// Appends the ClientHello.
    pub fn connect(connector: &Connector, out: &mut Vec<u8>) -> Self {
        Self::new(Handshake::connect(connector, out))
    }

    fn new(handshake: Result<Handshake, Error>) -> Self {
        let state = match handshake {
            Ok(handshake) => State::Handshake(Box::new(handshake)),
            Err(error) => State::Failed(Box::new(error)),
        };
        Self { state, partial: Vec::new() }
    }

    /// Takes all of `input`, cut anywhere. The plaintext is what this appends to `first` (from a
    /// record begun in an earlier call), followed by `input[..n]`, where `n` is returned. Input
    /// after a close_notify is ignored.
    ///
    /// An error is final: it may append an alert, the call's plaintext is dropped, and every later
    /// call returns the same error.
    pub fn open(
        &mut self,
        input: &mut [u8],
        first: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<usize, Error> {
        if let State::Failed(error) = &self.state {
            return Err(Error::clone(error));
        }
        let first_len = first.len();
        self.open_records(input, first, out).inspect_err(|error| {
            first.truncate(first_len);
            if let (State::Established(session), Some(alert)) = (&mut self.state, error.alert()) {
                session.abort(alert, out);
            }
            *self = Self::new(Err(error.clone()));
        })
    }

    fn open_records(
        &mut self,
        input: &mut [u8],
        first: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<usize, Error> {
        let (mut read, mut written) = (self.resume_record(input, first, out)?, 0);
        while read < input.len() {
            if matches!(&self.state, State::Established(session) if session.has_received_close) {
                break;
            }
            let len = input[read..].first_chunk().map(|header| self.admit(header)).transpose()?;
            let Some(buffer) = len.and_then(|len| input.get_mut(written..read + len)) else {
                self.partial.reserve_exact(len.unwrap_or(HEADER_LEN));
                append(&mut self.partial, &input[read..]);
                break;
            };
            let end = written + buffer.len();
            written += self.handle_record(buffer, read - written, out)?;
            read = end;
        }
        Ok(written)
    }

    /// Continues the record that an earlier call began, if any. Returns how much input it took.
    fn resume_record(
        &mut self,
        input: &[u8],
        first: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<usize, Error> {
        if self.partial.is_empty() {
            return Ok(0);
        }
        let for_header = HEADER_LEN.saturating_sub(self.partial.len()).min(input.len());
        let (header, rest) = input.split_at(for_header);
        self.partial.extend(header);
        let Some(header) = self.partial.first_chunk() else { return Ok(input.len()) };
        let missing_len = self.admit(header)? - self.partial.len();
        let Some(end) = rest.get(..missing_len) else {
            self.partial.reserve_exact(missing_len);
            append(&mut self.partial, rest);
            return Ok(input.len());
        };
        // Joined where the plaintext is wanted, so that its end is copied only once.
        let start = first.len();
        first.reserve(self.partial.len() + missing_len);
        append(first, &self.partial);
        append(first, end);
        self.partial.clear();
        let len = self.handle_record(&mut first[start..], 0, out)?;
        first.truncate(start + len);
        Ok(for_header + missing_len)
    }

    fn admit(&self, header: &Header) -> Result<usize, Error> {
        match &self.state {
            State::Handshake(handshake) => handshake.admit(header),
            _ => record::len(header),
        }
    }

    /// As [`Session::handle_record`].
    fn handle_record(
        &mut self,
        buffer: &mut [u8],
        start: usize,
        out: &mut Vec<u8>,
    ) -> Result<usize, Error> {
        let is_over = match &mut self.state {
            State::Established(session) => return session.handle_record(buffer, start, out),
            State::Handshake(handshake) => handshake.handle_record(&buffer[start..], out)?,
            State::Failed(error) => return Err(Error::clone(error)),
        };
        if is_over {
            let between = State::Failed(Box::new(rustls::Error::HandshakeNotComplete.into()));
            if let State::Handshake(handshake) = mem::replace(&mut self.state, between) {
                self.state = State::Established(handshake.finish(out)?);
            }
            self.shrink();
        }
        Ok(0)
    }

    /// Appends full-sized records. During the handshake it keeps the plaintext, with no bound of
    /// its own, and the `open` that ends the handshake sends it.
    pub fn seal(&mut self, plaintext: &[u8], out: &mut Vec<u8>) {
        match &mut self.state {
            State::Established(session) => session.seal(plaintext, out),
            State::Handshake(handshake) if !handshake.is_closing => {
                append(&mut handshake.held, plaintext);
            }
            _ => {}
        }
    }

    /// Appends a close_notify; during the handshake, it follows the plaintext that is kept. Later
    /// seals are dropped, and `open` goes on working.
    pub fn close(&mut self, out: &mut Vec<u8>) {
        match &mut self.state {
            State::Established(session) => session.close(out),
            State::Handshake(handshake) => handshake.is_closing = true,
            State::Failed(_) => {}
        }
    }

    /// The peer has sent close_notify (`seal` still works), or the connection has used up its key
    /// or failed (it does not).
    pub fn is_closed(&self) -> bool {
        match &self.state {
            State::Established(session) => session.is_closed(),
            State::Handshake(_) => false,
            State::Failed(_) => true,
        }
    }

    /// Frees buffers that hold nothing.
    pub fn shrink(&mut self) {
        if self.partial.is_empty() {
            self.partial = Vec::new();
        }
    }
}

#[cfg(test)]
impl Tls {
    pub(crate) fn is_handshaking(&self) -> bool {
        matches!(self.state, State::Handshake(_))
    }

    /// How much plaintext waits for the handshake to end.
    pub(crate) fn held_len(&self) -> usize {
        if let State::Handshake(handshake) = &self.state { handshake.held.len() } else { 0 }
    }

    pub(crate) fn session(&mut self) -> &mut Session {
        let State::Established(session) = &mut self.state else { panic!("not established") };
        session
    }
}
