//! The last values that were read with a maxAge.

use std::collections::HashMap;
use std::time::Duration;

use opcua::types::DataValue;
use parking_lot::Mutex;
use spokewise_core::Path;
use tokio::time::Instant;

const MAX_VALUES: usize = 20_000;

#[derive(Default)]
pub struct Recent(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each value comes with the time at which it was asked for.
    values: HashMap<Path, (Instant, DataValue)>,
    writes: u64,
}

/// A read that has to go to the provider.
pub struct Miss {
    asked_at: Instant,
    writes_before: u64,
}

impl Recent {
    pub fn get(&self, path: &Path, max_age: Duration) -> Result<DataValue, Miss> {
        let (asked_at, mut state) = (Instant::now(), self.0.lock());
        if let Some((_, kept)) =
            state.values.get(path).filter(|(since, _)| asked_at - *since < max_age)
        {
            return Ok(kept.clone());
        }
        state.values.remove(path);
        Err(Miss { asked_at, writes_before: state.writes })
    }

    /// A value is not kept if something was written while it was being read.
    pub fn keep(&self, miss: Miss, path: Path, value: DataValue) {
        let mut state = self.0.lock();
        if state.values.len() >= MAX_VALUES {
            state.values.clear();
        }
        if state.writes == miss.writes_before {
            state.values.insert(path, (miss.asked_at, value));
        }
    }

    /// One write may change other values too, such as the document that holds a field.
    pub fn note_write(&self) {
        let mut state = self.0.lock();
        state.writes += 1;
        state.values.clear();
    }
}
