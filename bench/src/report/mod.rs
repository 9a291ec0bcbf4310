//! What a benchmark gives, in one shape for every protocol.

mod changes;
mod metric;
mod page;
mod plot;
mod spread;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
pub use changes::{Change, Changes};
pub use metric::Metric;
use penstock_control::config::Source;
use serde::{Deserialize, Serialize};
pub use spread::{Spread, rounded};

/// Of the JSON. A reader takes every format up to its own.
const FORMAT: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    format: u32,
    pub started: String,
    pub machine: String,
    /// Penstock's, unless a row says otherwise.
    pub shards: usize,
    pub comparisons: Vec<Comparison>,
    /// Why a peer or a part was not run.
    pub skipped: Vec<String>,
    pub failures: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Comparison {
    pub protocol: String,
    /// It holds the load's size and count, so two with one name are alike.
    pub name: String,
    pub rounds: usize,
    /// Of one run, or zero if it took as long as it needed.
    pub seconds: f64,
    /// The program that ratios are to.
    pub baseline: Option<String>,
    pub rows: Vec<Row>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    pub role: Role,
    pub program: String,
    pub version: String,
    pub figures: BTreeMap<Metric, Figure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Ours,
    Peer,
    Ceiling,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figure {
    #[serde(flatten)]
    pub spread: Spread,
    /// To the baseline, round by round.
    pub ratio: Option<Spread>,
    pub runs: Vec<f64>,
}

impl Report {
    pub(crate) fn new(machine: String, shards: usize) -> Self {
        let (started, (comparisons, skipped, failures)) =
            (format!("{:.0}", jiff::Timestamp::now()), Default::default());
        Self { format: FORMAT, started, machine, shards, comparisons, skipped, failures }
    }

    pub fn read(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let (text, path) = (Source::read(path)?.text, path.display());
        let context = || format!("{path} is not a report from `penstock bench --save`");
        let Head { format } = serde_json::from_str(&text).with_context(context)?;
        ensure!(format <= FORMAT, "{path} has format {format}; a newer Penstock can read it");
        serde_json::from_str(&text).with_context(context)
    }

    pub fn heading(&self) -> String {
        let shards = crate::bench::counted(self.shards, "shard");
        format!(
            "{}. Penstock has {shards}. Started {}.\n\
             A figure is the median (least-most) of alternating runs, and a ratio is taken round by round.",
            self.machine, self.started
        )
    }

    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let skipped = self.skipped.iter().map(|reason| format!("skipped: {reason}"));
        skipped.chain(self.failures.iter().map(|reason| format!("failed: {reason}")))
    }
}

impl Comparison {
    pub fn label(&self) -> String {
        format!("{}: {}", self.protocol, self.name)
    }

    pub fn title(&self) -> String {
        match self.seconds {
            0.0 => self.label(),
            seconds => format!("{} ({} x {seconds} s)", self.label(), self.rounds),
        }
    }

    fn metrics(&self) -> BTreeSet<Metric> {
        self.rows.iter().flat_map(|row| row.figures.keys().copied()).collect()
    }

    fn baseline_row(&self) -> Option<&Row> {
        self.rows.iter().find(|row| Some(&row.program) == self.baseline.as_ref())
    }

    /// A heading, then a line for each row.
    pub fn cells(&self) -> Vec<Vec<String>> {
        let mut lines = vec![vec![String::new()]];
        lines.extend(self.rows.iter().map(|row| vec![row.label()]));
        for metric in self.metrics() {
            lines[0].push(metric.to_string());
            let has_ratio = metric.has_ratio() && self.baseline.is_some();
            lines[0].extend(has_ratio.then(|| "ratio".into()));
            for (line, row) in lines[1..].iter_mut().zip(&self.rows) {
                let figure = row.figures.get(&metric);
                line.push(match figure {
                    Some(figure) if metric.has_ratio() => figure.spread.to_string(),
                    Some(figure) => rounded(figure.spread.median),
                    None => "-".into(),
                });
                line.extend(has_ratio.then(|| match figure.and_then(|figure| figure.ratio) {
                    Some(ratio) => ratio.to_string(),
                    None if Some(&row.program) == self.baseline.as_ref() => "1".into(),
                    None => "-".into(),
                }));
            }
        }
        lines
    }
}

impl Row {
    fn label(&self) -> String {
        match self.program.split_once(", ") {
            Some((program, variant)) => format!("{program} {}, {variant}", self.version),
            None => format!("{} {}", self.program, self.version).trim_end().into(),
        }
    }
}

/// A report may come from anyone, and must neither drive a terminal nor break XML.
pub(crate) fn printable(line: &str) -> String {
    line.replace(char::is_control, " ")
}

/// Each of its lines, made printable.
pub fn plain(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(printable)).join("\n")
}
