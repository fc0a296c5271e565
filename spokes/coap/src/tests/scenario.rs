//! Sequences of datagrams from several senders: a repeat is never acted on, a body is the blocks
//! that were sent, a block that is fetched is that part of the content, and a false condition
//! writes nothing.
//!
//! The input is a script. Each step is four bytes: what to do and who does it, and three operands.
//! The fuzz target `coap` includes this file.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use coap_lite::{CoapOption, MessageType, Packet};
use spokewise_core::{
    Body, Opaque, Outcome, Payload, Provider, Request, Response, Result, async_trait,
};

use super::{Limits, memory};

const GET: u8 = 1;
const POST: u8 = 2;
const CHANGED: u8 = 0x44;
const CONTENT: u8 = 0x45;
const CONTINUE: u8 = 0x5f;
const PRECONDITION_FAILED: u8 = 0x8c;
const MAX_BODY: usize = 2048;
const REQUEST_TAG: CoapOption = CoapOption::Unknown(292);
/// Even at a second for each step, the script ends before any upload or exchange expires.
const MAX_STEPS: u8 = 64;

/// What every read gives. No two of its blocks are alike.
static CONTENT_BYTES: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..750_u16).flat_map(u16::to_be_bytes).collect());

pub fn run(script: &[u8]) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().expect("a runtime needs no I/O");
    runtime.block_on(play(script));
}

/// Records the bodies that are written to it.
#[derive(Default)]
struct Device(Mutex<Vec<Vec<u8>>>);

#[async_trait]
impl Provider for Device {
    async fn call(&self, request: Request) -> Result<Response> {
        if !request.operation.changes_something() {
            let bytes = CONTENT_BYTES.as_slice().into();
            return Ok(Body::Opaque(Opaque { bytes, media_type: None }).into());
        }
        self.0.lock().expect("nothing has panicked").push(match request.payload {
            Some(Payload::Opaque(body)) => body.bytes.to_vec(),
            _ => Vec::new(),
        });
        Ok(Outcome::Changed.into())
    }
}

struct Scenario {
    port: memory::Port,
    device: Arc<Device>,
    /// Each datagram so far, with its sender and its replies.
    sent: Vec<(usize, Vec<u8>, Vec<Vec<u8>>)>,
    /// What the server should hold, by sender, path and tag.
    uploads: HashMap<(usize, u8), Vec<u8>>,
}

async fn play(mut script: &[u8]) {
    let device = Arc::new(Device::default());
    let port =
        memory::serve(device.clone(), Limits { largest_body: MAX_BODY, most_transfers: 100 });
    let mut scenario = Scenario { port, device, sent: Vec::new(), uploads: HashMap::new() };
    for step in 0..MAX_STEPS {
        let Some(&[verb, a, b, c]) = script.split_off(..4) else { break };
        let sender = usize::from(verb >> 3 & 1);
        // Ids recur, as after a restart. The token tells the requests apart.
        let start = |code| request(code, u16::from(verb >> 5), step);
        match verb & 7 {
            0..=2 => scenario.upload(sender, start(POST), [a, b, c]).await,
            3 => scenario.download(sender, start(GET), a).await,
            4 => scenario.repeat(a).await,
            5 => scenario.write_if(sender, start(POST), a).await,
            6 => {
                let Some(datagram) = script.split_off(..usize::from(a)) else { break };
                scenario.send_anything(datagram).await;
            }
            _ => tokio::time::advance(Duration::from_secs(1)).await,
        }
    }
}

impl Scenario {
    async fn upload(&mut self, sender: usize, mut request: Packet, [block, place, fill]: [u8; 3]) {
        // The size 7 is reserved, and is refused before any transfer is looked at.
        let (block, transfer) = (block - u8::from(block & 7 == 7), place & 3);
        let (size, more) = (16_usize << (block & 7), block & 8 != 0);
        let offset = usize::from(block >> 4) * size;
        let length = if place & 4 == 0 { size } else { usize::from(place >> 3) };
        let part: Vec<u8> = (offset..offset + length).map(|at| at as u8 ^ fill).collect();
        request.add_option(CoapOption::UriPath, vec![b'a' + (transfer & 1)]);
        request.add_option(REQUEST_TAG, vec![transfer >> 1]);
        request.add_option(CoapOption::Block1, vec![block]);
        request.payload.clone_from(&part);
        let (reply, written) = self.ask(sender, &request).await;

        let held = self.uploads.remove(&(sender, transfer)).filter(|_| offset > 0);
        let mut body = held.unwrap_or_default();
        let is_valid = (length == size || length < size && !more) && offset + length <= MAX_BODY;
        let follows = is_valid && offset == body.len();
        let repeats = is_valid && more && body.get(offset..offset + length) == Some(&part);
        body.extend_from_slice(if follows { &part } else { &[] });
        let code = u8::from(reply.header.code);
        if follows && !more {
            assert_eq!((code, written), (CHANGED, vec![body]));
        } else if follows || repeats {
            assert_eq!((code, written.len()), (CONTINUE, 0));
            self.uploads.insert((sender, transfer), body);
        } else {
            assert_eq!((code >> 5, written.len()), (4, 0));
        }
    }

