//! Everything that can be measured, and the choice among it.

use anyhow::{Result, bail};
use penstock_lab::Host;

use crate::bench::{Bench, Options};
use crate::report::Report;
use crate::{aero, bibeam, half_tunnel, netbore, pilot, wireguard};

pub const SUITES: [Suite; 6] = [
    wireguard::SUITE,
    bibeam::SUITE,
    pilot::SUITE,
    half_tunnel::SUITE,
    netbore::SUITE,
    aero::SUITE,
];

pub struct Suite {
    pub protocol: &'static str,
    pub parts: &'static [Part],
    /// The names of the parts that the overview has.
    pub(crate) overview: &'static [&'static str],
}

pub struct Part {
    pub name: &'static str,
    pub about: &'static str,
    run: fn(&Bench) -> Result<()>,
}

impl Part {
    pub(crate) const fn new(
        name: &'static str,
        about: &'static str,
        run: fn(&Bench) -> Result<()>,
    ) -> Self {
        Self { name, about, run }
    }
}

#[derive(Clone, Copy)]
pub enum Selection<'a> {
    /// Short runs of each protocol's main parts.
    Overview,
    /// `None` is every protocol, and no names are every part.
    Parts { protocol: Option<&'a str>, names: &'a [String] },
}

impl Selection<'_> {
    fn parts(self) -> Result<Vec<(&'static str, &'static Part)>> {
        let all = SUITES.iter().flat_map(|suite| suite.parts.iter().map(move |part| (suite, part)));
        let mut parts: Vec<_> = match self {
            Self::Overview => {
                all.filter(|(suite, part)| suite.overview.contains(&part.name)).collect()
            }
            Self::Parts { protocol, .. } => all
                .filter(|(suite, _)| protocol.is_none_or(|name| name == suite.protocol))
                .collect(),
        };
        if let Self::Parts { names: names @ [_, ..], .. } = self {
            let known = Vec::from_iter(parts.iter().map(|(_, part)| part.name));
            if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
                bail!("there is no part {name:?}; the parts are {}", known.join(", "));
            }
            parts.retain(|(_, part)| names.iter().any(|name| name == part.name));
        }
        Ok(parts.into_iter().map(|(suite, part)| (suite.protocol, part)).collect())
    }
}

/// A part that fails is named in the report, and the others still run.
pub fn run(selection: Selection, options: &Options, progress: &dyn Fn(&str)) -> Result<Report> {
    let parts = selection.parts()?;
    // Without root, every part would fail alike.
    Host::new()?;
    let mut bench = Bench::new(options, matches!(selection, Selection::Overview), progress)?;
    for (&(protocol, part), number) in parts.iter().zip(1..) {
        progress(&format!("[{number}/{}] {protocol} {}: {}", parts.len(), part.name, part.about));
        bench.protocol = protocol;
        if let Err(error) = (part.run)(&bench) {
            bench.fail(format!("{protocol} {}: {error:#}", part.name));
        }
    }
    Ok(bench.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(protocol: Option<&str>, names: &[&str]) -> Result<Vec<String>> {
        let names = &Vec::from_iter(names.iter().map(|name| name.to_string()));
        let parts = Selection::Parts { protocol, names }.parts()?;
        Ok(parts.iter().map(|(protocol, part)| format!("{protocol} {}", part.name)).collect())
    }

    #[test]
    fn a_part_is_chosen_in_one_protocol_or_in_all_that_have_it() {
        assert_eq!(chosen(Some("pilot"), &["idle", "node"]).unwrap(), ["pilot node", "pilot idle"]);
        assert_eq!(
            chosen(None, &["latency"]).unwrap(),
            ["wireguard latency", "half-tunnel latency", "netbore latency"]
        );
        let error = chosen(Some("netbore"), &["exit"]).unwrap_err().to_string();
        assert!(
            error.ends_with("the parts are small, download, upload, latency, hop, idle"),
            "{error}"
        );
    }

    #[test]
    fn the_overview_names_only_parts_that_exist() {
        let named: usize = SUITES.iter().map(|suite| suite.overview.len()).sum();
        assert_eq!(Selection::Overview.parts().unwrap().len(), named);
    }
}
