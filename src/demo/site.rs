//! The quarry where the loader works: a radio link to the head office that comes and goes, and a
//! CoAP historian on site.

use std::collections::VecDeque;
use std::time::Duration;

use coap_lite::{CoapRequest, ContentFormat, Packet, RequestType, ResponseType};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;

pub const IN_RANGE: Duration = Duration::from_secs(10);
pub const OUT_OF_RANGE: Duration = Duration::from_secs(5);
const MAX_PACKS: usize = 3600;

pub struct Site {
    /// The head office's historian, over the radio link.
    pub head_office: String,
    pub historian: String,
    _tasks: JoinSet<()>,
}

pub async fn start(head_office_port: u16) -> std::io::Result<Site> {
    let (radio, socket) =
        (TcpListener::bind("127.0.0.1:0").await?, UdpSocket::bind("127.0.0.1:0").await?);
    let (head_office, historian) =
        (format!("opc.tcp://{}/", radio.local_addr()?), format!("coap://{}", socket.local_addr()?));
    let mut tasks = JoinSet::new();
    tasks.spawn(relay(radio, head_office_port));
    tasks.spawn(store_packs(socket));
    Ok(Site { head_office, historian, _tasks: tasks })
}

async fn relay(radio: TcpListener, port: u16) {
    loop {
        let carry = async {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = radio.accept().await {
                connections.spawn(async move {
                    let mut far = TcpStream::connect(("127.0.0.1", port)).await?;
                    near.set_nodelay(true).and(far.set_nodelay(true))?;
                    tokio::io::copy_bidirectional(&mut near, &mut far).await
                });
            }
        };
        let _ = tokio::time::timeout(IN_RANGE, carry).await;
        let _ = tokio::time::timeout(OUT_OF_RANGE, async { while radio.accept().await.is_ok() {} })
            .await;
    }
}

/// Stores what is sent to any path. A read returns the number of packs and the last of them.
async fn store_packs(socket: UdpSocket) {
    let (mut packs, mut buffer) = (VecDeque::<Value>::new(), [0; 1280]);
    while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
        let Ok(packet) = Packet::from_bytes(&buffer[..length]) else { continue };
        let request = CoapRequest::from_packet(packet, peer);
        let Some(mut answer) = request.response.clone() else { continue };
        match (request.get_method(), serde_json::from_slice(&request.message.payload)) {
            (RequestType::Put | RequestType::Post, Ok(pack)) => {
                packs.drain(..packs.len().saturating_sub(MAX_PACKS - 1));
                packs.push_back(pack);
                answer.set_status(ResponseType::Changed);
            }
            (RequestType::Get, _) if !request.get_path().starts_with(".well-known") => {
                answer.message.set_content_format(ContentFormat::ApplicationJSON);
                answer.message.payload =
                    json!({"packs": packs.len(), "last": packs.back()}).to_string().into();
            }
            _ => answer.set_status(ResponseType::NotFound),
        }
        if let Ok(bytes) = answer.message.to_bytes() {
            let _ = socket.send_to(&bytes, peer).await;
        }
    }
}
