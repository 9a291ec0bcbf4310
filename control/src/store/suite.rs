//! What holds of both stores. Each case is given two handles: of one file, or of two members on a
//! real three-member etcd.

use std::path::Path;

use penstock_lab::etcd::Etcd;
use penstock_lab::{Host, wait_for};

use super::*;
use crate::config::Source;

const CASES: [fn(&[Store; 2]); 8] = [
    a_scan_has_its_prefix_in_order_and_nothing_else,
    a_transaction_holds_only_if_what_it_read_is_unchanged,
    counting_from_both_at_once_loses_no_step,
    a_secret_is_made_once,
    a_change_far_beyond_one_request_arrives_whole,
    a_feed_names_what_has_changed,
    an_addition_that_has_not_seen_another_is_a_conflict,
    an_export_is_imported_whole_and_only_if_it_is_whole,
];

#[test]
fn the_embedded_store_passes() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap().unwrap();
    CASES.iter().for_each(|case| case(&[store.clone(), store.clone()]));
}

#[test]
fn etcd_passes() {
    let host = Host::new().unwrap();
    let etcd = Etcd::start(&["127.0.0.1", "127.0.0.2", "127.0.0.3"].map(|at| (&host, at))).unwrap();
    let text = format!("{}secret = '{}'", etcd.table(), "s".repeat(32));
    let config = Config::parse(&source(&text)).unwrap();
    host.enter(|| {
        let open = |name| Store::open(&host.path(name)).unwrap().unwrap().join(&config).unwrap();
        let stores = ["one", "two"].map(open);
        CASES.iter().for_each(|case| case(&stores));

        // What is one machine's own stays there.
        put(&stores[0], "pilot-node/keys", 1);
        settle(&stores);
        assert_eq!(
            stores.each_ref().map(|own| own.get("pilot-node/keys").unwrap().is_some()),
            [true, false]
        );
    });
}

fn source(text: &str) -> Source {
    Source::decode(Path::new("text"), text.as_bytes()).unwrap()
}

fn settle(stores: &[Store; 2]) {
    stores.iter().filter_map(Store::fleet).for_each(|fleet| fleet.sync().unwrap());
}

fn put(store: &Store, key: &str, value: u32) {
    let mut draft = Draft::new(store);
    draft.put(key.into(), &value);
    draft.commit().unwrap();
}

fn a_scan_has_its_prefix_in_order_and_nothing_else(stores @ [one, other]: &[Store; 2]) {
    for key in ["scan/b", "scan/é/ü", "scan/a", "scan0", "scan", "setting/scan"] {
        put(one, key, 1);
    }
    assert_eq!(one.get("scan/a").unwrap().as_deref(), Some("1"));
    settle(stores);
    let keys = |prefix| Vec::from_iter(other.scan(prefix).unwrap().into_iter().map(|row| row.0));
    assert_eq!(keys("scan/"), ["scan/a", "scan/b", "scan/é/ü"]);
    assert_eq!(keys("s")[3..], ["scan/é/ü", "scan0", "setting/format", "setting/scan"]);
}

fn a_transaction_holds_only_if_what_it_read_is_unchanged(stores @ [one, other]: &[Store; 2]) {
    // The second has more conditions than etcd takes.
    for (reads, key) in [(1, "read/few"), (500, "read/many")] {
        for (changed, holds) in [(format!("{key}/0"), false), ("unread".into(), true)] {
            settle(stores);
            let mut draft = Draft::new(one);
            (0..reads).for_each(|number| _ = draft.get::<u32>(&format!("{key}/{number}")).unwrap());
            draft.put(key.into(), &1);
            put(other, &changed, 2);
            assert_eq!(
                draft.commit().map_err(|error| error.is::<Conflict>()),
                if holds { Ok(()) } else { Err(true) }
            );
            assert_eq!(one.get(key).unwrap().is_some(), holds);
        }
    }
}

