//! Records who watches which path, for a provider that pushes its own changes.

use std::collections::HashMap;

use spokewise_core::{Feed, Path};

/// The watchers of values, by their paths, and the watchers of the model, who have no path.
pub struct Watchers<W = Feed> {
    all: HashMap<Option<Path>, HashMap<u64, W>>,
    last_number: u64,
}

/// The handle that removes a watcher.
pub struct Ticket {
    watched: Option<Path>,
    number: u64,
}

impl<W> Default for Watchers<W> {
    fn default() -> Self {
        Self { all: HashMap::new(), last_number: 0 }
    }
}

impl<W> Watchers<W> {
    /// `None` watches the model.
    pub fn add(&mut self, watched: Option<Path>, watcher: W) -> Ticket {
        self.last_number += 1;
        self.all.entry(watched.clone()).or_default().insert(self.last_number, watcher);
        Ticket { watched, number: self.last_number }
    }

    pub fn remove(&mut self, Ticket { watched, number }: &Ticket) {
        let Some(alike) = self.all.get_mut(watched) else { return };
        alike.remove(number);
        if alike.is_empty() {
            self.all.remove(watched);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn of_model(&self) -> impl Iterator<Item = &W> {
        self.of(None)
    }

    pub fn of_values(&self) -> impl Iterator<Item = &W> {
        self.all
            .iter()
            .filter(|(watched, _)| watched.is_some())
            .flat_map(|(_, alike)| alike.values())
    }

    pub fn at(&self, path: Path) -> impl Iterator<Item = &W> {
        self.of(Some(path))
    }

    /// Returns each watcher of the path, or of a folder above it, once.
    pub fn at_and_above(&self, path: &Path) -> impl Iterator<Item = &W> {
        let segments = path.segments();
        (0..=segments.len())
            .map(move |depth| &segments[..depth])
            // A path that ends in an empty segment equals the path without that segment.
            .filter(|above| above.last().is_none_or(|last| !last.is_empty()))
            .flat_map(move |above| self.at(Path::new(above)))
    }

    fn of(&self, watched: Option<Path>) -> impl Iterator<Item = &W> {
        self.all.get(&watched).into_iter().flat_map(HashMap::values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_segment_makes_nobody_hear_twice() {
        let mut watchers = Watchers::default();
        let tickets = [
            watchers.add(Some(Path::default()), "root"),
            watchers.add(Some(Path::new(["a"])), "a"),
            watchers.add(None, "model"),
        ];
        let told = |topic: &str| {
            let path = Path::new(topic.split('/'));
            watchers.at_and_above(&path).copied().collect::<Vec<_>>()
        };
        assert_eq!(told("a//b"), ["root", "a"]);
        assert_eq!(told("/b"), ["root"]);
        tickets.iter().for_each(|ticket| watchers.remove(ticket));
        assert!(watchers.is_empty());
    }
}
