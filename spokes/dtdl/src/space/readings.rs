//! The value at a location.

use spokewise_core::{Reading, Status};

use super::{AddressSpace, Kind, Location};
use crate::graph::StoredValue;
use crate::mapping::unit_of;

impl AddressSpace<'_> {
    /// A bound content shows its device's latest reading, whatever the twin holds.
    pub fn reading(&self, location: &Location, as_declared: bool) -> Reading {
        let (graph, id) = (self.graph, location.twin.as_deref().unwrap_or_default());
        let (twin, key) = (self.twin(location), self.key(location));
        let stored = match &location.kind {
            Kind::Fixed(data_type, value) => {
                return Reading {
                    data_type: data_type.name.clone().into(),
                    ..Reading::good(value.clone())
                };
            }
            Kind::LinkProperty => {
                let link =
                    twin.zip(location.link.as_ref()).and_then(|(twin, link)| twin.links.get(link));
                link.and_then(|link| link.values.get(&key.name)).cloned().map(Reading::good)
            }
            _ if let Some(state) = graph.bindings.get(id).and_then(|all| all.get(&key)) => {
                Some(state.latest.clone())
            }
            Kind::TelemetryValue => {
                graph.telemetry.get(id).and_then(|all| all.get(&key)).map(StoredValue::reading)
            }
            _ => twin.and_then(|twin| twin.values.get(&key)).map(StoredValue::reading),
        };
        let stored = stored.unwrap_or_else(|| Reading::empty(Status::NO_VALUE));
        let unit = self.unit(location).map(|unit| Box::new(unit_of(unit)));
        Reading {
            unit,
            ..graph.mapped.reading(
                graph.mapped.model[location.element].schema(),
                stored,
                as_declared,
            )
        }
    }
}
