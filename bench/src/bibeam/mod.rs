//! `penstock bench bibeam`.

mod cohort;
mod forwarder;
mod rematch;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Error, Result};
use penstock_bibeam::extensions::Credentials;
use penstock_control::bibeam::{Client, Contact, Failure, Member, Offer, new_key};
use penstock_lab::{Daemon, Host, Program, wait_for};

use crate::network;
use crate::{Part, Suite};

pub const SUITE: Suite = Suite {
    protocol: "bibeam",
    parts: &[
        Part::new("forwarder", "bulk flows and small frames, beside nginx", forwarder::compare),
        Part::new(
            "cohort",
            "a member's TCP through an exit, beside a static peer's",
            cohort::compare,
        ),
        Part::new("rematch", "the time and memory that a large rotation takes", rematch::alone),
        Part::new("fleet", "the same, with three coordinators on etcd", rematch::on_etcd),
    ],
    overview: &["forwarder"],
};

fn invite(coordinator: &Host, program: &Program, arguments: &str) -> Result<Contact> {
    Contact::parse(&network::command(coordinator, program, &format!("invite {arguments}"))?)
        .map_err(Error::msg)
}

/// `before` are other tables, and `settings` end the `[bibeam.node]` table.
fn start_node(
    host: &Host,
    program: &Program,
    link: &Contact,
    before: &str,
    settings: &str,
) -> Result<Daemon> {
    let node = network::up(
        host,
        program,
        &format!("{before}\n[bibeam.node]\ncoordinator = '{}'\n{settings}", link.link()),
    )?;
    wait_for("a node to join", || node.stderr().contains("has joined").then_some(()))?;
    Ok(node)
}

/// A peer that has no tunnel, and is otherwise what `penstock join` is to a coordinator.
async fn register(client: Client, address: SocketAddr, can_exit: bool) -> Result<Member, Failure> {
    let mut member = Member::new(client, Arc::new(new_key()), Vec::new());
    let credentials = Credentials {
        wg_public_key: Some(rand::random::<[u8; 32]>().into()),
        ..Credentials::default()
    };
    member.register(&Offer { address, can_exit, capacity: 0, credentials }).await.map(|()| member)
}
