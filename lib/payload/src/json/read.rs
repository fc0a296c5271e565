//! Builds values from text that serde has found to be JSON. Serde itself would hand numbers over
//! as doubles, take the last of two equal keys, and spend memory before it could be counted.

use serde_json::value::RawValue;
use serde_json::{Map, Value as Tree};
use spokewise_core::{Error, Fields, Result, Value, excerpt};

use crate::memory::{Costs, Footprint, allocated};
use crate::unambiguous;

/// Brackets, strings, numbers and words. Commas and colons say nothing more in valid text.
struct Tokens<'a>(&'a str);

impl<'a> Tokens<'a> {
    fn next(&mut self) -> &'a str {
        let is_gap = |byte: &u8| matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | b',' | b':');
        let rest = &self.0[self.0.bytes().take_while(is_gap).count()..];
        let mut bytes = rest.bytes();
        let length = match bytes.next() {
            None => 0,
            Some(b'[' | b']' | b'{' | b'}') => 1,
            Some(b'"') => {
                while let Some(byte) = bytes.next().filter(|byte| *byte != b'"') {
                    if byte == b'\\' {
                        bytes.next();
                    }
                }
                rest.len() - bytes.len()
            }
            Some(_) => 1 + bytes.take_while(|byte| !is_gap(byte) && !b"]}".contains(byte)).count(),
        };
        let (token, rest) = rest.split_at(length);
        self.0 = rest;
        token
    }
}

/// The first pass, which builds nothing.
struct Survey<'a> {
    tokens: Tokens<'a>,
    costs: Costs,
    max_depth: usize,
    footprint: Footprint,
    /// Of each array and object, in the order of their starts.
    lengths: Vec<u32>,
}

impl Survey<'_> {
    fn value(&mut self, token: &str, depth: usize, place_cost: usize) -> Result<()> {
        if depth > self.max_depth {
            let levels = self.max_depth;
            return Err(Error::invalid(format!("the payload nests deeper than {levels} levels")));
        }
        let cost = self.costs.value + place_cost;
        match token {
            "[" | "{" => {
                self.footprint.add(cost);
                self.contents(token == "{", depth)?;
            }
            "null" | "\"\"" => self.footprint.add(cost),
            "true" | "false" => self.footprint.add_data(cost),
            _ if token.starts_with('"') => self.footprint.add_data(cost + string_cost(token)),
            _ if self.costs.keeps_digits => self.footprint.add_data(cost + allocated(token.len())),
            _ => self.footprint.add_data(cost),
        }
        Ok(())
    }

    fn contents(&mut self, is_object: bool, depth: usize) -> Result<()> {
        let place = self.lengths.len();
        self.lengths.push(0);
        loop {
            let (token, place_cost) = match self.tokens.next() {
                "]" | "}" | "" => break,
                name if is_object => (self.tokens.next(), self.costs.member + string_cost(name)),
                bracket @ ("[" | "{") => (bracket, 0),
                single => (single, self.costs.item),
            };
            self.value(token, depth + 1, place_cost)?;
            self.lengths[place] += 1;
        }
        if is_object && self.lengths[place] > 0 {
            self.footprint.add(self.costs.object);
        }
        Ok(())
    }
}

fn string_cost(token: &str) -> usize {
    allocated(token.len().saturating_sub(2))
}

pub struct Reader<'a> {
    text: &'a str,
    tokens: Tokens<'a>,
    lengths: std::vec::IntoIter<u32>,
}

impl<'a> Reader<'a> {
    /// Fails if the text is malformed, nests too deeply or would take too much memory.
    pub fn new(text: &'a str, costs: Costs, max_depth: usize) -> Result<Self> {
        parse::<&RawValue>(text)?;
        let (tokens, footprint, lengths) = (Tokens(text), Footprint::default(), Vec::new());
        let mut survey = Survey { tokens, costs, max_depth, footprint, lengths };
        let first = survey.tokens.next();
        survey.value(first, 0, 0)?;
        survey.footprint.check(text.len())?;
        Ok(Self { text, tokens: Tokens(text), lengths: survey.lengths.into_iter() })
    }

    pub fn value(&mut self) -> Result<Value> {
        Ok(match self.tokens.next() {
            "[" => Value::Array(self.contents(Self::value)?),
            "{" => {
                let field =
                    |this: &mut Self| Ok((string(this.tokens.next())?.into(), this.value()?));
                let fields: Fields = self.contents(field)?;
                unambiguous(fields)?
            }
            "null" => Value::Null,
            word @ ("true" | "false") => Value::Boolean(word == "true"),
            token if token.starts_with('"') => Value::String(string(token)?),
            digits => Value::Decimal(digits.to_owned()),
        })
    }

    pub fn tree(&mut self) -> Result<Tree> {
        Ok(match self.tokens.next() {
            "[" => Tree::Array(self.contents(Self::tree)?),
            "{" => {
                let length = self.length();
                let mut members = Map::with_capacity(length);
                for _ in 0..length {
                    let name = string(self.tokens.next())?;
                    if members.contains_key(&name) {
                        return Err(
                            self.fault(&format!("the key {} is given twice", excerpt(&name)))
                        );
                    }
                    members.insert(name, self.tree()?);
                }
                self.tokens.next();
                Tree::Object(members)
            }
            token if token.starts_with('"') => Tree::String(string(token)?),
            token => parse(token).map_err(|_| self.fault("a number is out of range"))?,
        })
    }

    fn length(&mut self) -> usize {
        self.lengths.next().unwrap_or_default() as usize
    }

    fn contents<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let length = self.length();
        let mut all = Vec::with_capacity(length);
        for _ in 0..length {
            all.push(read(self)?);
        }
        self.tokens.next();
        Ok(all)
    }

    fn fault(&self, what: &str) -> Error {
        let line = self.text[..self.text.len() - self.tokens.0.len()].lines().count();
        Error::invalid(format!("{what}, at line {line}"))
    }
}

fn string(token: &str) -> Result<String> {
    match token.get(1..token.len().saturating_sub(1)) {
        Some(plain) if !plain.contains('\\') => Ok(plain.to_owned()),
        _ => parse(token),
    }
}

fn parse<'a, T: serde::Deserialize<'a>>(text: &'a str) -> Result<T> {
    serde_json::from_str(text)
        .map_err(|fault| Error::invalid(format!("malformed JSON: {}", explain(text, &fault))))
}

/// Returns serde's message, with a hint if the mistake is a common one.
pub fn explain(text: &str, fault: &serde_json::Error) -> String {
    let lines = text.split_inclusive('\n').take(fault.line().saturating_sub(1));
    let place = lines.map(str::len).sum::<usize>() + fault.column().saturating_sub(1);
    let (before, rest) = text.split_at_checked(place).unwrap_or_default();
    let starts = |marks: &[&str]| marks.iter().any(|mark| rest.starts_with(mark));
    let hint = match () {
        () if !fault.is_syntax() => "",
        () if starts(&["//", "/*", "#"]) => "; JSON has no comments",
        () if starts(&["}", "]"]) && before.trim_end().ends_with(',') => "; remove the last comma",
        () if starts(&["NaN", "Infinity"]) => "; write NaN and Infinity in quotes",
        () if starts(&["'", "“", "„"]) => "; JSON takes only straight double quotes",
        () if starts(&["True", "False", "None"]) => "; JSON writes true, false and null",
        () => "",
    };
    format!("{fault}{hint}")
}
