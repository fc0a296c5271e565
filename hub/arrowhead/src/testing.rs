//! What the tests of several modules share.

use std::sync::Arc;

use serde_json::Value;
use spokewise_core::Result;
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

/// The text of the error that the test expects.
#[track_caller]
pub fn error_of<T>(result: Result<T>) -> String {
    result.map(drop).unwrap_err().to_string()
}
