//! A small CSE on loopback for the tests, which is also the hub that it calls back.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use spokewise_core::{
    Callback, Host, MediaType, Opaque, Result, Secret, Settings, Target, async_trait,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone)]
pub struct Received {
    pub method: String,
    pub url: String,
    pub body: Json,
}

/// It accepts every change, discovers nothing, and already has the AE `Chub`.
pub struct FakeCse {
    address: SocketAddr,
    received: watch::Sender<Vec<Received>>,
    /// The status codes for the next instances that are created.
    pub instance_codes: Mutex<VecDeque<u32>>,
    callback: Mutex<Option<Weak<dyn Callback>>>,
}

impl FakeCse {
    pub async fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (received, instance_codes, callback) = Default::default();
        let address = listener.local_addr().unwrap();
        let cse = Arc::new(Self { address, received, instance_codes, callback });
        let serving = cse.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serving.clone().answer(stream));
            }
        });
        cse
    }

    pub fn settings(&self) -> Settings {
        let url = format!("http://{}/cse", self.address);
        spokewise_testkit::settings(json!({"url": url, "originator": "Chub"}))
    }

    pub fn received(&self) -> Vec<Received> {
        self.received.borrow().clone()
    }

    /// Waits until `pick` has found `count` things in the requests, and returns all that it finds.
    pub async fn wait_for<T>(&self, count: usize, pick: impl Fn(&Received) -> Option<T>) -> Vec<T> {
        let mut received = self.received.subscribe();
        let enough = received.wait_for(|all| all.iter().filter_map(&pick).count() >= count);
        let _ = tokio::time::timeout(Duration::from_secs(10), enough).await;
        self.received().iter().filter_map(pick).collect()
    }

    /// Posts a notification for the newest subscription.
    pub fn notify(&self, notification: Json) {
        let url = |request: &Received| Some(request.body["m2m:sub"]["su"].as_str()?.to_owned());
        let url = self.received().iter().rev().find_map(url).unwrap();
        let body = Opaque {
            bytes: json!({"m2m:sgn": notification}).to_string().into(),
            media_type: Some(MediaType::new("application/json")),
        };
        let callback = self.callback.lock().as_ref().and_then(Weak::upgrade).unwrap();
        callback.receive(url.rsplit('/').next().unwrap(), &|_| None, body).unwrap();
    }

    async fn answer(self: Arc<Self>, stream: TcpStream) -> Option<()> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head).await.ok()? > "\r\n".len() {}
        let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "));
        let mut body = vec![0; length.map_or(0, |digits| digits.parse().unwrap())];
        stream.read_exact(&mut body).await.ok()?;
        let mut words = head.split(' ').map(str::to_owned);
        let body = serde_json::from_slice(&body).unwrap_or_default();
        let request = Received { method: words.next()?, url: words.next()?, body };
        let code = request.body.get("m2m:cin").and_then(|_| self.instance_codes.lock().pop_front());
        let answer = match (&*request.method, &*request.url) {
            ("GET", "/Chub") => {
                json!({"m2m:ae": {"rn": "Chub", "api": "Nspokewise", "ct": "20260101T000000"}})
            }
            ("GET", "/cse") => json!({"m2m:cb": {"rn": "cse", "ri": "base", "csi": "/id"}}),
            _ => json!({}),
        };
        self.received.send_modify(|received| received.push(request));
        let response = format!(
            "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: application/json\r\n\
             x-m2m-rsc: {}\r\n\r\n{answer}",
            code.unwrap_or(2000)
        );
        stream.write_all(response.as_bytes()).await.ok()
    }
}

#[async_trait]
impl Host for FakeCse {
    async fn resolve(&self, _: &Target) -> Result<Vec<SocketAddr>> {
        Ok(vec![self.address])
    }

    fn permit_listener(&self, _: SocketAddr) -> Result<()> {
        Ok(())
    }

    fn advertise(&self, address: SocketAddr) -> String {
        address.to_string()
    }

    fn callback(
        &self,
        receiver: Weak<dyn Callback>,
        _: Option<&Secret>,
    ) -> Result<(String, String)> {
        *self.callback.lock() = Some(receiver);
        Ok((format!("http://{}", self.address), "/callback".to_owned()))
    }
}
