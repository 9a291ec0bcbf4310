use std::path::Path;
use std::time::Duration;

use super::*;

const KEY: &str = "yAnz5TF+lXXJte14tji3zlMNq+hd2rYUIgJBgB3fBmk=";
const OTHER_KEY: &str = "xTIBA5rboUvnH4htodjb6e697QjLERt1NAB4mZqp8Dg=";

fn source(name: &str, bytes: impl AsRef<[u8]>) -> Source {
    Source::decode(Path::new(name), bytes.as_ref()).unwrap()
}

fn parse(text: &str) -> Result<Config> {
    Config::parse(&source("/etc/p.toml", text.replace("KEY2", OTHER_KEY).replace("KEY", KEY)))
}

fn server_file() -> String {
    format!(
        "[Interface]\nAddress = 10.8.0.1/24, fd08::1/64\nListenPort = 4500\nPrivateKey = {KEY}\n\
         PostUp = iptables -A FORWARD -i %i -j ACCEPT\n\n\
         ### Client Zoë \"laptop\"\n[Peer]\nPublicKey = {KEY}\nPresharedKey = {OTHER_KEY}\n\
         AllowedIPs = 10.8.0.2/32\nAllowedIPs = 192.168.7.1/24 # her LAN\n\n\
         [Peer]\n# PresharedKey = {KEY}\nPublicKey = {OTHER_KEY}\nAllowedIPs = 10.8.0.3\n\
         Endpoint = [2001:db8::3]:51820\nPersistentKeepalive = 25\n"
    )
}

#[test]
fn the_manuals_example_sets_what_it_says() {
    let manual = include_str!("../../../docs/configuration.md");
    let config =
        parse(manual.split("```toml").nth(1).unwrap().split("```").next().unwrap()).unwrap();
    assert_eq!((config.state_dir.to_str(), config.shards), (Some("/var/lib/penstock"), Some(2)));
    assert_eq!(config.egress.deny_ports, [25..=25, 6881..=6889]);
    let limits = config.wireguard.peers[0].peer.limits;
    assert_eq!((limits.bytes_per_second, limits.quota_bytes), (Some(6_250_000), Some(100 << 30)));
    assert_eq!(limits.expires, Some(Duration::from_secs(1_893_456_000)));
}

