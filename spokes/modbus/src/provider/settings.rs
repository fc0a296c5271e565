//! A session's settings: devices by their URL, or where to discover them.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value as Json, json};
use spokewise_core::{
    Error, FieldKind, FormField, Identity, Profile, Result, Settings, Shape, Span, Target, excerpt,
    parse_settings,
};
use spokewise_payload::convert::from_base64;

use crate::device::{DeviceConfig, Timing};
use crate::discovery::{Destination, Search};
use crate::link::WriteFunctions;
use crate::map::{Addressing, MapOptions, parse_map};
use crate::points::{Endian, Layout, number};
use crate::{DEFAULT_PORT, DEFAULT_UNIT, title};

const HELLO_PORT: u16 = 15020;
const MAX_DESTINATIONS: usize = 256;
const HELLO_INTERVAL: Span = Span(Duration::from_secs(1));
const SCAN_RATE: Span = Span(Duration::from_millis(300));
const TIMEOUT: Span = Span(Duration::from_secs(3));
const KEEP_ALIVE: Span = Span(Duration::from_secs(2));
const MIN_SPAN: Duration = Duration::from_millis(10);
/// The settings that decide which register a path means, and how a value lies in it.
const ADDRESSING: &[&str] =
    &["name", "blocks", "map", "mapBase64", "charset", "addressing", "byteOrder", "wordOrder"];

