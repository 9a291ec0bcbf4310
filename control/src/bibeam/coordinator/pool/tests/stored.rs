use super::*;

/// These rows are what format 1 holds. Every later release must read them.
#[test]
fn format_one_rows_are_read_whole() {
    let (client, exit, cohort) = (id(1), id(EXIT), id(7));
    let (identity, key) = (VerifyingKey(bytes(1)), PublicKey::from(bytes(1)));
    let (exit_identity, exit_key) = (VerifyingKey(bytes(EXIT)), PublicKey::from(bytes(EXIT)));
    let (start, end) = (r#"{"secs":1800000000,"nanos":0}"#, r#"{"secs":1800000900,"nanos":0}"#);
    let text = format!(
        r#"invite/aa {{"id":"bb","issued_at":"2027-01-01T00:00:00Z","expires_at":null,"uses":3,"uses_left":1,"is_for_nodes":true,"is_revoked":false}}
        member/{identity} {{"peer_id":"{client}","invite":"aa","at":"2027-01-15T08:00:30Z"}}
        owner/{client} "{identity}"
        peer/{client} {{"identity":"{identity}","invite":"aa","key":"{key}","region":"","address":"11.0.0.1:4000","node":null,"registered":{start}}}
        peer/{exit} {{"identity":"{exit_identity}","invite":"aa","key":"{exit_key}","region":"de","address":"11.0.0.2:1","node":{{"can_exit":true,"can_forward":false,"capacity":1,"pools":["10.0.0.0/24"],"dns":["10.9.0.1"],"mtu":1400}},"registered":{start}}}
        cohort/{cohort} {{"region":"","floor":30,"live_at":{start},"deadline":{end},"exits":["{exit}"],"nodes":["{exit}"],"successor":null}}
        seat/{cohort}/{client} {{"alias":"{cohort}","key":"{key}","source":"11.0.0.1:4000","path":[["{exit}","11.0.0.2:1"]],"exit_key":"{exit_key}","tunnel_ips":["10.0.0.5/32"],"chain":null}}
        vacated/{cohort}/{exit}/10.0.0.6/32 ["{exit}","10.0.0.6/32"]"#
    );
    let rows = text.lines().filter_map(|line| line.trim().split_once(' '));
    let rows = rows.map(|(key, value)| (format!("bibeam/{key}"), value.to_owned()));
    let settings = Settings { development: false, ..settings(30) };
    let mut bench = Bench::open(settings, Memory(Arc::new(Mutex::new(rows.collect()))), START);

    let Ok(Assignment::SingleHop(answer)) = bench.ask(1, 0) else { panic!() };
    assert_eq!(
        (answer.base.cohort, answer.extra.mtu, answer.extra.dns.len()),
        (cohort, Some(1400), 1)
    );
    assert_eq!(bench.grants_at(EXIT)[0].extra.tunnel_ips[0].to_string(), "10.0.0.5/32");
    assert_eq!(bench.pool.addresses.held(exit), 2);
    assert_eq!(bench.register(1, |_| {}), Err(Code::TokenInvalid));
    bench.pass(31);
    assert_eq!(
        [bench.register(1, |_| {}), bench.register(2, |r| r.base.peer_id = client)],
        [Ok(()), Err(Code::TokenInvalid)]
    );
    assert_eq!(bench.turn(|_, turn| ledger::list(&turn.draft, &[])).unwrap()[0].uses_left, 1);
}
