//! Reads TOML key by key, so that every mistake can name its file, line and key.

use std::fmt::Display;

use anyhow::{Error, Result};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::source::Source;
use super::values::Parsed;
use crate::tls::{self, Certificate};

type Value<'a> = Spanned<DeValue<'a>>;

/// Ask for every key that may appear, then call [`Table::finish`] to refuse the others.
pub struct Table<'a> {
    pub source: &'a Source,
    /// Such as `wireguard.`.
    prefix: String,
    pub line: usize,
    entries: Option<&'a DeTable<'a>>,
    known: Vec<&'static str>,
}

pub fn parse(source: &Source) -> Result<DeTable<'_>> {
    source.refuse_fences()?;
    DeTable::parse(&source.text).map(Spanned::into_inner).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let line = source.text.lines().nth(source.line_of(at) - 1).unwrap_or_default().trim();
        // Only the key is quoted: the value may be a secret.
        let is_key = |key: &&str| {
            key.len() < 32 && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        let key = line.split_once('=').map(|(key, _)| key.trim()).filter(is_key);
        let remedy = if source.text.to_lowercase().contains("[interface]") {
            "this looks like a wg-quick file, which `penstock import` converts"
        } else {
            "a line is `[table]` or `key = value`, each once, with text in straight \"quotes\""
        };
        let key = key.map(|key| format!("{key}: ")).unwrap_or_default();
        source.error_at(at, format_args!("{key}{}; {remedy}", error.message().trim_end()))
    })
}

impl<'a> Table<'a> {
    pub fn root(source: &'a Source, entries: &'a DeTable<'a>) -> Self {
        Self { source, prefix: String::new(), line: 1, entries: Some(entries), known: Vec::new() }
    }

    pub fn get<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>> {
        self.value(key).map(|value| self.scalar(key, value, &parse)).transpose()
    }

    /// A single value counts as a list of one.
    pub fn list<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<Vec<T>>> {
        let items = self.value(key).map(items);
        items
            .map(|items| items.iter().map(|item| self.scalar(key, item, &parse)).collect())
            .transpose()
    }

