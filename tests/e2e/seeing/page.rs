//! The status page, in Chromium.

use super::browser::Browser;
use super::*;

const PAGE: &str = "http://127.0.0.1:9586/";

#[test]
fn the_page_plots_real_traffic_and_follows_the_exit_through_every_state() {
    let mut world = with_every_role();
    let mut browser = Browser::open(&world.exit.host, PAGE);
    browser.emulate(1280, "light");
    browser.expect("#state", "Ready");
    browser.expect("#busiest-section", "No peer is carrying traffic.");
    let roles = "wireguard coordinator node forwarder registry beacon pilot half_tunnel_server \
                 half_tunnel_client netbore aero http";
    let listed = "[...document.querySelectorAll('#roles bdi')].map(e => e.innerText).join(' ')";
    assert_eq!(browser.evaluate(listed), roles);
    browser.screenshot("idle");

    let peers =
        [(AWKWARD_NAME, 10), ("phone", 50)].map(|(name, ms)| busy_peer(&mut world, name, ms));
    browser.expect("#busiest tbody", AWKWARD_NAME);
    browser.expect("#peers-plot figcaption", "wireguard 2");
    browser.expect("#throughput-plot svg", "bit/s");
    browser.expect("#shards-plot figcaption", "shard 1");
    send_junk(&world.exit, 37);
    browser.expect("#drops tbody", "\t37");
    eventually("drops to be plotted", || {
        send_junk(&world.exit, 1);
        browser.text("#drops-plot figcaption").contains("malformed")
    });
    for plot in ["throughput", "shards", "peers", "drops"] {
        let rises = format!(
            "[...document.querySelectorAll('#{plot}-plot path')].some(p => p.getBBox().height > 20)"
        );
        assert_eq!(browser.evaluate(&rises), true, "{plot}");
    }
    assert_eq!(browser.evaluate("document.images.length"), 0);

    let data = sh(&world.exit.host, format!("curl -sf {PAGE}live.json")) + &browser.text("body");
    let key = world.exit.peer("phone")["public_key"].take();
    for private in ["192.0.2.", "10.77.", "127.0.0.1", "secret", "/tmp", key.as_str().unwrap()] {
        assert!(!data.contains(private), "{private} is in {data}");
    }

    let backgrounds = [(1280, "light"), (1280, "dark"), (360, "dark"), (360, "light")].map(|(width, scheme)| {
        browser.emulate(width, scheme);
        let overflows = "[...document.querySelectorAll('html, section, td, dd')].some(e => e.scrollWidth > e.clientWidth)";
        assert_eq!(browser.evaluate(overflows), false, "{width}");
        browser.screenshot(&format!("busy-{width}-{scheme}"));
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(backgrounds[0], backgrounds[1]);
    browser.emulate(1280, "light");

    kill_9(world.exit.control.take().unwrap().pid());
    browser.expect("#state", "Connection lost");
    browser.screenshot("lost");
    let astray = "[half_tunnel.client]\nsocks5 = '127.0.0.1:1080'\nupstream = 'ws://127.0.0.1:1/up'\ndownstream = 'ws://127.0.0.1:1/down'";
    world.exit.write_config(World::config(ALLOW_TARGET, astray));
    world.exit.up();
    browser.expect("#notice", "Not ready: the Half-Tunnel client has no session.");
    browser.expect("#busiest tbody", "phone");
    assert_contains(&world.exit.metrics(), "\npenstock_ready 0\n");
    browser.screenshot("not-ready");
    for (stream, _client) in peers {
        stream.finish();
    }

    world.exit.run("down");
    world.exit.write_config("[pilot.registry]");
    world.exit.up();
    browser.expect("#roles", "registry");
    browser.expect("#state", "Ready");
    assert_eq!([browser.text("#notice"), browser.text("#throughput-plot")], ["", ""]);
    browser.screenshot("no-data-plane");
    assert_eq!(browser.faults, [] as [Value; 0]);
}
