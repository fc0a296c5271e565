//! Where a write goes, as an outbox needs to know it.

use spokewise_core::{Path, Request, Timestamp};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::senml;

use super::nodes::Location;
use super::write::point_for;
use crate::device::Device;
use crate::plant::Plant;
use crate::points::{Point, Scale, Table};

/// A device that was discovered stays the same one at another address.
fn name_of(device: &Device) -> String {
    match &device.config {
        config if config.verifier.is_some() => config.name.clone(),
        config => format!("{} unit {}", config.target.authority(), config.unit),
    }
}

/// A whole device is one place: points can share registers, and one write often prepares the next.
pub fn place(plant: &Plant, path: &Path) -> Path {
    Path::new(path.segments().first().map(|name| match plant.device(name) {
        Ok(device) => name_of(&device),
        Err(_) => name.clone(),
    }))
}

/// Stored writes hold a digest of this text, so its wording must not change.
pub fn describe(location: Location, request: &Request) -> Option<String> {
    let (device, points) = match location {
        Location::Point(device, index) => (device, vec![index]),
        Location::Table(device, table) => (device.clone(), in_pack(&device, &[table], request)?),
        Location::Device(device) => (device.clone(), in_pack(&device, &Table::ALL, request)?),
        _ => return None,
    };
    let points = points.into_iter().map(|index| describe_point(device.point(index)));
    Some(format!("modbus {}: {}", name_of(&device), points.collect::<Vec<_>>().join(", ")))
}

fn in_pack(device: &Device, tables: &[Table], request: &Request) -> Option<Vec<usize>> {
    let document = Incoming::new(request.payload.as_ref()?).value().ok()?;
    let mut records = senml::resolve(&document, Timestamp::now()).ok()?;
    records.sort_by_key(|record| record.index);
    records.iter().map(|record| point_for(device, tables, record).ok()).collect()
}

fn describe_point(Point { extent, kind, order, scale, unit, .. }: &Point) -> String {
    let (table, start, count) = (extent.table.name(), extent.start, extent.count);
    let (scale, unit) =
        (scale.unwrap_or(Scale::ONE), unit.as_ref().map_or("", |unit| &unit.symbol));
    format!("{table}:{start}:{count} {kind:?} {:?} {:?} x{scale} {unit}", order.bytes, order.words)
}
