use std::io::{IsTerminal, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, bail, ensure};
use clap::{ArgGroup, Args};
use penstock_bibeam::Moment;
use penstock_bibeam::extensions::MAX_HOPS;
use penstock_control::api::Appliance;
use penstock_control::bibeam::{Contact, now};
use penstock_control::config::Source;
use penstock_control::config::values::{self, HostPort, Parsed};
use penstock_control::{host, tls};
use penstock_join::{Mode, Options, Progress, TunnelOptions};

use crate::output;

#[derive(Args)]
#[command(group(ArgGroup::new("app").args(["write", "qr"]).multiple(true).conflicts_with_all(["hops", "shuffle", "interface", "no_routes", "no_dns", "stun"])))]
pub struct Arguments {
    /// The link from `penstock invite`, or a file that holds it; several, for several
    /// coordinators [default: the last ones used]
    #[arg(value_name = "INVITE")]
    invites: Vec<String>,
    /// The coordinator's address, for an invite that is not a link
    #[arg(long, value_name = "URL")]
    coordinator: Option<String>,
    /// Trust this certificate authority too
    #[arg(long, value_name = "PEM_FILE")]
    ca: Option<PathBuf>,
    /// Use only exits with exactly this region
    #[arg(long, value_parser = values::region)]
    region: Option<String>,
    /// Who joins; each name is a member of its own, and spends a use of the invite
    #[arg(long, default_value = "default", value_parser = name)]
    name: String,

    /// Reach the exit through so many forwarders
    #[arg(long, default_value_t = 0, value_parser = |text: &str| values::number(text, 0..=MAX_HOPS), help_heading = "Tunnel")]
    hops: usize,
    /// Take a new key and address at each rotation, and draw the exit afresh, which ends open connections
    #[arg(long, help_heading = "Tunnel")]
    shuffle: bool,
    /// The interface to make
    #[arg(long, default_value = "bibeam0", value_parser = values::interface_name, help_heading = "Tunnel")]
    interface: String,
    /// Leave the host's routes and DNS alone
    #[arg(long, help_heading = "Tunnel")]
    no_routes: bool,
    /// Leave the host's DNS alone
    #[arg(long, help_heading = "Tunnel")]
    no_dns: bool,
    /// Who tells us our port behind NAT, for --hops [default: the coordinator]
    #[arg(long, value_name = "HOST:PORT", value_parser = HostPort::parse_with_port, help_heading = "Tunnel")]
    stun: Option<HostPort>,

    /// Write a wg-quick file instead; `-` prints it
    #[arg(long, value_name = "FILE", help_heading = "For a stock WireGuard app")]
    write: Option<PathBuf>,
    /// Print a QR code instead
    #[arg(long, help_heading = "For a stock WireGuard app")]
    qr: bool,
    /// Keep running, so that the file stays valid from one rotation to the next
    #[arg(long, requires = "app", help_heading = "For a stock WireGuard app")]
    renew: bool,
}

fn name(text: &str) -> Parsed<String> {
    let is_plain = (1..=64).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    is_plain.then(|| text.to_owned()).ok_or("a name has 1 to 64 letters, digits, `-` or `_`".into())
}

