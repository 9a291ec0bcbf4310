//! The new control, as the old one sees it.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use penstock_link::{Connection, PEERS_PER_MESSAGE, succession};

use super::{
    Estate, Forebears, INHERIT_FLAG, Item, Leash, Offer, Shape, VERSION, Verdict, listeners,
};
use crate::api::Upgraded;
use crate::notify;

/// To read its config, and then to be serving: a million peers take a fraction of that.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(20);
const SERVE_TIMEOUT: Duration = Duration::from_secs(90);
const BEAT: Duration = Duration::from_secs(1);

/// Dropping it ends the process, unless that serves.
pub struct Successor {
    link: Connection,
    child: Option<Child>,
}

impl Successor {
    /// Returns once the program has read its config and found that it fits.
    pub fn start(program: &Path, config: Option<&Path>, shape: Shape) -> Result<Self> {
        ensure!(program.is_absolute(), "{} is not a full path", program.display());
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(ACCEPT_TIMEOUT))?;
        ours.set_write_timeout(Some(ACCEPT_TIMEOUT))?;
        let child = Command::new(program)
            .args(["up", &format!("--{INHERIT_FLAG}")])
            .args(config.into_iter().flat_map(|path| ["-c".as_ref(), path.as_os_str()]))
            .stdin(OwnedFd::from(theirs))
            .spawn()
            .with_context(|| format!("{} cannot be run", program.display()))?;
        let mut own = Self { link: Connection::new(ours), child: Some(child) };
        // If it has gone already, its verdict or its status says why.
        let _ = super::send(
            &mut own.link,
            &Offer { version: VERSION, format: succession::FORMAT, shape },
            &[],
        );
        match own.verdict(ACCEPT_TIMEOUT)? {
            Verdict::Accepted => Ok(own),
            _ => bail!("the new program answered out of turn"),
        }
    }

    /// Call it once the store is closed.
    pub fn hand_over(
        mut self,
        estate: Estate,
        leash: Option<&Leash>,
        forebears: &Forebears,
    ) -> Result<Upgraded> {
        let listeners = listeners::kept();
        fn all(files: &[OwnedFd]) -> Vec<std::os::fd::BorrowedFd<'_>> {
            files.iter().map(AsFd::as_fd).collect()
        }
        let mut items = (estate
            .files
            .iter()
            .map(|(resource, files)| (Item::Files(*resource), all(files))))
        .chain(listeners.iter().map(|listener| (Item::Listener, vec![listener.as_fd()])))
        .chain(
            estate
                .callers
                .chunks(PEERS_PER_MESSAGE)
                .map(|part| (Item::Callers(part.to_vec()), Vec::new())),
        )
        .chain(forebears.0.iter().map(|(own, until)| (Item::Forebear(*until), vec![own.as_fd()])))
        .chain(leash.map(|leash| (Item::Leash, vec![leash.as_fd()])))
        .chain([(Item::Succession, all(&estate.succession)), (Item::End, Vec::new())]);
        let _ = items.try_for_each(|(item, files)| super::send(&mut self.link, &item, &files));
        drop(items);
        // The old data plane must see the new one go. The rest may be needed again.
        drop((estate.succession, listeners));
        let Verdict::Serving(report) = self.verdict(SERVE_TIMEOUT)? else {
            bail!("the new program answered out of turn")
        };
        self.child = None;
        Ok(report)
    }

    fn verdict(&mut self, patience: Duration) -> Result<Verdict> {
        let deadline = Instant::now() + patience;
        while !self.link.has_news(BEAT) {
            notify::alive();
            ensure!(
                Instant::now() < deadline,
                "the new program has not answered in {} s",
                patience.as_secs()
            );
        }
        match super::receive(&mut self.link) {
            Ok((Verdict::Failed(reason), _)) => {
                Err(anyhow!(reason).context("the new program did not start"))
            }
            Ok((verdict, _)) => Ok(verdict),
            Err(_) => {
                let status = self.end().map_or_else(String::new, |status| format!(" ({status})"));
                bail!(
                    "the new program ended as it started{status}; if it said why, that is in the log"
                )
            }
        }
    }

    fn end(&mut self) -> Option<std::process::ExitStatus> {
        let mut child = self.child.take()?;
        // One that has failed is ending by itself, and its status says more than our signal would.
        let deadline = Instant::now() + BEAT;
        while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = child.kill();
        child.wait().ok()
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        self.end();
    }
}