pub enum Devices {
    /// Each device is parsed in its turn, so that too many points are refused before they are
    /// allocated.
    Listed(Vec<(String, Settings)>),
    Discovered(Search),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct TimingSettings {
    /// How often watched points are read.
    #[schemars(extend("default" = SCAN_RATE))]
    scan_rate: Option<Span>,
    /// For a connection, and for each answer.
    #[schemars(extend("default" = TIMEOUT))]
    timeout: Option<Span>,
    /// After this long without a request, a point is read to see that the device is there.
    #[schemars(extend("default" = KEEP_ALIVE))]
    keep_alive: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DeviceList {
    devices: Vec<Settings>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct DiscoverySettings {
    discover: Discover,
    #[serde(default)]
    write_functions: WriteFunctions,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[serde(expecting = "an object with the interfaces or addresses to search")]
struct Discover {
    /// Names or IPv4 addresses of the hub's own interfaces, for multicast hellos.
    interfaces: Vec<String>,
    /// `host` or `host:port`, for hellos to each.
    addresses: Vec<String>,
    /// Where devices listen for hellos.
    #[schemars(extend("default" = HELLO_PORT))]
    port: Option<std::num::NonZeroU16>,
    /// Between hellos.
    #[schemars(extend("default" = HELLO_INTERVAL))]
    interval: Option<Span>,
    /// Sends a hello only when asked to.
    on_request: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct DeviceSettings {
    /// `modbus://host:port`, where the port defaults to 502.
    #[schemars(pattern("^modbus://"))]
    url: String,
    /// The first segment of the device's paths. Absent, it is `PLC_` and the host.
    name: Option<String>,
    /// The Modbus unit.
    #[schemars(with = "Option<u8>", extend("default" = DEFAULT_UNIT))]
    unit_id: Option<Json>,
    /// The write functions that the device has.
    #[serde(default)]
    #[schemars(with = "Vec<u8>", extend("default" = [5, 6, 15, 16]))]
    write_functions: WriteFunctions,
    /// Each `table:start:count`, zero-based. Table 1 is coils, 2 discrete inputs, 3 holding
    /// registers and 4 input registers.
    #[schemars(length(min = 1))]
    blocks: Option<Vec<String>>,
    /// A register map: its rows, or the text of its CSV file.
    map: Option<Json>,
    /// A register map's file, in base64.
    map_base64: Option<String>,
    /// Of `mapBase64`, if it is neither UTF-8 nor UTF-16.
    charset: Option<String>,
    /// How the map counts. Absent, from zero, and an address such as 40001 is refused.
    addressing: Option<Addressing>,
    /// For the map's rows that state none.
    #[schemars(extend("default" = "big"))]
    byte_order: Option<Endian>,
    /// For the map's rows that state none.
    #[schemars(extend("default" = "big"))]
    word_order: Option<Endian>,
    /// Headings of the map to pass over.
    ignore_columns: Option<Vec<String>>,
}

pub fn profile() -> Profile {
    Profile::new("Modbus", "Registers over TCP").schemes(&["modbus"]).fields([
        FormField::address("modbus", "192.168.0.10:502"),
        FormField::new("blocks", "Register blocks").kind(FieldKind::List).example("3:0:10").help(
            "table:start:count on each line, from 0. Tables: 1 coils, 2 discrete inputs, \
             3 holding registers, 4 input registers.",
        ),
        FormField::new("map", "Or a register map")
            .kind(FieldKind::Lines)
            .example("name,table,address,type,unit\nPressure,input,0,float32,bar")
            .help("CSV, for named and typed values."),
        FormField::new("unitId", "Unit id").kind(FieldKind::Number).example("1"),
        FormField::new("discover.interfaces", "Or discover devices on these interfaces")
            .kind(FieldKind::List)
            .example("eth1")
            .help("In place of all the above, for devices that announce themselves."),
    ])
}

pub fn identity(settings: &Settings) -> Identity {
    let discovered = settings.get("discover").map(|_| "Found by discovery".to_owned());
    let listed = settings.get("devices").and_then(Json::as_array);
    Identity::of(settings, &["url", "unitId", "devices"])
        .addressed_by(settings, ADDRESSING)
        .discovering(discovered.is_some())
        .or_label(discovered)
        .or_label(listed.map(|devices| format!("{} listed", devices.len())))
}

pub fn shape() -> Shape {
    let device = Shape::from_type::<DeviceSettings>()
        .with("map", json!({"type": ["array", "string"], "items": {"type": "object"}}))
        .with("writeFunctions", json!({"items": {"enum": [5, 6, 15, 16, 22]}}))
        .needing_one_of(&["blocks", "map", "mapBase64"]);
    let functions = device.property("writeFunctions").cloned().unwrap_or_default();
    let devices = json!({
        "description": "Several devices, each with `url` and the settings that go with it.",
        "type": "array",
        "minItems": 1,
        "items": device.clone().schema(),
    });
    Shape::from_type::<TimingSettings>()
        .and(device.without("writeFunctions").only_with("url"))
        .with("writeFunctions", functions)
        .with("devices", devices)
        .with("discover", Shape::from_type::<Discover>().schema())
        .with(
            "discover",
            json!({"description": "Where to search for devices that announce themselves."}),
        )
        .needing_one_of(&["url", "devices", "discover"])
        .rule(json!({"not": {"required": ["devices", "writeFunctions"]}}))
}

pub fn parse(settings: &Settings) -> Result<(Timing, Devices)> {
    let is_timing = |key: &str| ["scanRate", "timeout", "keepAlive"].contains(&key);
    let (timing, rest): (Settings, Settings) =
        settings.clone().into_iter().partition(|(key, _)| is_timing(key));
    let timing: TimingSettings = parse_settings(&timing)?;
    let timing = Timing {
        scan_rate: span("scanRate", timing.scan_rate, SCAN_RATE)?,
        timeout: span("timeout", timing.timeout, TIMEOUT)?,
        keep_alive: span("keepAlive", timing.keep_alive, KEEP_ALIVE)?,
    };
    let devices = match ["url", "devices", "discover"].map(|key| rest.contains_key(key)) {
        [true, false, false] => Devices::Listed(vec![(String::new(), rest)]),
        [false, true, false] => {
            let DeviceList { devices } = parse_settings(&rest)?;
            let placed = devices
                .into_iter()
                .enumerate()
                .map(|(at, device)| (format!("devices[{at}]"), device));
            Devices::Listed(placed.collect())
        }
        [false, false, true] => {
            Devices::Discovered(search(parse_settings(&rest)?, timing.timeout)?)
        }
        _ => return Err(Error::invalid("give one of url, devices and discover")),
    };
    Ok((timing, devices))
}

fn span(key: &str, given: Option<Span>, default: Span) -> Result<Duration> {
    match given {
        Some(Span(given)) if given < MIN_SPAN => {
            Err(Error::invalid(format!("{key}: must be at least {}", Span(MIN_SPAN))))
        }
        _ => Ok(given.unwrap_or(default).0),
    }
}

fn search(
    DiscoverySettings { discover, write_functions }: DiscoverySettings,
    timeout: Duration,
) -> Result<Search> {
    let Discover { interfaces, addresses, port, interval, on_request } = discover;
    if !(1..=MAX_DESTINATIONS).contains(&(interfaces.len() + addresses.len())) {
        return Err(Error::invalid(format!(
            "discover: name from 1 to {MAX_DESTINATIONS} interfaces or addresses; nothing else is searched"
        )));
    }
    if on_request && interval.is_some() {
        return Err(Error::invalid("discover: give an interval or onRequest, not both"));
    }
    let port = port.map_or(HELLO_PORT, Into::into);
    let address = |text: &String| {
        let target = Target::parse(&format!("udp://{text}"), &[("udp", port)]).ok();
        target.filter(|target| target.path.is_empty()).map(Destination::Address).ok_or_else(|| {
            Error::invalid(format!(
                "discover.addresses: {} is not host or host:port",
                excerpt(text)
            ))
        })
    };
    let interfaces = interfaces.into_iter().map(|name| Ok(Destination::Interface(name, port)));
    Ok(Search {
        destinations: interfaces.chain(addresses.iter().map(address)).collect::<Result<_>>()?,
        interval: Some(span("discover.interval", interval, HELLO_INTERVAL)?)
            .filter(|_| !on_request),
        timeout,
        functions: write_functions,
    })
}

pub fn config(settings: &Settings) -> Result<DeviceConfig> {
    let device: DeviceSettings = parse_settings(settings)?;
    let target =
        Target::parse(&device.url, &[("modbus", DEFAULT_PORT)]).map_err(|error| error.at("url"))?;
    if !matches!(&*target.path, "" | "/") {
        return Err(Error::invalid("url: it takes no path; a unit goes in unitId"));
    }
    let unit = match &device.unit_id {
        None => Some(DEFAULT_UNIT),
        // The command line gives it as text.
        Some(Json::String(digits)) => number(digits),
        Some(other) => number(&other.to_string()),
    };
    let name = match &device.name {
        Some(name) => crate::map::checked_name(name).map_err(|error| error.at("name"))?,
        None => title("PLC", &target),
    };
    Ok(DeviceConfig {
        display_name: name.clone(),
        name,
        target,
        unit: unit.ok_or_else(|| Error::invalid("unitId: must be a number from 0 to 255"))?,
        functions: device.write_functions,
        layout: layout(device)?,
        verifier: None,
        disabled: None,
    })
}

fn layout(device: DeviceSettings) -> Result<Layout> {
    let has_map_options = device.addressing.is_some()
        || device.byte_order.or(device.word_order).is_some()
        || device.ignore_columns.is_some();
    if device.charset.is_some() && device.map_base64.is_none() {
        return Err(Error::invalid("charset: it goes with mapBase64"));
    }
    let file = match (device.blocks, device.map, device.map_base64) {
        (Some(_), None, None) if has_map_options => {
            return Err(Error::invalid(
                "blocks are zero-based and unconverted; addressing, byteOrder, wordOrder and ignoreColumns need a map",
            ));
        }
        (Some(blocks), None, None) if !blocks.is_empty() => {
            let blocks = blocks.iter().map(|block| block.parse()).collect::<Result<Vec<_>>>();
            return blocks
                .and_then(|blocks| Layout::of_blocks(&blocks))
                .map_err(|error| error.at("blocks"));
        }
        (None, Some(Json::String(text)), None) if !text.contains(['\n', '\r', '[']) => {
            return Err(Error::invalid(
                "map: give the file's content, since the hub opens no file",
            ));
        }
        (None, Some(Json::String(text)), None) => text.into_bytes(),
        (None, Some(rows), None) => rows.to_string().into_bytes(),
        (None, None, Some(encoded)) => {
            from_base64(&encoded).ok_or_else(|| Error::invalid("mapBase64: it is not base64"))?
        }
        _ => {
            return Err(Error::invalid(
                r#"give one of blocks (such as ["4:300:10"]), map and mapBase64"#,
            ));
        }
    };
    let options = MapOptions {
        addressing: device.addressing,
        byte_order: device.byte_order.unwrap_or_default(),
        word_order: device.word_order.unwrap_or_default(),
        charset: device.charset,
        ignore_columns: device.ignore_columns.unwrap_or_default(),
    };
    Ok(parse_map(&file, &options).map_err(|error| error.at("map"))?.0)
}
