//! `spokewise demo`: a wheel loader's bearing sensors report over CoAP, through the hub, to an
//! OPC UA historian. Everything talks over loopback sockets.

mod historian;
mod plc;
mod sensors;
mod site;

use std::io::Write;

use anyhow::Context;
use serde_json::json;
use spokewise_sessions::{Put, Spec};
use spokewise_settings::Flags;
use spokewise_settings::{LogLevel, Settings};
use tokio::signal::unix::{SignalKind, signal};

use crate::hub::{self, Hub};
use crate::logging;

const BEARINGS: [&str; 4] = ["FrontLeft", "FrontRight", "RearLeft", "RearRight"];
/// Each bearing's measurements, with their SenML units.
const MEASUREMENTS: [(&str, &str); 5] = [
    ("rotation", "count"),
    ("temperature", "Cel"),
    ("vibration_max", "m/s2"),
    ("vibration_min", "m/s2"),
    ("vibration_rms", "m/s2"),
];

pub async fn run(flags: &Flags) -> anyhow::Result<()> {
    let mut settings = Settings::load(flags)?;
    // The demo replaces and deletes sessions, so it keeps out of a real hub's store.
    let scratch = tempfile::tempdir()?;
    settings.data_dir = Some(settings.data_dir.as_deref().unwrap_or(scratch.path()).join("demo"));
    settings.nats.clear();
    if matches!(settings.log_level, LogLevel::Info) {
        settings.log_level = LogLevel::Warn;
    }
    logging::start(&settings);
    // The demo has nothing to reload, and should end with its terminal.
    let (stop, mut hangups) = (hub::stop_signal()?, signal(SignalKind::hangup())?);
    let historian = historian::start(&scratch.path().join("historian")).await?;
    let hub = Hub::start(&settings).await?;
    let session = async |id: &str, consumer: &str, provider: &serde_json::Value| {
        let spec = Spec::from_document(
            json!({"id": id, "consumer": {"protocol": consumer}, "provider": provider}),
        )?;
        anyhow::Ok(hub.sessions.put(spec, Put::Configured).await?.0.view().endpoint)
    };
    let opcua = json!({"protocol": "opcua", "url": historian.url});
    let coap = session("bearings", "coap", &opcua).await?;
    let http = session("plant", "http", &opcua).await?;
    let plc = plc::start().await?;
    let plc_tour = plc.tour(
        &session("plc", "http", &plc.provider()).await?,
        &session("plc-opcua", "opcua", &plc.provider()).await?,
    );
    let site = site::start(historian.port).await?;
    let loader = json!({
        "id": "loader",
        "consumer": {"protocol": "coap"},
        "provider": {"protocol": "opcua", "url": site.head_office, "path": "/2/wheelsensordata01/13"},
        "fallbacks": [{"protocol": "coap", "url": site.historian, "path": "/bearing1"}],
    });
    hub.sessions.put(Spec::from_document(loader)?, Put::Configured).await?;
    let sensors = sensors::start(hub.coap_address().context("the demo needs CoAP")?).await?;

    hub.announce();
    let _ = write!(
        std::io::stdout(),
        "{}",
        tour(&historian.url, &site.historian, &http, &coap, &hub.url, &plc_tour)
    );
    tokio::select! {
        () = stop => {}
        _ = hangups.recv() => {}
    }
    drop(sensors);
    hub.stop().await;
    Ok(())
}

fn tour(historian: &str, local: &str, http: &str, coap: &str, api: &str, plc: &str) -> String {
    let (up, down) = (site::IN_RANGE.as_secs(), site::OUT_OF_RANGE.as_secs());
    format!(
        r#"
Open the console at {api}/ to see all of this live.

Four simulated bearing sensors POST SenML to {coap} each second,
and the hub writes it to the OPC UA historian at {historian}

Browse the historian:
  curl {http}/2/WheelLoader
Read a value, and its history:
  curl {http}/2/FrontLeft.temperature/value
  curl '{http}/2/FrontLeft.temperature/value?from=2020-01-01T00:00:00Z&limit=3'
Watch a bearing for three seconds:
  curl -N -m 3 -H 'Accept: text/event-stream' {http}/2/FrontLeft
Be a sensor yourself, and read it back:
  coap-client-notls -m post -t 110 -e '[{{"n":"temperature","u":"Cel","v":61.5}}]' {coap}/2/Spare
  curl {http}/2/Spare.temperature/value
The first sensor's packs cross a radio link that is up for {up} s and down for {down} s.
While it is down they go to a CoAP historian on site. See which is in use, and what that one holds:
  curl {api}/sessions/loader
  coap-client-notls {local}/bearing1
Ask for a session of your own:
  curl {api}/sessions -d '{{"consumer":{{"protocol":"http"}},"provider":{{"protocol":"opcua","url":"{historian}"}},"readOnly":true}}'

{plc}
Ctrl-C stops the demo.
"#
    )
}