#[test]
fn a_mistake_names_its_file_line_key_and_remedy() {
    let peer = "[[wireguard.peer]]\npublic_key = 'KEY'\nallowed_ips = ['10.0.0.2']\n";
    let cases = [
        ("\nshards = 0", "2: shards: \"0\" is not a whole number from 1 to 64"),
        ("[wireguard]\nlisen = 1", "2: wireguard.lisen: unknown key; did you mean `listen`?"),
        ("[WireGuard]", "1: WireGuard: unknown key; keys are lower case, so write `wireguard`"),
        ("[admin]\nshards = 1", "2: admin.shards: unknown key; the keys here are listen"),
        (
            "[egress]\nallow = [\n'10.0.0.0/8',\n'10.0.0.300/32']",
            "4: egress.allow: \"10.0.0.300/32\" is not an address range, such as",
        ),
        ("[egress]\nallow_ports = []", "2: egress.allow_ports: this is empty; list the open ports"),
        ("[wireguard]\nlisten = 0.0.0.0:1", "2: listen: "),
        (
            "[wireguard]\naddresses = '10.0.0.0/24'",
            "2: wireguard.addresses: \"10.0.0.0/24\" is not a host's address",
        ),
        ("[wireguard]\nmtu = [1]", "2: wireguard.mtu: this takes a single value"),
        (
            "[aero]\nping_interval = '0s'",
            "2: aero.ping_interval: \"0s\" is not a span from 1ms to 30d",
        ),
        ("[store]\nca_file = ''", "2: store.ca_file: this is empty; give a path"),
        ("[pilot.node]", "1: pilot.node.registry: this is missing"),
        ("[pilot.node]\nregistry = 'a'\nencrypt = false", "3: pilot.node.encrypt: anyone can pose"),
        ("[pilot.node]\nhostname = 'a b'", "2: pilot.node.hostname: a hostname must be"),
        (
            "[pilot.node]\nservices = ['echo', 'mail']",
            "2: pilot.node.services: \"mail\" is not one of echo,",
        ),
        ("[half_tunnel.server]", "1: half_tunnel.server.secret: this is missing; set one"),
        (
            "[half_tunnel.server]\nopen = true\nupstream = 'ws://[::]:1/a'\ndownstream = 'wss://[::]:1/b'",
            "4: half_tunnel.server.downstream: half_tunnel.server.upstream is on [::]:1 too; one port cannot",
        ),
        (
            "[half_tunnel.client]\nupstream = 'ws://a/'",
            "1: half_tunnel.client.downstream: this is missing",
        ),
        (
            "[half_tunnel.client]\nsocks5 = '0.0.0.0:1080'",
            "2: half_tunnel.client.socks5: other hosts could use this",
        ),
        (
            "[[half_tunnel.client.forward]]\nlisten = '1-2'\nto = 'a:1'",
            "3: half_tunnel.client.forward.to: a range of ports goes",
        ),
        (
            "[half_tunnel.client]\nupstream = 'ws://a/'\ndownstream = 'ws://a/?token=k'\nsecret = 'k'\nencryption = 'required'",
            "5: half_tunnel.client.encryption: required encryption needs a secret that is in neither URL",
        ),
        (
            "[http]\nproxy_protocol = true",
            "2: http.proxy_protocol: this is only for trusted_proxies",
        ),
        ("wireguard = 1", "1: wireguard: this is a table; start it with [wireguard]"),
        (
            "[wireguard]\nprivate_key_file = 'absent.key'",
            "2: wireguard.private_key_file: /etc/absent.key cannot be read",
        ),
        ("\n[[wireguard.peer]]\nname = 'a'", "2: wireguard.peer.public_key: this is missing"),
        (&peer.repeat(2), "5: wireguard.peer.public_key: the peer on line 1 has this key too"),
        (
            &(peer.to_owned() + &peer.replace("KEY", "KEY2")),
            "6: wireguard.peer.allowed_ips: the peer on line 1 has 10.0.0.2/32 too",
        ),
    ];
    for (text, expected) in cases {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.starts_with(&format!("/etc/p.toml:{expected}")), "{message}");
    }
}

#[test]
fn no_message_repeats_a_secret() {
    let toml = [
        "[wireguard]\nprivate_key = 'KEYx'",
        "[wireguard]\nprivate_key = KEY",
        "[wireguard]\nprivate_key_file = 'KEY'",
        "KEY",
        "[Interface]\nPrivateKey = KEY",
    ];
    let quick =
        ["[Interface]\nPrivateKey = KEYx", "[Interface]\nKEY", "[Interface]\nPrivateKey KEY"];
    let imports = quick
        .map(|text| import::wg_quick(&source("wg0.conf", text.replace("KEY", KEY))).err().unwrap());
    for error in toml.map(|text| parse(text).unwrap_err()).iter().chain(&imports) {
        assert!(!format!("{error:#}").contains(&KEY[..8]), "{error}");
    }
}

#[test]
fn paths_are_relative_to_the_file_and_survive_a_mistake_elsewhere() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("p.toml");
    std::fs::write(directory.path().join("key"), format!("\u{feff}{KEY}\r\n")).unwrap();
    std::fs::write(&path, "state_dir = 'state'\n[wireguard]\nprivate_key_file = 'key'").unwrap();
    assert_eq!(Config::load(Some(&path)).unwrap().wireguard.private_key, KEY.parse().ok());
    std::fs::write(&path, "state_dir = 'state'\n[wireguard\nmtu = ").unwrap();
    assert_eq!(
        find_state_dir(Source::read(&path).ok().as_ref()).unwrap(),
        directory.path().join("state")
    );
}

