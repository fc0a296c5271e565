//! Reads and streams: payloads as they are, or as typed values.

use std::collections::HashSet;
use std::sync::Arc;

use spokewise_core::join::join_all;
use spokewise_core::{
    Body, Change, Changed, Changes, ErrorKind, Operation, Outcome, Path, Reading, Request,
    Response, Result, Status, Timestamp, excerpt,
};

use super::Shared;
use super::address::Address;
use super::field::{Arrival, FieldStream, is_left_out, typed};
use super::present::entity_tag;
use super::tracks::other_record;
use crate::{reading, relay};

const MAX_WATCHED: usize = 1000;

/// A resource's present payload as a reading.
pub struct Whole {
    pub reading: Reading,
    tag: Option<String>,
    /// Whether it is the last of a series of messages, and so may lack fields that still count.
    is_message: bool,
}

impl Shared {
    pub(super) async fn read(&self, resource: Path, request: Request) -> Result<Response> {
        let query = request.query.clone();
        if !self.is_known_folder(&resource).await? {
            match self.resources.call(request).await {
                Err(error)
                    if error.kind == ErrorKind::NotFound
                        && self.has_children(&resource).await? => {}
                answer => return answer,
            }
        }
        let node = Box::pin(self.describe(Address { resource, fields: None }, &query)).await?;
        Ok(Body::Node(Box::new(node)).into())
    }

    /// Checks the answer too, since a provider or its device may ignore a precondition.
    pub(super) async fn read_conditionally(
        &self,
        resource: Path,
        request: Request,
    ) -> Result<Response> {
        let response = self.read(resource, request.clone()).await?;
        match response.outcome {
            Outcome::Unchanged => Ok(response),
            _ => conditional(&request, response),
        }
    }

    pub(super) async fn read_typed(
        &self,
        resource: &Path,
        fields: &[String],
        request: &Request,
    ) -> Result<Response> {
        if self.resources.is_bus() {
            request.query.expect_only(&[])?;
        }
        let Whole { reading: whole, tag, is_message } = self.whole(resource, request).await?;
        let (tracks, key) = (&self.state.tracks, || (request.path.clone(), request.query.clone()));
        let mut is_other_record = false;
        let found = self.declarations.select(resource, fields, &whole, |origin| {
            is_other_record = !tracks.admit(key(), origin);
            !is_other_record
        });
        let earlier =
            || (is_message && is_left_out(&whole, fields)).then(|| tracks.recall(&key()))?;
        let reading = found.or_else(earlier).ok_or_else(|| match is_other_record {
            true => ErrorKind::NotFound.because(other_record(&request.path)),
            false => ErrorKind::NotFound
                .because(format!("{resource} has no field {}", excerpt(&fields.join("/")))),
        })?;
        conditional(request, Response { tag, ..reading.into() })
    }

    pub(super) async fn whole(&self, resource: &Path, consumers: &Request) -> Result<Whole> {
        let read = self.request(Operation::Read, resource, consumers);
        let (Response { body, tag, .. }, arrival) = self.resources.read_with_time(read).await?;
        let time = arrival.unwrap_or_else(Timestamp::now);
        let reading = body.and_then(|body| reading::from_body_at(body, time));
        Ok(Whole {
            reading: reading.unwrap_or_else(|| Reading::empty(Status::NO_VALUE)),
            tag: entity_tag(tag),
            is_message: self.resources.is_bus()
                || arrival.is_some() && self.resources.streams_messages(),
        })
    }

    pub(super) async fn observe(
        &self,
        Address { resource, fields }: Address,
        request: Request,
    ) -> Result<Changes> {
        let (declarations, is_bus) = (self.declarations.clone(), self.resources.is_bus());
        let open = |path: &Path| {
            let onward = self.request(Operation::Observe, path, &request);
            self.streams.open(Request { as_declared: request.as_declared, ..onward })
        };
        let source = |path: Path| {
            let opening = open(&path);
            async { opening.await.map(|(changes, _)| changes) }
        };
        let Some(fields) = fields else {
            let direct = match !is_bus && self.is_known_folder(&resource).await? {
                true => None,
                false => match source(resource.clone()).await {
                    Err(error)
                        if error.kind == ErrorKind::NotFound
                            && self.has_children(&resource).await? =>
                    {
                        None
                    }
                    changes => Some(changes?),
                },
            };
            let changes = match direct {
                Some(changes) => changes,
                None => self.observe_children(&resource, source).await?,
            };
            let commands = declarations.with_commands(std::slice::from_ref(&resource));
            let commands: HashSet<_> = commands.into_iter().collect();
            return Ok(relay::map(changes, move |change| {
                // A command beneath the watched topic would pass for a report of the device.
                if *change.path != resource && commands.contains(&*change.path) {
                    return None;
                }
                match (&change.what, declarations.of(&change.path, &[])) {
                    (Changed::Value(whole), Some(declared)) => {
                        let original = whole.original.clone();
                        Some(Change::value(
                            change.path.clone(),
                            Reading { original, ..typed(whole.clone(), declared) },
                        ))
                    }
                    _ => Some(change.clone()),
                }
            }));
        };
        let (changes, polling) = open(&resource).await?;
        let mut query = request.query.clone();
        query.take("interval");
        let track = self.state.tracks.watch((request.path.clone(), query));
        let watched = Arc::new(request.path.clone());
        let mut field = FieldStream {
            declarations,
            resource,
            fields,
            watched,
            track,
            last: None,
            since: Timestamp::now(),
            newest: None,
        };
        let streams_messages = self.resources.streams_messages();
        Ok(relay::map_deliveries(changes, move |delivery| {
            let arrival = match (polling.is_on(), streams_messages) {
                (true, _) => Arrival::Polled,
                (false, true) => Arrival::Message,
                (false, false) => Arrival::Notification,
            };
            field.next(delivery, arrival)
        }))
    }

    /// A resource that cannot be watched is shown with the reason, and does not affect the others.
    async fn observe_children<F: Future<Output = Result<Changes>>>(
        &self,
        folder: &Path,
        source: impl Fn(Path) -> F,
    ) -> Result<Changes> {
        let mut paths: Vec<_> = self.listing(folder).await?.into_keys().collect();
        paths.retain(|path| path != folder && !self.is_method(path));
        if paths.len() > MAX_WATCHED {
            return Err(ErrorKind::TooLarge.because(format!(
                "{folder} has more than {MAX_WATCHED} resources; observe its parts"
            )));
        }
        let started = join_all(paths.iter().cloned().map(source)).await;
        let sources = started.into_iter().zip(paths).map(|(started, path)| {
            started.unwrap_or_else(|error| {
                let (feed, changes) = Changes::channel();
                feed.send(Change::value(path, Reading::empty(Status::of(&error))), 0);
                changes
            })
        });
        Ok(relay::merge(sources.collect()))
    }
}

fn conditional(read: &Request, response: Response) -> Result<Response> {
    read.check_precondition(true, response.tag.as_deref())?;
    // A weak ETag may stay the same through a change.
    let strong_tag = response.tag.as_deref().filter(|tag| tag.starts_with('"'));
    Ok(match read.is_unchanged(strong_tag) {
        true => Response { tag: response.tag, ..Outcome::Unchanged.into() },
        false => response,
    })
}