    async fn download(&mut self, sender: usize, mut request: Packet, block: u8) {
        request.add_option(CoapOption::Block2, vec![block]);
        let (reply, written) = self.ask(sender, &request).await;
        let (content, code) = (&*CONTENT_BYTES, u8::from(reply.header.code));
        let part = content.chunks(16 << (block & 7)).nth(usize::from(block >> 4));
        match part.filter(|_| block & 7 < 7) {
            Some(part) => assert_eq!((code, &reply.payload[..]), (CONTENT, part)),
            None => assert_eq!(code >> 5, 4),
        }
        assert!(written.is_empty());
    }

    /// The resource exists and has no ETag of its own, so only an empty If-Match is true of it.
    async fn write_if(&mut self, sender: usize, mut request: Packet, conditions: u8) {
        let [has_tag, has_empty, must_be_absent] = [1, 2, 4].map(|bit| conditions & bit != 0);
        for (is_sent, option, value) in [
            (has_tag, CoapOption::IfMatch, vec![conditions]),
            (has_empty, CoapOption::IfMatch, Vec::new()),
            (must_be_absent, CoapOption::IfNoneMatch, Vec::new()),
        ] {
            if is_sent {
                request.add_option(option, value);
            }
        }
        let (reply, written) = self.ask(sender, &request).await;
        let holds = !must_be_absent && (has_empty || !has_tag);
        let expected = if holds { (CHANGED, 1) } else { (PRECONDITION_FAILED, 0) };
        assert_eq!((u8::from(reply.header.code), written.len()), expected);
    }

    /// The replies to one datagram, and the bodies that it made the provider write.
    async fn deliver(&self, sender: usize, datagram: &[u8]) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
        let address = SocketAddr::from(([127, 0, 0, 1], sender as u16));
        self.port.link.send(datagram, address).expect("the link has room");
        // The provider answers at once, so the server is done after one turn. Unlike a sleep, this
        // keeps the paused clock still.
        tokio::task::yield_now().await;
        let replies = std::iter::from_fn(|| self.port.link.try_receive());
        let replies = replies.inspect(|(_, to)| assert_eq!(*to, address)).map(|(reply, _)| reply);
        (
            replies.collect(),
            std::mem::take(&mut self.device.0.lock().expect("nothing has panicked")),
        )
    }

    async fn repeat(&self, which: u8) {
        let Some((sender, datagram, first)) = self.sent.get(usize::from(which % MAX_STEPS)) else {
            return;
        };
        let (replies, written) = self.deliver(*sender, datagram).await;
        assert!(written.is_empty(), "a repeat was acted on");
        assert_eq!(&replies, first);
    }

    /// Uses a separate sender, so that the datagram cannot touch the others' transfers.
    async fn send_anything(&self, datagram: &[u8]) {
        let (replies, written) = self.deliver(2, datagram).await;
        assert!(replies.len() <= 1 && written.len() <= 1);
        for bytes in &replies {
            let reply = Packet::from_bytes(bytes).unwrap();
            if reply.header.get_type() != MessageType::NonConfirmable {
                assert_eq!(bytes[2..4], datagram[2..4]);
            }
        }
        let (again, written) = self.deliver(2, datagram).await;
        assert!(written.is_empty(), "a repeat was acted on");
        let is_confirmable = datagram.first().is_some_and(|first| first >> 4 == 4);
        assert!(!is_confirmable || again == replies);
    }

    async fn ask(&mut self, sender: usize, request: &Packet) -> (Packet, Vec<Vec<u8>>) {
        let datagram = request.to_bytes_unlimited().unwrap();
        let (replies, written) = self.deliver(sender, &datagram).await;
        assert_eq!(replies.len(), 1);
        let reply = Packet::from_bytes(&replies[0]).unwrap();
        assert_eq!(reply.header.message_id, request.header.message_id);
        assert_eq!(reply.get_token(), request.get_token());
        self.sent.push((sender, datagram, replies));
        (reply, written)
    }
}

fn request(code: u8, id: u16, token: u8) -> Packet {
    let mut packet = Packet::new();
    packet.header.set_type(MessageType::Confirmable);
    (packet.header.code, packet.header.message_id) = (code.into(), id);
    packet.set_token(vec![token]);
    packet
}