#[test]
fn an_imported_file_is_a_config_with_the_same_peers() {
    let imported = import::wg_quick(&source("wg0.conf", server_file())).unwrap();
    let [commands, policy] = &imported.warnings[..] else { panic!("{:?}", imported.warnings) };
    assert!(
        commands.starts_with("wg0.conf:5: PostUp is left out") && policy.contains("[egress] allow")
    );
    let config = Config::parse(&source("p.toml", &imported.toml)).unwrap().wireguard;
    assert_eq!((config.listen.port(), config.private_key), (4500, KEY.parse().ok()));
    assert_eq!(format!("{:?}", config.addresses), "[10.8.0.1/24, fd08::1/64]");
    let [first, second] = &config.peers[..] else { panic!("{:?}", config.peers) };
    assert_eq!((first.name.as_str(), second.name.as_str()), ("Zoë \"laptop\"", OTHER_KEY));
    assert_eq!(format!("{:?}", first.peer.allowed_ips), "[10.8.0.2/32, 192.168.7.0/24]");
    assert_eq!(first.peer.preshared_key.to_base64(), OTHER_KEY);
    assert_eq!(second.endpoint.as_ref().unwrap().to_string(), "[2001:db8::3]:51820");
    assert_eq!(second.peer.persistent_keepalive_secs.map(u16::from), Some(25));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = server_file();
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        text.replace('\n', "\r").into_bytes(),
        text.replace(" = ", "\u{a0}=\t").replace('\n', "  \n ").into_bytes(),
        text.replace("AllowedIPs", "allowedips").replace("[Peer]", "[ PEER ]").into_bytes(),
    ];
    let import = |bytes: &[u8]| import::wg_quick(&source("wg0.conf", bytes)).unwrap().toml;
    for variant in variants {
        assert_eq!(import(&variant), import(text.as_bytes()));
    }
    let latin1 = Source::decode(Path::new("wg0.conf"), b"[Peer]\n# Zo\xeb").err().unwrap();
    assert_eq!(
        latin1.to_string(),
        "wg0.conf:2: this is not UTF-8 or UTF-16 text; save the file as UTF-8"
    );
}

#[test]
fn an_import_mistake_names_the_line_of_the_original() {
    let cases = [
        ("10.8.0.3", "10.0.0.300/32", "17: AllowedIPs: \"10.0.0.300/32\" is not an address range"),
        ("10.8.0.3", "10.8.0.2", "14: the peer on line 8 has AllowedIPs 10.8.0.2/32 too"),
        ("ListenPort", "Port", "3: \"Port\" is not a key of this section"),
        ("[Interface]", "", "2: expected [Interface]"),
    ];
    for (from, to, expected) in cases {
        let error =
            import::wg_quick(&source("wg0.conf", server_file().replace(from, to))).err().unwrap();
        assert!(error.to_string().starts_with(&format!("wg0.conf:{expected}")), "{error}");
    }
}

#[test]
fn the_tables_that_are_present_choose_the_roles() {
    let node = "[bibeam.node]\ncoordinator = 'https://a'\n";
    for (text, roles) in [
        ("", "wireguard"),
        ("[bibeam.coordinator]", "bibeam.coordinator"),
        ("[bibeam.coordinator]\n[wireguard]", "wireguard bibeam.coordinator"),
        (node, "wireguard bibeam.exit"),
        (&format!("{node}roles = ' Forwarder'"), "bibeam.forwarder"),
    ] {
        assert_eq!(parse(text).unwrap().roles().join(" "), roles);
    }
    let two = parse(
        "[bibeam.node]\ncoordinator = ['https://a', 'https://b']\ntunnel_pools = '10.1.0.0/16'",
    );
    let pools =
        [0, 1].map(|position| two.as_ref().unwrap().node.as_ref().unwrap().pools_for(position));
    assert_eq!(format!("{pools:?}"), "[[10.1.0.0/17], [10.1.128.0/17]]");
}

