use std::sync::LazyLock;

use proptest::prelude::*;

use super::*;
use crate::security::samples::Identity;

const MINUTE: Duration = Duration::from_secs(60);
const SIZES: Sizes = Sizes { chunk: 8192, message: 0, chunks: 0 };
const POLICY: SecurityPolicy = SecurityPolicy::Basic256Sha256;

/// The sizes differ, and the larger needs the second byte of padding.
static ENDS: LazyLock<[Identity; 2]> = LazyLock::new(|| [2048, 3072].map(Identity::application));

/// A client and a server with one token. The server sends a chain.
fn pair(policy: SecurityPolicy, is_encrypted: bool) -> [SecureChannel; 2] {
    let mut both = [0, 1].map(|end| {
        let mut channel = SecureChannel::new(end == 1, SIZES, 100_000);
        let issuers = if end == 1 { ENDS[0].der() } else { Vec::new() };
        (channel.id, channel.is_encrypted) = (7, is_encrypted);
        channel.protection = (policy != SecurityPolicy::None).then(|| Protection {
            policy,
            own: ENDS[end].as_own(&issuers),
            peer: ENDS[1 - end].as_peer(),
        });
        channel
    });
    both.iter_mut().for_each(|end| add_token(end, 1));
    both
}

fn add_token(channel: &mut SecureChannel, id: u32) {
    let nonce = |is_server: bool| {
        vec![id as u8 * 2 + u8::from(is_server); channel.policy().secure_channel_nonce_length()]
    };
    let (own, peer) = (nonce(channel.is_server), nonce(!channel.is_server));
    channel.add_token(id, MINUTE, &own, &peer).unwrap();
}

fn frames(from: &mut SecureChannel, kind: Kind, body: &[u8]) -> Vec<Vec<u8>> {
    let (mut bytes, mut frames) = (Vec::new(), Vec::new());
    from.seal(kind, 3, body, &mut bytes).unwrap();
    while !bytes.is_empty() {
        frames.push(bytes.drain(..number_at(&bytes, 4).unwrap() as usize).collect());
    }
    frames
}

fn take(to: &mut SecureChannel, frames: &[Vec<u8>]) -> Result<Vec<u8>, StatusCode> {
    let mut last = None;
    for frame in frames {
        last = to.receive(frame).map_err(|failure| failure.code)?;
    }
    last.unwrap().body
}

fn pass(from: &mut SecureChannel, to: &mut SecureChannel) -> Result<(), StatusCode> {
    take(to, &frames(from, Kind::Message, b"text")).map(|body| assert_eq!(body, b"text"))
}

#[test]
fn every_policy_and_mode_carries_a_message_in_chunks_of_the_agreed_size() {
    use SecurityPolicy::*;
    let body: Vec<u8> = (0..20_001).map(|number| number as u8).collect();
    for policy in
        [None, Basic128Rsa15, Basic256, Basic256Sha256, Aes128Sha256RsaOaep, Aes256Sha256RsaPss]
    {
        for is_encrypted in [false, true] {
            let [mut from, mut to] = pair(policy, is_encrypted);
            for _ in 0..2 {
                let opening = frames(&mut from, Kind::Open, &body[..100]);
                assert_eq!(take(&mut to, &opening).unwrap(), body[..100], "{policy}");
                let sent = frames(&mut from, Kind::Message, &body);
                assert!(sent.len() == 3 && sent.iter().all(|frame| frame.len() <= SIZES.chunk));
                let is_readable = sent[0].windows(50).any(|part| part == &body[..50]);
                assert_eq!(is_readable, policy == None || !is_encrypted);
                assert_eq!(take(&mut to, &sent).unwrap(), body, "{policy}");
                std::mem::swap(&mut from, &mut to);
            }
        }
    }
}

