//! DNS messages: the forwarder's queries and answers, and queries to ACME's responder.

use std::sync::LazyLock;

use penstock_control::parsers::Zones;
use penstock_link::Egress;
use penstock_shard::parsers::{Policy, filter, message};

use crate::script;

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let deny_domains = vec!["ads.test".into()];
    Policy::new(Egress { deny_domains, filters_dns: true, ..Egress::default() }, None)
});

static ZONES: LazyLock<Zones> = LazyLock::new(|| {
    let zones = Zones::default();
    zones.reset(["_acme-challenge.a.test".into()].into_iter());
    zones.publish("_acme-challenge.a.test", "digest".into());
    zones
});

/// The first step is a query, and the others are a resolver's answers to it.
pub fn run(input: &[u8]) -> bool {
    let mut steps = script::steps(input).map(|(_, message)| message);
    let Some(query) = steps.next() else { return false };
    let mut ours = Vec::from_iter(ZONES.answer(query));
    if let Some(question) = message::plain_query(query) {
        assert_eq!(message::plain_query(question), Some(question));
        ours.extend(filter::screen(query, &POLICY));
        for answer in steps.filter(|answer| message::answers(answer, query)) {
            let Some(filtered) = filter::filter(query, answer, &POLICY) else { continue };
            assert_eq!(
                filter::filter(query, &filtered, &POLICY),
                None,
                "a refused address is left"
            );
            ours.push(filtered);
        }
    }
    for answer in &ours {
        assert!(message::answers(answer, query) && ZONES.answer(answer).is_none());
    }
    !ours.is_empty()
}

fn name(text: &str) -> Vec<u8> {
    text.split('.').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).collect()
}

fn query(text: &str, kind: u8) -> Vec<u8> {
    [&[0, 7, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &name(text)[..], &[0, kind, 0, 1]].concat()
}

fn answered(records: &[(u8, &[u8])]) -> Vec<u8> {
    let query = query("www.a.test.", 1);
    let mut answer = message::empty_answer(&query, message::NO_ERROR);
    answer[7] = records.len() as u8;
    for (kind, data) in records {
        answer.extend([0xc0, 12, 0, *kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8]);
        answer.extend(*data);
    }
    script::of(&[(0, &query), (0, &answer)])
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut with_edns = query("_acme-challenge.a.test.", 16);
    with_edns[11] = 1;
    with_edns.extend([0, 0, 41, 4, 208, 0, 0, 0, 0, 0, 0]);
    vec![
        script::only(0, with_edns),
        script::only(0, query("x._acme-challenge.a.test.", 6)),
        script::only(0, query("x.ADS.test.", 28)),
        answered(&[(1, &[10, 0, 0, 1]), (1, &[8, 0, 0, 1]), (28, &[0x20; 16])]),
        answered(&[(5, &[&name("ads")[..], &[0xc0, 18]].concat())]),
    ]
}
