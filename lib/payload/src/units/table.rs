//! The units that the hub knows, by SenML name, UNECE code and spelling.

use std::collections::HashMap;
use std::sync::LazyLock;

pub(super) struct Known {
    pub symbol: &'static str,
    pub senml_name: Option<&'static str>,
    /// Whether a meter adds it up, as it does litres and not litres a second.
    pub is_amount: bool,
    codes: &'static str,
    kind_of: &'static str,
    spellings: &'static str,
}

impl Known {
    pub fn code(&self) -> Option<&'static str> {
        self.codes.split_whitespace().next()
    }

    pub fn is(&self, other: &Self) -> bool {
        self.symbol == other.symbol
    }

    /// `%RH` is a kind of `%`.
    pub fn is_kind_of(&self, other: &Self) -> bool {
        self.kind_of == other.symbol
    }

    /// Whether a number means the same in both.
    pub fn fits(&self, other: &Self) -> bool {
        self.is(other) || self.is_kind_of(other) || other.is_kind_of(self)
    }

    /// Whether servers show this unit by a symbol that usually means another.
    pub fn borrows(&self, symbol: &str) -> bool {
        self.spellings.split(", ").any(|spelling| spelling.strip_prefix('?') == Some(symbol))
    }
}

static ROWS: LazyLock<Vec<Known>> = LazyLock::new(|| {
    let lines = include_str!("table.txt").lines().filter(|line| !line.starts_with('#'));
    let row = |line: &'static str| {
        let mut cells = line.split('|').map(str::trim);
        let [symbol, name, codes, kind_of, spellings] =
            std::array::from_fn(|_| cells.next().unwrap_or_default());
        Known {
            symbol: symbol.trim_start_matches('+'),
            senml_name: Some(name).filter(|name| !name.is_empty()),
            is_amount: symbol.starts_with('+'),
            codes,
            kind_of,
            spellings,
        }
    };
    lines.map(row).collect()
});

static BY_CODE: LazyLock<HashMap<&str, &Known>> = LazyLock::new(|| {
    let rows = ROWS.iter().rev();
    rows.flat_map(|row| row.codes.split_whitespace().map(move |code| (code, row))).collect()
});

static BY_SPELLING: LazyLock<HashMap<String, &Known>> = LazyLock::new(|| {
    ROWS.iter().flat_map(|row| spellings(row).map(move |spelling| (spelling, row))).collect()
});

fn spellings(row: &'static Known) -> impl Iterator<Item = String> {
    let others = row.spellings.split(", ").filter(|one| !one.is_empty() && !one.starts_with('?'));
    let all = [row.symbol].into_iter().chain(row.senml_name).chain(others);
    all.flat_map(|one| [one.to_owned(), in_ascii(one), in_ascii(&one.replace('·', ""))])
}

pub(super) fn by_code(code: &str) -> Option<&'static Known> {
    BY_CODE.get(code).copied()
}

/// Letter case counts, since `mW` is not `MW`.
pub(super) fn by_spelling(spelling: &str) -> Option<&'static Known> {
    BY_SPELLING.get(spelling).or_else(|| BY_SPELLING.get(&in_ascii(spelling))).copied()
}

/// One spelling for the ways to type a symbol: `m³`, `m^3` and `[m3]`.
pub(super) fn in_ascii(symbol: &str) -> String {
    let symbol = symbol.trim();
    let bare = symbol.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(symbol);
    let mut out = String::with_capacity(bare.len());
    for letter in bare.chars() {
        match letter {
            '^' => {}
            '⁻' => out.push('-'),
            '¹' => out.push('1'),
            '²' => out.push('2'),
            '³' => out.push('3'),
            '\u{b5}' | '\u{3bc}' => out.push('u'),
            '\u{3a9}' | '\u{2126}' => out.push_str("Ohm"),
            '°' | 'º' | '˚' => out.push_str("deg"),
            '℃' => out.push_str("degC"),
            '℉' => out.push_str("degF"),
            // The dot stays, since `m·s` is not `ms`.
            '·' | '⋅' | '*' | ' ' | '\u{a0}' => out.push('.'),
            other => out.push(other),
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_or_code_has_two_meanings() {
        for row in ROWS.iter() {
            for spelling in spellings(row) {
                assert!(by_spelling(&spelling).unwrap().is(row), "{spelling}");
            }
            for code in row.codes.split_whitespace() {
                assert!(by_code(code).unwrap().fits(row), "{code}");
            }
            assert!(row.kind_of.is_empty() || ROWS.iter().any(|other| row.is_kind_of(other)));
        }
    }
}
