//! The provider against scripted devices in memory, with a paused clock.

use std::sync::Arc;
use std::time::Duration;

use coap_lite::CoapOption::{self, Block1, Block2, ETag, IfMatch, Observe, UriPath};
use coap_lite::{MessageType, Packet};
use parking_lot::Mutex;
use spokewise_core::{
    Accept, Body, ErrorKind, Opaque, Operation, Outcome, Path, Payload, Provider, Request, Target,
};
use spokewise_testkit::{MemoryHost, observe, pass, read, readings, request, settle};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::CoapProvider;
use crate::client::{Client, Sizes, Socket};
use crate::dtls::{Context, Keys};
use crate::link::Link;
use crate::message::{self, Block, ECHO, Options};
use crate::registry::*;
use crate::udp::Udp;
use crate::wire::{Peer, Wire};

const CHANGED: u8 = 0x44;
const NOT_FOUND: u8 = 0x84;

struct Rig {
    provider: CoapProvider,
    socket: Arc<Socket>,
    link: Arc<Link>,
    requests: Arc<Mutex<Vec<Packet>>>,
}

impl Rig {
    /// The device piggybacks each answer that the script gives.
    fn new(mut script: impl FnMut(&Packet) -> Option<Packet> + Send + 'static) -> Self {
        let (own, link) = Link::pair();
        let (link, requests) = (Arc::new(link), Arc::<Mutex<Vec<Packet>>>::default());
        let (device, journal) = (link.clone(), requests.clone());
        let running = AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                let (datagram, peer) = device.receive().await;
                let request = message::parse(&datagram).unwrap();
                if request.header.get_type() != MessageType::Confirmable {
                    continue;
                }
                journal.lock().push(request.clone());
                if let Some(mut answer) = script(&request) {
                    answer.header.set_type(MessageType::Acknowledgement);
                    answer.header.message_id = request.header.message_id;
                    answer.set_token(request.get_token().to_vec());
                    device.send(&message::encode(&answer), peer).unwrap();
                }
            }
        }));
        let sizes = Sizes { largest_body: 1 << 20, block: Block::FIRST };
        let peer = Peer::from(std::net::SocketAddr::from(([127, 0, 0, 1], 1)));
        let socket = Socket::new(Wire::new(Udp::Memory(own), None), peer, sizes);
        let client = Arc::new(Client {
            host: Arc::new(MemoryHost::default()),
            target: Target::parse("coap://sensor", &[("coap", 5683)]).unwrap(),
            dtls: None,
            keep_alive: Duration::from_secs(10),
            sizes,
            health: watch::Sender::default(),
            socket: watch::Sender::new(Some(socket.clone())),
        });
        Self {
            provider: CoapProvider::new(client, Path::default(), running),
            socket,
            link,
            requests,
        }
    }

    /// Sends a notification to the last request's token.
    async fn notify(&self, id: u16, mut notification: Packet) {
        notification.header.message_id = id;
        notification.set_token(self.requests.lock().last().unwrap().get_token().to_vec());
        self.link.send(&message::encode(&notification), ([127, 0, 0, 1], 1).into()).unwrap();
        settle().await;
    }

    fn count(&self, code: u8) -> usize {
        self.requests.lock().iter().filter(|request| request.code() == code).count()
    }

    async fn failure(&self, request: Request) -> ErrorKind {
        self.provider.call(request).await.unwrap_err().kind
    }
}

fn answer(code: u8, options: &[(CoapOption, &[u8])], payload: &[u8]) -> Packet {
    let mut packet = message::new(code);
    options.iter().for_each(|(option, value)| packet.add_option(*option, value.to_vec()));
    packet.payload = payload.to_vec();
    packet
}

fn put(link: &str, length: usize) -> Request {
    let body = Opaque { bytes: vec![7; length].into(), media_type: None };
    Request { payload: Some(Payload::Opaque(body)), ..request(Operation::Create, link) }
}

/// Wraps a device so that it takes only a request with its newest Echo value, and that only once.
fn challenging(
    mut script: impl FnMut(&Packet) -> Packet + Send + 'static,
) -> impl FnMut(&Packet) -> Option<Packet> + Send + 'static {
    let mut newest = 0_u8;
    move |request| {
        let is_fresh = request.all(ECHO).eq([[newest]]);
        newest += 1;
        Some(if is_fresh {
            script(request)
        } else {
            answer(UNAUTHORIZED, &[(ECHO, &[newest])], b"")
        })
    }
}

