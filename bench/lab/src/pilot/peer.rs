//! The least that passes for a node, for when thousands are needed, or one that misbehaves.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use penstock_aead::{SuiteKey, TAG_LEN};
use penstock_bibeam::SigningKey;
use penstock_pilot::keys::{Identity, Secret, Signature, Signer};
use penstock_pilot::packet::{HEADER_LEN, Header, Protocol};
use penstock_pilot::tunnel::wire::{Greeting, Offer, SEALED, SEALED_HEADER_LEN};
use penstock_pilot::{Address, NodeId};
use serde_json::{Value, json};

use crate::{Host, PATIENCE};

pub struct Registry(TcpStream);

impl Registry {
    pub fn connect(host: &Host) -> Result<Self> {
        let stream = host.enter(|| TcpStream::connect(super::REGISTRY))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    pub fn call(&mut self, request: Value) -> Result<Value> {
        let (text, mut len) = (request.to_string(), [0; 4]);
        self.0.write_all(&[&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat())?;
        self.0.read_exact(&mut len)?;
        let answer: Value =
            serde_json::from_reader((&self.0).take(u32::from_be_bytes(len).into()))?;
        ensure!(answer["type"] != "error", "{answer}");
        Ok(answer)
    }

    /// With the signature of `text` by the key that has this seed.
    pub fn call_as(&mut self, seed: &[u8; 32], text: &str, mut request: Value) -> Result<Value> {
        let signature = SigningKey::from_seed(seed).sign(text.as_bytes());
        request["signature"] = STANDARD.encode(signature).into();
        self.call(request)
    }

    pub fn register(&mut self, seed: &[u8; 32]) -> Result<NodeId> {
        let public_key = STANDARD.encode(SigningKey::from_seed(seed).public().0);
        let request = json!({ "type": "register", "listen_addr": ":9", "public_key": public_key });
        Ok(serde_json::from_value(self.call(request)?["node_id"].take())?)
    }
}

struct Key(SigningKey);

impl Signer for Key {
    fn identity(&self) -> Identity {
        Identity(self.0.public().0)
    }

    fn signature(&self, message: &[u8]) -> Signature {
        self.0.sign(message).as_chunks().0.try_into().expect("64 bytes")
    }
}

pub struct Peer {
    pub id: NodeId,
    pub offer: Offer,
    /// With the other node's id.
    session: Option<(SuiteKey, NodeId)>,
    counter: u64,
}

impl Peer {
    pub fn register(registry: &mut Registry) -> Result<Self> {
        let seed = rand::random();
        let (id, key) = (registry.register(&seed)?, Key(SigningKey::from_seed(&seed)));
        Ok(Self {
            id,
            offer: Offer::new(id, Secret(rand::random()), &key),
            session: None,
            counter: 0,
        })
    }

    /// Exchanges keys with the node that `socket` is connected to, and proves them by a ping.
    pub fn connect(&mut self, socket: &UdpSocket) -> Result<()> {
        let mut frame = [0; 256];
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.send(&self.offer.greeting.encode())?;
        let theirs = loop {
            let len = socket.recv(&mut frame).context("the node did not answer a greeting")?;
            if let Some(greeting) = Greeting::parse(&frame[..len]) {
                break greeting;
            }
        };
        let key =
            self.offer.secret.agree(&theirs.public, b"pilot-tunnel-v1").context("a bad key")?;
        self.session = Some((key, theirs.sender));
        socket.send(&self.seal(&self.packet(Protocol::Control, 0, b"ping")))?;
        let len = socket.recv(&mut frame).context("the node did not answer a ping")?;
        ensure!(frame[..len].starts_with(&SEALED), "the node has not taken our key");
        Ok(())
    }

    /// # Panics
    /// This and [`Peer::seal`] do before [`Peer::connect`].
    pub fn packet(&self, protocol: Protocol, port: u16, payload: &[u8]) -> Vec<u8> {
        let (other, mut packet) =
            (self.session.as_ref().expect("a session").1, vec![0; HEADER_LEN + payload.len()]);
        let header = Header::new(
            protocol,
            Address::backbone(self.id).port(port),
            Address::backbone(other).port(port),
        );
        header.write([payload, &[]], &mut packet);
        packet
    }

    pub fn seal(&mut self, packet: &[u8]) -> Vec<u8> {
        self.counter += 1;
        let (sender, nonce) = (self.id.0.to_be_bytes(), u128::from(self.counter).to_be_bytes());
        let nonce = *nonce.last_chunk().expect("12 of 16 bytes");
        let mut frame = [&SEALED[..], &sender, &nonce, packet, &[0; TAG_LEN]].concat();
        self.session.as_ref().expect("a session").0.seal(
            nonce,
            &sender,
            &mut frame[SEALED_HEADER_LEN..],
        );
        frame
    }
}
