//! A sample as lines of text, whole or cut to fit a screen.

use penstock_control::live::{PerSecond, Rates, Sample};
use unicode_width::UnicodeWidthStr;

use crate::output;

/// Figures keep their places as they change: `999.9 Mbit/s` and `999.9k` are the longest.
const BITS_WIDTH: usize = 12;
const COUNT_WIDTH: usize = 6;
/// Names are cut no shorter than this to make room for figures.
const MIN_NAME_WIDTH: usize = 10;

#[derive(Clone, Copy)]
pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Plain,
    Heading,
    Alarm,
    Faint,
}

type Line = (Style, String);

/// The columns that matter most come first.
struct Table {
    heading: Vec<String>,
    rows: Vec<Vec<String>>,
    /// With the rows that control left out.
    len: usize,
}

pub fn text(sample: &Sample) -> String {
    let lines = lay_out(sample, Vec::new(), Size { columns: usize::MAX, rows: usize::MAX });
    let lines = lines.into_iter().map(|(_, line)| line + "\n");
    format!("{:.0}  {}", sample.time, String::from_iter(lines))
}

/// With `trouble`, the sample is the last that there was.
pub fn screen(sample: Option<&Sample>, trouble: Option<&str>, size: Size) -> Vec<Line> {
    let alarms = Vec::from_iter(trouble.map(|why| (Style::Alarm, format!("Waiting: {why}"))));
    let mut lines = match sample {
        Some(sample) => lay_out(sample, alarms, size),
        None => [alarms, vec![(Style::Plain, "Measuring".to_owned())]].concat(),
    };
    if lines.len() + 2 <= size.rows {
        lines.resize(size.rows - 1, (Style::Plain, String::new()));
        lines.push((Style::Faint, "q quits".to_owned()));
    }
    let fit = |(style, line): Line| {
        let is_stale = trouble.is_some() && style != Style::Alarm;
        (if is_stale { Style::Faint } else { style }, clip(&line, size.columns))
    };
    lines.into_iter().take(size.rows).map(fit).collect()
}

fn lay_out(sample: &Sample, mut lines: Vec<Line>, size: Size) -> Vec<Line> {
    let state = if sample.problems.is_empty() { "ready" } else { "NOT READY" };
    let uptime = output::span(sample.uptime_seconds);
    lines.push((Style::Heading, format!("penstock {}, {state}, up for {uptime}", sample.version)));
    lines.extend(sample.problems.iter().map(|problem| (Style::Alarm, (*problem).to_owned())));
    if let Some(total) = &sample.total {
        let [received, sent, packets, drops] = figures(total).map(|cell| cell.trim().to_owned());
        let line =
            format!("{received} received, {sent} sent, {packets} packets/s, {drops} drops/s");
        lines.push((Style::Plain, line));
    }
    let tables = tables(sample);
    let shares = share(&tables, size.rows.saturating_sub(lines.len()));
    for (table, rows) in tables.iter().zip(shares).filter(|(_, rows)| *rows > 0) {
        lines.push((Style::Plain, String::new()));
        lines.extend(table.draw(rows, size.columns));
    }
    lines
}

/// Deals out lines a row at a time. A table's first row brings its heading and a gap.
fn share(tables: &[Table], mut room: usize) -> Vec<usize> {
    let mut shares = vec![0; tables.len()];
    for row in 0..tables.iter().map(|table| table.rows.len()).max().unwrap_or(0) {
        let cost = if row == 0 { 3 } else { 1 };
        for (table, share) in tables.iter().zip(&mut shares) {
            if *share == row && row < table.rows.len() && room >= cost {
                (*share, room) = (row + 1, room - cost);
            }
        }
    }
    shares
}

