//! Reaching etcd safely, and moving state to it and from it.

use serde_json::json;

use super::*;

#[test]
fn state_moves_to_an_etcd_with_tls_and_a_login_where_it_cannot_be_read_and_back() {
    let mut world = World::new();
    let client = world.client("phone");
    let exit = &mut world.exit;
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
    exit.run("store export backup");
    assert_eq!(sh(&exit.host, "stat -c %a backup"), "600\n");
    assert_contains(&exit.refusal("store import backup"), "in use");
    exit.run("down");

    // The gateway takes a client's certificate only if that has no common name.
    sh(
        &exit.host,
        "make() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $1.key -out $1.pem -subj /O=$@; }
         make ca; leaf='-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1'
         make etcd $leaf; make own $leaf; openssl rand -hex 32 > secret; echo word > password",
    );
    let flags = "--cert-file etcd.pem --key-file etcd.key --client-cert-auth --trusted-ca-file ca.pem --bcrypt-cost 4";
    let etcd = Etcd::start_with(&[(&exit.host, "127.0.0.1")], "https", flags).unwrap();
    let call = |host, path, body| {
        etcd.0[0].call(host, path, body, "--cacert ca.pem --cert own.pem --key own.key").unwrap()
    };
    // The range is from `penstock/` to `penstock0`.
    let ours =
        json!({ "permType": "READWRITE", "key": "cGVuc3RvY2sv", "range_end": "cGVuc3RvY2sw" });
    for (name, role) in [("root", "root"), ("penstock", "fleet")] {
        call(&exit.host, "auth/user/add", json!({ "name": name, "password": "word" }));
        call(&exit.host, "auth/role/add", json!({ "name": role }));
        call(&exit.host, "auth/user/grant", json!({ "user": name, "role": role }));
    }
    call(&exit.host, "auth/role/grant", json!({ "name": "fleet", "perm": ours }));
    call(&exit.host, "auth/enable", json!({}));

    let keys = "ca_file = 'ca.pem'\ncert_file = 'own.pem'\nkey_file = 'own.key'\nuser = 'penstock'\npassword_file = 'password'\nsecret_file = 'secret'\n";
    let config = |keys: &str| {
        format!(
            "state_dir = 'fleet'\n{}",
            World::config(&format!("{}{keys}{ALLOW_TARGET}", etcd.table()), "")
        )
    };
    exit.write_config(config(keys));
    assert_contains(&exit.run("store import backup"), "Imported");
    for (from, to, cause) in [
        ("ca_file = 'ca.pem'", "", "certificate"),
        ("password_file = 'password'", "password = 'guess'", "authentication failed"),
        ("user = 'penstock'\npassword_file = 'password'", "", "set store.user"),
        ("secret_file = 'secret'", "", "give its secret"),
        (
            "secret_file = 'secret'",
            "secret = '0123456789abcdef0123456789abcdef'",
            "not this fleet's",
        ),
        ("secret_file", "prefix = 'other'\nsecret_file", "permission denied"),
    ] {
        exit.write_config(config(&keys.replace(from, to)));
        assert_contains(&exit.refusal("up"), cause);
    }
    exit.write_config(config(keys));
    exit.up();
    assert!(exit.peer("phone")["used_bytes"].as_u64().unwrap() > 2 << 20);
    exit.run("peer add laptop");
    let secret = sh(&exit.host, "wg show penstock0 private-key");
    assert_eq!(
        sh(
            &exit.host,
            format!("grep -rlaF -e '{}' -e preshared_key backup etcd-* || true", secret.trim())
        ),
        "backup\n"
    );

    exit.run("store export backup");
    exit.run("down");
    exit.write_config(World::config(ALLOW_TARGET, ""));
    assert_contains(&exit.refusal("store import backup"), "--replace");
    exit.run("store import backup --replace");
    exit.up();
    assert_eq!(exit.peer("laptop")["name"], "laptop");
    // It would otherwise wait for its old session to time out.
    sh(
        &client,
        "PATH=$HOME/bin:$PATH; wg showconf wg0 > conf; wg set wg0 peer $(wg show wg0 peers) remove; wg setconf wg0 conf",
    );
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
}
