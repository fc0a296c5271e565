//! Paths as nodes: `/<device>/<table>/<point>/Address`.

use std::sync::Arc;

use spokewise_core::{
    Access, ErrorKind, Method, Named, Node, NodeClass, Path, Rank, Reference, Result, StandardType,
    Value, Variable,
};

use crate::device::Device;
use crate::plant::Plant;
use crate::points::{Point, Table};

/// The method that sends a hello.
pub const DISCOVER: &str = "Discover";
const ADDRESS: &str = "Address";

pub enum Location {
    Root,
    Discover,
    Device(Arc<Device>),
    Table(Arc<Device>, Table),
    Point(Arc<Device>, usize),
    Address(Arc<Device>, usize),
}

impl Location {
    pub fn find(plant: &Plant, path: &Path) -> Result<Self> {
        let Some((name, rest)) = path.segments().split_first() else { return Ok(Self::Root) };
        let device = plant.device(name)?;
        let layout = &device.config.layout;
        let table = |name| Table::named(name).filter(|table| !layout.table(*table).is_empty());
        let point = |in_table, name| layout.find(table(in_table)?, name);
        let found = match rest {
            [] => Some(Self::Device(device.clone())),
            [name] => table(name).map(|table| Self::Table(device.clone(), table)),
            [table, name] => point(table, name).map(|index| Self::Point(device.clone(), index)),
            [table, name, last] if last == ADDRESS => {
                point(table, name).map(|index| Self::Address(device.clone(), index))
            }
            _ => None,
        };
        found.ok_or_else(|| {
            ErrorKind::NotFound
                .because(format!("{path} is not among the device's blocks or in its map"))
        })
    }

    /// Returns the node with its references. `has_discover` says whether the root lists that
    /// method.
    pub fn describe(&self, plant: &Plant, has_discover: bool) -> Node {
        let (parent, children): (_, Vec<Self>) = match self {
            Self::Root => {
                let devices = plant.devices(|_| true).into_iter().map(Self::Device);
                (None, devices.chain(has_discover.then_some(Self::Discover)).collect())
            }
            Self::Discover => (Some(Self::Root), Vec::new()),
            Self::Device(device) => {
                let is_used = |table: &Table| !device.config.layout.table(*table).is_empty();
                let tables = Table::ALL.into_iter().filter(is_used);
                (Some(Self::Root), tables.map(|table| Self::Table(device.clone(), table)).collect())
            }
            Self::Table(device, table) => {
                let points = device.config.layout.table(*table);
                let points = points.map(|index| Self::Point(device.clone(), index));
                (Some(Self::Device(device.clone())), points.collect())
            }
            Self::Point(device, index) => {
                let table = Self::Table(device.clone(), device.point(*index).extent.table);
                (Some(table), vec![Self::Address(device.clone(), *index)])
            }
            Self::Address(device, index) => (Some(Self::Point(device.clone(), *index)), Vec::new()),
        };
        let mut node = self.node();
        node.references.extend(children.iter().map(Self::reference));
        let (kind, parent) = (self.reference().kind, parent.map(|parent| parent.reference()));
        node.references.extend(parent.map(|parent| Reference { forward: false, kind, ..parent }));
        node
    }

    fn reference(&self) -> Reference {
        let reference = self.node().as_child();
        match self {
            Self::Address(..) => Reference { kind: StandardType::HasProperty.into(), ..reference },
            _ => reference,
        }
    }

    fn node(&self) -> Node {
        match self {
            Self::Root => Node::new(Path::default(), NodeClass::Object),
            Self::Discover => Node {
                method: Some(Method::default()),
                description: Some("Sends a hello to find devices".to_owned()),
                ..Node::new(Path::new([DISCOVER]), NodeClass::Method)
            },
            Self::Device(device) => {
                let config = &device.config;
                Node {
                    display_name: config.display_name.clone(),
                    description: Some(format!(
                        "Modbus unit {} at {}",
                        config.unit,
                        config.target.authority()
                    )),
                    is_manageable: config.verifier.is_some(),
                    ..Node::new(Path::new([&config.name]), NodeClass::Object)
                }
            }
            Self::Table(device, table) => Node {
                type_definition: Some(StandardType::FolderType.into()),
                ..Node::new(Path::new([&device.config.name, table.name()]), NodeClass::Object)
            },
            Self::Point(device, index) => {
                let (point, path) = (device.point(*index), device.path_of(*index));
                let variable = Variable {
                    value_path: path.clone(),
                    data_type: Named::scalar(point.scalar()),
                    rank: Rank::SCALAR,
                    access: Access { read: true, write: point.is_writable, history: false },
                    unit: point.unit.as_deref().cloned(),
                    ..Variable::default()
                };
                Node {
                    variable: Some(variable),
                    description: point.description.as_deref().map(str::to_owned),
                    ..Node::new(path, NodeClass::Variable)
                }
            }
            Self::Address(device, index) => {
                let (value, path) =
                    (address(device.point(*index)), device.path_of(*index).join(ADDRESS));
                let mut node =
                    Node::variable(path, &value, Access { read: true, ..Access::default() });
                node.variable.iter_mut().for_each(|variable| variable.fixed = Some(value.clone()));
                Node { type_definition: Some(StandardType::PropertyType.into()), ..node }
            }
        }
    }
}

pub fn address(point: &Point) -> Value {
    Value::UInt16(point.extent.start)
}
