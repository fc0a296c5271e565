//! A provider as the command line states it: a URL, a user and `--set`.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value as Json;
use spokewise_core::{Connector, Provider, Settings as Members, Shape};

use super::arguments::{Device, Stated};
use super::failure::{Done, Failure};
use crate::spokes::Parts;
use spokewise_sessions::Catalogue;
use spokewise_settings::Flags;
use spokewise_settings::Settings;

/// The device's provider, and how long its answers may take.
pub async fn connect(device: &Device) -> Done<(Arc<dyn Provider>, Duration)> {
    let settings =
        Settings::load(&Flags { data_dir: device.data_dir.clone(), ..Flags::default() })?;
    let connectors =
        Parts::new(Arc::new(settings.network()), &settings.data_dir()?).connectors(&settings);
    let mut own = provider_at(&device.url, &connectors);
    log_in(&mut own, &device.stated)?;
    for setting in &device.stated.settings {
        let (key, text) = split(setting)?;
        let shape = connectors.find(protocol(&own)).map(|(_, connector)| connector.shape());
        own.insert(key.to_owned(), typed(text, &shape.unwrap_or_default(), key));
    }
    let (_, connector) = connectors.find(protocol(&own)).map_err(|error| {
        Failure::usage(format!("{error}; try a URL such as opc.tcp://host:4840/"))
    })?;
    own.shift_remove("protocol");
    Ok((connector.open(&own).await?, settings.request_timeout.0))
}

pub fn provider_at(url: &str, connectors: &Catalogue<dyn Connector>) -> Members {
    let pairs = [("protocol", connectors.protocol_of(url)), ("url", url)];
    pairs.into_iter().map(|(key, text)| (key.to_owned(), text.into())).collect()
}

pub fn log_in(provider: &mut Members, stated: &Stated) -> Done {
    if let Some(name) = &stated.username {
        let password = std::env::var("SPOKEWISE_PASSWORD")
            .map_err(|_| Failure::usage("--username needs SPOKEWISE_PASSWORD"))?;
        provider.insert("username".to_owned(), name.as_str().into());
        provider.insert("password".to_owned(), password.into());
    }
    Ok(())
}

pub fn split(setting: &str) -> Done<(&str, &str)> {
    setting.split_once('=').ok_or_else(|| Failure::usage("--set takes KEY=VALUE"))
}

pub fn protocol(side: &Members) -> &str {
    side.get("protocol").and_then(Json::as_str).unwrap_or_default()
}

/// JSON, or else text. Digits are a number only for a key that takes one.
pub fn typed(text: &str, shape: &Shape, key: &str) -> Json {
    let takes_number = shape.property(key).is_some_and(|own| own["type"] == "integer");
    let parsed = serde_json::from_str(text).ok();
    parsed.filter(|own: &Json| takes_number || !own.is_number()).unwrap_or_else(|| text.into())
}
