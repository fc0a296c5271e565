//! The request layer of the server: options to a request, and the provider's answer to a reply.

use std::collections::BTreeMap;
use std::sync::Arc;

use coap_lite::{CoapOption, Packet};
use parking_lot::RwLock;
use spokewise_core::{
    Accept, Body, Error, ErrorKind, Operation, Path, Payload, Provider, Query, Request, Result,
    excerpt,
};
use spokewise_payload::link::{self, Link};
use spokewise_payload::outgoing::{self, Presenter};

use super::Server;
use super::blocks::Transfer;
use super::conditions::{self, has_conditions};
use super::observe::Observation;
use super::pace::Pace;
use super::reply::Reply;
use crate::message::{self, Block, Options};
use crate::registry::*;
use crate::wire::Peer;

const FOR_STREAMS: [&str; 3] = ["interval", "samplingInterval", "deadband"];

pub enum Routes {
    /// Sessions under `/s/{id}`.
    Shared(Arc<RwLock<BTreeMap<String, Arc<dyn Provider>>>>),
    /// One session, at the root.
    Dedicated(Arc<dyn Provider>),
}

/// A request, and whom it is for.
struct Routed {
    provider: Arc<dyn Provider>,
    /// The endpoint's own path on this listener.
    base: String,
    request: Request,
}

impl Server {
    pub(super) async fn answer(
        &self,
        mut packet: Packet,
        peer: Peer,
    ) -> (Packet, Option<Box<Observation>>) {
        if let Err(refusal) = check_options(&packet) {
            return (refusal.whole(), None);
        }
        let (upload, download) =
            (packet.block(CoapOption::Block1), packet.block(CoapOption::Block2));
        let acknowledge_upload = |mut response: Packet| {
            if let Some(block) = upload.filter(|_| response.code() >> 5 == 2) {
                response.set_number(CoapOption::Block1, block.value());
            }
            response
        };
        let outcome = match self.continue_transfer(&mut packet, peer, upload, download) {
            Ok(Some(reply)) => Ok((reply, None)),
            Ok(None) => self.act(&mut packet, peer).await,
            Err(refusal) => Err(refusal),
        };
        let (reply, mut observation) = outcome.unwrap_or_else(|refusal| (refusal, None));
        let mut response =
            self.downloads.lock().serve(|| Transfer::of(&packet, peer), reply, download);
        observation.iter_mut().for_each(|observation| observation.stamp(&mut response));
        (acknowledge_upload(response), observation)
    }

    /// The reply if this is only a step in a transfer. After the last block of an upload the
    /// packet holds the whole body.
    fn continue_transfer(
        &self,
        packet: &mut Packet,
        peer: Peer,
        upload: Option<Block>,
        download: Option<Block>,
    ) -> Result<Option<Reply>, Reply> {
        if download.is_some_and(|block| block.number > 0) {
            packet.clear_option(CoapOption::Block1);
            packet.clear_option(CoapOption::Observe);
            return match self.downloads.lock().take(&Transfer::of(packet, peer)) {
                None if packet.code() != GET => {
                    Err(Reply::refusal(INCOMPLETE, "the rest of that answer has expired"))
                }
                kept => Ok(kept),
            };
        }
        if let Some(block) = upload {
            let (transfer, mut uploads) = (Transfer::of(packet, peer), self.uploads.lock());
            let format = uploads.format(&transfer).filter(|_| block.number > 0);
            let Some(body) = uploads.place(transfer, block, packet, self.limits)? else {
                return Ok(Some(Reply::new(CONTINUE)));
            };
            packet.payload = body;
            packet.clear_option(CoapOption::Block1);
            format
                .into_iter()
                .for_each(|format| packet.set_number(CoapOption::ContentFormat, format));
        }
        if packet.payload.len() > self.limits.largest_body {
            Err(Reply::too_large(self.limits.largest_body))
        } else {
            Ok(None)
        }
    }

    async fn act(
        &self,
        packet: &mut Packet,
        peer: Peer,
    ) -> Result<(Reply, Option<Box<Observation>>), Reply> {
        let observe = packet.number(CoapOption::Observe).filter(|_| packet.code() == GET);
        if observe == Some(1) {
            self.observers.remove(peer, packet.get_token());
        }
        let request = request(packet)?;
        if let Routes::Shared(sessions) = &self.routes
            && request.path.segments() == DISCOVERY
        {
            let session =
                |id: &String| Link::new(format!("/s/{id}"), &[("rt", "spokewise.session")]);
            let links = sessions.read().keys().map(session).collect();
            return Ok((discovery(links, &request)?, None));
        }
        let mut routed = self.route(request)?;
        // A device may tell `/dir/` from `/dir`, and only the spelling keeps that slash.
        if packet.all(CoapOption::UriPath).last().is_some_and(<[u8]>::is_empty)
            && let Request { path, query, spelling, .. } = &mut routed.request
            && !path.segments().is_empty()
        {
            *spelling = Some(format!("{path}/{query}").into());
        }
        if routed.request.path.segments() == DISCOVERY {
            return Ok((Box::pin(routed.discover()).await?, None));
        }
        if let Some(action) = observe.filter(|action| *action <= 1) {
            let pace = Pace::take(&mut routed.request.query)?;
            if action == 0
                && !has_conditions(packet)
                && let request = routed.request.clone()
                && let Some((first, observation)) =
                    Box::pin(self.observe(&*routed.provider, request, pace, packet, peer)).await?
            {
                return Ok((first, Some(observation)));
            }
            // The answer says that there is no stream, so a stream's parameters have no more use.
            routed.request.query.0.retain(|(name, _)| !FOR_STREAMS.contains(&name.as_str()));
        }
        if has_conditions(packet) {
            Box::pin(conditions::apply(packet, &*routed.provider, &mut routed.request)).await?;
        }
        Ok((routed.call().await?.unless_cached(packet.all(CoapOption::ETag)), None))
    }