fn tables(sample: &Sample) -> Vec<Table> {
    let [received, sent] = ["RECEIVED", "SENT"].map(|name| format!("{name:>BITS_WIDTH$}"));
    let (received, sent) = (received.as_str(), sent.as_str());
    let (packets, drops) = ("PKTS/S", "DROP/S");

    // When rows must go, the idle ones do.
    let mut roles = Vec::from_iter(&sample.roles);
    roles.sort_by_key(|role| {
        !role.rates.as_ref().is_some_and(|rates| rates.packets_per_second > Some(0.0))
    });
    let roles = roles.into_iter().map(|role| {
        let [received, sent, packets, drops] = role.rates.as_ref().map(figures).unwrap_or_default();
        [role.name.clone(), received, sent, packets, drops, role.summary.clone()]
    });
    let shards = sample.shards.iter().enumerate().map(|(number, shard)| {
        let [received, sent, packets, drops] = figures(&shard.rates);
        let core = shard.core.map_or("any".into(), |core| core.to_string());
        [number.to_string(), received, sent, packets, drops, count(shard.batch), core]
    });
    let reasons = sample.drops.iter().map(|drop| {
        let total = count(Some(drop.total as f64));
        [drop.reason.clone(), count(drop.per_second), total, drop.role.clone()]
    });
    let peers = sample.busiest.iter().flat_map(|busiest| &busiest.peers).map(|peer| {
        let rates = [peer.received_bytes_per_second, peer.sent_bytes_per_second];
        let [received, sent] = rates.map(Some).map(bits);
        [peer.name.clone(), received, sent]
    });
    let active = sample.busiest.as_ref().map_or(0, |busiest| busiest.active);
    vec![
        Table::new(["ROLE", received, sent, packets, drops, "NOW"], roles),
        Table::new(["SHARD", received, sent, packets, drops, " BATCH", "CORE"], shards),
        Table::new(["DROPPED", drops, " TOTAL", "ROLE"], reasons),
        Table { len: active, ..Table::new(["PEER", received, sent], peers) },
    ]
}

impl Table {
    fn new<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Self {
        let rows = Vec::from_iter(rows.map(Vec::from));
        Self { heading: heading.map(String::from).into(), len: rows.len(), rows }
    }

    fn draw(&self, rows: usize, columns: usize) -> Vec<Line> {
        let mut cells = [std::slice::from_ref(&self.heading), &self.rows[..rows]].concat();
        if rows < self.len {
            cells[0][0] += &format!(" {rows}/{}", self.len);
        }
        let name_width = columns.saturating_sub(2 * (BITS_WIDTH + 2)).max(MIN_NAME_WIDTH);
        cells.iter_mut().for_each(|row| row[0] = clip(&row[0], name_width));
        // Words may be cut short, but half a figure would mislead; each ends where its heading does.
        let text = loop {
            let text = output::columns(&cells);
            if text.lines().next().unwrap_or("").width() <= columns || cells[0].len() == 1 {
                break text;
            }
            cells.iter_mut().for_each(|row| drop(row.pop()));
        };
        let styles = std::iter::once(Style::Heading).chain(std::iter::repeat(Style::Plain));
        styles.zip(text.lines().map(String::from)).collect()
    }
}

/// No wider than `columns`, and with nothing in it that a terminal would obey.
fn clip(text: &str, columns: usize) -> String {
    let mut text = text.replace(char::is_control, " ");
    if text.width() > columns {
        while text.pop().is_some() && text.width() >= columns {}
        text.push('…');
    }
    text
}

fn figures(rates: &Rates) -> [String; 4] {
    let (received, sent) = (rates.received_bytes_per_second, rates.sent_bytes_per_second);
    [bits(received), bits(sent), count(rates.packets_per_second), count(rates.drops_per_second)]
}

fn bits(bytes: PerSecond) -> String {
    let text =
        bytes.map(|bytes| scaled(8.0 * bytes)).map(|(n, prefix)| format!("{n} {prefix}bit/s"));
    format!("{:>BITS_WIDTH$}", text.as_deref().unwrap_or("-"))
}

