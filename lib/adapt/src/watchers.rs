//! Who watches which path, for a provider that pushes its own changes.

use std::collections::HashMap;

use spokewise_core::{Feed, Path};

/// The watchers of values, by their paths, and those of the model, who have none.
pub struct Watchers<W = Feed> {
    all: HashMap<Option<Path>, HashMap<u64, W>>,
    ever: u64,
}

/// What a watcher is removed by.
pub struct Ticket {
    watched: Option<Path>,
    number: u64,
}

impl<W> Default for Watchers<W> {
    fn default() -> Self {
        Self { all: HashMap::new(), ever: 0 }
    }
}

impl<W> Watchers<W> {
    /// `None` watches the model.
    pub fn add(&mut self, watched: Option<Path>, watcher: W) -> Ticket {
        self.ever += 1;
        self.all.entry(watched.clone()).or_default().insert(self.ever, watcher);
        Ticket { watched, number: self.ever }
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
        self.all.iter().filter(|(watched, _)| watched.is_some()).flat_map(|(_, own)| own.values())
    }

    pub fn at(&self, path: Path) -> impl Iterator<Item = &W> {
        self.of(Some(path))
    }

    /// Each once.
    pub fn at_and_above(&self, path: &Path) -> impl Iterator<Item = &W> {
        let segments = path.segments();
        (0..=segments.len())
            .map(move |depth| &segments[..depth])
            // With an empty segment at its end it is the same path as without.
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