fn counting_from_both_at_once_loses_no_step(stores: &[Store; 2]) {
    let step = |store: &Store| {
        let mut draft = Draft::new(store);
        let count = draft.get::<u32>("count").unwrap().unwrap_or(0);
        draft.put("count".into(), &(count + 1));
        draft.commit().inspect_err(|error| assert!(error.is::<Conflict>(), "{error:#}")).is_ok()
    };
    std::thread::scope(|scope| {
        for store in stores {
            scope.spawn(move || (0..10_000).filter(|_| step(store)).take(20).count());
        }
    });
    settle(stores);
    assert_eq!(stores[0].get("count").unwrap().as_deref(), Some("40"));
}

fn a_secret_is_made_once([one, other]: &[Store; 2]) {
    let late = || other.secret("race", || Ok("first".into())).map(|_| "second".into());
    assert_eq!(one.secret("race", late).unwrap(), "first");
}

fn a_change_far_beyond_one_request_arrives_whole(stores @ [one, other]: &[Store; 2]) {
    let keys = || (0..5000).map(|number| format!("bulk/{number:04}"));
    for value in [Some(format!("{:?}", "x".repeat(400))), None] {
        assert!(
            one.commit(&Values::new(), &keys().map(|key| (key, value.clone())).collect()).unwrap()
        );
        settle(stores);
        assert!(
            other.scan("bulk/").unwrap()
                == Vec::from_iter(keys().filter_map(|key| Some((key, value.clone()?))))
        );
    }
}

fn a_feed_names_what_has_changed([one, other]: &[Store; 2]) {
    let (feed, mut seen) = (other.follow("fed/"), std::collections::BTreeSet::new());
    for key in ["unfed", "fed/a", "fed/a", "fed/b"] {
        put(one, key, 1);
    }
    wait_for("both", || {
        seen.extend(feed.take());
        seen.contains("fed/b").then_some(())
    })
    .unwrap();
    assert_eq!(Vec::from_iter(seen), ["fed/a", "fed/b"]);
    assert!(one.commit(&Values::new(), &[("fed/a".into(), None)].into()).unwrap());
    assert_eq!(wait_for("the removal", || feed.take().pop()).unwrap(), "fed/a");
}

fn an_addition_that_has_not_seen_another_is_a_conflict(stores @ [one, other]: &[Store; 2]) {
    let peer = |byte| StoredPeer {
        public_key: [byte; 32].into(),
        preshared_key: PresharedKey::default(),
        addresses: Vec::new(),
        bytes_per_second: None,
        quota_bytes: None,
        expires_unix: None,
    };
    one.add_peer("a", &peer(1), [1, 3]).unwrap();
    assert!(other.add_peer("b", &peer(2), [1, 3]).unwrap_err().is::<Conflict>());
    settle(stores);
    assert!(other.add_peer("a", &peer(2), [3, 4]).unwrap_err().is::<Conflict>());
    other.change_peer("a", &peer(1), Some(&peer(2))).unwrap();
    assert!(one.change_peer("a", &peer(1), None).unwrap_err().is::<Conflict>());
    settle(stores);
    assert_eq!(one.peers().unwrap(), [("a".into(), peer(2))]);
}

fn an_export_is_imported_whole_and_only_if_it_is_whole([one, _]: &[Store; 2]) {
    one.put_usage([([1; 32].into(), 7)].into_iter()).unwrap();
    let text = archive::export(one).unwrap();
    put(one, "later", 1);
    let refusal = |text: &str, replaces| {
        archive::import(one, &source(text), replaces).unwrap_err().to_string()
    };
    assert!(refusal(&text, false).contains("--replace"));
    assert!(refusal(text.trim_end().rsplit_once('\n').unwrap().0, true).contains("cut short"));
    assert!(
        refusal(&text.replacen("{\"row\":{\"key\":\"count\",\"value\":\"40\"}}\n", "", 1), true)
            .contains("missing")
    );
    assert!(refusal(&text.replacen(":1}", ":2}", 1), true).contains("newer"));
    assert!(one.get("later").unwrap().is_some());
    archive::import(one, &source(&format!("\u{feff}{}", text.replace('\n', " \r\n"))), true)
        .unwrap();
    assert_eq!(archive::export(one).unwrap(), text);
}
