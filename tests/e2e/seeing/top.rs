//! `penstock top`, in tmux and in a pipe.

use nix::sys::signal::Signal;

use super::*;

/// A shell in tmux. It is `sh`, which would not mend a terminal that was left raw.
struct Terminal {
    socket: std::path::PathBuf,
    modes: String,
}

impl Terminal {
    fn open(host: &Host) -> Self {
        sh(host, "LANG=C.UTF-8 tmux -S tmux -f /dev/null new-session -d -x 100 -y 30 sh -i");
        let mut terminal = Self { socket: host.path("tmux"), modes: String::new() };
        terminal.modes = terminal.modes();
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = std::process::Command::new("tmux");
        let output = command.args(["-u", "-S"]).arg(&self.socket).args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn modes(&self) -> String {
        let device = self.tmux(&["display", "-p", "#{pane_tty}"]);
        let stty =
            std::process::Command::new("stty").args(["-gF", device.trim()]).output().unwrap();
        assert!(stty.status.success());
        self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag} #{wrap_flag}"])
            + std::str::from_utf8(&stty.stdout).unwrap()
    }

    fn start_top(&self) {
        let top = format!("sh -c 'echo $$ > top.pid; exec {PENSTOCK} top -i 0.5 -c exit.toml'");
        self.tmux(&[
            "send-keys",
            &format!("printf '\\033[H\\033[J'; {top}; echo ended $?"),
            "Enter",
        ]);
    }

    #[track_caller]
    fn wait_until(&self, what: &str, holds: impl Fn(&str) -> bool) -> String {
        let screen = || self.tmux(&["capture-pane", "-p"]);
        penstock_lab::wait_for(what, || Some(screen()).filter(|screen| holds(screen)))
            .unwrap_or_else(|error| panic!("{error} on:\n{}", screen()))
    }

    #[track_caller]
    fn expect(&self, part: &str) -> String {
        self.wait_until(part, |screen| screen.contains(part))
    }

    #[track_caller]
    fn expect_restored(&self, part: &str) {
        self.expect(part);
        assert_eq!(self.modes(), self.modes);
    }
}

#[test]
fn the_screen_follows_traffic_sizes_and_restarts() {
    let mut world = World::new();
    let (stream, _client) = busy_peer(&mut world, AWKWARD_NAME, 10);
    world.exit.run("peer add idler");
    send_junk(&world.exit, 37);
    let terminal = Terminal::open(&world.exit.host);
    terminal.start_top();
    let screen = terminal
        .wait_until("it all", |screen| screen.contains(AWKWARD_NAME) && screen.contains("q quits"));
    assert_contains(&screen, "connected 1, idle 1");
    assert!(!screen.contains("idler"));
    terminal.expect("37  wireguard");

    let resize = |x, y| terminal.tmux(&["resize-window", "-x", x, "-y", y]);
    resize("1", "1");
    resize("40", "14");
    terminal.wait_until("a small screen", |screen| {
        screen.contains("SHARD 1/2") && screen.contains("<img/src=x>…") && !screen.contains("PKTS")
    });
    resize("100", "30");

    kill_9(world.exit.control.take().unwrap().pid());
    terminal.expect("Waiting: control is not running");
    world.exit.up();
    terminal.wait_until("control", |screen| {
        screen.starts_with("penstock ") && screen.contains(AWKWARD_NAME)
    });
    kill_9(world.exit.data_plane_pid());
    terminal.wait_until("new counters", |screen| {
        screen.contains("bit/s received") && !screen.contains("malformed")
    });
    world.exit.upgrade("");
    send_junk(&world.exit, 1);
    terminal.expect("malformed");
    stream.finish();
}

#[test]
fn the_terminal_is_restored_however_top_ends() {
    let mut world = World::new();
    let terminal = Terminal::open(&world.exit.host);
    let start = || {
        terminal.start_top();
        terminal.expect("q quits");
        assert_ne!(terminal.modes(), terminal.modes);
    };
    start();
    terminal.tmux(&["send-keys", "C-c"]);
    terminal.expect_restored("ended 0");
    start();
    signal(sh(&world.exit.host, "cat top.pid").trim().parse().unwrap(), Signal::SIGTERM);
    terminal.expect_restored("ended 0");

    start();
    terminal.tmux(&["send-keys", "C-z"]);
    terminal.expect_restored("ended 148");
    terminal.tmux(&["send-keys", "fg; echo then $?", "Enter"]);
    terminal.expect("SHARD");
    let control = world.exit.control.as_mut().unwrap();
    signal(control.pid(), Signal::SIGSTOP);
    terminal.expect("Waiting: control does not answer");
    terminal.tmux(&["send-keys", "q"]);
    terminal.expect_restored("then 0");

    signal(control.pid(), Signal::SIGCONT);
    control.terminate().unwrap();
    terminal.start_top();
    terminal.expect_restored("ended 1");
    terminal.expect("error: no exit is running");
}

#[test]
fn printed_samples_add_up_to_what_was_carried() {
    let mut world = World::new();
    let mut top = world.exit.host.spawn(&mut world.exit.command("top --json -i 500ms")).unwrap();
    let samples = |top: &penstock_lab::Daemon| {
        Vec::from_iter(top.stdout().lines().filter_map(|line| line.parse::<Value>().ok()))
    };
    top.wait_until("a sample", |top| !samples(top).is_empty()).unwrap();
    let client = world.client("laptop");
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
    let exit = &world.exit;
    let received = |seconds: &str, rates: &str| {
        let bytes = |sample: &Value| {
            let rate = sample.pointer(rates)?["received_bytes_per_second"].as_f64()?;
            Some((rate * sample.pointer(seconds)?.as_f64()?).round() as u64)
        };
        samples(&top).iter().filter_map(bytes).sum::<u64>()
    };
    eventually("the sums to match the counters", || {
        ["/total", "/roles/0/rates"].map(|rates| received("/seconds", rates))
            == [exit.count("received_bytes"); 2]
            && received("/busiest/seconds", "/busiest/peers/0")
                == exit.peer("laptop")["received_bytes"]
    });
    assert!(received("/seconds", "/total") > 1 << 20);

    let text = exit.run("top -n 2 -i 0.5");
    assert_eq!((text.matches("\nROLE ").count(), text.contains('\x1b')), (2, false), "{text}");
    for mistake in ["top -i 0.1", "top -i 2h", "top -i NaN", "top -n 0"] {
        assert_eq!(exit.host.output(&mut exit.command(mistake)).unwrap().status.code(), Some(2));
    }
    exit.run("down");
    top.wait_until("an error", |top| samples(top).last().unwrap()["error"].is_string()).unwrap();
}