    /// The same for a list that may be absent, but not empty.
    pub fn filled_list<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Parsed<T>,
        remedy: &str,
    ) -> Result<Option<Vec<T>>> {
        match self.list(key, parse)? {
            Some(items) if items.is_empty() => {
                Err(self.error(key, format_args!("this is empty; {remedy}")))
            }
            items => Ok(items),
        }
    }

    /// The certificates in the file that `ca_file` names.
    pub fn authorities(&mut self) -> Result<Option<Vec<Certificate>>> {
        let source = self.source;
        self.get("ca_file", |text| {
            tls::read_certificates(&source.path_in(text)?).map_err(|error| format!("{error:#}"))
        })
    }

    /// A value given as `key`, or kept in the file that `file_key` names.
    pub fn secret<T>(
        &mut self,
        key: &'static str,
        file_key: &'static str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>> {
        let source = self.source;
        let from_file = self.get(file_key, |path| {
            read_secret(source, key, path, &parse, |text| parse(text.trim()))
        })?;
        let inline = self.get(key, &parse)?;
        self.one_of(key, inline, file_key, from_file)
    }

    /// The same for a list, which `parse_file` finds in the file.
    pub fn secrets<T>(
        &mut self,
        key: &'static str,
        file_key: &'static str,
        parse: impl Fn(&str) -> Parsed<T>,
        parse_file: impl Fn(&str) -> Parsed<Vec<T>>,
    ) -> Result<Vec<T>> {
        let source = self.source;
        let from_file =
            self.get(file_key, |path| read_secret(source, key, path, &parse, &parse_file))?;
        let inline = self.list(key, &parse)?;
        Ok(self.one_of(key, inline, file_key, from_file)?.unwrap_or_default())
    }

    fn one_of<T>(
        &self,
        key: &str,
        inline: Option<T>,
        file_key: &str,
        from_file: Option<T>,
    ) -> Result<Option<T>> {
        if inline.is_some() && from_file.is_some() {
            return Err(self.error(file_key, format_args!("{key} is set too; keep one of them")));
        }
        Ok(inline.or(from_file))
    }

    pub fn is_present(&self) -> bool {
        self.entries.is_some()
    }

    pub fn if_present<T>(self, read: impl FnOnce(Self) -> Result<T>) -> Result<Option<T>> {
        self.is_present().then(|| read(self)).transpose()
    }

    /// An absent table reads as an empty one.
    pub fn table(&mut self, key: &'static str) -> Result<Self> {
        let value = self.value(key);
        self.nested(key, value, format_args!("[{}{key}]", self.prefix))
    }

    pub fn tables(&mut self, key: &'static str) -> Result<Vec<Self>> {
        let items = self.value(key).map(items).unwrap_or_default().iter();
        items
            .map(|item| self.nested(key, Some(item), format_args!("[[{}{key}]]", self.prefix)))
            .collect()
    }

    /// About `key`, on its line if it is present and on the table's if not.
    pub fn error(&self, key: &str, message: impl Display) -> Error {
        let value = self.entries.and_then(|entries| entries.get(key));
        let line = value.map_or(self.line, |value| self.source.line_of(value.span().start));
        self.source.error_on(line, format_args!("{}{}: {message}", self.prefix, key.escape_debug()))
    }

    pub fn finish(&self) -> Result<()> {
        let keys = self.entries.into_iter().flat_map(|entries| entries.keys());
        let unknown = keys.filter(|key| !self.known.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(()) };
        let lower = key.get_ref().to_lowercase();
        let distance = |known: &&&str| strsim::damerau_levenshtein(known, &lower);
        let remedy =
            match self.known.iter().min_by_key(distance).filter(|known| distance(known) <= 2) {
                Some(known) if *known == lower => {
                    format!("keys are lower case, so write `{known}`")
                }
                Some(known) => format!("did you mean `{known}`?"),
                None => format!("the keys here are {}", self.known.join(", ")),
            };
        Err(self.error(key.get_ref(), format_args!("unknown key; {remedy}")))
    }

    fn value(&mut self, key: &'static str) -> Option<&'a Value<'a>> {
        self.known.push(key);
        self.entries?.get(key)
    }

    fn scalar<T>(
        &self,
        key: &str,
        value: &Value<'_>,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<T> {
        let parsed = match value.get_ref() {
            DeValue::String(text) => parse(text.trim()),
            DeValue::Array(_) | DeValue::Table(_) => Err("this takes a single value".to_owned()),
            _ => parse(&self.source.text[value.span()].replace('_', "")),
        };
        parsed.map_err(|error| {
            self.source.error_at(value.span().start, format_args!("{}{key}: {error}", self.prefix))
        })
    }

    fn nested(
        &self,
        key: &str,
        value: Option<&'a Value<'a>>,
        heading: impl Display,
    ) -> Result<Self> {
        let entries = match value.map(Spanned::get_ref) {
            None => None,
            Some(DeValue::Table(entries)) => Some(entries),
            Some(_) => {
                return Err(
                    self.error(key, format_args!("this is a table; start it with {heading}"))
                );
            }
        };
        let line = value.map_or(self.line, |value| self.source.line_of(value.span().start));
        Ok(Self {
            source: self.source,
            prefix: format!("{}{key}.", self.prefix),
            line,
            entries,
            known: Vec::new(),
        })
    }
}

fn read_secret<One, T>(
    source: &Source,
    key: &str,
    path: &str,
    parse_one: impl Fn(&str) -> Parsed<One>,
    parse_file: impl Fn(&str) -> Parsed<T>,
) -> Parsed<T> {
    // The text is not repeated, since it may be the secret.
    if parse_one(path).is_ok() && !source.resolve(path).exists() {
        return Err(format!(
            "this takes the name of a file, and there is no such file; give the value itself as {key}"
        ));
    }
    let file = Source::read(&source.resolve(path)).map_err(|error| format!("{error:#}"))?;
    if file.text.trim().is_empty() {
        return Err(format!("{}: this is empty; put the value in it", file.path.display()));
    }
    parse_file(&file.text).map_err(|error| format!("{}: {error}", file.path.display()))
}

fn items<'a>(value: &'a Value<'a>) -> &'a [Value<'a>] {
    match value.get_ref() {
        DeValue::Array(items) => items,
        _ => std::slice::from_ref(value),
    }
}
