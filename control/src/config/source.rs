use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::values::Parsed;

/// A million peers take about a quarter of this.
const MAX_LEN: u64 = 1 << 30;

/// A text file as a person saved it, decoded, with `\n` for every line ending.
pub struct Source {
    pub path: PathBuf,
    pub text: String,
    line_starts: Vec<usize>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self> {
        let too_long = || format!("{} is over the limit of 1 GiB", path.display());
        // A pipe has no length, and is measured as it is read.
        ensure!(!path.metadata().is_ok_and(|file| file.len() > MAX_LEN), too_long());
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
            .with_context(|| format!("{} cannot be read", path.display()))?;
        ensure!(bytes.len() as u64 <= MAX_LEN, too_long());
        Self::decode(path, &bytes)
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
            [0, 1..=255, ..] => (UTF_16BE, 0),
            [1..=255, 0, ..] => (UTF_16LE, 0),
            _ => (UTF_8, 0),
        });
        let (mut text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark_len..]);
        // Text pasted from a web page brings no-break and zero-width spaces with it, and files
        // that have been joined keep their byte-order marks.
        let strays =
            [("\u{200b}", ""), ("\u{feff}", ""), ("\r\n", "\n"), ("\r", "\n"), ("\u{a0}", " ")];
        for (stray, meant) in strays {
            if text.contains(stray) {
                text = text.replace(stray, meant).into();
            }
        }
        let text = text.into_owned();
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
        let source = Self { path: path.to_owned(), line_starts: line_starts.collect(), text };
        let damage = is_damaged.then(|| source.text.find(char::REPLACEMENT_CHARACTER)).flatten();
        match damage.into_iter().chain(source.text.find('\0')).min() {
            Some(at) => {
                Err(source.error_at(at, "this is not UTF-8 or UTF-16 text; save the file as UTF-8"))
            }
            None => Ok(source),
        }
    }

    /// Any reader would stumble at the fence of a pasted code block, without saying why.
    pub fn refuse_fences(&self) -> Result<()> {
        match self.text.lines().position(|line| line.trim_start().starts_with("```")) {
            Some(at) => Err(self.error_on(at + 1, "remove the ``` lines, which are Markdown")),
            None => Ok(()),
        }
    }

    pub fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }

    pub fn error_at(&self, offset: usize, message: impl Display) -> Error {
        self.error_on(self.line_of(offset), message)
    }

    /// A message may repeat a path from the file, so what a terminal would obey is escaped.
    pub fn error_on(&self, line: usize, message: impl Display) -> Error {
        let shown = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
        let text = format!("{}:{line}: {message}", self.path.display());
        anyhow!(String::from_iter(text.chars().map(shown)))
    }

    /// [`Self::resolve`], for a value that must not be empty.
    pub(super) fn path_in(&self, text: &str) -> Parsed<PathBuf> {
        match text {
            "" => Err("this is empty; give a path, or remove the line".to_owned()),
            text => Ok(self.resolve(text)),
        }
    }

    /// A path written in this file is relative to the file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        let path = match (path.strip_prefix("~/"), std::env::home_dir()) {
            (Some(rest), Some(home)) => home.join(rest),
            _ => self.path.parent().unwrap_or(Path::new("")).join(path),
        };
        std::path::absolute(&path).unwrap_or(path)
    }
}