    fn route(&self, mut request: Request) -> Result<Routed> {
        let (provider, base) = match (&self.routes, request.path.segments()) {
            (Routes::Dedicated(provider), _) => (provider.clone(), String::new()),
            (Routes::Shared(sessions), [prefix, id, rest @ ..]) if prefix == "s" => {
                let absent = || {
                    ErrorKind::NotFound.because(format!(
                        "there is no CoAP session {} on this listener",
                        excerpt(id)
                    ))
                };
                let found =
                    (sessions.read().get(id).cloned().ok_or_else(absent)?, format!("/s/{id}"));
                request.path = Path::new(rest);
                found
            }
            _ => {
                return Err(ErrorKind::NotFound
                    .because("sessions are under /s/<id>; /.well-known/core lists them"));
            }
        };
        Ok(Routed { provider, base, request })
    }
}

impl Routed {
    async fn call(self) -> Result<Reply> {
        let presenter = Presenter::new(&self.request);
        let wanted = self
            .request
            .accept
            .0
            .first()
            .filter(|_| self.request.operation == Operation::Read)
            .cloned();
        let response = self.provider.call(self.request).await?;
        let code = outcome_code(response.outcome);
        let mut reply = match response.body {
            Some(Body::Opaque(payload)) if let Some(wanted) = &wanted => {
                Reply::content(code, outgoing::transcode(payload, wanted)?)
            }
            Some(body) => Reply::content(code, presenter.body(body, &self.base)?),
            None => Reply::new(code),
        };
        if let Some(version) = response.tag.filter(|tag| tag.starts_with('"')) {
            reply = reply.of_version(&version);
        }
        if let Some(location) = response.location {
            reply.location = [self.base.parse::<Path>()?.segments(), location.segments()].concat();
        }
        Ok(reply)
    }

    /// The provider's root, as links.
    async fn discover(mut self) -> Result<Reply> {
        let mut root = Request::new(Operation::Read, Path::default());
        root.query = Query(
            self.request
                .query
                .take("token")
                .map(|token| ("token".to_owned(), token))
                .into_iter()
                .collect(),
        );
        let links = link::links(&self.provider.browse(root).await?, &self.base);
        discovery(links, &self.request)
    }
}

fn check_options(packet: &Packet) -> Result<(), Reply> {
    if let Some(number) = message::unusable_option(packet) {
        return Err(Reply::refusal(
            BAD_OPTION,
            &format!("the critical option {number} is unknown or malformed"),
        ));
    }
    if packet
        .get_option(CoapOption::ProxyUri)
        .or(packet.get_option(CoapOption::ProxyScheme))
        .is_some()
    {
        return Err(Reply::refusal(NO_PROXYING, "the hub is no forward proxy; create a session"));
    }
    if [CoapOption::Block1, CoapOption::Block2]
        .into_iter()
        .any(|option| packet.block(option).is_some_and(|block| block.size_exponent == 7))
    {
        return Err(Reply::refusal(BAD_REQUEST, "the block size 7 is reserved"));
    }
    Ok(())
}

fn request(packet: &mut Packet) -> Result<Request> {
    let operation = match packet.code() {
        GET => Operation::Read,
        POST => Operation::Update,
        PUT => Operation::Create,
        DELETE => Operation::Delete,
        PATCH => Operation::Patch,
        other => {
            return Err(
                ErrorKind::Unsupported.because(format!("the method 0.{other:02} is not used here"))
            );
        }
    };
    let payload = std::mem::take(&mut packet.payload).into();
    let texts = |option| {
        let texts = packet.all(option).map(str::from_utf8).collect::<Result<Vec<_>, _>>();
        texts.map_err(|_| Error::invalid("the path or query is not UTF-8"))
    };
    let media = |option| packet.number(option).map(|format| media_type(format as u16));
    let pairs = texts(CoapOption::UriQuery)?.into_iter().filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    Ok(Request {
        query: Query(pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect()),
        payload: Payload::received(payload, media(CoapOption::ContentFormat)),
        accept: Accept(media(CoapOption::Accept).into_iter().collect()),
        ..Request::new(operation, Path::new(texts(CoapOption::UriPath)?))
    })
}

fn discovery(mut links: Vec<Link>, request: &Request) -> Result<Reply> {
    if request.operation != Operation::Read {
        return Err(ErrorKind::Unsupported.because("/.well-known/core can only be read"));
    }
    if request.accept.0.iter().any(|wanted| content_format(wanted) != Some(LINK_FORMAT)) {
        return Err(
            ErrorKind::NotAcceptable.because("/.well-known/core comes as application/link-format")
        );
    }
    links.retain(|link| link.matches(&request.query));
    let bytes = link::encode(&links).into();
    Ok(Reply::content(
        CONTENT,
        spokewise_core::Opaque { bytes, media_type: Some(media_type(LINK_FORMAT)) },
    ))
}