#[test]
fn a_change_to_any_byte_is_refused_and_so_is_a_replay() {
    for is_encrypted in [false, true] {
        let [mut client, mut server] = pair(POLICY, is_encrypted);
        let sent = frames(&mut client, Kind::Message, b"open the valve");
        for place in 0..sent[0].len() {
            let mut changed = sent[0].clone();
            changed[place] ^= 1;
            assert!(server.receive(&changed).is_err(), "{place}");
        }
        assert!(take(&mut server, &sent).is_ok());
        assert_eq!(take(&mut server, &sent), Err(StatusCode::BadSequenceNumberInvalid));
    }
}

#[test]
fn numbers_may_start_anywhere_skip_and_wrap_but_no_chunk_may_be_missing() {
    let [mut client, mut server] = pair(POLICY, true);
    for number in [51, 500, u32::MAX - WRAP, u32::MAX - 5] {
        server.last_sent = number;
        assert_eq!(pass(&mut server, &mut client), Ok(()), "{number}");
    }
    let mut sent = frames(&mut server, Kind::Message, &[0; 20_000]);
    sent.remove(1);
    assert_eq!(take(&mut client, &sent), Err(StatusCode::BadSequenceNumberInvalid));
}

#[test]
fn a_server_keeps_to_the_old_token_until_the_client_uses_the_new_one() {
    let [mut client, mut server] = pair(POLICY, true);
    add_token(&mut server, 2);
    assert_eq!(pass(&mut client, &mut server), Ok(()));
    assert_eq!(pass(&mut server, &mut client), Ok(()));
    let in_flight = frames(&mut server, Kind::Message, b"late");
    add_token(&mut client, 2);
    assert_eq!(pass(&mut client, &mut server), Ok(()));
    assert_eq!(take(&mut client, &in_flight).unwrap(), b"late");
    assert_eq!(number_at(&frames(&mut server, Kind::Message, b"new")[0], HEADER), Ok(2));
    client.tokens.pop_back();
    assert_eq!(pass(&mut client, &mut server), Err(StatusCode::BadSecureChannelTokenUnknown));
}

#[tokio::test(start_paused = true)]
async fn a_token_lasts_a_quarter_longer_than_its_lifetime() {
    let [mut client, mut server] = pair(POLICY, false);
    tokio::time::advance(Duration::from_secs(74)).await;
    assert_eq!(pass(&mut client, &mut server), Ok(()));
    tokio::time::advance(Duration::from_secs(2)).await;
    assert_eq!(pass(&mut client, &mut server), Err(StatusCode::BadSecureChannelTokenUnknown));
}

#[test]
fn a_message_that_is_too_large_or_given_up_costs_only_itself() {
    let [mut client, mut server] = pair(SecurityPolicy::None, false);
    let large = frames(&mut server, Kind::Message, &[0; 100_001]);
    assert_eq!(take(&mut client, &large), Err(StatusCode::BadEncodingLimitsExceeded));
    let reason = StatusCode::BadResponseTooLarge;
    let mut given_up = vec![frames(&mut server, Kind::Message, &[0; 9000]).remove(0)];
    given_up.extend(frames(&mut server, Kind::Message, &reason.bits().to_le_bytes()));
    given_up[1][3] = b'A';
    assert_eq!(take(&mut client, &given_up), Err(reason));
    assert_eq!(pass(&mut server, &mut client), Ok(()));
}

#[test]
fn the_room_is_the_smaller_of_the_two_stated_limits() {
    let room =
        |message, chunks| SecureChannel::new(false, Sizes { message, chunks, ..SIZES }, 0).room();
    assert_eq!([room(0, 0), room(9000, 2), room(90_000, 2)], [usize::MAX, 9000, 2 * 8168]);
}

#[test]
fn no_frame_that_is_cut_short_or_made_up_passes_a_secured_channel() {
    let [mut client, server] = pair(POLICY, true);
    let genuine = [Kind::Open, Kind::Message].map(|kind| frames(&mut client, kind, b"x").remove(0));
    let server = std::cell::RefCell::new(server);
    let config = ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    proptest!(config, |(which in 0..2_usize, kept: prop::sample::Index, added: Vec<u8>)| {
        let frame = [&genuine[which][..kept.index(genuine[which].len() - 4)], &added].concat();
        prop_assert!(server.borrow_mut().receive(&frame).is_err());
    });
}
