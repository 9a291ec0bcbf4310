//! YAML as a tree that keeps its line numbers, and every scalar as the text that was written.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use crate::config::Source;

/// A real file is five deep.
const MAX_DEPTH: usize = 32;
/// In bytes, with aliases expanded: room for every port that can be forwarded, written in full.
const MAX_SIZE: usize = 32 << 20;
const NODE_SIZE: usize = 64;

#[derive(Clone)]
pub struct Node {
    /// Of its key, if it has one.
    pub line: usize,
    pub value: Value,
}

#[derive(Clone)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    /// Keys are in lower case.
    Map(BTreeMap<String, Node>),
}

impl Node {
    /// Its size and its depth.
    fn extent(&self) -> (usize, usize) {
        let add = |(size, depth): (usize, usize), (key_len, node): (usize, &Node)| {
            let inner = node.extent();
            (size + key_len + inner.0, depth.max(inner.1 + 1))
        };
        match &self.value {
            Value::Null => (NODE_SIZE, 0),
            Value::Text(text) => (NODE_SIZE + text.len(), 0),
            Value::List(items) => items.iter().map(|item| (0, item)).fold((NODE_SIZE, 0), add),
            Value::Map(map) => {
                map.iter().map(|(k, node)| (k.len(), node)).fold((NODE_SIZE, 0), add)
            }
        }
    }
}

/// The documents that are not empty.
pub fn parse(source: &Source) -> Result<Vec<Node>> {
    let events = Parser::new_from_str(&source.text);
    let mut reader = Reader { source, events, anchors: HashMap::new(), size: 0 };
    let mut documents = Vec::new();
    while let Some(node) = reader.node(0)? {
        if !matches!(node.value, Value::Null) {
            documents.push(node);
        }
    }
    Ok(documents)
}

/// A key as a message may show it. Anything but a plain word could be a mistyped secret.
pub fn shown(key: &str) -> &str {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
    if (1..64).contains(&key.len()) && key.chars().all(is_plain) { key } else { "(this key)" }
}

struct Reader<'a> {
    source: &'a Source,
    events: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    size: usize,
}

impl Reader<'_> {
    /// `None` at the end of a list, of a map or of the file.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        let source = self.source;
        let is_frame = |event: &Event<'_>| {
            matches!(event, Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd)
        };
        let next = self.events.find(|next| !next.as_ref().is_ok_and(|(event, _)| is_frame(event)));
        let next = next.transpose().map_err(|error| {
            let line = error.marker().line();
            let remedy = "indent with spaces, and put text with symbols in straight \"quotes\"";
            // The parser's explanation may go on to quote the file.
            let cause = error.info().split(['`', '"']).next().unwrap_or_default();
            let cause = cause.trim_end_matches([':', ' ']);
            source.error_on(line, format_args!("not YAML: {cause}; {remedy}"))
        })?;
        let Some((event, span)) = next else { return Ok(None) };
        let line = span.start.line();
        self.spend(line, NODE_SIZE, depth)?;
        let (value, anchor) = match event {
            Event::Scalar(text, style, anchor, _) => {
                self.spend(line, text.len(), depth)?;
                let is_null = style == ScalarStyle::Plain
                    && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                (if is_null { Value::Null } else { Value::Text(text.into_owned()) }, anchor)
            }
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (Value::List(items.collect::<Result<_>>()?), anchor)
            }
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).cloned().ok_or_else(|| {
                    source
                        .error_on(line, "this alias is inside its own anchor; write the value out")
                })?;
                let (size, inner) = node.extent();
                self.spend(line, size, depth + inner)?;
                (node.value, 0)
            }
            _ => return Ok(None),
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.spend(line, node.extent().0, depth)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn map(&mut self, depth: usize) -> Result<Value> {
        let (source, mut map, mut merged) = (self.source, BTreeMap::new(), Vec::new());
        while let Some(Node { line, value: key }) = self.node(depth)? {
            let (Value::Text(key), Some(node)) = (key, self.node(depth)?) else {
                return Err(
                    source.error_on(line, "expected `key: value`; fill in any {{template}}")
                );
            };
            match (key.trim().to_lowercase(), node.value) {
                (key, Value::List(items)) if key == "<<" => merged.extend(items),
                (key, value) if key == "<<" => merged.push(Node { line, value }),
                (key, value) => {
                    if let Some(first) = map.insert(key.clone(), Node { line, value }) {
                        let fault = format!("{} is on line {} too", shown(&key), first.line);
                        return Err(source.error_on(line, fault + "; keep one"));
                    }
                }
            }
        }
        for Node { line, value } in merged {
            let Value::Map(defaults) = value else {
                return Err(source.error_on(line, "<< merges keys; give it an alias of a section"));
            };
            for (key, node) in defaults {
                map.entry(key).or_insert(node);
            }
        }
        Ok(Value::Map(map))
    }

    fn spend(&mut self, line: usize, size: usize, depth: usize) -> Result<()> {
        self.size += size;
        let fault = if depth > MAX_DEPTH {
            format!("this is nested more than {MAX_DEPTH} deep; remove it")
        } else if self.size > MAX_SIZE {
            format!("with aliases expanded, this is over {} MiB; shorten it", MAX_SIZE >> 20)
        } else {
            return Ok(());
        };
        Err(self.source.error_on(line, fault))
    }
}
