//! The HTTP binding, in JSON or CBOR.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use prometheus::{IntCounterVec, register_int_counter_vec};
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap};
use reqwest::{Method, Url};
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Error, ErrorKind, FormField, Health, Host, MediaType, Opaque, Path, Result, Settings, Shape,
    Target, Value, excerpt, parse_settings,
};
use spokewise_net::{ClientTls, http};
use spokewise_payload::{Format, cbor, json};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::refusal::{foreign_answer, refusal, with_retry_after};
use super::{Kind, Resource, document, texts};

pub const SECRETS: &[&str] = &["clientKey"];
const RELEASE: &str = "4";
const MAX_ANSWER_BYTES: usize = 64 << 20;
/// This is longer than the 10 s that a CSE may take to verify a subscription.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const STARTUP_DELAY: Duration = Duration::from_millis(1500);
const MAX_CONCURRENT_REQUESTS: usize = 16;
const MAX_DISCOVERED: usize = 200_000;

static REQUESTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!(
        "spokewise_onem2m_requests_total",
        "Requests sent to CSEs",
        &["method"]
    )
    .expect("the metric is registered once")
});

pub enum Verb {
    Create(Kind, Value),
    Retrieve,
    /// The wrapping key, and the attributes to change.
    Update(String, Value),
    Delete,
}

impl Verb {
    /// Changes one attribute.
    pub fn update(kind: Kind, attribute: &'static str, value: Value) -> Self {
        Self::Update(kind.key().to_owned(), Value::record([(attribute, Some(value))]))
    }
}

pub struct Cse {
    pub target: Target,
    /// The CSEBase's name.
    pub name: String,
    pub originator: String,
    pub release: String,
    is_secure: bool,
    /// Where the CSE reaches the hub's listener, if not at the address that the hub advertises.
    pub callback_url: Option<String>,
    /// The URL above the CSEBase, without a trailing slash.
    root: String,
    format: Format,
    client: reqwest::Client,
    host: Arc<dyn Host>,
    was_refused: AtomicBool,
    request_permits: Semaphore,
    runtime: Handle,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct CseSettings {
    /// The CSEBase, such as `http://host:8080/cse-in`.
    #[schemars(pattern("^https?://[^/]+/."))]
    url: String,
    /// Such as `Cspokewise`.
    originator: String,
    /// The release indicator.
    #[schemars(extend("default" = RELEASE))]
    release: Option<String>,
    /// Of requests to the CSE.
    #[serde(default)]
    #[schemars(extend("default" = "json"))]
    encoding: Encoding,
    /// The hub's origin as the CSE reaches it, if not that of its listener.
    #[schemars(pattern("^https?://"))]
    callback_url: Option<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    #[default]
    Json,
    Cbor,
}

impl Cse {
    pub fn shape() -> Shape {
        Shape::from_type::<CseSettings>().and(Shape::from_type::<ClientTls>())
    }

    pub fn form_fields() -> [FormField; 2] {
        [
            FormField::address("http", "cse:8080/cse-in").help("Of the CSEBase."),
            FormField::new("originator", "Originator")
                .example("Cspokewise")
                .help("The hub's name at the CSE."),
        ]
    }

    /// Builds the client, and removes the settings that it uses from `settings`.
    pub async fn take(host: &Arc<dyn Host>, settings: &mut Settings) -> Result<Arc<Self>> {
        let keys = ["url", "originator", "release", "encoding", "callbackUrl"];
        let parsed: CseSettings = parse_settings(
            &keys.into_iter().filter_map(|key| settings.remove_entry(key)).collect(),
        )?;
        let target = Target::parse(&parsed.url, http::SCHEMES).map_err(|error| error.at("url"))?;
        let path: Path = target.path.parse()?;
        let (parent, name) = path.split_last().ok_or_else(|| {
            Error::invalid("url: must end in the CSEBase's name, as in http://host:8080/cse-in")
        })?;
        let release = parsed.release.unwrap_or_else(|| RELEASE.to_owned());
        for (key, text) in [("originator", &parsed.originator), ("release", &release)] {
            if text.is_empty()
                || text.len() > 200
                || !text.bytes().all(|byte| byte.is_ascii_graphic())
            {
                return Err(Error::invalid(format!("{key}: must be a short name without spaces")));
            }
        }
        // The CSE would make up a new one on each start, and the old registrations would pile up.
        if matches!(&*parsed.originator, "C" | "S") {
            return Err(Error::invalid(
                "originator: must be a whole identifier, such as Cspokewise",
            ));
        }
        parsed
            .callback_url
            .as_ref()
            .map(|url| Target::parse(url, http::SCHEMES).map_err(|error| error.at("callbackUrl")))
            .transpose()?;
        host.permit_target(&target).await.map_err(|error| error.at("url"))?;
        let tls = ClientTls::take(settings)?.config(target.scheme == "https")?;
        Ok(Arc::new(Self {
            root: format!(
                "{}://{}{}",
                target.scheme,
                target.authority(),
                parent.to_string().trim_end_matches('/')
            ),
            name: name.to_owned(),
            originator: parsed.originator,
            release,
            is_secure: tls.is_some(),
            callback_url: parsed.callback_url,
            format: if matches!(parsed.encoding, Encoding::Cbor) {
                Format::Cbor
            } else {
                Format::Json
            },
            client: http::client(host, &target, tls.as_deref())?,
            target,
            host: host.clone(),
            was_refused: false.into(),
            request_permits: Semaphore::new(MAX_CONCURRENT_REQUESTS),
            runtime: Handle::current(),
        }))
    }

