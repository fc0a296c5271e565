//! The Browse service. It is always followed to its end, so that no continuation point is held
//! between requests and no partial list looks complete.

use std::time::Duration;

use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseNextRequest, BrowseRequest, BrowseResult,
    BrowseResultMask, ByteString, NodeId, ReferenceDescription, ReferenceTypeId, StatusCode,
};
use spokewise_core::{ErrorKind, Result};
use tokio::sync::oneshot;

use super::Link;
use crate::client::Fault;
use crate::status::{self, ErrorCode};

/// A call asks about so few nodes that the answer has room for this many references of each.
const MIN_PAGE_SIZE: usize = 16;
const MAX_REFERENCES: usize = 500_000;
/// Other clients may hold all of the server's continuation points for a moment.
const PAUSE_FOR_A_POINT: Duration = Duration::from_millis(100);
const MAX_PAUSES: usize = 100;

pub type References = Result<Vec<ReferenceDescription>>;

/// `kind` includes its subtypes. A null `kind` means all references.
pub fn browse_description(
    node: &NodeId,
    kind: impl Into<NodeId>,
    direction: BrowseDirection,
) -> BrowseDescription {
    BrowseDescription {
        node_id: node.clone(),
        browse_direction: direction,
        reference_type_id: kind.into(),
        include_subtypes: true,
        node_class_mask: 0,
        result_mask: BrowseResultMask::All as u32,
    }
}

impl Link {
    pub async fn browse(&self, browse_description: BrowseDescription) -> References {
        self.browse_many(vec![browse_description])
            .await?
            .pop()
            .unwrap_or_else(|| Err(Fault::Unreadable.error(false)))
    }

    /// Returns an answer for each description, in order.
    pub async fn browse_many(
        &self,
        descriptions: Vec<BrowseDescription>,
    ) -> Result<Vec<References>> {
        let mut answers = self.walk(descriptions.clone()).await?;
        // A server without the reference types cannot filter by them, so that is done here.
        let is_unknown_kind = |answer: &References| {
            answer
                .as_ref()
                .is_err_and(|error| error.code() == Some(StatusCode::BadReferenceTypeIdInvalid))
        };
        let (places, again): (Vec<_>, Vec<_>) = (descriptions.iter().cloned().enumerate())
            .filter(|(place, _)| is_unknown_kind(&answers[*place]))
            .map(|(place, asked)| {
                (place, BrowseDescription { reference_type_id: NodeId::null(), ..asked })
            })
            .unzip();
        if !again.is_empty() {
            for (place, all) in places.into_iter().zip(self.walk(again).await?) {
                let wanted = &descriptions[place].reference_type_id;
                answers[place] = all.map(|mut all| {
                    all.retain(|reference| is_kind_of(&reference.reference_type_id, wanted));
                    all
                });
            }
        }
        Ok(answers)
    }

    async fn walk(&self, descriptions: Vec<BrowseDescription>) -> Result<Vec<References>> {
        let link = self.clone();
        let (reply, answer) = oneshot::channel();
        // The browse runs in its own task, so that its points are released even if the caller gives
        // up.
        self.runtime.spawn(async move {
            let _place = link.browsing.acquire().await;
            let mut walk = Walk {
                link: &link,
                found: vec![Ok(Vec::new()); descriptions.len()],
                points: Vec::new(),
                total: 0,
            };
            let finished = walk.run(&descriptions, || !reply.is_closed()).await;
            walk.release().await;
            let _ = reply.send(finished.map(|()| walk.found));
        });
        answer.await.map_err(|_| Fault::Lost.error(false))?
    }
}

/// Whether one of the common reference types is hierarchical. Returns `None` for any other type.
pub fn is_hierarchical(kind: &NodeId) -> Option<bool> {
    use ReferenceTypeId::*;
    match kind.as_reference_type_id().ok()? {
        Organizes | HasComponent | HasOrderedComponent | HasProperty | HasSubtype | HasNotifier
        | HasEventSource => Some(true),
        HasTypeDefinition | HasModellingRule | HasEncoding | HasDescription | GeneratesEvent => {
            Some(false)
        }
        _ => None,
    }
}

fn is_kind_of(kind: &NodeId, wanted: &NodeId) -> bool {
    use ReferenceTypeId::*;
    kind == wanted
        || *wanted == HierarchicalReferences && is_hierarchical(kind) == Some(true)
        || *wanted == HasComponent && *kind == HasOrderedComponent
}

struct Walk<'a> {
    link: &'a Link,
    found: Vec<References>,
    /// The points that the server holds for us, each with the index of its description.
    points: Vec<(usize, ByteString)>,
    total: usize,
}

