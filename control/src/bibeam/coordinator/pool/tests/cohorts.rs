use super::*;

fn exit_of(grant: &Session) -> Id {
    *grant.base.path.last().unwrap()
}

#[test]
fn twenty_nine_wait_and_the_thirtieth_releases_all_onto_two_exits() {
    let mut bench = Bench::with(30, (0..31).chain(EXIT..EXIT + 3));
    for number in (0..29).chain(0..29) {
        assert_eq!(bench.grant(number, 0).err(), Some(Code::InsufficientCohort));
    }
    assert_eq!(
        bench.ask(0, 0).err().map(|error| (error.waiting, error.floor)),
        Some((Some(29), Some(30)))
    );
    let woken = bench
        .turn(|pool, turn| pool.request_match(id(29), 0, turn).map(|_| turn.effects.woken.clone()))
        .unwrap();
    assert!((0..30).all(|number| woken.contains(&id(number))));

    let mut crowds = [0, 1, 2].map(|exit| bench.grants_at(EXIT + exit).len());
    crowds.sort();
    assert_eq!(crowds, [0, 15, 15]);
    assert_eq!(bench.grant(30, 0).unwrap().base.cohort, bench.grant(0, 0).unwrap().base.cohort);
}

#[test]
fn only_the_living_count_and_a_full_gate_waits_for_an_exit_with_room() {
    let mut bench = Bench::with(6, 0..7);
    assert!(bench.grant(6, 0).is_err());
    bench.beating.remove(&6);
    bench.pass(45);
    (0..5).for_each(|number| {
        assert_eq!(bench.grant(number, 0).err(), Some(Code::InsufficientCohort))
    });
    assert_eq!(bench.grant(5, 0).err(), Some(Code::NoExitAvailable));
    let small = |r: &mut Registration| r.extra.tunnel_pools = vec!["10.0.0.0/29".parse().unwrap()];
    bench.register(EXIT, small).unwrap();
    assert_eq!(bench.grant(5, 0).err(), Some(Code::NoExitAvailable));
    bench.register(EXIT + 1, small).unwrap();
    assert!((0..6).all(|number| bench.grant(number, 0).is_ok()));
}

#[test]
fn regions_have_their_own_gates_and_exits() {
    let mut bench = Bench::with(2, [EXIT + 1, 4]);
    for (number, region) in [(EXIT, "de-fra"), (1, "de-fra"), (2, "de-fra"), (3, "DE-fra")] {
        bench.register(number, |r| r.extra.region = Some(region.into())).unwrap();
    }
    assert_eq!(bench.grant(3, 0).err(), Some(Code::NoExitAvailable));
    assert_eq!(
        [4, 1].map(|number| bench.grant(number, 0).err()),
        [Some(Code::InsufficientCohort); 2]
    );
    assert_eq!([2, 1].map(|number| exit_of(&bench.grant(number, 0).unwrap())), [id(EXIT); 2]);
    assert_eq!(bench.grant(4, 0).err(), Some(Code::InsufficientCohort));
    assert_eq!(
        bench.pool.exits(bench.now).iter().map(|exit| &*exit.region).collect::<Vec<_>>(),
        ["de-fra", ""]
    );
}

#[test]
fn a_cohort_is_given_notice_and_a_member_with_the_same_key_keeps_its_place_in_the_next() {
    let mut bench = Bench::with(2, [1, 2, EXIT, FORWARDER]);
    assert!(bench.grant(1, 1).is_err());
    let (other, before) = (bench.grant(2, 0).unwrap(), bench.grant(1, 1).unwrap());
    let (mut socket, alias) = (bench.socket(1), bench.grants_at(EXIT)[0].base.sub);
    let [Event::CohortAssigned { cohort, grants: None, .. }] = &bench.events(&mut socket)[..]
    else {
        panic!()
    };
    assert!(cohort.members.is_empty() && ![id(1), id(2)].contains(&alias));
    bench.pass(869);
    assert!(bench.events(&mut socket).is_empty());
    bench.pass(1);
    let [Event::CohortRotated { rotation }] = &bench.events(&mut socket)[..] else { panic!() };

    bench.restart();
    assert_eq!(bench.grant(1, 1).err(), Some(Code::InsufficientCohort));
    bench.register(2, |r| r.extra.wg_public_key = Some([9; 32].into())).unwrap();
    assert_ne!(bench.grant(2, 0).unwrap().extra.tunnel_ips, other.extra.tunnel_ips);
    let after = bench.grant(1, 1).unwrap();
    assert_eq!((rotation.old, rotation.new), (before.base.cohort, after.base.cohort));
    assert!(after.extra == before.extra && after.base.path == before.base.path);
    assert_eq!(after.base.exp.unix() - before.base.exp.unix(), Duration::from_secs(870));

    assert_eq!(bench.grants_at(EXIT).len(), 4);
    bench.pass(31);
    assert_eq!(
        bench.grants_at(EXIT).iter().map(|grant| grant.base.sub == alias).collect::<Vec<_>>(),
        [false; 2]
    );
}

