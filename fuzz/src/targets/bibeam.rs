//! BiBeam's datagrams, JSON messages, invites, keys and tokens.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use penstock_bibeam::envelope::{Control, Frame};
use penstock_bibeam::extensions::{Route, *};
use penstock_bibeam::messages::*;
use penstock_bibeam::wire::Kind;
use penstock_bibeam::*;
use serde_json::json;

use super::is_json;
use crate::script;

const NOW: Duration = Duration::from_secs(1_800_000_000);
static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_seed(&[1; 32]));

pub fn run(input: &[u8]) -> bool {
    let Some((action, bytes)) = input.split_first() else { return false };
    let text = str::from_utf8(bytes).unwrap_or_default();
    match action % 11 {
        0 => datagram(bytes, usize::from(action / 11)),
        1 => is_json::<Registration>(bytes),
        2 => is_json::<Wish>(bytes) | is_json::<Disconnect>(bytes),
        3 => is_json::<Assignment>(bytes),
        4 => is_json::<Event>(bytes),
        5 => is_json::<RegisterAck>(bytes) | is_json::<ApiError>(bytes) | is_json::<Keys>(bytes),
        6 => is_json::<PeerRecord>(bytes) | is_json::<ExitRecord>(bytes),
        7 => invite(text),
        8 => {
            let key = text.parse::<SigningKey>();
            key.iter().for_each(|key| assert_eq!(key.to_base64().parse().as_ref(), Ok(key)));
            key.is_ok() | text.parse::<VerifyingKey>().is_ok()
        }
        9 => session(text) | token::verify_catalog(&[KEY.public()], text, NOW).is_ok(),
        // Claims are read only once their signature has passed.
        _ => !bytes.is_empty() && session(&token::sign(&KEY, bytes, b"", b"")),
    }
}

fn datagram(bytes: &[u8], stride: usize) -> bool {
    let (_, len) = Kind::leading_run(bytes, stride);
    assert!(len <= bytes.len() && (len > 0 || bytes.is_empty()));
    let frame = Frame::decode(bytes);
    assert!(frame.iter().all(|frame| Frame::decode(&frame.encode()).as_ref() == Some(frame)));
    let from = SocketAddr::from(([192, 0, 2, 1], 4000));
    let answer = stun::respond(bytes, from);
    if let (Some(request), Some(answer)) = (bytes.first_chunk(), &answer) {
        assert_eq!(stun::mapped_address(request, answer), Some(from));
    }
    stun::mapped_address(&stun::request([7; 12]), bytes).is_some()
        | frame.is_some()
        | answer.is_some()
}

fn issued_invite() -> Invite {
    Invite::issue(&KEY, InviteCode([3; 16]), NOW, Some(2 * NOW))
}

fn invite(text: &str) -> bool {
    let Ok(invite) = text.parse::<Invite>() else { return false };
    assert_eq!(invite.to_text().parse().as_ref(), Ok(&invite));
    assert!(invite.verify(&[KEY.public()], NOW).is_err() || invite == issued_invite(), "forged");
    true
}

fn session(text: &str) -> bool {
    let Ok(verified) = token::verify(&[KEY.public()], text, NOW) else { return false };
    assert!(verified.session.base.exp.unix() >= NOW);
    let again = token::verify(&[KEY.public()], &token::issue(&KEY, &verified.session, NOW), NOW);
    assert!(again.is_ok_and(|again| again.session == verified.session));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (id, at) = (Id::mint(NOW, 7), Moment::from_unix(2 * NOW));
    let (address, key) = (SocketAddr::from(([192, 0, 2, 1], 4000)), [2; 32].into());
    let ranges = vec!["10.0.0.2/32".parse().unwrap(), "fd00::/64".parse().unwrap()];
    let register =
        Register { peer_id: id, addr_hint: address, can_exit: true, capacity_hint: 1, at };
    let credentials = Credentials {
        invite: Some(issued_invite().to_text()),
        identity_key: Some(KEY.public()),
        wg_public_key: Some(key),
        tunnel_pools: ranges.clone(),
        ..Default::default()
    };
    let lease = Lease {
        forwarder: id,
        chain_id: id,
        allowed_src: address,
        allowed_dst: address,
        lease_expires_at: at,
    };
    let client_wg_config = WgPeerConfig {
        local_static_public: [1; 32],
        peer_static_public: [2; 32],
        peer_endpoint: address,
        allowed_ips: ranges.clone(),
        persistent_keepalive_secs: 25,
    };
    let chain = MultiHop { exit: id, forwarder_chain: vec![lease.clone()], client_wg_config };
    let tunnel = Tunnel { cohort: Some(id), mtu: Some(1400), ..Default::default() };
    let exit_regions = [(id, "eu".into())].into();
    let cohort = CohortLive { cohort: id, members: vec![id], exits: vec![id], exit_regions, at };
    let exit = ExitRecord {
        node_id: id,
        addr: address,
        wg_public_key: TextKey(key),
        last_seen: at,
        region: "eu".into(),
        region_last_verified_at: at,
    };
    let claims = SessionClaims { sub: id, cohort: id, exp: at, exit_set: vec![id], path: vec![id] };
    let grant = Grant { wg_public_key: Some(key), tunnel_ips: ranges, ..Default::default() };
    let token = token::issue(&KEY, &With { base: claims, extra: grant }, NOW);
    let route = Route { multi_hop: true, hops: Some(2), hold_secs: Some(1) };
    let messages = [
        (1, json!(With { base: register.clone(), extra: credentials })),
        (2, json!(With { base: MatchRequest { peer_id: id, at }, extra: route })),
        (3, json!(Assignment::MultiHopAssignment(With { base: chain.clone(), extra: tunnel }))),
        (4, json!(Event::CohortAssigned { cohort, grants: None, leases: Some(vec![lease]) })),
        (5, json!(RegisterAck { session_token: b"v4".into(), expires_at: at })),
        (6, json!(exit)),
    ];
    let (request, matched) = (stun::request([7; 12]), MatchResponse::MultiHopAssignment(chain));
    let mut seeds = vec![
        script::only(0, Frame::Control(Control::Register(register)).encode()),
        script::only(0, Frame::Control(Control::MatchResponse(matched)).encode()),
        script::only(0, request),
        script::only(0, stun::respond(&request, address).unwrap()),
        script::only(7, issued_invite().to_text()),
        script::only(8, KEY.to_base64()),
        script::only(8, KEY.public().to_string()),
        script::only(9, token::issue_catalog(&KEY, vec![exit], NOW, at)),
        script::only(10, token::payload(KEY.public(), &token, b"").unwrap()),
        script::only(9, token),
    ];
    seeds.extend(messages.map(|(action, json)| script::only(action, json.to_string())));
    seeds
}
