//! A provider as the command line states it: a URL, a user and `--set`.

use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueHint};
use serde_json::Value as Json;
use spokewise_core::{Connector, Provider, Settings as Members, Shape};
use spokewise_sessions::{Catalogue, guards};
use spokewise_settings::{Flags, Gathered};

use super::failure::{Done, Failure};
use crate::spokes::Parts;

#[derive(Args)]
pub struct Device {
    /// Such as opc.tcp://plc:4840/, or an http, coap, mqtt or modbus URL
    #[arg(value_hint = ValueHint::Url)]
    pub url: String,
    #[command(flatten)]
    pub provider: ProviderFlags,
    /// Where the certificate and the trust list are kept [default: the hub's]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub data_dir: Option<String>,
    /// Tell failures apart by the codes that `spokewise --help` lists, as other commands always do
    #[arg(long)]
    pub detailed_exit_codes: bool,
}

/// What a provider's URL does not say.
#[derive(Args)]
pub struct ProviderFlags {
    /// The provider's user. The password is taken from SPOKEWISE_PASSWORD
    #[arg(long)]
    pub username: Option<String>,
    /// Any other provider setting, such as securityMode=Sign
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub settings: Vec<String>,
}

/// Returns the device's provider, and how long its answers may take.
pub async fn connect(device: &Device) -> Done<(Arc<dyn Provider>, Duration)> {
    let flags = Flags { data_dir: device.data_dir.clone(), ..Flags::default() };
    // Of the guards whose variables may be empty, only the allow-list matters without a listener.
    let settings = Gathered::from(&flags)?
        .relying_on(|key| !key.starts_with("SPOKEWISE_") || key == "SPOKEWISE_ALLOW_PROVIDERS")?;
    let connectors =
        Parts::new(Arc::new(settings.network()), &settings.data_dir()?).connectors(&settings);
    let mut provider = provider_at(&device.url, &connectors);
    log_in(&mut provider, &device.provider)?;
    for setting in &device.provider.settings {
        let (key, text) = split(setting)?;
        let shape = connectors.find(protocol(&provider)).map(|(_, connector)| connector.shape());
        provider.insert(key.to_owned(), parse_value(text, &shape.unwrap_or_default(), key));
    }
    let (_, connector) = connectors.find(protocol(&provider)).map_err(|error| {
        Failure::usage(format!("{error}; try a URL such as opc.tcp://host:4840/"))
    })?;
    provider.shift_remove("protocol");
    guards::check_nulls(&provider)?;
    Ok((connector.open(&provider).await?, settings.request_timeout.0))
}

pub fn provider_at(url: &str, connectors: &Catalogue<dyn Connector>) -> Members {
    let pairs = [("protocol", connectors.protocol_of(url)), ("url", url)];
    pairs.into_iter().map(|(key, text)| (key.to_owned(), text.into())).collect()
}

pub fn log_in(provider: &mut Members, flags: &ProviderFlags) -> Done {
    if let Some(name) = &flags.username {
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

/// Parses a value as JSON, or else takes it as text. Digits are a number only if the key takes one.
pub fn parse_value(text: &str, shape: &Shape, key: &str) -> Json {
    let takes_number = shape.property(key).is_some_and(|property| property["type"] == "integer");
    let parsed = serde_json::from_str(text).ok();
    parsed.filter(|value: &Json| takes_number || !value.is_number()).unwrap_or_else(|| text.into())
}