    /// Waits briefly after a refused connection. A CSE opens its port before it is ready, and ACME
    /// exits if it gets a request at that moment.
    pub async fn wait_for_startup(&self) -> Result<()> {
        if self.was_refused.load(Relaxed) {
            let addresses = self.host.resolve(&self.target).await?;
            let connected = tokio::time::timeout(
                http::CONNECT_WITHIN,
                tokio::net::TcpStream::connect(&addresses[..]),
            )
            .await;
            connected
                .unwrap_or_else(|elapsed| Err(elapsed.into()))
                .map_err(|fault| self.unreachable(&fault))?;
            tokio::time::sleep(STARTUP_DELAY).await;
            self.was_refused.store(false, Relaxed);
        }
        Ok(())
    }

    fn unreachable(&self, cause: &dyn std::fmt::Display) -> Error {
        self.was_refused.store(true, Relaxed);
        ErrorKind::Unavailable
            .because(format!("the CSE at {} cannot be reached: {cause}", self.target))
    }

    /// Returns the health of a session that has reached this CSE.
    pub fn connected(&self) -> Health {
        Health { security: self.is_secure.then(|| "TLS".to_owned()), ..Health::connected() }
    }

    /// Older releases lack `dgt`, and refuse attributes that they do not know.
    pub fn takes_generation_time(&self) -> bool {
        *self.release >= *"4"
    }

    pub fn ae_name(&self) -> String {
        self.originator
            .replace(|letter: char| !letter.is_ascii_alphanumeric() && !"-_".contains(letter), "_")
    }

    /// `address` is a oneM2M address: `cse-in/ae`, or `/id-mn/cse-mn/ae` on another CSE.
    pub async fn retrieve(&self, address: &str, query: &str) -> Result<Resource> {
        let (answer, _) = self.send(Verb::Retrieve, address, query).await?;
        Resource::unwrap(&answer)
            .ok_or_else(|| ErrorKind::Failed.because("the CSE's answer holds no resource"))
    }

    /// Returns the changed resource, if the CSE's answer contains it.
    pub async fn change(&self, verb: Verb, address: &str) -> Result<Option<Resource>> {
        Ok(Resource::unwrap(&self.send(verb, address, "").await?.0))
    }

    /// Creates a resource, or updates the one from an earlier run. Returns its id.
    pub async fn put(
        &self,
        parent: &str,
        name: &str,
        kind: Kind,
        attributes: Value,
    ) -> Result<String> {
        let address = format!("{parent}/{name}");
        let mut named = Resource { key: String::new(), attributes: attributes.clone() };
        named.set("rn", name.into());
        let resource = match self.change(Verb::Create(kind, named.attributes), parent).await {
            Err(error) if error.kind == ErrorKind::Conflict => {
                self.change(Verb::Update(kind.key().to_owned(), attributes), &address).await?
            }
            created => created?,
        };
        Ok(resource.and_then(|resource| resource.text("ri").map(str::to_owned)).unwrap_or(address))
    }

    /// Returns the addresses of the resources of these kinds under `address`. The CSE silently
    /// leaves out those that we may not discover.
    pub async fn discover(&self, address: &str, kinds: &[Kind]) -> Result<BTreeSet<String>> {
        let filter: String = kinds.iter().map(|kind| format!("&ty={}", *kind as u16)).collect();
        self.discover_where(address, &filter).await
    }

    pub async fn discover_where(&self, address: &str, filter: &str) -> Result<BTreeSet<String>> {
        let (mut found, mut offset) = (BTreeSet::new(), String::new());
        loop {
            // CSEs differ on what `lim` and `ofst` count, so they are sent only when asked for.
            let (answer, headers) =
                self.send(Verb::Retrieve, address, &format!("fu=1{filter}{offset}")).await?;
            let (before, listed) = (found.len(), texts(answer.field("m2m:uril")));
            found.extend(listed.iter().flat_map(|line| line.split_whitespace()).map(str::to_owned));
            if found.len() > MAX_DISCOVERED {
                return Err(ErrorKind::TooLarge
                    .because(format!("the CSE has more than {MAX_DISCOVERED} resources")));
            }
            match number(&headers, "x-m2m-cto")
                .filter(|_| number(&headers, "x-m2m-cts") == Some(1) && found.len() > before)
            {
                Some(next) => offset = format!("&ofst={next}"),
                None => return Ok(found),
            }
        }
    }