/// Takes blocks, and keeps them.
fn storing(stored: Arc<Mutex<Vec<u8>>>) -> impl FnMut(&Packet) -> Packet + Send + 'static {
    move |request| {
        stored.lock().extend(&request.payload);
        let block = request.block(Block1);
        let mut taken =
            message::new(if block.is_some_and(|it| it.more) { CONTINUE } else { CHANGED });
        block.into_iter().for_each(|block| taken.set_number(Block1, block.value()));
        taken
    }
}

#[tokio::test(start_paused = true)]
async fn each_challenge_is_answered_for_every_block_and_beside_other_requests() {
    let stored = Arc::<Mutex<Vec<u8>>>::default();
    let rig = Rig::new(challenging(storing(stored.clone())));
    let (large, small) =
        tokio::join!(rig.provider.call(put("/a", 3000)), rig.provider.call(put("/b", 1)));
    assert_eq!([large, small].map(|one| one.unwrap().outcome), [Outcome::Changed; 2]);
    assert_eq!((stored.lock().len(), rig.count(PUT)), (3001, 8));

    let rig = Rig::new(challenging(|request| match request.block(Block2) {
        None => answer(CONTENT, &[(Block2, &[8])], &[1; 16]),
        Some(_) => answer(CONTENT, &[(Block2, &[16])], &[2]),
    }));
    let body = rig.provider.call(read("/a")).await.unwrap().body;
    assert!(matches!(body, Some(Body::Opaque(whole)) if whole.bytes.len() == 17));
}

#[tokio::test(start_paused = true)]
async fn endless_challenges_are_a_refusal_and_one_to_a_second_copy_leaves_a_change_in_doubt() {
    let rig = Rig::new(|_| Some(answer(UNAUTHORIZED, &[(ECHO, b"never")], b"")));
    assert_eq!((rig.failure(put("/a", 1)).await, rig.count(PUT)), (ErrorKind::Denied, 4));

    let mut device = challenging(|_| message::new(CHANGED));
    let rig = Rig::new(move |request| device(request).filter(|reply| reply.code() != CHANGED));
    assert_eq!(rig.failure(put("/a", 1)).await, ErrorKind::Unconfirmed);
}

