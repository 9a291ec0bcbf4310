//! The harness as a product. Its figures are checked for their shape, never for their size.

use penstock_lab::Host;
use serde_json::{Value, json};

use crate::support::*;

const BRIEFLY: &str = "--rounds 1 --seconds 1 --against wireguard-go";

/// Each comparison's name, with its programs.
fn outline(report: &Value) -> Vec<String> {
    let line = |comparison: &Value| {
        let rows = comparison["rows"].as_array().unwrap().iter();
        let programs = Vec::from_iter(rows.map(|row| row["program"].as_str().unwrap()));
        format!("{}: {}", comparison["name"].as_str().unwrap(), programs.join(" | "))
    };
    report["comparisons"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn an_upgrade_and_a_change_in_a_fleet_are_timed() {
    let arguments = format!("bench wireguard --only upgrade,spread --idle 5 {BRIEFLY} --json");
    assert_eq!(
        outline(&Exit::new().run(&arguments).parse().unwrap()),
        [
            "an upgrade's pause with 1 session: penstock",
            "an upgrade's pause with 5 sessions: penstock",
            "a new peer reaching three exits: penstock",
            "a new policy reaching another exit: penstock"
        ]
    );
}

#[test]
fn a_report_has_each_program_and_the_ceiling_and_can_be_saved_shown_and_compared() {
    let exit = Exit::new();
    let parts = "--only exit,paced,idle --direction download --peers 20 --rate 500 --idle 50";
    let printed = exit.run(&format!("bench wireguard {parts} {BRIEFLY} --save a.json"));
    assert_eq!(exit.run("bench show a.json --html a.html --chart a.svg"), printed);
    let mut report: Value = serde_json::from_str(&exit.run("bench show a.json --json")).unwrap();
    let rows = report["comparisons"][0]["rows"].as_array_mut().unwrap();
    // Only some processors have this row.
    rows.retain(|row| row["program"] != "penstock, no AVX-512");
    assert_eq!(
        outline(&report),
        [
            "exit, download: penstock | wireguard-go | no tunnel",
            "20 peers at 500 packets/s, 64 B, download: penstock | wireguard-go | no tunnel",
            "50 configured peers: penstock",
            "50 silent sessions: penstock"
        ]
    );
    let figure = |row: usize, path: &str| {
        let figures = &report["comparisons"][0]["rows"][row]["figures"];
        figures["gbit_per_cpu_second"].pointer(path).unwrap().as_f64().unwrap()
    };
    let ratio = figure(0, "/ratio/median");
    assert!((ratio - figure(0, "/median") / figure(1, "/median")).abs() < 1e-9);
    let read = |name| std::fs::read_to_string(exit.host.path(name)).unwrap();
    assert_contains(&read("a.svg"), "wireguard: exit, download / wireguard-go");
    assert_contains(&read("a.html"), &read("a.svg"));

    assert_contains(&exit.run("bench compare a.json a.json"), "0 got worse and 0 better");
    let half = ratio / 2.0;
    report["comparisons"][0]["rows"][0]["figures"]["gbit_per_cpu_second"]["ratio"] =
        json!({ "median": half, "min": half, "max": half });
    std::fs::write(exit.host.path("b.json"), format!("\u{feff}{report}")).unwrap();
    assert_contains(&exit.refusal("bench compare a.json b.json"), "b.json is worse than a.json");
    assert_contains(&exit.run("bench compare b.json a.json"), "0 got worse and 1 better");
    assert_contains(&exit.refusal("bench compare a.json a.svg"), "a.svg is not a report");
}

#[test]
fn a_wrong_part_path_or_count_is_named_and_the_other_parts_still_run() {
    let exit = Exit::new();
    assert_contains(&exit.refusal("bench pilot --only exit"), "the parts are node, relay");
    assert_contains(&exit.refusal("bench --save no/a.json"), "no/a.json cannot be written");
    let parts = "bench pilot --only relay,table --peers 1001 --idle 10 --save a.json";
    assert_contains(&exit.refusal(parts), "pilot relay: this part takes --peers up to 1000");
    assert_contains(&exit.run("bench show a.json"), "pilot: a beacon with 10 nodes");
}

#[test]
fn one_machine_drives_another_that_refuses_a_wrong_token_and_nothing_is_left_on_either() {
    let (near, far) = (Exit::new(), Exit::new());
    near.host.connect(("eth0", &["192.0.2.2/24"]), &far.host, ("eth0", &["192.0.2.1/24"])).unwrap();
    // It is in neither's way, and outlives both.
    sh(&far.host, "ip link add wg0 type bridge");
    let bystander = far.host.spawn(far.host.command("sleep").arg("600")).unwrap();
    let state = |host: &Host| sh(host, "ip -oneline link | cut -d: -f2; ip route");
    let before = [&near.host, &far.host].map(state);

    let mut server = far.host.spawn(&mut far.command("bench serve")).unwrap();
    server.wait_until("its token", |server| server.stdout().ends_with('\n')).unwrap();
    let token = server.stdout().split_whitespace().last().unwrap().to_owned();
    let wrong = near.refusal(&format!("bench drive 192.0.2.1 {}", "0".repeat(token.len())));
    assert_contains(&wrong, "the server refused the token");

    let report = near.run(&format!("bench drive 192.0.2.1 {token} {BRIEFLY} --json"));
    let report: Value = serde_json::from_str(&report).unwrap();
    let names = ["upload", "download", "2000 round trips/s of 64 B"];
    let expected =
        names.map(|name| format!("two machines, {name}: penstock | wireguard-go | no tunnel"));
    assert_eq!(outline(&report), expected);
    assert!(server.wait().unwrap().success());
    eventually("the interfaces to go", || [&near.host, &far.host].map(state) == before);
    assert_eq!(far.host.pids(), [bystander.pid()]);
}

#[test]
fn a_benchmark_that_is_told_to_end_takes_its_programs_with_it() {
    let exit = Exit::new();
    let arguments = "bench wireguard --only tunnel --against wireguard-go --rounds 100 --seconds 1";
    let mut bench = exit.host.spawn(&mut exit.command(arguments)).unwrap();
    bench.wait_until("its first run", |bench| bench.stderr().contains("no tunnel")).unwrap();
    let programs = bench.pids().split_off(1);
    assert_eq!(programs.len(), 4);
    assert!(!bench.terminate().unwrap().success());
    let is_running = |pid| std::fs::read_link(format!("/proc/{pid}/exe")).is_ok();
    eventually("its programs to end", || !programs.iter().any(is_running));
}
