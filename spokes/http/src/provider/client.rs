//! Requests to addresses that the allow-list permits.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Method, Response, Url};
use spokewise_core::{Error, ErrorKind, Health, Host, Result, Settings, Target};
use spokewise_net::http::{self, CONNECT_WITHIN, SCHEMES, cause};
use spokewise_net::{ClientTls, report_health};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::task::AbortOnDropHandle;

use super::settings::ProviderSettings;

#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Option<Bytes>,
}

pub struct Client {
    pub base: Url,
    pub health: watch::Sender<Health>,
    pub largest_body: usize,
    host: Arc<dyn Host>,
    settings: ProviderSettings,
    /// The client for the device's origin. Closing drops it, which closes its idle connections.
    http: Mutex<Option<reqwest::Client>>,
    permits: Arc<Semaphore>,
    /// A connection stays on the runtime that opened it, which should not be a listener's thread.
    runtime: Handle,
}

impl Client {
    pub fn new(
        host: Arc<dyn Host>,
        settings: ProviderSettings,
        largest_body: usize,
        runtime: Handle,
    ) -> Result<Self> {
        Ok(Self {
            base: settings
                .target
                .to_string()
                .parse()
                .map_err(|fault| Error::invalid(format!("url: {fault}")))?,
            health: watch::Sender::default(),
            largest_body,
            http: Mutex::new(Some(http::client(&host, &settings.target, settings.tls.as_deref())?)),
            host,
            permits: Semaphore::new(settings.max_requests.get().into()).into(),
            settings,
            runtime,
        })
    }

    pub fn close(&self) {
        self.http.lock().take();
    }

    /// Returns whether the port accepts a connection.
    pub async fn probe(&self) -> bool {
        // Requests that fill the device show an outage by themselves.
        let Ok(_permit) = self.permits.try_acquire() else {
            return self.health.borrow().error.is_none();
        };
        let connect = async {
            let addresses =
                self.host.resolve(&self.settings.target).await.map_err(|error| error.detail)?;
            tokio::net::TcpStream::connect(&addresses[..])
                .await
                .map(drop)
                .map_err(|fault| fault.to_string())
        };
        let outcome = tokio::time::timeout(CONNECT_WITHIN, connect).await;
        let outcome = outcome.unwrap_or_else(|_| Err("no answer".to_owned()));
        // An open port says nothing about a certificate that a request has found wrong.
        let is_distrusted =
            self.health.borrow().error.as_ref().is_some_and(|error| error.contains("certificate"));
        if outcome.is_err() || !is_distrusted {
            self.report(outcome.as_ref().err());
        }
        outcome.is_ok() && !is_distrusted
    }

    /// Sends one request. Another origin gets no credentials.
    pub async fn send(
        &self,
        Outgoing { method, url, mut headers, body }: Outgoing,
    ) -> Result<Response> {
        let permit = self.permits.clone().acquire_owned().await.map_err(|_| Error::shutdown())?;
        let (is_same_origin, is_read) = (url.origin() == self.base.origin(), method == Method::GET);
        let client = if is_same_origin {
            headers.extend(self.settings.credentials.clone());
            self.http.lock().clone().ok_or_else(Error::shutdown)?
        } else {
            // A hub refuses this, so no device can point us at our own management API.
            headers.insert("sec-fetch-site", HeaderValue::from_static("cross-site"));
            self.client_for_other_origin(&url)
                .await
                .map_err(|error| error.at("the device redirects"))?
        };
        let mut request = reqwest::Request::new(method, url);
        (*request.headers_mut(), *request.body_mut()) = (headers, body.map(Into::into));
        http::state_empty_body(&mut request);
        // A kept connection may have been closed just now, and a read can safely be tried again.
        let spare = request.try_clone().filter(|_| is_read);
        let sending = AbortOnDropHandle::new(self.runtime.spawn(async move {
            match (client.execute(request).await, spare) {
                (Err(fault), Some(spare)) if !fault.is_connect() => client.execute(spare).await,
                (outcome, _) => outcome,
            }
        }));
        let mut outcome = sending.await.map_err(|_| Error::shutdown())?;
        if let Ok(response) = &mut outcome {
            // The device is busy with the request until its body has been read.
            response.extensions_mut().insert(Arc::new(permit));
        }
        if is_same_origin && outcome.as_ref().err().is_none_or(reqwest::Error::is_connect) {
            self.report(outcome.as_ref().err().map(cause).as_ref());
        }
        outcome.map_err(|fault| match is_read || fault.is_connect() {
            true => ErrorKind::Unavailable
                .because(format!("the device cannot be reached: {}", cause(&fault))),
            false => ErrorKind::Unconfirmed.because(format!(
                "{}; the change was sent and may or may not have happened",
                cause(&fault)
            )),
        })
    }

    async fn client_for_other_origin(&self, url: &Url) -> Result<reqwest::Client> {
        let origin = url.origin().ascii_serialization();
        let target = Target::parse(&origin, SCHEMES)
            .map_err(|_| ErrorKind::Denied.because("the new address is not HTTP"))?;
        if self.settings.tls.is_some() && target.scheme != "https" {
            return Err(ErrorKind::Denied.because("the new address has no TLS"));
        }
        self.host.resolve(&target).await?;
        let tls = ClientTls::take(&mut Settings::new())?.config(target.scheme == "https")?;
        http::client(&self.host, &target, tls.as_deref())
    }

    fn report(&self, failure: Option<&String>) {
        let health = match failure {
            Some(reason) => Health::down(format!("{}: {reason}", self.settings.target)),
            None => Health {
                security: self.settings.tls.as_ref().map(|_| "TLS".to_owned()),
                ..Health::connected()
            },
        };
        report_health(&self.health, health);
    }
}

/// Lets another request go while this response is still open.
pub fn give_up_turn(response: &mut Response) {
    response.extensions_mut().remove::<Arc<OwnedSemaphorePermit>>();
}

pub fn location(response: &Response) -> Option<Url> {
    response.url().join(response.headers().get(header::LOCATION)?.to_str().ok()?).ok()
}
