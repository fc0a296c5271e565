//! What PubSub needs to know of each path: its writer's id, its sequence number and its type.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_adapt::Capped;
use spokewise_core::{
    Changed, Delivery, Operation, Path, Provider, Request, Result, Secret, State,
};

use super::pubsub::{self, Header};

/// Part 14 leaves the ids from here on to a publisher.
const FIRST_WRITER_ID: u16 = 0x8000;
const MAX_PROBES: u16 = 64;

/// The data sets of one session.
pub struct DataSets {
    provider: Arc<dyn Provider>,
    token: Option<Secret>,
    table: Mutex<Table>,
}

struct Table {
    sets: Capped<Arc<Path>, DataSet>,
    writers: HashMap<u16, Arc<Path>>,
}

#[derive(Default)]
struct DataSet {
    header: Header,
    /// The name of the type that `header.type_id` was looked up for.
    type_name: String,
}

impl DataSets {
    pub fn new(provider: Arc<dyn Provider>, token: Option<Secret>, max_paths: usize) -> Self {
        let table = Table { sets: Capped::new(max_paths), writers: HashMap::new() };
        Self { provider, token, table: Mutex::new(table) }
    }

    /// Counts a change, and returns the header of its message.
    pub async fn next(&self, delivery: &Delivery) -> Header {
        let path = &delivery.change.path;
        let type_name = match &delivery.change.what {
            Changed::Value(reading) if pubsub::has_named_structure(reading) => &*reading.data_type,
            _ => "",
        };
        let (mut header, is_known) = self.update(path, |set| {
            // Part 14 shows a loss as a gap in the numbers.
            let sequence = &mut set.header.sequence;
            *sequence = sequence.wrapping_add(1).wrapping_add(delivery.missed as u32);
            (set.header.clone(), set.type_name == type_name)
        });
        header.type_id.take_if(|_| !is_known);
        if is_known
            || type_name.is_empty()
            || self.provider.health().borrow().state != State::Connected
        {
            return header;
        }
        match Box::pin(self.type_id(path, type_name)).await {
            Err(error) if error.kind.is_outage() => {}
            found => {
                header.type_id = found.ok().flatten();
                let known = DataSet { header: header.clone(), type_name: type_name.to_owned() };
                self.update(path, |set| {
                    (set.header.type_id, set.type_name) = (known.header.type_id, known.type_name);
                });
            }
        }
        header
    }

    fn update<T>(&self, path: &Arc<Path>, change: impl FnOnce(&mut DataSet) -> T) -> T {
        let Table { sets, writers } = &mut *self.table.lock();
        let first = || {
            let header = Header { writer_id: take_writer_id(writers, path), ..Header::default() };
            DataSet { header, ..DataSet::default() }
        };
        change(sets.entry(path.clone(), first).unwrap_or(&mut DataSet::default()))
    }

    /// Returns `None` unless the variable is declared with the type of this name.
    async fn type_id(&self, path: &Path, name: &str) -> Result<Option<String>> {
        let browse = |path: &Path| {
            let request = Request::new(Operation::Read, path.clone());
            self.provider.browse(Request { token: self.token.clone(), ..request })
        };
        let declared = browse(path).await?.variable.map(|variable| variable.data_type);
        let Some(declared) = declared.filter(|declared| declared.name == name) else {
            return Ok(None);
        };
        if let Some(number) = declared.standard {
            return Ok(Some(format!("i={number}")));
        }
        let node = browse(&declared.path).await?;
        let identifier = node.id.strip_prefix("ns").and_then(|rest| rest.split_once(';'));
        // A subscriber has no table of the server's namespaces, so it is given the URI.
        Ok(node.namespace.zip(identifier).map(|(uri, (_, identifier))| {
            format!("nsu={};{identifier}", uri.replace('%', "%25").replace(';', "%3B"))
        }))
    }
}

/// The id follows from the path, so that it outlasts a restart unless another path has taken it.
fn take_writer_id(writers: &mut HashMap<u16, Arc<Path>>, path: &Arc<Path>) -> Option<u16> {
    // The hashes of similar paths lie close together, and this multiplication spreads them.
    let hash = super::fnv::hash(path.to_string().bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let first = (hash >> 48) as u16;
    let mut ids = (0..MAX_PROBES).map(|step| first.wrapping_add(step) | FIRST_WRITER_ID);
    ids.find(|id| writers.entry(*id).or_insert_with(|| path.clone()) == path)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn each_path_has_a_writer_id_of_its_own() {
        let mut writers = HashMap::new();
        let paths = (0..5000).map(|number| Arc::new(Path::new([number.to_string()])));
        let ids: HashSet<_> =
            paths.map(|path| take_writer_id(&mut writers, &path).unwrap()).collect();
        assert_eq!(ids.len(), 5000);
    }
}