#[tokio::test(start_paused = true)]
async fn an_echo_value_on_a_success_goes_with_the_next_request() {
    let mut values = vec![(ECHO, &b"next"[..])];
    let rig = Rig::new(move |_| Some(answer(CHANGED, &std::mem::take(&mut values), b"")));
    for _ in 0..3 {
        rig.provider.call(put("/a", 1)).await.unwrap();
    }
    let sent: Vec<_> = rig.requests.lock().iter().map(|one| one.all(ECHO).count()).collect();
    assert_eq!(sent, [0, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn an_observation_meets_challenges_and_gives_each_notification_but_no_false_one() {
    let rig = Rig::new(challenging(|_| answer(CONTENT, &[(Observe, &[1])], b"press")));
    let mut changes = rig.provider.observe(observe("/button")).await.unwrap();
    for number in [2, 3] {
        rig.notify(number.into(), answer(CONTENT, &[(Observe, &[number])], b"press")).await;
    }
    rig.notify(4, answer(UNAUTHORIZED, &[(ECHO, b"again")], b"")).await;
    assert_eq!(rig.count(GET), 4);
    pass(Duration::from_secs(25)).await;
    assert_eq!((readings(&mut changes).len(), rig.count(GET)), (3, 8));
    assert!(changes.try_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_notification_keeps_its_time_while_its_blocks_are_fetched() {
    let asked = Arc::new(Mutex::new(None));
    let noted = asked.clone();
    let rig = Rig::new(move |request| match request.block(Block2) {
        None => Some(answer(CONTENT, &[(Observe, &[1]), (Block2, &[8])], &[b'a'; 16])),
        Some(_) => {
            *noted.lock() = Some(spokewise_core::Timestamp::now());
            // The system's clock must move, and the paused one does not move it.
            std::thread::sleep(Duration::from_millis(2));
            Some(answer(CONTENT, &[(Block2, &[16])], b"b"))
        }
    });
    let mut changes = rig.provider.observe(observe("/a")).await.unwrap();
    let time = readings(&mut changes)[0].1.server_time;
    assert!(time.is_some() && time <= *asked.lock());
}

#[tokio::test(start_paused = true)]
async fn a_ping_holds_up_no_request_however_it_is_answered() {
    for (pong, seconds) in [(Some(NOT_FOUND), 0), (None, 3)] {
        let rig = Rig::new(move |request| match request.code() {
            0 => pong.map(message::new),
            _ => Some(message::new(CONTENT)),
        });
        let began = Instant::now();
        let reading = async { rig.provider.call(read("/a")).await.map(|_| began.elapsed()) };
        let (pinged, took) = tokio::join!(rig.socket.ping(), reading);
        assert_eq!(
            (pinged, took, began.elapsed().as_secs()),
            (Ok(()), Ok(Duration::ZERO), seconds)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slash_at_the_end_is_sent_where_the_device_wants_it() {
    let rig = Rig::new(|request| {
        Some(match &request.all(UriPath).collect::<Vec<_>>().join(&b'/')[..] {
            b".well-known/core" => answer(CONTENT, &[], b"</dir/>,</both>,</both/>"),
            path @ (b"dir/" | b"both" | b"both/" | b"hidden/" | b"temp") => {
                answer(CONTENT, &[], path)
            }
            _ => message::new(NOT_FOUND),
        })
    });
    for (link, reached) in [
        ("/hidden/", "hidden/"),
        ("/temp/", "temp"),
        ("/dir", "dir/"),
        ("/dir/", "dir/"),
        ("/both", "both"),
        ("/both/", "both/"),
    ] {
        let asked = Request { spelling: Some(format!("{link}?").into()), ..read(link) };
        let body = rig.provider.call(asked).await.unwrap().body;
        assert!(matches!(body, Some(Body::Opaque(got)) if got.bytes == reached), "{link}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_false_condition_writes_nothing_to_a_device_that_ignores_conditions() {
    let present = Arc::new(Mutex::new((1_u8, 1_u8)));
    let shown = present.clone();
    let rig = Rig::new(move |request| {
        let (tag, value) = *shown.lock();
        Some(answer(
            if request.code() == GET { CONTENT } else { CHANGED },
            &[(ETag, &[tag])],
            &[value],
        ))
    });
    let if_match = |tag: &str| Request { if_tag: Some(tag.into()), ..put("/a", 1) };
    let unless = |tag: &str| Request { unless_tag: Some(tag.into()), ..put("/a", 1) };
    let reading = Request { if_tag: Some("\"02\"".into()), ..read("/a") };
    for request in [if_match("\"02\""), unless("*"), unless("\"01\""), reading] {
        assert_eq!(rig.failure(request).await, ErrorKind::Conflict);
    }
    *present.lock() = (1, 2);
    assert_eq!((rig.failure(if_match("\"01\"")).await, rig.count(PUT)), (ErrorKind::Conflict, 0));

    // The content is again as it was read, though under a new ETag.
    *present.lock() = (9, 1);
    rig.provider.call(if_match("\"01\"")).await.unwrap();
    assert!(rig.requests.lock().last().unwrap().all(IfMatch).eq([[1]]));
}

#[tokio::test(start_paused = true)]
async fn an_etag_that_has_stood_for_two_contents_is_not_trusted_whoever_reads_again() {
    for accept in ["", "application/json"] {
        let present = Arc::new(Mutex::new(1_u8));
        let rig = Rig::new(in_two_formats(present.clone(), |_, _| 1));
        rig.provider.call(read_as(accept)).await.unwrap();
        *present.lock() = 2;
        rig.provider.call(read("/a")).await.unwrap();
        let stale = Request { if_tag: Some("\"01\"".into()), ..put("/a", 1) };
        assert_eq!((rig.failure(stale).await, rig.count(PUT)), (ErrorKind::Conflict, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn if_match_takes_the_etag_of_any_format() {
    let tags: [fn(u8, u8) -> u8; 2] = [|format, value| format + value, |_, value| value];
    for tag in tags {
        let present = Arc::new(Mutex::new(1_u8));
        let rig = Rig::new(in_two_formats(present.clone(), tag));
        let if_tag = rig.provider.call(read_as("application/json")).await.unwrap().tag;
        rig.provider.call(read("/a")).await.unwrap();
        let change = Request { if_tag, ..put("/a", 1) };
        rig.provider.call(change.clone()).await.unwrap();
        *present.lock() = 2;
        assert_eq!((rig.failure(change).await, rig.count(PUT)), (ErrorKind::Conflict, 1));
    }
}

fn read_as(accept: &str) -> Request {
    Request { accept: Accept::parse(accept), ..read("/a") }
}

/// Answers in the format that is asked for, or else as text. `tag` gets the format and the value.
fn in_two_formats(
    present: Arc<Mutex<u8>>,
    tag: fn(u8, u8) -> u8,
) -> impl FnMut(&Packet) -> Option<Packet> + Send + 'static {
    move |request| {
        let (format, value) = (request.number(CoapOption::Accept).unwrap_or(0), *present.lock());
        let code = if request.code() == GET { CONTENT } else { CHANGED };
        let mut reply =
            answer(code, &[(ETag, &[tag(format as u8, value)])], &[format as u8, value]);
        reply.set_number(CoapOption::ContentFormat, format);
        Some(reply)
    }
}

#[tokio::test]
async fn a_change_counts_as_not_sent_only_if_the_association_had_ended_before() {
    let keys: Keys = [("hub".to_owned(), spokewise_core::Secret::new("key"))].into_iter().collect();
    for (code, expected) in [(Some(CHANGED), Ok(CHANGED)), (None, Err(ErrorKind::Unconfirmed))] {
        let (udp, address) = Udp::listen(([127, 0, 0, 1], 0).into()).unwrap();
        let device = Wire::new(udp, Some(Context::server(&keys, None).unwrap()));
        // The device sends close_notify when it is dropped.
        tokio::spawn(async move {
            let mut buffer = vec![0; 2048];
            let (length, peer) = device.receive(&mut buffer).await.unwrap();
            let request = message::parse(&buffer[..length]).unwrap();
            if let Some(mut reply) = code.map(message::new) {
                reply.header.set_type(MessageType::Acknowledgement);
                reply.header.message_id = request.header.message_id;
                reply.set_token(request.get_token().to_vec());
                device.send(&message::encode(&reply), peer).await;
            }
        });
        let context = Context::client("device", &keys, &Default::default()).unwrap();
        let (wire, peer) = Wire::connect(address, Some(context)).await.unwrap();
        let socket = Socket::new(wire, peer, Sizes { largest_body: 1024, block: Block::FIRST });
        let post = async || {
            let outcome = socket.exchange(message::new(POST)).await;
            outcome.map(|reply| reply.code()).map_err(|error| error.kind)
        };
        let (outcome, _) = tokio::join!(post(), socket.until_refused());
        assert_eq!((outcome, post().await), (expected, Err(ErrorKind::Unavailable)));
    }
}

#[tokio::test(start_paused = true)]
async fn max_age_says_when_to_ask_again_in_the_middle_of_a_download_too() {
    for code in [TOO_MANY_REQUESTS, 0xa3] {
        let rig = Rig::new(move |request| match request.block(Block2) {
            None => Some(answer(CONTENT, &[(Block2, &[8])], &[0; 16])),
            Some(_) => Some(answer(code, &[(CoapOption::MaxAge, &[30])], b"")),
        });
        let error = rig.provider.call(read("/a")).await.unwrap_err();
        assert_eq!((error.retry_after(), rig.count(GET)), (Some(Duration::from_secs(30)), 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_server_is_spared_uri_host_and_gets_blocks_that_fit() {
    let stored = Arc::<Mutex<Vec<u8>>>::default();
    let mut store = storing(stored.clone());
    let rig = Rig::new(move |request| {
        Some(match request.payload.len() {
            _ if request.all(CoapOption::UriHost).count() > 0 => message::new(BAD_OPTION),
            101.. => answer(TOO_LARGE, &[(CoapOption::Size1, &[100])], b""),
            _ => store(request),
        })
    });
    rig.provider.call(put("/a", 300)).await.unwrap();
    assert_eq!(stored.lock().len(), 300);
}

#[tokio::test(start_paused = true)]
async fn a_change_that_may_be_half_made_is_neither_acknowledged_nor_refused() {
    let rig = Rig::new(|request| match request.block(Block1) {
        None => Some(message::new(VALID)),
        Some(block) if block.more => {
            Some(answer(CHANGED, &[(Block1, &[block.value() as u8])], b""))
        }
        Some(_) => Some(message::new(BAD_REQUEST)),
    });
    for length in [1, 2000] {
        assert_eq!(rig.failure(put("/a", length)).await, ErrorKind::Unconfirmed);
    }
}