#[test]
fn a_chain_has_one_id_starts_at_the_observed_address_and_is_as_long_as_it_can_be() {
    let mut bench = Bench::with(1, [EXIT, FORWARDER, FORWARDER + 1]);
    bench.register(1, |r| r.base.addr_hint = "203.0.113.9:4000".parse().unwrap()).unwrap();
    let Ok(Assignment::MultiHopAssignment(answer)) = bench.ask(1, 3) else { panic!() };
    let ([first, second], config) =
        (answer.base.forwarder_chain.first_chunk().unwrap(), &answer.base.client_wg_config);
    assert_eq!(
        (answer.base.forwarder_chain.len(), first.chain_id, answer.extra.mtu),
        (2, second.chain_id, Some(1404))
    );
    assert_eq!(
        [first.allowed_src, second.allowed_src, second.allowed_dst],
        [address(1), config.peer_endpoint, address(EXIT)]
    );
    assert_eq!(bench.grants_at(EXIT)[0].base.path, [second.forwarder, id(EXIT)]);

    let mut socket = bench.socket(FORWARDER);
    let [Event::CohortAssigned { leases: Some(leases), grants: None, .. }] =
        &bench.events(&mut socket)[..]
    else {
        panic!()
    };
    assert!(matches!(&leases[..], [lease] if lease.forwarder == id(FORWARDER)));
    assert!(matches!(bench.ask(1, 0), Ok(Assignment::SingleHop(_))));
    assert!(
        matches!(&bench.events(&mut socket)[..], [Event::CohortAssigned { leases: Some(leases), .. }] if leases.is_empty())
    );
}

#[test]
fn a_client_moves_when_its_exit_leaves_or_falls_silent() {
    let mut bench = Bench::with(1, [1, EXIT]);
    let (first, mut socket) = (bench.grant(1, 0).unwrap(), bench.socket(1));
    bench.events(&mut socket);
    bench.register(EXIT + 1, |_| {}).unwrap();
    bench.turn(|pool, turn| pool.disconnect(id(EXIT), turn));
    assert!(
        matches!(&bench.events(&mut socket)[..], [Event::CohortRotated { rotation }] if rotation.new == first.base.cohort)
    );
    assert_eq!(exit_of(&bench.grant(1, 0).unwrap()), id(EXIT + 1));

    bench.beating.remove(&(EXIT + 1));
    bench.pass(45);
    assert_eq!(bench.grant(1, 0).err(), Some(Code::NoExitAvailable));
    assert_eq!(bench.grants_at(EXIT + 1).len(), 1, "with nowhere to go, it keeps what it has");
}

#[test]
fn the_silent_are_forgotten_and_nothing_of_a_cohort_outlasts_it() {
    let mut bench = Bench::with(1, [1, EXIT]);
    let (_, mut socket) = (bench.grant(1, 0).unwrap(), bench.socket(1));
    bench.register(1, |r| r.extra.wg_public_key = Some([9; 32].into())).unwrap();
    bench.grant(1, 0).unwrap();
    bench.beating.clear();
    bench.pass(31 * 60);
    assert!(matches!(bench.events(&mut socket)[..], [Event::Disconnect { .. }]));
    assert_eq!(
        [PEERS, COHORTS, SEATS, VACATED].map(|prefix| bench.records.scan(prefix).unwrap().len()),
        [0; 4]
    );
    assert_eq!((bench.pool.holders.len(), bench.pool.addresses.held(id(EXIT))), (0, 0));
}

