//! Simulated bearing sensors, each a CoAP client on a socket of its own.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use coap_lite::{CoapOption, MessageClass, MessageType, Packet, RequestType};
use serde_json::json;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use super::{BEARINGS, MEASUREMENTS};

const SENML_JSON: u8 = 110;

struct Sensor {
    socket: UdpSocket,
    number: usize,
    message_id: u16,
}

/// Returns once each sensor has reported for the first time. They stop when the set is dropped.
pub async fn start(mut hub: SocketAddr) -> anyhow::Result<JoinSet<()>> {
    if hub.ip().is_unspecified() {
        hub.set_ip(if hub.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let mut sensors = JoinSet::new();
    for (number, name) in BEARINGS.into_iter().enumerate() {
        let socket = UdpSocket::bind((hub.ip(), 0)).await?;
        socket.connect(hub).await?;
        let mut sensor = Sensor { socket, number, message_id: rand::random() };
        sensor.report(0).await?;
        sensors.spawn(async move {
            for second in 1.. {
                tokio::time::sleep(Duration::from_secs(1)).await;
                if let Err(error) = sensor.report(second).await {
                    tracing::warn!(sensor = name, %error, "a report was not taken");
                }
            }
        });
    }
    Ok(sensors)
}

impl Sensor {
    /// Sends one pack twice: to be fanned out over the bearing's variables, and to be kept whole.
    async fn report(&mut self, second: u32) -> anyhow::Result<()> {
        let (phase, wear) =
            (f64::from(second) / 20.0 + self.number as f64, 1.0 + self.number as f64 / 4.0);
        let rms = wear * (2.0 + 0.5 * (3.0 * phase).sin()) + rand::random_range(0.0..0.1);
        let values =
            [f64::from(second) * 2.0, 55.0 + 5.0 * wear * phase.sin(), 1.4 * rms, 0.1 * rms, rms];
        let records = MEASUREMENTS.iter().zip(values).map(|((name, unit), value)| json!({"n": name, "u": unit, "v": (value * 100.0).round() / 100.0}));
        let mut pack: Vec<_> = records.collect();
        pack[0]["bn"] = format!("urn:dev:bearing:{}:", self.number + 1).into();
        let pack = json!(pack).to_string();
        self.post(&format!("s/bearings/2/{}", BEARINGS[self.number]), &pack).await?;
        match self.number {
            0 => self.post("s/loader", &pack).await,
            other => {
                self.post(&format!("s/bearings/2/wheelsensordata0{}/13", other + 1), &pack).await
            }
        }
    }

    async fn post(&mut self, path: &str, pack: &str) -> anyhow::Result<()> {
        self.message_id = self.message_id.wrapping_add(1);
        let mut request = Packet::new();
        request.header.set_type(MessageType::Confirmable);
        request.header.code = MessageClass::Request(RequestType::Post);
        request.header.message_id = self.message_id;
        for segment in path.split('/') {
            request.add_option(CoapOption::UriPath, segment.as_bytes().to_vec());
        }
        request.add_option(CoapOption::ContentFormat, vec![SENML_JSON]);
        request.payload = pack.into();
        self.socket.send(&request.to_bytes()?).await?;
        let mut buffer = [0; 1280];
        loop {
            let length =
                tokio::time::timeout(Duration::from_secs(5), self.socket.recv(&mut buffer))
                    .await??;
            let answer = Packet::from_bytes(&buffer[..length])?;
            if answer.header.get_type() == MessageType::Acknowledgement
                && answer.header.message_id == self.message_id
            {
                anyhow::ensure!(
                    u8::from(answer.header.code) >> 5 <= 2,
                    "{}",
                    String::from_utf8_lossy(&answer.payload)
                );
                return Ok(());
            }
        }
    }
}
