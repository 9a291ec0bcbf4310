//! Half-Tunnel's packets and SOCKS5, given to a client and a server that have a session. The
//! simulator's host checks every call, and at the end that nothing is left open.

#[allow(dead_code, reason = "the protocol's own tests use the rest")]
#[path = "../../../dataplane/protocols/half-tunnel/tests/tunnel/simulator/mod.rs"]
mod simulator;

use std::collections::HashSet;

use penstock_half_tunnel::socks::Login;
use penstock_half_tunnel::wire::*;
use penstock_half_tunnel::{ClientSettings, Direction, Encryption, Front};
use simulator::*;

use crate::script;

const UP: u8 = 0;
const DOWN: u8 = 1;
const NEW_LEG: u8 = 2;
const PROGRAM: u8 = 3;
const NEW_PROGRAM: u8 = 4;
const DESTINATION: u8 = 5;
const FINISH: u8 = 6;
const CUT: u8 = 7;
const WAIT: u8 = 8;
const ACTIONS: u8 = 9;

pub fn run(input: &[u8]) -> bool {
    let Some((mode, input)) = input.split_first() else { return false };
    let sim = &mut Sim::new((mode % 2).into());
    sim.net.log = Some(Vec::new());
    let encryption = if mode & 4 == 0 { Encryption::Off } else { Encryption::Preferred };
    sim.connect(ClientSettings {
        encryption,
        offers_extension: mode & 2 != 0,
        ..client_settings()
    });
    let session = Header::parse(&sim.net.log.take().unwrap()[0].1).unwrap().0.session;
    let mut program = sim.program(Front::Forward(target(80)));
    let mut finished = HashSet::new();
    sim.run(millis(200));
    for (action, bytes) in script::steps(input) {
        let (variant, message) = (action / ACTIONS, in_session(bytes, session));
        let leg =
            |direction| sim.legs().into_iter().find(|leg| sim[*leg].direction == Some(direction));
        let destination = sim.net.destinations.last().map(|(_, id)| *id);
        let may_say = |id: &EndId| !bytes.is_empty() && !finished.contains(id);
        match action % ACTIONS {
            UP if let Some(leg) = leg(Direction::Upstream) => sim.say(leg, &message),
            DOWN if let Some(leg) = leg(Direction::Downstream) => sim.say(leg ^ 1, &message),
            NEW_LEG => {
                let direction =
                    [Direction::Upstream, Direction::Downstream][usize::from(variant % 2)];
                let leg = sim.leg(direction, SECRET, variant & 2 != 0);
                sim.say(leg, &message);
            }
            PROGRAM if may_say(&program) => sim.say(program, bytes),
            NEW_PROGRAM if !bytes.is_empty() => {
                let login = || Login { user: "u".into(), password: "p".into() };
                program = sim.program(Front::Socks((variant % 2 == 1).then(login)));
                sim.say(program, bytes);
            }
            DESTINATION if let Some(id) = destination.filter(may_say) => sim.say(id, bytes),
            FINISH
                if let Some(id) = [Some(program), destination][usize::from(variant % 2)]
                    && finished.insert(id) =>
            {
                sim[id].send(Item::Finished);
            }
            CUT => sim.cut_any(f64::from(variant % 2)),
            WAIT => sim.run(script::span(bytes)),
            _ => {}
        }
        sim.run(millis(40));
    }
    let has_carried = sim.net.traffic.received_bytes > 0;
    sim.wind_up();
    has_carried
}

/// The id is random, so [`ID`] stands for it.
fn in_session(bytes: &[u8], session: SessionId) -> Vec<u8> {
    let mut message = bytes.to_vec();
    let Ok((header, len)) = Header::parse(bytes) else { return message };
    assert_eq!(header.encode(len), bytes[..HEADER_LEN]);
    if let Ok((destination, _)) = Destination::parse(&bytes[HEADER_LEN..]) {
        let written = destination.encode();
        assert_eq!(Destination::parse(&written), Ok((destination, written.len())));
    }
    if header.session == ID {
        message[..HEADER_LEN].copy_from_slice(&Header { session, ..header }.encode(len));
    }
    message
}

pub fn seeds() -> Vec<Vec<u8>> {
    let connect = [&[5, 1, 0], &target(81).encode()[..]].concat();
    let stranger = |flags| encode(Header::control(flags, SessionId([8; 16])), &[0; 65]);
    let socks = script::of(&[
        (NEW_PROGRAM + ACTIONS, b"\x05\x01\x02\x01\x01u\x01p"),
        (PROGRAM, &connect),
        (PROGRAM, b"ping"),
        (WAIT, &[9]),
        (DESTINATION, b"pong"),
        (CUT + ACTIONS, &[]),
        (FINISH, &[]),
        (NEW_LEG, &stranger(HANDSHAKE)),
        (NEW_LEG + 2 * ACTIONS, &stranger(JOIN)),
    ]);
    let packets = script::of(&[
        (PROGRAM, b"ping"),
        (UP, &packet(OPEN, 9, 0, &Destination::Address(([192, 0, 2, 1], 80).into()).encode())),
        (UP, &packet(DATA, 9, 2, b"later")),
        (UP, &packet(DATA_ACK, 9, 1, b"sooner")),
        (DOWN, &packet(DATA_FIN, 1, 1, b"last")),
        (DOWN, &packet(ACK, 1, 0, &[0, 1, 0, 0])),
        (UP, &packet(KEEPALIVE, 0, 0, &[])),
        (UP, &packet(ABORT, 9, 3, &[])),
    ]);
    let modes = [(0, &socks), (3, &socks), (6, &socks), (1, &packets), (2, &packets)];
    modes.map(|(mode, steps)| script::only(mode, steps)).into()
}
