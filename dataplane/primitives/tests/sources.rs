use std::net::IpAddr;

use penstock_primitives::{Instant, Rate, Sources};

/// Under how many of 100 seeds the second address finds its bucket emptied by the first.
fn collisions(first: &str, second: &str) -> usize {
    let addresses: [IpAddr; 2] = [first, second].map(|text| text.parse().unwrap());
    let collide = |seed: &u64| {
        let mut sources = Sources::new(*seed);
        addresses.map(|it| sources.allows(it, Rate::new(1, 1), Instant::default())) == [true, false]
    };
    (0..100).filter(collide).count()
}

#[test]
fn one_subscriber_has_one_bucket() {
    assert_eq!(collisions("2001:db8::1", "2001:db8::ffff:0:0:2"), 100);
    assert_eq!(collisions("192.0.2.1", "::ffff:192.0.2.1"), 100);
}

/// Pilot writes a relayed sender's id, which the sender may choose, as a /64.
#[test]
fn no_source_can_pick_the_bucket_of_another() {
    assert!(collisions("192.0.2.1", "0:0:c000:201::") < 3);
    assert!(collisions("::ffff:192.0.2.1", "::ffff:192.0.2.2") < 3);
    assert!(collisions("2001:db8::1", "2001:db8:0:1::1") < 3);
}
