//! What the tests of several modules share.

use std::sync::Arc;

use serde_json::Value;
use spokewise_core::Result;
use spokewise_net::http::Answer;
use spokewise_settings::Settings;
use spokewise_testkit::MemoryHost;

use super::Cloud;
use super::settings::CloudSettings;

fn hub_settings(table: Value) -> Settings {
    Settings { arrowhead: serde_json::from_value(table).unwrap(), ..Settings::default() }
}

pub fn parse_table(table: Value) -> Result<CloudSettings> {
    CloudSettings::of(&hub_settings(table))
}

/// A cloud with this `arrowhead` table. It connects to nothing.
pub async fn cloud(table: Value) -> Arc<Cloud> {
    let hub = hub_settings(table);
    Cloud::new(Arc::new(MemoryHost::default()), &hub, hub.listen).await.unwrap()
}

/// A peer's answer with one header.
pub fn answer(status: u16, (name, value): (&str, &str), body: &'static str) -> Answer {
    let headers = [(name.parse().unwrap(), value.parse().unwrap())].into_iter().collect();
    Answer { status: status.try_into().unwrap(), headers, body: body.into() }
}

/// The text of the error that the test expects.
#[track_caller]
pub fn error_of<T>(result: Result<T>) -> String {
    result.map(drop).unwrap_err().to_string()
}
