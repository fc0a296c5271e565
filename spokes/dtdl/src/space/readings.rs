//! The value at a location.

use spokewise_core::{Reading, Result, Status, Value};

use super::{AddressSpace, Kind, Location};
use crate::graph::{Binding, StoredValue, check_units};
use crate::language;
use crate::mapping::unit_of;

impl AddressSpace<'_> {
    /// The unit that the twin has for a bound content.
    pub fn bound_unit(&self, binding: &Binding) -> Option<&'static language::Unit> {
        self.unit(&self.locate(&binding.twin, &binding.key)?)
    }

    /// Makes a device's reading bad if its unit is not the twin's. This is decided at each use,
    /// because an Override can change the twin's unit.
    pub fn in_unit(&self, location: &Location, reading: Reading) -> Reading {
        match check_units(self.unit(location), reading.unit.as_deref()) {
            Err(_) if reading.value != Value::Null => Reading {
                source_time: reading.source_time,
                server_time: reading.server_time,
                ..Reading::empty(Status::MISMATCH)
            },
            _ => reading,
        }
    }

    /// Fails if a device's reading is in another unit than the content that it is bound to.
    pub fn check_unit(&self, binding: &Binding, reading: &Reading) -> Result<()> {
        let of_device = reading.unit.as_deref();
        check_units(of_device.and_then(|_| self.bound_unit(binding)), of_device)
    }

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
                Some(self.in_unit(location, state.latest.clone()))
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