impl Walk<'_> {
    async fn run(
        &mut self,
        descriptions: &[BrowseDescription],
        is_wanted: impl Fn() -> bool,
    ) -> Result<()> {
        let mut open: Vec<usize> = (0..descriptions.len()).rev().collect();
        let limits = &self.link.limits;
        let (mut width, mut pauses, mut is_paged) = (usize::MAX, 0, true);
        while !open.is_empty() && is_wanted() {
            let max = limits.browses.get().min(limits.references.get() / MIN_PAGE_SIZE);
            let asked = open.split_off(open.len().saturating_sub(width.min(max).max(1)));
            let page = if is_paged { limits.references_of_each(asked.len()) } else { 0 };
            let to_retry = match self.follow_to_end(descriptions, &asked, page, &is_wanted).await? {
                Ok(to_retry) => to_retry,
                Err(fault) if fault.may_succeed_in_parts() => {
                    let has_points = !self.points.is_empty();
                    self.release().await;
                    asked.iter().for_each(|index| self.found[*index] = Ok(Vec::new()));
                    if is_paged && has_points && fault.error(false).kind == ErrorKind::Unsupported {
                        is_paged = false;
                    } else if asked.len() > 1 {
                        width = asked.len() / 2;
                    } else if limits.references_of_each(1) >= page {
                        self.found[asked[0]] = Err(fault.error(false));
                        continue;
                    }
                    open.extend(asked);
                    continue;
                }
                Err(fault) => return Err(fault.error(false)),
            };
            if !to_retry.is_empty() {
                width = (asked.len() - to_retry.len()).max(1);
                pauses += usize::from(to_retry.len() == asked.len());
                if pauses > MAX_PAUSES {
                    return Err(status::error(StatusCode::BadNoContinuationPoints));
                }
                tokio::time::sleep(PAUSE_FOR_A_POINT).await;
                open.extend(to_retry);
            }
        }
        Ok(())
    }

    /// Sends one Browse and its continuations. Returns the descriptions to send again.
    async fn follow_to_end(
        &mut self,
        descriptions: &[BrowseDescription],
        asked: &[usize],
        page: usize,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Result<Vec<usize>, Fault>> {
        let (channel, limits) = (&self.link.channel, &self.link.limits);
        let sizes = [(&limits.browses, asked.len()), (&limits.references, asked.len() * page)];
        let request = BrowseRequest {
            requested_max_references_per_node: page as u32,
            nodes_to_browse: Some(asked.iter().map(|index| descriptions[*index].clone()).collect()),
            ..Default::default()
        };
        let mut to_retry = match channel.attempt_within(&sizes, request, channel.timeout).await {
            Ok(response) => self.take(asked, response.results)?,
            Err(Fault::Refused(StatusCode::BadNoContinuationPoints)) => asked.to_vec(),
            Err(fault) => return Ok(Err(fault)),
        };
        while !self.points.is_empty() && is_wanted() {
            let (owners, points): (Vec<_>, Vec<_>) = self.points.iter().cloned().unzip();
            let request =
                BrowseNextRequest { continuation_points: Some(points), ..Default::default() };
            let results = match channel.attempt_within(&sizes, request, channel.timeout).await {
                Ok(response) => response.results,
                Err(fault) => return Ok(Err(fault)),
            };
            self.points.clear();
            to_retry.extend(self.take(&owners, results)?);
        }
        Ok(Ok(to_retry))
    }

    /// Stores one call's results. Returns the descriptions to send again from the start.
    fn take(&mut self, asked: &[usize], results: Option<Vec<BrowseResult>>) -> Result<Vec<usize>> {
        let results = results.filter(|results| results.len() == asked.len());
        let mut to_retry = Vec::new();
        for (&index, result) in
            asked.iter().zip(results.ok_or_else(|| Fault::Unreadable.error(false))?)
        {
            let (code, references) = (result.status_code, result.references.unwrap_or_default());
            // The answer itself counts too, which stops a server that sends empty pages forever.
            self.total += references.len() + 1;
            match &mut self.found[index] {
                Ok(so_far)
                    if [
                        StatusCode::BadNoContinuationPoints,
                        StatusCode::BadContinuationPointInvalid,
                    ]
                    .contains(&code) =>
                {
                    so_far.clear();
                    to_retry.push(index);
                }
                Ok(so_far) if code.is_good() => so_far.extend(references),
                failed => *failed = Err(status::error(code)),
            }
            if !result.continuation_point.is_null_or_empty() && code.is_good() {
                self.points.push((index, result.continuation_point));
            }
        }
        if self.total > MAX_REFERENCES {
            return Err(ErrorKind::Failed
                .because(format!("there are more than {MAX_REFERENCES} references")));
        }
        Ok(to_retry)
    }

    async fn release(&mut self) {
        if !self.points.is_empty() {
            let continuation_points = Some(self.points.drain(..).map(|(_, point)| point).collect());
            let request = BrowseNextRequest {
                release_continuation_points: true,
                continuation_points,
                ..Default::default()
            };
            let _ = self.link.channel.call(request).await;
        }
    }
}