#[test]
fn a_bibeam_mistake_names_its_line_key_and_remedy() {
    let (coordinator, node) =
        ("[bibeam.coordinator]\n", "[bibeam.node]\ncoordinator = 'https://a'\n");
    for (table, line, expected) in [
        (coordinator, "cohort_floor = 29", ":2: bibeam.coordinator.cohort_floor: fewer than 30"),
        (coordinator, "rotation = '59s'", ":2: bibeam.coordinator.rotation: under a minute"),
        (coordinator, "rotation = 15", "is not a span from 4s to 7d"),
        (coordinator, "listen = 'http://0.0.0.0:80'", "speaks only HTTPS"),
        (
            coordinator,
            "rate_limit.match_per_ip = 0",
            "rate_limit.match_per_ip: \"0\" is not a whole number from 1",
        ),
        ("[bibeam.node]\n", "region = 'de'", ":1: bibeam.node.coordinator: give 1 to 8"),
        (node, "roles = ['relay']", ":3: bibeam.node.roles: \"relay\" is not"),
        (node, "tunnel_pools = '10.77.1.0/24'", "overlaps the static peers' network"),
        (node, "listen = '0.0.0.0:1'\n[wireguard]", "set this in [wireguard] instead"),
        ("[tls]\n", "cert_file = 'a.pem'", ":1: tls.key_file: this is missing"),
    ] {
        let error = format!("{:#}", parse(&format!("{table}{line}")).unwrap_err());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn netbore_is_an_edge_unless_it_has_only_an_agent() {
    let (edge, agent) = (
        "[netbore]\ndomain = 'Tunnel.Example.org.'\nlisten = 'HTTPS://127.0.0.1:8443'\n",
        "[netbore.agent]\norigin = 'http://127.0.0.1:8080'\ncontrol_url = 'https://a.example'\n",
    );
    assert!(parse(agent).unwrap().is_only_agent());
    let config = parse(&format!("{edge}grace = '0s'\nstream_window = '32KiB'\n{agent}")).unwrap();
    assert_eq!((config.roles(), config.is_only_agent()), (vec!["netbore"], false));
    let role = config.netbore.unwrap();
    assert_eq!((role.settings.grace, role.settings.stream_window), (Duration::ZERO, 32 << 10));
    assert_eq!((role.listen.port(), role.is_anonymous), (8443, false));
    let has = |host: Option<&str>, path: &str, service| {
        let route =
            penstock_link::web::Route { host: host.map(String::from), path: path.into(), service };
        config.http.mounts.iter().any(|mount| mount.route == route && mount.has_tls)
    };
    assert!(has(Some("*.tunnel.example.org"), "", Service::NetboreViewer));
    assert!(has(Some("control.tunnel.example.org"), "/tunnels/connect", Service::NetboreAgent));
    assert!(has(None, "/auth/token", Service::Control) && !has(None, "", Service::Control));
}

#[test]
fn a_netbore_mistake_names_its_line_key_and_remedy() {
    for (lines, expected) in [
        ("", ":1: netbore.domain: this is missing"),
        ("domian = 'a.org'", ":2: netbore.domian: unknown key; did you mean `domain`?"),
        ("domain = '*.a.org'", ":2: netbore.domain: \"*.a.org\" is not a domain"),
        ("domain = '192.0.2.1'", "is not a domain"),
        ("listen = 'http://127.0.0.1:80'", ":2: netbore.listen: this is not a URL such as"),
        ("listen = 'https://127.0.0.1/api'", "has no path"),
        ("stream_window = '1KiB'", "is not a size from 4KiB to 64MiB"),
        ("heartbeat_timeout = '0s'", "is not a span from 1s"),
        ("jwks_url = 'http://keys.example/'", ":2: netbore.jwks_url: anyone on the path"),
        ("public_key_files = '/dev/null'", "/dev/null holds no public key"),
        ("secret = ''", ":2: netbore.secret: this is empty"),
        (
            "domain = 'a.org'\nlisten = 'https://[::1]:1'\n[http]\necho = 'ws://[::1]:1/'",
            ":3: netbore.listen: http.echo is on [::1]:1 too",
        ),
    ] {
        let error = format!("{:#}", parse(&format!("[netbore]\n{lines}")).unwrap_err());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn what_pasting_leaves_behind_is_ignored_or_named() {
    let import = |text: &str| import::any(&source("f", text)).map(|imported| imported.toml);
    let pasted = format!("\u{feff}\u{feff}{}", server_file().replace('\n', "\u{200b}\n"));
    assert_eq!(import(&pasted).unwrap(), import(&server_file()).unwrap());
    for (result, expected) in [
        (parse("\n```toml\nshards = 1\n```").map(drop), ":2: remove the ``` lines"),
        (import("```ini\n[Interface]\n```").map(drop), ":1: remove the ``` lines"),
        (import("AERO_L2_TOKEN=a\n```").map(drop), ":2: remove the ``` lines"),
        (import(&format!("[Interface]\nPrivateKey = \"{KEY}\"")).map(drop), "remove the quotes"),
        (import(" \n").map(drop), ":1: this is empty; give a wg-quick file"),
    ] {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_secret_file_gives_its_secrets_and_never_a_comment() {
    let directory = tempfile::tempdir().unwrap();
    let read = |table: &str, text: &str| {
        std::fs::write(directory.path().join("s"), text).unwrap();
        let config = format!("{table}\nsecret_file = 's'");
        Config::parse(&Source::decode(&directory.path().join("p.toml"), config.as_bytes())?)
    };
    let server = "[half_tunnel.server]\nupstream = 'ws://127.0.0.1:1/a'\n\
                  downstream = 'ws://127.0.0.1:1/b'";
    let keys = |text| read(server, text).unwrap().half_tunnel_server.unwrap().keys;
    let key = |secret: &str| penstock_half_tunnel::keys::Key::of_secret(secret.as_bytes());
    assert_eq!(keys("\u{feff}one\u{200b} \r\n\r\n t#o\r\n"), [key("one"), key("t#o")]);
    assert_eq!(keys("#one\n"), [key("#one")]);
    for table in [server, "[netbore]\ndomain = 'a.test'"] {
        for (text, expected) in [("# Alice\nhunter2\n", "starts with #"), ("\n", "is empty")] {
            let error = read(table, text).unwrap_err().to_string();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
    }
}

#[test]
fn a_path_from_the_file_cannot_drive_the_terminal() {
    let error = parse("[wireguard]\nprivate_key_file = \"a\\u001b[2J\\nb\"").unwrap_err();
    assert!(error.to_string().contains(r"/etc/a\u{1b}[2J\nb cannot be read"), "{error:?}");
    let imported = import::any(&source("/etc/f", "origin: 80\nca_file: a\x1b[2J")).unwrap();
    assert!(imported.warnings[0].contains(r"/etc/a\u{1b}[2J cannot be read"));
}

#[test]
fn the_state_directory_is_found_above_a_bracket_that_starts_no_table() {
    for text in [
        "state_dir = '/s'",
        "# [a]\nstate_dir = '/s'\n  [admin]\nstate_dir = '/t'",
        "aero.api_key = '''\n[a]'''\nstate_dir = '/s'\n[admin]",
        "shards = \nstate_dir = '/s'\n[admin]",
    ] {
        assert_eq!(
            find_state_dir(Some(&source("p.toml", text))).unwrap(),
            Path::new("/s"),
            "{text}"
        );
    }
}

#[test]
fn one_peer_too_many_is_refused_before_any_is_parsed() {
    let expected = |line| format!("f:{line}: an exit holds at most 1048576 peers; remove some");
    let full = "not TOML\n".to_owned() + &"[[wireguard.peer]]\n".repeat(penstock_link::MAX_PEERS);
    assert!(wireguard::count_peers(&source("f", &full)).is_ok());
    let over = source("f", full + "# [[wireguard.peer]]\n [[ wireguard . peer ]] # one more");
    assert_eq!(Config::parse(&over).unwrap_err().to_string(), expected(1_048_579));

    let over = source("f", "[Peer]\n".repeat(penstock_link::MAX_PEERS + 1));
    assert_eq!(import::wg_quick(&over).err().unwrap().to_string(), expected(1_048_577));
}