    /// Subscribes, and replaces any subscription of the same name, whose call-back URL is outdated.
    pub async fn subscribe(
        &self,
        address: &str,
        name: &str,
        url: &str,
        events: &[u32],
    ) -> Result<()> {
        let url = Value::from(if self.format == Format::Cbor {
            format!("{url}?ct=cbor")
        } else {
            url.to_owned()
        });
        let criteria = Value::record([(
            "net",
            Some(events.iter().map(|event| Value::from(*event)).collect::<Vec<_>>().into()),
        )]);
        let attributes = Value::record([
            ("rn", Some(name.into())),
            ("nu", Some(vec![url.clone()].into())),
            ("su", Some(url)),
            ("nct", Some(1.into())),
            ("enc", Some(criteria)),
        ]);
        let create = || self.change(Verb::Create(Kind::Subscription, attributes.clone()), address);
        match create().await {
            Err(error) if error.kind == ErrorKind::Conflict => {
                self.change(Verb::Delete, &format!("{address}/{name}")).await?;
                create().await.map(drop)
            }
            created => created.map(drop),
        }
    }

    fn url(&self, address: &str, query: &str) -> Result<Url> {
        let (marker, rest) = match address.strip_prefix('/') {
            Some(rest) => rest.strip_prefix('/').map_or(("/~", rest), |rest| ("/_", rest)),
            None => ("", address),
        };
        let refuse = || Error::invalid(format!("{} is not a resource's address", excerpt(address)));
        if rest.split('/').any(|name| matches!(name, "" | "." | "..")) {
            return Err(refuse());
        }
        let mut url: Url = format!("{}{marker}{}", self.root, Path::new(rest.split('/')))
            .parse()
            .map_err(|_| refuse())?;
        url.set_query(Some(query).filter(|query| !query.is_empty()));
        Ok(url)
    }

    async fn send(&self, verb: Verb, address: &str, query: &str) -> Result<(Value, HeaderMap)> {
        let media_type = self.format.essence();
        let (method, action, body) = match verb {
            Verb::Create(kind, attributes) => (
                Method::POST,
                "create a resource under",
                Some((
                    format!("{media_type};ty={}", kind as u16),
                    kind.key().to_owned(),
                    attributes,
                )),
            ),
            Verb::Retrieve => (Method::GET, "read", None),
            Verb::Update(key, attributes) => {
                (Method::PUT, "change", Some((media_type.to_owned(), key, attributes)))
            }
            Verb::Delete => (Method::DELETE, "delete", None),
        };
        let is_change = method != Method::GET;
        let mut request = self
            .client
            .request(method.clone(), self.url(address, query)?)
            .timeout(REQUEST_TIMEOUT)
            .header(ACCEPT, media_type);
        request = request
            .header("X-M2M-Origin", &self.originator)
            .header("X-M2M-RVI", &self.release)
            .header("X-M2M-RI", format!("{:016x}", rand::random::<u64>()));
        if let Some((content_type, key, attributes)) = body {
            let document = Value::Struct(vec![(key.into(), attributes)]);
            let bytes = if self.format == Format::Cbor {
                cbor::encode(&document)
            } else {
                json::encode(&document).into_bytes()
            };
            request = request.header(CONTENT_TYPE, content_type).body(bytes);
        }
        let _permit = self.request_permits.acquire().await;
        REQUESTS.with_label_values(&[method.as_str()]).inc();
        let sent = http::send(&self.runtime, request, is_change, MAX_ANSWER_BYTES).await;
        let http::Answer { status, headers, body: bytes } =
            sent.map_err(|error| match error.kind {
                ErrorKind::Unavailable if !error.is_shutdown() => self.unreachable(&error),
                _ => error.at("the CSE"),
            })?;
        let media_type =
            headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).map(MediaType::new);
        let answer = document(Opaque { bytes, media_type }).unwrap_or_default();
        let error = match number(&headers, "x-m2m-rsc") {
            Some(2000..3000) => return Ok((answer, headers)),
            Some(code) => refusal(&self.originator, code, action, address, &answer, is_change),
            None => foreign_answer(&self.target, status, is_change),
        };
        Err(with_retry_after(error, &headers))
    }
}

fn number(headers: &HeaderMap, name: &str) -> Option<u32> {
    headers.get(name)?.to_str().ok()?.trim().parse().ok()
}
