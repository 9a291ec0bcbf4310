use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use penstock_control::api::{
    Appliance, InviteRequest, InviteStatus, InviteTerms, NewInvite, Reached, Update,
};
use penstock_control::bibeam::now;
use penstock_control::config::values;

use super::peer::or_none;
use crate::output;

#[derive(Args)]
pub struct Arguments {
    /// How many members can join with it
    #[arg(long, default_value_t = 1, value_parser = |text: &str| values::number(text, 1..=u32::MAX))]
    uses: u32,
    /// The last moment to join with it, such as 2030-01-31, 12h or none; members stay after that
    #[arg(long, value_name = "WHEN", default_value = "7d", value_parser = |text: &str| or_none(text, values::future_moment))]
    expires: Update<Duration>,
    /// Make one for an exit or a forwarder
    #[arg(long)]
    node: bool,
    /// List the invites instead
    #[arg(long, conflicts_with_all = ["uses", "expires", "node", "revoke"])]
    list: bool,
    /// Cancel the invite with this id, and put out everyone who joined with it
    #[arg(long, value_name = "ID", conflicts_with_all = ["uses", "expires", "node"])]
    revoke: Option<String>,
}

pub fn run(arguments: Arguments, config: Option<&Path>, json: bool) -> Result<()> {
    let (appliance, Arguments { uses, expires, node, list, revoke }) =
        (Appliance::find(config)?, arguments);
    if list {
        let (invites, _) = appliance.invites::<Vec<InviteStatus>>(InviteRequest::List)?;
        return if json { output::print_json(&invites) } else { output::print(table(&invites)) };
    }
    let reached = if let Some(id) = revoke {
        let ((), reached) = appliance.invites(InviteRequest::Revoke { id })?;
        output::note("Revoked.");
        reached
    } else {
        let expires = if let Update::Set(moment) = expires { Some(moment) } else { None };
        let (invite, reached) =
            appliance.invites(InviteRequest::Issue(InviteTerms { uses, expires, node }))?;
        if json { output::print_json(&invite) } else { show(&invite) }?;
        reached
    };
    if reached != Reached::Running {
        output::note(
            "No coordinator is running for this user and config; it applies at the next `penstock up`.",
        );
    }
    Ok(())
}

fn show(NewInvite { link, status, warning, .. }: &NewInvite) -> Result<()> {
    output::print(format_args!("{link}\n"))?;
    let until = status.expires_at.map(|at| format!(", until {at}")).unwrap_or_default();
    let usage = match status.node {
        true => "On the node, put it in the config file:\n[bibeam.node]\ncoordinator = \"LINK\"",
        false => "To use it: sudo penstock join LINK",
    };
    output::note(format_args!(
        "Invite {}, for {}{until}. The link is a secret, and is shown only now.\n{usage}",
        status.id, status.uses
    ));
    warning.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
    Ok(())
}

fn table(invites: &[InviteStatus]) -> String {
    if invites.is_empty() {
        return "There are no invites; make one with `penstock invite`.\n".to_owned();
    }
    let rows = invites.iter().map(|invite| {
        let state = match invite {
            InviteStatus { revoked: true, .. } => "revoked",
            InviteStatus { uses_left: 0, .. } => "spent",
            InviteStatus { void: true, .. } => "void",
            InviteStatus { expires_at: Some(at), .. } if at.unix() <= now() => "expired",
            _ => "open",
        };
        [
            invite.id.clone(),
            (if invite.node { "nodes" } else { "clients" }).into(),
            state.into(),
            format!("{} of {}", invite.uses - invite.uses_left, invite.uses),
            invite.issued_at.to_string(),
            invite.expires_at.map_or("-".into(), |at| at.to_string()),
        ]
    });
    output::table(["ID", "FOR", "STATE", "USED", "ISSUED", "EXPIRES"], rows)
}
