use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use penstock_control::api::{
    Appliance, CredentialRequest, CredentialStatus, NewCredential, Reached,
};

use crate::output;

#[derive(Subcommand)]
pub enum Command {
    /// Make a credential, and print its secret
    Add {
        id: String,
        /// Keep this tunnel name for it; may be repeated
        #[arg(long = "name", value_name = "NAME")]
        names: Vec<String>,
    },
    /// List the credentials
    List,
    /// Remove a credential, with its management tokens, tunnels and names
    Remove { id: String },
}

pub fn run(command: Command, config: Option<&Path>, json: bool) -> Result<()> {
    let appliance = Appliance::find(config)?;
    let reached = match command {
        Command::List => {
            let (all, _) =
                appliance.credentials::<Vec<CredentialStatus>>(CredentialRequest::List)?;
            return if json { output::print_json(&all) } else { output::print(table(&all)) };
        }
        Command::Add { id, names } => {
            let (new, reached) = appliance.credentials(CredentialRequest::Add { id, names })?;
            if json { output::print_json(&new) } else { show(&new) }?;
            reached
        }
        Command::Remove { id } => {
            let (old, reached) =
                appliance.credentials::<CredentialStatus>(CredentialRequest::Remove { id })?;
            match json {
                true => output::print_json(&old)?,
                false => output::note(format_args!("Removed. Tunnels deleted: {}.", old.tunnels)),
            }
            reached
        }
    };
    match reached {
        Reached::Running => {}
        Reached::Stored => output::note(
            "No edge is running for this user and config; it applies at the next `penstock up`.",
        ),
        Reached::StoredBehindDataPlane => output::note(
            "Control is not running, and the data plane keeps its tunnels until `penstock up`.",
        ),
    }
    Ok(())
}

fn show(NewCredential { client_id, client_secret, displaced, .. }: &NewCredential) -> Result<()> {
    output::print(format_args!("client_id: {client_id}\nclient_secret: {client_secret}\n"))?;
    output::note(format_args!(
        "The secret is shown only now. To use it:\n\
         PENSTOCK_CREDENTIAL={client_id}:SECRET penstock expose PORT --control URL"
    ));
    for name in displaced {
        output::note(format_args!(
            "warning: another's tunnel had the name {name}, and was deleted"
        ));
    }
    Ok(())
}

fn table(credentials: &[CredentialStatus]) -> String {
    if credentials.is_empty() {
        return "There are no credentials; make one with `penstock credential add ID`.\n"
            .to_owned();
    }
    let rows = credentials.iter().map(|credential| {
        [
            credential.client_id.clone(),
            credential.created_at.to_string(),
            credential.tunnels.to_string(),
            if credential.names.is_empty() { "-".into() } else { credential.names.join(", ") },
        ]
    });
    output::table(["ID", "CREATED", "TUNNELS", "NAMES"], rows)
}