#[test]
fn a_raised_floor_closes_the_cohort_that_met_the_old_one() {
    let mut bench = Bench::with(1, [1, 2, EXIT]);
    bench.grant(1, 0).unwrap();
    bench.pool.settings.floor = 30;
    bench.restart();
    assert_eq!(bench.grant(2, 0).err(), Some(Code::InsufficientCohort));
}

#[test]
fn one_member_cannot_drain_a_pool_or_keep_an_exit_from_its_key() {
    let mut bench = Bench::with(1, [EXIT]);
    let verdicts = (0..17).map(|key| {
        bench.register(1, |r| r.extra.wg_public_key = Some([key; 32].into())).unwrap();
        bench.grant(1, 0).err()
    });
    assert_eq!(verdicts.flatten().collect::<Vec<_>>(), [Code::RateLimited]);

    let steal = |r: &mut Registration| r.extra.wg_public_key = Some(bytes(EXIT).into());
    assert_eq!(bench.register(1, steal), Err(Code::TokenInvalid));
    bench.turn(|pool, turn| pool.disconnect(id(EXIT), turn));
    assert_eq!([bench.register(1, steal), bench.register(EXIT, |_| {})], [Ok(()); 2]);
}

#[test]
fn exits_can_share_a_key_and_the_clients_of_one_that_answers_no_ping_are_moved_after_16_seconds() {
    let mut bench = Bench::with(1, [1, EXIT]);
    bench.grant(1, 0).unwrap();
    let (mut socket, _pinged) = (bench.socket(1), bench.socket(EXIT));
    bench.events(&mut socket);
    let share = |r: &mut Registration| r.extra.wg_public_key = Some(bytes(EXIT).into());
    assert_eq!(bench.register(2, share), Err(Code::TokenInvalid));
    bench.register(EXIT + 1, share).unwrap();

    bench.beating.remove(&EXIT);
    bench.pass(15);
    assert!(bench.events(&mut socket).is_empty());
    bench.pass(1);
    assert!(matches!(&bench.events(&mut socket)[..], [Event::CohortRotated { .. }]));
    assert_eq!(exit_of(&bench.grant(1, 0).unwrap()), id(EXIT + 1));
}

#[test]
fn a_member_that_asks_again_is_moved_off_a_node_that_has_not_come_to_the_new_coordinator() {
    let mut bench = Bench::with(1, [1, 2, EXIT, FORWARDER]);
    let before = [1, 2].map(|number| bench.grant(number, 1).unwrap().base.path);
    [EXIT + 1, FORWARDER + 1].into_iter().for_each(|node| bench.register(node, |_| {}).unwrap());
    bench.beating.retain(|number| ![EXIT, FORWARDER].contains(number));
    bench.restart();
    let path = |bench: &mut Bench, number| bench.grant(number, 1).unwrap().base.path;
    bench.socket(FORWARDER + 1);
    bench.pass(4);
    assert_eq!(path(&mut bench, 1), before[0]);
    bench.pass(1);
    assert_eq!(path(&mut bench, 1), [id(FORWARDER + 1), id(EXIT)], "no other exit is there yet");
    let chain = bench.grant(1, 1).unwrap().extra.chain_id;
    assert_eq!(bench.grant(1, 1).unwrap().extra.chain_id, chain);
    bench.socket(EXIT + 1);
    // A client with forwarders comes back from a new port.
    bench.register(1, |r| r.base.addr_hint.set_port(4001)).unwrap();
    assert_eq!(path(&mut bench, 1), [id(FORWARDER + 1), id(EXIT + 1)]);

    // One whose tunnel works is left in peace, since its nodes may only be slow.
    let mut socket = bench.socket(2);
    bench.pass(20);
    assert!(matches!(&bench.events(&mut socket)[..], [Event::CohortAssigned { .. }]));
    bench.beating.extend([EXIT, FORWARDER]);
    bench.pass(1);
    assert_eq!(path(&mut bench, 2), before[1]);
}

#[test]
fn the_seats_of_a_cohort_that_was_only_half_deleted_go_at_the_next_start() {
    let mut bench = Bench::with(1, [1, EXIT]);
    let cohort = bench.grant(1, 0).unwrap().base.cohort;
    bench.restart();
    assert_eq!(bench.records.scan(SEATS).unwrap().len(), 1);
    bench.turn(|_, turn| turn.draft.delete(format!("{COHORTS}{cohort}")));
    bench.restart();
    assert_eq!(bench.records.scan(SEATS).unwrap(), []);
}
