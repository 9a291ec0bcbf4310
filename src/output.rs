//! Data goes to standard output, and remarks to standard error. Neither panics on a closed pipe.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

use anyhow::Result;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

pub fn print(text: impl Display) -> Result<()> {
    let mut stdout = stdout().lock();
    write!(stdout, "{text}")?;
    Ok(stdout.flush()?)
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)? + "\n")
}

pub fn note(text: impl Display) {
    let _ = writeln!(stderr(), "{text}");
}

/// Left-aligned columns; the first row is the heading.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    columns(&Vec::from_iter(std::iter::once(heading.map(String::from)).chain(rows).map(Vec::from)))
}

/// The same, of rows that are all as long as the first.
pub fn columns(rows: &[Vec<String>]) -> String {
    let width = |at: usize| rows.iter().map(|row| row[at].width()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..rows[0].len()).map(width));
    let line = |row: &Vec<String>| {
        let pad =
            |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width - cell.width());
        let cells: Vec<_> = row.iter().zip(&widths).map(pad).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).display().iec().to_string()
}

/// The largest whole unit: `45s`, `3m`, `7h`, `12d`.
pub fn span(seconds: u64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

/// On a terminal the colours are set, so that it scans on light and dark themes alike.
/// Elsewhere its lines are comments, and the output is still a wg-quick file.
pub fn qr_code(text: &str, is_terminal: bool) -> Result<String> {
    let picture =
        QrCode::with_error_correction_level(text, EcLevel::L)?.render::<Dense1x2>().build();
    let (before, after) =
        if is_terminal { ("\x1b[38;5;16;48;5;231m", "\x1b[0m") } else { ("# ", "") };
    Ok(picture.lines().map(|line| format!("{before}{line}{after}\n")).collect())
}
