use std::path::Path;
use std::time::Duration;

use super::scalars::every_address;
use super::*;
use crate::config::Config;
use crate::config::import::any;

const CLIENT: &str = "client:\n  upstream: {url: 'wss://a.test/up?token=hunter2'}\n  \
                      downstream: {url: 'ws://b.test:81/down'}\n";

fn source(path: impl AsRef<Path>, text: &str) -> Source {
    Source::decode(path.as_ref(), text.as_bytes()).unwrap()
}

/// Checks that the output is a valid config, and that no warning holds a secret.
fn convert_at(path: &Path, text: &str) -> (Imported, Config) {
    let imported = import(&source(path, text), &[]).unwrap();
    let config = Config::parse(&source(path, &imported.toml)).unwrap();
    let secret = imported.toml.lines().find_map(|line| line.strip_prefix("secret = \""));
    for secret in ["hunter2", secret.map_or("hunter2", |secret| &secret[..32])] {
        assert!(!imported.warnings.concat().contains(secret));
    }
    (imported, config)
}

fn convert(text: &str) -> (Imported, Config) {
    convert_at(Path::new("f.yml"), text)
}

/// `ANY` stands for every address.
#[track_caller]
fn assert_has(imported: &Imported, toml: &[&str], warnings: &[&str]) {
    let any = SocketAddr::new(every_address(), 1).to_string();
    for part in toml.iter().map(|part| part.replace("ANY", &any[..any.len() - 2])) {
        assert!(imported.toml.contains(&part), "{part} is not in\n{}", imported.toml);
    }
    let all = imported.warnings.join("\n");
    for part in warnings {
        assert!(all.contains(part), "{part} is not in\n{all}");
    }
}

#[test]
fn an_empty_server_gets_the_go_defaults_and_a_fresh_secret() {
    let (imported, config) = convert("server:\n");
    assert_has(
        &imported,
        &["ws://ANY:8443/ws/upstream", "ws://ANY:8444/ws/downstream", "127.0.0.1:9090"],
        &["?token=SECRET", "open = true", "needs \"127.0.0.1\"", "from port 8080 to 9090"],
    );
    assert!(!config.half_tunnel_server.unwrap().is_open);
    assert_ne!(imported.toml, convert("server:\n").0.toml);
}

#[test]
fn keys_may_be_in_any_case_dotted_quoted_or_merged() {
    let (imported, config) = convert(
        "Server:\n  UPSTREAM: &up {Host: exit.test, port: '81', path: /a b}\n  \
         downstream: {port: 82, host: '::1', <<: *up}\ntunnel.session.timeout: 1m30s\n",
    );
    assert_has(
        &imported,
        &["ws://ANY:81/a%20b", "ws://[::1]:82/a%20b"],
        &["f.yml:2: server.upstream.host"],
    );
    assert!(config.http.mounts.iter().all(|mount| mount.route.host.is_none()));
    assert_eq!(config.half_tunnel_server.unwrap().idle_timeout, Duration::from_secs(90));
}

#[test]
fn tls_files_are_carried_for_each_leg_of_both_halves() {
    let directory = tempfile::tempdir().unwrap();
    let made = rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap();
    std::fs::write(directory.path().join("c.pem"), made.cert.pem()).unwrap();
    std::fs::write(directory.path().join("k.pem"), made.signing_key.serialize_pem()).unwrap();
    let text = "server.upstream.tls: {enabled: 'TRUE', cert_file: c.pem, key_file: k.pem}\n\
                client.upstream: {url: 'wss://a.test', tls: {ca_file: c.pem}}\n\
                client.downstream: {url: 'wss://b.test', tls: {enabled: false, skip_verify: true}}\n";
    let (imported, config) = convert_at(&directory.path().join("f.yml"), text);
    assert_has(&imported, &["wss://ANY:8443"], &["relative to the config file", "this is off"]);
    assert!(config.http.mounts[0].files.is_some() && !config.http.mounts[1].has_tls);
    let [up, down] = config.half_tunnel_client.unwrap().legs.map(|leg| leg.trust.unwrap());
    assert!(up.is_exclusive && !down.is_exclusive && !down.skips_verification);

    let elsewhere = import(&source("/nowhere/f.yml", text), &[]).unwrap();
    assert_has(&elsewhere, &["cert_file = \"c.pem\""], &["/nowhere/c.pem cannot be read"]);
}

#[test]
fn access_lists_never_open_private_ranges_wholesale() {
    for list in ["[0.0.0.0/0, '::/0']", "[0.0.0.0/1, 128.0.0.0/1, '::/0']", "[]"] {
        let (imported, config) = convert(&format!("access:\n  allowed_networks: {list}\n"));
        assert!(config.egress.allow.is_empty());
        assert!(!imported.warnings.concat().contains("only these"));
    }
    assert_has(
        &convert("access:\n  allowed_networks: [10.1.2.3/16]\n  blocked_networks: 127.0.0.0/8\n").0,
        &["allow = [\"10.1.0.0/16\"]", "deny = [\"127.0.0.0/8\"]"],
        &["only these", ":3: access.blocked_networks: this had no effect", "out of `deny`"],
    );
}

