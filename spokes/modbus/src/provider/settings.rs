//! A session's settings: devices by their URL, or where to discover them.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value as Json;
use spokewise_core::{Error, Result, Settings, Span, Target, excerpt, parse_settings};
use spokewise_payload::convert::from_base64;

use crate::device::{Pace, Profile};
use crate::discovery::{Destination, Search};
use crate::link::WriteFunctions;
use crate::map::{Addressing, MapOptions, parse_map};
use crate::points::{Endian, Layout, number};
use crate::{DEFAULT_PORT, DEFAULT_UNIT, title};

const HELLO_PORT: u16 = 15020;
const MOST_DESTINATIONS: usize = 256;
const SHORTEST: Duration = Duration::from_millis(10);

pub enum Devices {
    /// Each is read when its turn comes, so that too many points are refused before they are made.
    Listed(Vec<(String, Settings)>),
    Discovered(Search),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Timing {
    scan_rate: Option<Span>,
    timeout: Option<Span>,
    keep_alive: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Several {
    devices: Vec<Settings>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Discovering {
    discover: Discover,
    #[serde(default)]
    write_functions: WriteFunctions,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[serde(expecting = "an object with the interfaces or addresses to search")]
struct Discover {
    interfaces: Vec<String>,
    addresses: Vec<String>,
    port: Option<std::num::NonZeroU16>,
    interval: Option<Span>,
    on_request: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Named {
    url: String,
    name: Option<String>,
    unit_id: Option<Json>,
    #[serde(default)]
    write_functions: WriteFunctions,
    blocks: Option<Vec<String>>,
    map: Option<Json>,
    map_base64: Option<String>,
    charset: Option<String>,
    addressing: Option<Addressing>,
    byte_order: Option<Endian>,
    word_order: Option<Endian>,
    ignore_columns: Option<Vec<String>>,
}

pub fn parse(settings: &Settings) -> Result<(Pace, Devices)> {
    let is_timing = |key: &str| ["scanRate", "timeout", "keepAlive"].contains(&key);
    let (timing, rest): (Settings, Settings) =
        settings.clone().into_iter().partition(|(key, _)| is_timing(key));
    let timing: Timing = parse_settings(&timing)?;
    let pace = Pace {
        scan_rate: span("scanRate", timing.scan_rate, 300)?,
        timeout: span("timeout", timing.timeout, 3000)?,
        keep_alive: span("keepAlive", timing.keep_alive, 2000)?,
    };
    let devices = match ["url", "devices", "discover"].map(|key| rest.contains_key(key)) {
        [true, false, false] => Devices::Listed(vec![(String::new(), rest)]),
        [false, true, false] => {
            let Several { devices } = parse_settings(&rest)?;
            let placed =
                devices.into_iter().enumerate().map(|(at, own)| (format!("devices[{at}]"), own));
            Devices::Listed(placed.collect())
        }
        [false, false, true] => Devices::Discovered(search(parse_settings(&rest)?, pace.timeout)?),
        _ => return Err(Error::invalid("give one of url, devices and discover")),
    };
    Ok((pace, devices))
}

fn span(key: &str, given: Option<Span>, default_milliseconds: u64) -> Result<Duration> {
    match given {
        Some(Span(given)) if given < SHORTEST => {
            Err(Error::invalid(format!("{key}: must be at least {}", Span(SHORTEST))))
        }
        _ => Ok(given.map_or(Duration::from_millis(default_milliseconds), |given| given.0)),
    }
}

fn search(
    Discovering { discover, write_functions }: Discovering,
    timeout: Duration,
) -> Result<Search> {
    let Discover { interfaces, addresses, port, interval, on_request } = discover;
    if !(1..=MOST_DESTINATIONS).contains(&(interfaces.len() + addresses.len())) {
        return Err(Error::invalid(format!(
            "discover: name from 1 to {MOST_DESTINATIONS} interfaces or addresses; nothing else is searched"
        )));
    }
    if on_request && interval.is_some() {
        return Err(Error::invalid("discover: give an interval or onRequest, not both"));
    }
    let port = port.map_or(HELLO_PORT, Into::into);
    let address = |text: &String| {
        let target = Target::parse(&format!("udp://{text}"), &[("udp", port)]).ok();
        target.filter(|own| own.path.is_empty()).map(Destination::Address).ok_or_else(|| {
            Error::invalid(format!(
                "discover.addresses: {} is not host or host:port",
                excerpt(text)
            ))
        })
    };
    let interfaces = interfaces.into_iter().map(|name| Ok(Destination::Interface(name, port)));
    Ok(Search {
        destinations: interfaces.chain(addresses.iter().map(address)).collect::<Result<_>>()?,
        interval: Some(span("discover.interval", interval, 1000)?).filter(|_| !on_request),
        timeout,
        functions: write_functions,
    })
}

pub fn profile(settings: &Settings) -> Result<Profile> {
    let own: Named = parse_settings(settings)?;
    let target =
        Target::parse(&own.url, &[("modbus", DEFAULT_PORT)]).map_err(|error| error.at("url"))?;
    if !matches!(&*target.path, "" | "/") {
        return Err(Error::invalid("url: it takes no path; a unit goes in unitId"));
    }
    let unit = match &own.unit_id {
        None => Some(DEFAULT_UNIT),
        // As the command line gives it.
        Some(Json::String(digits)) => number(digits),
        Some(other) => number(&other.to_string()),
    };
    let name = match &own.name {
        Some(name) => crate::map::checked_name(name).map_err(|error| error.at("name"))?,
        None => title("PLC", &target),
    };
    Ok(Profile {
        display_name: name.clone(),
        name,
        target,
        unit: unit.ok_or_else(|| Error::invalid("unitId: must be a number from 0 to 255"))?,
        functions: own.write_functions,
        layout: layout(own)?,
        voucher: None,
        bar: None,
    })
}

fn layout(own: Named) -> Result<Layout> {
    let has_map_options = own.addressing.is_some()
        || own.byte_order.or(own.word_order).is_some()
        || own.ignore_columns.is_some();
    if own.charset.is_some() && own.map_base64.is_none() {
        return Err(Error::invalid("charset: it goes with mapBase64"));
    }
    let file = match (own.blocks, own.map, own.map_base64) {
        (Some(_), None, None) if has_map_options => {
            return Err(Error::invalid(
                "blocks are zero-based and unconverted; addressing, byteOrder, wordOrder and ignoreColumns need a map",
            ));
        }
        (Some(blocks), None, None) if !blocks.is_empty() => {
            let blocks = blocks.iter().map(|block| block.parse()).collect::<Result<Vec<_>>>();
            return blocks
                .and_then(|own| Layout::of_blocks(&own))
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
        addressing: own.addressing,
        byte_order: own.byte_order.unwrap_or_default(),
        word_order: own.word_order.unwrap_or_default(),
        charset: own.charset,
        ignore_columns: own.ignore_columns.unwrap_or_default(),
    };
    Ok(parse_map(&file, &options).map_err(|error| error.at("map"))?.0)
}
