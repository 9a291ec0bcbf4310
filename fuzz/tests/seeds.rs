//! Keeps the targets working between runs of the fuzzer.

use penstock_fuzz::TARGETS;

#[test]
fn every_seed_gets_past_its_parser_and_none_panics_when_cut_short() {
    let mut refused = Vec::new();
    for target in TARGETS {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty() && !(target.run)(&[]), "{}", target.name);
        for (number, seed) in seeds.iter().enumerate() {
            println!("{} seed-{number}", target.name);
            refused.extend((!(target.run)(seed)).then_some((target.name, number)));
            for eighths in 1..8 {
                (target.run)(&seed[..seed.len() * eighths / 8]);
            }
        }
    }
    assert_eq!(refused, []);
}