pub fn run(arguments: Arguments, config: Option<&Path>, json: bool) -> Result<()> {
    let Arguments { hops, shuffle, interface, no_routes, no_dns, stun, write, qr, renew, .. } =
        arguments;
    let options = Options {
        coordinators: contacts(&arguments.invites, arguments.coordinator.as_deref())?,
        certificates: arguments
            .ca
            .as_deref()
            .map(tls::read_certificates)
            .transpose()?
            .unwrap_or_default(),
        state_dir: Appliance::find(config)?.state_dir().to_owned(),
        name: arguments.name,
        region: arguments.region,
        mode: match write.is_some() || qr {
            true => Mode::File { renew },
            false => Mode::Tunnel(TunnelOptions {
                interface,
                hops,
                shuffle,
                routes: !no_routes,
                dns: !no_dns,
                stun,
            }),
        },
    };
    let (path, prints) = match write {
        Some(path) if path == Path::new("-") => (None, true),
        path => (path, false),
    };
    if let Some(directory) =
        path.as_deref().and_then(Path::parent).filter(|name| *name != Path::new(""))
    {
        ensure!(directory.is_dir(), "--write: there is no directory {}", directory.display());
    }
    let mut has_file = false;
    penstock_join::run(options, |mut progress| {
        let is_replacement =
            matches!(progress, Progress::File { .. }) && std::mem::replace(&mut has_file, true);
        if let Progress::File { file, renewed, .. } = &mut progress {
            path.iter().try_for_each(|path| host::write_private(path, file))?;
            if prints && !json && !*renewed {
                output::print(&file)?;
            }
            if qr && !json && !*renewed {
                output::print(output::qr_code(file, stdout().is_terminal())?)?;
            }
            // The key is shown only if that was asked for.
            if !prints && !qr {
                file.clear();
            }
        }
        // A tunnel must not end because nobody reads about it.
        match json {
            true => drop(output::print(serde_json::to_string(&progress)? + "\n")),
            false => output::note(describe(&progress, renew, is_replacement)),
        }
        Ok(())
    })
}

/// The errors here never repeat an argument, which may be an invite.
fn contacts(invites: &[String], coordinator: Option<&str>) -> Result<Vec<Contact>> {
    let base = coordinator
        .map(Contact::parse)
        .transpose()
        .map_err(|error| Error::msg(format!("--coordinator: {error}")))?;
    let mut contacts = Vec::new();
    for argument in invites {
        let path = Path::new(if argument == "-" { "/dev/stdin" } else { argument });
        let text = if path.exists() { Source::read(path)?.text } else { argument.clone() };
        if text.contains("://") {
            contacts.extend(Contact::parse_all(&text).map_err(Error::msg)?);
            continue;
        }
        let invite = Contact::parse_invite(&text.split_whitespace().collect::<String>());
        match (invite, &base) {
            (Ok(invite), Some(base)) => {
                contacts.push(Contact { invite: Some(invite), ..base.clone() })
            }
            (Ok(_), None) => bail!("this invite names no coordinator; add --coordinator URL"),
            (Err(error), _) => bail!("{error}, or name a file that holds it"),
        }
    }
    contacts.extend(base.filter(|_| invites.is_empty()));
    Ok(contacts)
}

fn describe(progress: &Progress, renew: bool, is_replacement: bool) -> String {
    let lasts = |until: &Moment| {
        format!("{until} ({} from now)", output::span(until.unix().saturating_sub(now()).as_secs()))
    };
    match progress {
        Progress::Waiting { waiting, floor } => {
            format!("Waiting for the cohort to fill: {waiting} of {floor}.")
        }
        Progress::Trouble { message } => format!("Still trying: {message}"),
        Progress::Connected { renewed: true, until, .. }
        | Progress::File { renewed: true, until, .. } => {
            format!("Renewed until {}.", lasts(until))
        }
        Progress::Connected { endpoint, hops, addresses, until, .. } => {
            let way = if *hops == 0 {
                format!("to the exit {endpoint}")
            } else {
                format!("by way of the forwarder {endpoint} (hops: {hops})")
            };
            format!(
                "Connected {way}, as {}. The cohort rotates by {}. Ctrl-C disconnects.",
                addresses[0].addr(),
                lasts(until)
            )
        }
        Progress::File { until, .. } if is_replacement => {
            format!(
                "The file has CHANGED; load it into the app again. It lasts until {}.",
                lasts(until)
            )
        }
        Progress::File { until, .. } if renew => {
            format!("The file lasts until {}, and is renewed while this runs.", lasts(until))
        }
        Progress::File { until, .. } => format!(
            "The file lasts until {}. With --renew, this keeps running and renews it.",
            lasts(until)
        ),
    }
}
