use std::io::{IsTerminal, stdout};
use std::path::Path;

use anyhow::Result;
use penstock_control::api::{AddedPeer, Appliance};
use penstock_control::appliance::Start;

use crate::output;

pub fn up(config: Option<&Path>, inherits: bool) -> Result<()> {
    // The output of a systemd service is a log, which is no place for a private key.
    let is_logged = std::env::var("JOURNAL_STREAM").is_ok_and(|journal| {
        rustix::fs::fstat(stdout())
            .is_ok_and(|stat| journal == format!("{}:{}", stat.st_dev, stat.st_ino))
    });
    let afresh = || Start::afresh(if is_logged { None } else { Some(welcome) });
    penstock_control::appliance::run(config, if inherits { Start::inheriting()? } else { afresh() })
}

fn welcome(client: AddedPeer) {
    let code = output::qr_code(&client.file, stdout().is_terminal()).unwrap_or_default();
    let printed = output::print(format_args!(
        "# Your first client. Scan the code with the WireGuard app, or save this as wg0.conf.\n\
         # Its key is shown only now; `penstock peer add NAME` makes more.\n{}\n{code}",
        client.file
    ));
    if let Some(warning) = client
        .warning
        .or(printed.err().map(|error| format!("the first client was not shown: {error}")))
    {
        tracing::warn!("{warning}");
    }
}

pub fn down(config: Option<&Path>) -> Result<()> {
    let service = Appliance::of_service().filter(|_| config.is_none());
    let was_running = service.map_or(Ok(false), |service| service.stop())?
        | Appliance::find(config)?.stop()?
        | penstock_join::clean_up()?;
    output::print(if was_running { "Stopped.\n" } else { "Nothing was running.\n" })
}

pub fn reload(config: Option<&Path>) -> Result<()> {
    Appliance::find(config)?.reload()?;
    output::print("Reloaded.\n")
}
