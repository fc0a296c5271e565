//! A subscriber that expects of each node its number, and then -1, -2 and so on.

use anyhow::{Context, ensure};
use rumqttc::{AsyncClient, Event, MqttOptions, Packet, QoS};

use crate::number_in;

/// Fails on any change that is missing, repeated or out of order.
pub async fn run(port: u16, filter: &str, nodes: usize) -> anyhow::Result<()> {
    let (client, mut events) = AsyncClient::new(MqttOptions::new("rig", "127.0.0.1", port), 8);
    client.subscribe(filter, QoS::AtMostOnce).await?;
    let (mut heard, mut total) = (vec![0_u32; nodes], 0);
    loop {
        let message = match events.poll().await? {
            Event::Incoming(Packet::Publish(message)) => message,
            Event::Incoming(Packet::SubAck(_)) => {
                println!("ready");
                continue;
            }
            _ => continue,
        };
        let name = message.topic.trim_end_matches("/13").rsplit_once('v');
        let node: usize = name.context("a strange topic")?.1.parse()?;
        let count = heard.get_mut(node).context("a strange node")?;
        let expected = if *count == 0 { node as f64 } else { -f64::from(*count) };
        let is_right = number_in(&message.payload) == Some(expected);
        ensure!(is_right, "v{node} gave {}, not {expected}", message.payload.escape_ascii());
        (*count, total) = (*count + 1, total + 1);
        match total % nodes {
            0 => println!("whole"),
            1 => println!("begun"),
            _ => {}
        }
    }
}
