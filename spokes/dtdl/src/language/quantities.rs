//! The semantic types and their units.

use std::sync::LazyLock;

/// The units that measure the same thing, such as `LengthUnit`.
#[derive(Debug, PartialEq)]
pub struct Quantity {
    pub unit_type: &'static str,
    /// The semantic types, each with whether DTDL v2 has it.
    pub types: Vec<(&'static str, bool)>,
    pub units: Vec<Unit>,
}

#[derive(Debug, PartialEq)]
pub struct Unit {
    pub name: &'static str,
    pub symbol: &'static str,
    /// Its code in UNECE Recommendation 20.
    pub code: Option<&'static str>,
    pub is_in_v2: bool,
}

static ALL: LazyLock<Vec<Quantity>> = LazyLock::new(|| {
    let marked = |word: &'static str| (word.trim_start_matches('+'), !word.starts_with('+'));
    let mut all = Vec::<Quantity>::new();
    for line in include_str!("quantities.txt").lines().filter(|line| !line.starts_with('#')) {
        let Some((first, rest)) = line.trim_start().split_once(' ') else { continue };
        match (all.last_mut().filter(|_| line.starts_with(' ')), rest.split_once(' ')) {
            (Some(quantity), Some((code, symbol))) => {
                let ((name, is_in_v2), code) = (marked(first), (code != "-").then_some(code));
                quantity.units.push(Unit { name, symbol, code, is_in_v2 });
            }
            _ => {
                let types = rest.split(' ').map(marked).collect();
                all.push(Quantity { unit_type: first, types, units: Vec::new() });
            }
        }
    }
    all
});

impl Quantity {
    pub fn all() -> &'static [Self] {
        &ALL
    }

    /// The semantic type of this name.
    pub fn of_type(name: &str, only_v2: bool) -> Option<(&'static str, &'static Self)> {
        ALL.iter().find_map(|quantity| {
            let found = quantity
                .types
                .iter()
                .find(|(known, is_in_v2)| *known == name && (*is_in_v2 || !only_v2));
            Some((found?.0, quantity))
        })
    }

    pub fn unit(&self, name: &str) -> Option<&Unit> {
        self.units.iter().find(|unit| unit.name == name)
    }
}
