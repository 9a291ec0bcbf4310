//! The old control, as the new one sees it.

use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use penstock_link::{Connection, succession};

use super::{Estate, Item, Leash, Lineage, Offer, Shape, VERSION, Verdict, listeners};
use crate::api::Upgraded;
use crate::config::Config;

pub struct Predecessor(Connection);

impl Predecessor {
    /// Standard input becomes empty, so that no child keeps the link open.
    pub fn find() -> Result<Self> {
        let socket = penstock_ring::inherited_fd(0)?;
        ensure!(
            penstock_link::is_own_user(&socket),
            "this command is started by `penstock upgrade`, not by hand"
        );
        rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
        Ok(Self(Connection::new(UnixStream::from(socket))))
    }

    /// From here on the old control has stopped serving, until it has a verdict.
    pub fn accept(&mut self, config: &Config) -> Result<(Shape, Estate, Lineage)> {
        const NEWER: &str = "the running program is a later release, whose state this one cannot take \
                             over; to go back, run `penstock down`, then `up`";
        let (Offer { version, format, shape }, _) = super::receive(&mut self.0).context(NEWER)?;
        ensure!(version <= VERSION && format <= succession::FORMAT, NEWER);
        shape.check(config)?;
        super::send(&mut self.0, &Verdict::Accepted, &[])?;
        let (mut estate, mut lineage) = (Estate::default(), Lineage::default());
        loop {
            match super::receive(&mut self.0)
                .context("the old program did not hand its files over")?
            {
                (Item::Files(resource), files) => drop(estate.files.insert(resource, files)),
                (Item::Callers(callers), _) => estate.callers.extend(callers),
                (Item::Listener, files) => listeners::kept().extend(files),
                (Item::Succession, files) => estate.succession = files,
                (Item::Leash, mut files) => {
                    lineage.leash = files.pop().map(Leash::new).transpose()?
                }
                (Item::Forebear(until), mut files) => {
                    lineage.forebears.0.extend(files.pop().zip(Some(until)))
                }
                (Item::End, _) => return Ok((shape, estate, lineage)),
            }
        }
    }

    /// False if the old control has died.
    pub fn report(mut self, outcome: Result<Upgraded, &anyhow::Error>) -> bool {
        let verdict =
            outcome.map_or_else(|error| Verdict::Failed(format!("{error:#}")), Verdict::Serving);
        super::send(&mut self.0, &verdict, &[]).is_ok()
    }
}
