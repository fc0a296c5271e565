//! The face in memory, with a paused clock.

mod observers;
mod requests;
mod scenario;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use coap_lite::{CoapOption, MessageType, Packet};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use spokewise_testkit::Scripted;

use crate::{Limits, memory, message};

struct Consumer {
    port: memory::Port,
    ids: AtomicU16,
}

impl Consumer {
    fn of(device: &Arc<Scripted>) -> Self {
        let limits = Limits { largest_body: 4096, most_transfers: 4 };
        Self { port: memory::serve(device.provider(), limits), ids: AtomicU16::new(0) }
    }

    fn send(&self, datagram: &[u8]) {
        self.port.link.send(datagram, ([127, 0, 0, 1], 1).into()).unwrap();
    }

    async fn receive(&self) -> Packet {
        message::parse(&self.port.link.receive().await.0).unwrap()
    }

    fn acknowledge(&self, received: &Packet) {
        self.send(&message::empty(MessageType::Acknowledgement, received.header.message_id));
    }

    async fn ask(&self, code: u8, link: &str, options: &[(CoapOption, &[u8])]) -> Packet {
        let mut request = message::new(code);
        request.header.message_id = self.ids.fetch_add(1, Relaxed);
        let (path, query) = link.split_once('?').unwrap_or((link, ""));
        path.split('/')
            .skip(1)
            .for_each(|name| request.add_option(CoapOption::UriPath, name.into()));
        query.split('&').for_each(|pair| request.add_option(CoapOption::UriQuery, pair.into()));
        options.iter().for_each(|(option, value)| request.add_option(*option, value.to_vec()));
        request.payload = b"1".to_vec();
        self.send(&message::encode(&request));
        self.receive().await
    }
}

#[test]
fn random_scripts_keep_the_rules_of_the_fuzz_target() {
    let mut random = StdRng::seed_from_u64(7252);
    for _ in 0..200 {
        let mut script = [0; 1024];
        random.fill_bytes(&mut script);
        scenario::run(&script);
    }
}