#[test]
fn every_form_of_forward_is_carried_and_the_first_keeps_a_port() {
    let list = "port_forwards:\n- 2083\n- '81:80'\n- 82:db-1.test:5432\n- 1079-1082\n\
                - {port: 22, listen_port: 23, listen_host: localhost, name: \"a\\nb = 1\"}\n\
                - {listen_port: '24', remote_host: '::1', protocol: udp}\n\
                - {port: 2083, listen_host: 127.0.0.1}\n";
    let (imported, config) = convert(&format!("{CLIENT}{list}"));
    let pairs = [
        ("ANY:2083", "127.0.0.1:2083"),
        ("ANY:81", "127.0.0.1:80"),
        ("ANY:82", "db-1.test:5432"),
        ("ANY:1079", "127.0.0.1"),
        ("ANY:1081-1082", "127.0.0.1"),
        ("127.0.0.1:23", "127.0.0.1:22"),
        ("ANY:24", "[::1]:24"),
    ];
    for (listen, to) in pairs {
        assert_has(&imported, &[&format!("listen = \"{listen}\"\nto = \"{to}\"")], &[]);
    }
    assert_has(&imported, &[], &["(5 here)", "line 5 has 2083", ":10: port_forwards.protocol"]);
    assert_eq!(config.half_tunnel_client.unwrap().fronts.len(), 9);
    convert(&format!("{CLIENT}port_forwards: [49153-65535]"));
}

#[test]
fn socks_keeps_its_login_or_says_that_it_has_none() {
    let socks =
        |auth: &str| convert(&format!("{CLIENT}socks5: {{listen_host: '', auth: {auth}}}")).0;
    assert_has(
        &socks("{enabled: true, username: 1_0, password: 007,hunter2}"),
        &["socks5 = \"ANY:1080\"\nsocks5_user = \"1_0\"\nsocks5_password = \"007\""],
        &["socks5.auth: left out: unknown key"],
    );
    assert_has(
        &socks("{enabled: true, password: hunter2}"),
        &["socks5_open = true"],
        &["no login was asked for", "anyone who reaches"],
    );
}

#[test]
fn only_what_differs_is_warned_about() {
    let same = "tunnel:\n  reconnect: {enabled: true}\n  encryption: {enabled: false}\n  \
                connection: {keepalive_interval: 0}\nlogging: {level: info, format: json}\n\
                dns: {enabled: false, listen_port: 53}\nsocks5: {enabled: false}\n\
                observability: {metrics: {enabled: false, path: /m}}\n";
    let (imported, config) = convert(&format!("{CLIENT}{same}"));
    assert_eq!((imported.warnings, config.admin), (vec![], None));
    assert_eq!(config.half_tunnel_client.unwrap().settings.keepalive, None);

    let other = "tunnel.encryption.enabled: true\nchisel: {a: 1, b: 2}\nlogging.levl: warn\n";
    let (imported, _) = convert(&format!("{CLIENT}{other}"));
    assert_has(&imported, &[], &["never encrypted", ":5: chisel: left", "mean `logging.level`"]);
    assert_eq!((imported.warnings.len(), imported.toml), (4, convert(CLIENT).0.toml));
}

#[test]
fn only_this_halfs_overrides_are_mentioned() {
    let variables = ["HT_CLIENT_SOCKS5_ENABLED", "HT_SERVER_X"].map(String::from);
    let warnings = import(&source("f.yml", CLIENT), &variables).unwrap().warnings.concat();
    assert!(warnings.contains("HT_CLIENT_SOCKS5_ENABLED") && !warnings.contains("HT_SERVER"));
}

#[test]
fn an_error_names_its_line_and_key_and_no_secret() {
    let doubling = (1..40).map(|n| format!("k{n}: &k{n} [*k{0}, *k{0}]\n", n - 1));
    let chain = (1..40).map(|n| format!("k{n}: &k{n} [*k{}]\n", n - 1));
    for (text, expected) in [
        ("server:\n  upstream:\n    port: 70000".into(), ":3: server.upstream.port:"),
        ("server:\n  upstream: {port: 8444, host: localhost}".into(), "upstream has this port too"),
        ("server.upstream.tls.enabled: true".into(), "tls.cert_file: this is missing"),
        ("server:\ntunnel.session.timeout: 300".into(), "with a unit"),
        ("server:\nSERVER:".into(), ":2: server is on line 1 too"),
        ("client:".into(), "client.upstream.url: this is missing"),
        ("client.upstream.url: wss://u:hunter2@a.test".into(), "with no user name"),
        (
            format!("{CLIENT}socks5:\n  auth: password:hunter2"),
            ":5: socks5.auth: this is a section",
        ),
        (format!("{CLIENT}socks5.auth.password: *hunter2"), ":4: not YAML"),
        (format!("{CLIENT}port_forwards:\n- 9-8"), ":5: port_forwards: \"9-8\" runs backwards"),
        (format!("{CLIENT}port_forwards: [1-65535]"), "narrow the ranges"),
        (format!("k0: &k0 x\n{}", String::from_iter(doubling)), "aliases expanded"),
        (format!("k0: &k0 x\n{}", String::from_iter(chain)), "nested more than"),
        ("- ".repeat(10_000), "nested more than"),
        ("```yaml\nserver:\n```".into(), ":1: remove the ```"),
        ("a: &a [*a]".into(), "its own anchor"),
        (String::new(), "give a wg-quick file, Half"),
        ("# Mine\n[ Peer ]\n".into(), "not a wg-quick file"),
    ] {
        let error = any(&source("f.yml", &text)).err().unwrap().to_string();
        assert!(error.starts_with("f.yml:") && error.contains(expected), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}