fn count(value: Option<f64>) -> String {
    let text = value.map(scaled).map(|(number, prefix)| number + prefix);
    format!("{:>COUNT_WIDTH$}", text.as_deref().unwrap_or("-"))
}

/// Under 1000, with its SI prefix.
fn scaled(mut value: f64) -> (String, &'static str) {
    let mut prefixes = ["", "k", "M", "G", "T", "P", "E"].as_slice();
    while value >= 999.95 && prefixes.len() > 1 {
        (value, prefixes) = (value / 1000.0, &prefixes[1..]);
    }
    let is_whole = prefixes[0].is_empty() && (value >= 9.95 || value.fract() == 0.0);
    (format!("{value:.*}", usize::from(!is_whole)), prefixes[0])
}

#[cfg(test)]
mod tests {
    use penstock_control::live::{Busiest, DropSample, PeerRates, RoleSample, ShardSample};

    use super::*;

    fn sample() -> Sample {
        let rates = || Rates {
            received_bytes_per_second: Some(125e6),
            sent_bytes_per_second: None,
            packets_per_second: Some(999_960.0),
            handshakes_per_second: Some(0.0),
            drops_per_second: Some(0.5),
        };
        let (name, summary) = ("wireguard".into(), "connected 70, idle 99930".into());
        let (role, reason) = ("wireguard".into(), "handshake_rate_limited".into());
        let names = ["東京".repeat(32), "\x1b[2J\r\n\u{9b}x".into(), "e\u{301}👩‍👩‍👧".repeat(9)];
        let peers = names.map(|name| PeerRates {
            name,
            received_bytes_per_second: 1500.0,
            sent_bytes_per_second: 0.0,
        });
        let shard = |_| ShardSample { core: None, rates: rates(), batch: Some(3.25) };
        Sample {
            time: Default::default(),
            seconds: 1.0,
            version: "1.0".into(),
            uptime_seconds: 61,
            problems: Vec::new(),
            total: Some(rates()),
            roles: vec![RoleSample { name, peers: Some(70), summary, rates: Some(rates()) }],
            shards: (0..64).map(shard).collect(),
            drops: vec![DropSample { role, reason, per_second: Some(0.5), total: u64::MAX }],
            busiest: Some(Busiest { seconds: 1.0, active: 70, peers: peers.into() }),
        }
    }

    #[test]
    fn it_fits_every_size_and_no_name_drives_the_terminal() {
        let sample = sample();
        for (columns, rows) in (1..100).step_by(7).flat_map(|x| (1..30).map(move |y| (x, y))) {
            let lines = screen(Some(&sample), Some("a\nb"), Size { columns, rows });
            assert!(lines.len() <= rows);
            for (_, line) in lines {
                assert!(line.width() <= columns && !line.contains(char::is_control), "{line:?}");
            }
        }
        assert!(!text(&sample).contains(['\x1b', '\r', '\u{9b}']));
    }

    #[test]
    fn a_small_screen_keeps_every_table_and_whole_figures() {
        let lines = screen(Some(&sample()), None, Size { columns: 46, rows: 15 });
        let expected = [
            "penstock 1.0, ready, up for 1m",
            "1.0 Gbit/s received, - sent, 1.0M packets/s, …",
            "",
            "ROLE           RECEIVED          SENT  PKTS/S",
            "wireguard    1.0 Gbit/s             -    1.0M",
            "",
            "SHARD 2/64      RECEIVED          SENT  PKTS/S",
            "0             1.0 Gbit/s             -    1.0M",
            "1             1.0 Gbit/s             -    1.0M",
            "",
            "DROPPED             DROP/S   TOTAL  ROLE",
            "handshake_rate_li…     0.5   18.4E  wireguard",
            "",
            "PEER 1/70              RECEIVED          SENT",
            "東京東京東京東京…   12.0 kbit/s       0 bit/s",
        ];
        assert_eq!(Vec::from_iter(lines.iter().map(|(_, line)| line)), expected);
    }
}
