//! The Modbus TCP spoke: devices that are named in the settings, or that announce themselves.
//!
//! | Module | Job |
//! |---|---|
//! | `points` | Where a value is, and how it lies in its registers |
//! | `map` | Register maps, in JSON or CSV |
//! | `link` | The one connection to a device, and its queue |
//! | `identity` | Announcements, and the check that a device is still the same |
//! | `device` | Reads, writes, scanning and health |
//! | `plant` | A session's devices and watchers |
//! | `discovery` | Hellos, and which device gets which nodes |
//! | `provider` | Settings, nodes and requests |

mod device;
mod discovery;
mod identity;
mod link;
mod map;
mod plant;
mod points;
mod provider;

pub use identity::{Announcement, parse_announcement};
pub use map::{Addressing, MapOptions, RegisterMap, parse_map};
pub use points::Endian;
pub use provider::ModbusConnector;

/// The port of Modbus TCP.
const DEFAULT_PORT: u16 = 502;
const DEFAULT_UNIT: u8 = 1;

/// Joins a device's name and its address, as in `PLC01_192.168.30.5`.
fn title(name: &str, target: &spokewise_core::Target) -> String {
    match target.port {
        DEFAULT_PORT => format!("{name}_{}", target.host),
        port => format!("{name}_{}_{port}", target.host),
    }
}
