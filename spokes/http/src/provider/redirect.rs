//! Where a device may send a request on to, and what its redirects say about a change.

use std::sync::Arc;

use reqwest::header::HeaderMap;
use reqwest::{Method, Response, StatusCode, Url};
use spokewise_core::{Body, Error, ErrorKind, Operation, Path, Result};

use super::client::{Client, Outgoing, give_up_turn, location};
use super::login::{self, Likeness};
use super::{answer, link};

const MAX_REDIRECTS: usize = 5;

/// The device's client, for the sessions that may use the same paths.
#[derive(Clone)]
pub struct Follower {
    pub client: Arc<Client>,
    /// `None` allows every path, and a read may then also leave the provider's URL.
    pub allowed: Option<Arc<[Path]>>,
}

/// A device may add a slash or a query, or insist on TLS.
pub fn is_same_resource(asked: &Url, other: &Url) -> bool {
    let path = |url: &Url| url.path().parse::<Path>().ok();
    let is_upgrade =
        (asked.scheme(), other.scheme()) == ("http", "https") && asked.host() == other.host();
    (asked.origin() == other.origin() || is_upgrade)
        && path(asked).is_some_and(|asked| Some(asked) == path(other))
}

pub fn in_doubt(reason: &str, status: StatusCode) -> Error {
    let detail = format!("{reason}; the change may or may not have happened");
    ErrorKind::Unconfirmed.because(detail).with_native(status.to_string())
}

pub fn sent_to_login() -> Error {
    ErrorKind::Denied
        .because("the device redirects to its login page; check the provider's credentials")
}

impl Follower {
    /// Only a read may leave the origin, and it takes no credentials along. A change that is
    /// answered with 303 succeeds only if that stands for its result.
    pub async fn send(&self, outgoing: Outgoing) -> Result<Response> {
        let (asked, is_read) = (outgoing.url.clone(), outgoing.method == Method::GET);
        let mut response = self.follow(outgoing).await?;
        if !is_read && response.status() == StatusCode::SEE_OTHER {
            give_up_turn(&mut response);
            let checked = self.check_result(&asked, location(&response)).await;
            checked.map_err(|error| in_doubt(&error.detail, response.status()))?;
        }
        Ok(response)
    }

    async fn follow(&self, mut outgoing: Outgoing) -> Result<Response> {
        let (asked, is_read) = (outgoing.url.clone(), outgoing.method == Method::GET);
        for _ in 0..=MAX_REDIRECTS {
            let response = self.client.send(outgoing.clone()).await?;
            let status = response.status();
            let is_redirect = matches!(status.as_u16(), 301..=303 | 307 | 308);
            let target = location(&response)
                .filter(|_| is_redirect && (is_read || status != StatusCode::SEE_OTHER));
            let Some(target) = target else { return Ok(response) };
            if !is_read {
                let may_repeat = matches!(status.as_u16(), 307 | 308)
                    && target.origin() == self.client.base.origin();
                if !may_repeat {
                    let reason =
                        "the device answered with a redirect that a change does not follow";
                    return Err(in_doubt(reason, status));
                }
                if self.is_login(&target) && !self.is_login(&asked) {
                    return Err(sent_to_login());
                }
            }
            self.permit(&asked, &target)?;
            outgoing.url = target;
        }
        Err(ErrorKind::Failed
            .because(format!("the device redirects more than {MAX_REDIRECTS} times")))
    }

    pub fn is_login(&self, url: &Url) -> bool {
        login::is_address(&self.client.base, url)
    }

    fn permit(&self, asked: &Url, target: &Url) -> Result<()> {
        let Some(allowed) = &self.allowed else { return Ok(()) };
        let is_allowed = link::within(&self.client.base, target).is_some_and(|path| {
            !path.segments().iter().any(|segment| link::could_climb(segment))
                && allowed.iter().any(|prefix| path.starts_with(prefix))
        });
        if is_allowed || is_same_resource(asked, target) {
            return Ok(());
        }
        Err(ErrorKind::Denied
            .because("the device redirects to a path outside what this session allows"))
    }

    /// Devices answer 303 both after a change and in the place of one, so the target must decide.
    async fn check_result(&self, asked: &Url, target: Option<Url>) -> Result<()> {
        let url = target.ok_or_else(|| Error::invalid("the device's redirect leads nowhere"))?;
        // A consumer that logs in through the hub judges the answer by itself.
        if self.is_login(asked) {
            return Ok(());
        }
        if self.is_login(&url) {
            return Err(sent_to_login());
        }
        if url.origin() != self.client.base.origin() {
            return Err(Error::invalid("the device redirects to another server"));
        }
        self.permit(asked, &url)?;
        let read = Outgoing { method: Method::GET, url, headers: HeaderMap::new(), body: None };
        let response = self.follow(read).await?;
        let is_at_login = self.is_login(response.url());
        match answer::read(&self.client, response, Operation::Read).await {
            _ if is_at_login => Err(sent_to_login()),
            Ok(page) => match page.body {
                Some(Body::Opaque(page)) if login::likeness(&page) > Likeness::None => {
                    Err(sent_to_login())
                }
                _ => Ok(()),
            },
            Err(error) if error.kind == ErrorKind::Denied || error.kind.is_outage() => {
                Err(error.at("the page that the device redirects to cannot be read"))
            }
            // A result that is missing or too large is no demand to log in.
            Err(_) => Ok(()),
        }
    }
}
