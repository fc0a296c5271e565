//! One session's continuation points.

use std::collections::VecDeque;

use opcua::types::{
    BinaryEncodable, BrowseResult, ByteString, NodeId, ReferenceDescription, StatusCode,
};
use spokewise_core::Query;

use super::standard::MAX_POINTS;
use crate::wire::with_codec;

const MAX_PAGE_SIZE: usize = 1000;
/// The limit on the references that wait in all of one session's continuation points.
const MAX_WAITING_REFERENCES: usize = 400_000;
/// The bytes that an answer needs besides its references.
const HEADERS: usize = 256;
const BYTES_OF_A_RESULT: usize = 32;

/// The references of one node that have not been sent yet.
pub struct Listing {
    pub references: VecDeque<ReferenceDescription>,
    /// The page size that the client asks for. Zero leaves the choice to us.
    pub page: usize,
}

/// The oldest points come first, and make room for those of later requests (Part 4, 7.9).
#[derive(Default)]
pub struct Points {
    browses: VecDeque<(ByteString, Listing)>,
    histories: VecDeque<(ByteString, (NodeId, Query))>,
}

fn take<T>(points: &mut VecDeque<(ByteString, T)>, id: &ByteString) -> Result<T, StatusCode> {
    let place = points.iter().position(|(known, _)| known == id);
    let taken = place.and_then(|place| points.remove(place));
    taken.map(|(_, held)| held).ok_or(StatusCode::BadContinuationPointInvalid)
}

/// `made` counts the points of the present request, which must not push each other out.
fn keep<T>(
    points: &mut VecDeque<(ByteString, T)>,
    held: T,
    made: &mut usize,
) -> Result<ByteString, StatusCode> {
    if *made == MAX_POINTS {
        return Err(StatusCode::BadNoContinuationPoints);
    }
    *made += 1;
    if points.len() == MAX_POINTS {
        points.pop_front();
    }
    let id = ByteString::from(rand::random::<[u8; 16]>().to_vec());
    points.push_back((id.clone(), held));
    Ok(id)
}

impl Points {
    /// Returns the first page of each listing, all within `room` bytes.
    pub fn pages(
        &mut self,
        listings: Vec<Result<Listing, StatusCode>>,
        room: usize,
    ) -> Vec<BrowseResult> {
        let mut room = room.saturating_sub(HEADERS + BYTES_OF_A_RESULT * listings.len());
        let mut made = 0;
        let pages = listings.into_iter().map(|listing| {
            let mut listing = listing?;
            let references = Some(listing.next_page(&mut room, made == 0));
            let continuation_point = match listing.references.is_empty() {
                true => ByteString::null(),
                false => keep(&mut self.browses, listing, &mut made)?,
            };
            Ok(BrowseResult { status_code: StatusCode::Good, continuation_point, references })
        });
        let failed = |status_code| BrowseResult { status_code, ..Default::default() };
        let results = pages.map(|page| page.unwrap_or_else(failed)).collect();
        let mut held = 0;
        let newest = self.browses.iter().rev().take_while(|(_, listing)| {
            held += listing.references.len();
            held <= MAX_WAITING_REFERENCES
        });
        let surplus = self.browses.len() - newest.count();
        self.browses.drain(..surplus);
        results
    }

    pub fn browse_next(
        &mut self,
        ids: Vec<ByteString>,
        release: bool,
        room: usize,
    ) -> Vec<BrowseResult> {
        let listings = ids.iter().map(|id| {
            let mut listing = take(&mut self.browses, id)?;
            listing.references.retain(|_| !release);
            Ok(listing)
        });
        let listings = listings.collect();
        self.pages(listings, room)
    }

    pub fn take_history(&mut self, id: &ByteString, node: &NodeId) -> Result<Query, StatusCode> {
        let (held, query) = take(&mut self.histories, id)?;
        (held == *node).then_some(query).ok_or(StatusCode::BadContinuationPointInvalid)
    }

    pub fn keep_history(
        &mut self,
        node: NodeId,
        next: Query,
        made: &mut usize,
    ) -> Result<ByteString, StatusCode> {
        keep(&mut self.histories, (node, next), made)
    }
}

impl Listing {
    /// `must_advance` takes one reference whatever its size, so that a browse comes to an end.
    fn next_page(&mut self, room: &mut usize, must_advance: bool) -> Vec<ReferenceDescription> {
        let max = if self.page == 0 { MAX_PAGE_SIZE } else { self.page.min(MAX_PAGE_SIZE) };
        let fitting = with_codec(|codec| {
            let fits = |reference: &&ReferenceDescription| {
                room.checked_sub(reference.byte_len(codec)).map(|left| *room = left).is_some()
            };
            self.references.iter().take(max).take_while(fits).count()
        });
        let count = fitting.max(must_advance.into()).min(self.references.len());
        self.references.drain(..count).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(count: usize, page: usize) -> Result<Listing, StatusCode> {
        Ok(Listing { references: vec![ReferenceDescription::default(); count].into(), page })
    }

    fn count(result: &BrowseResult) -> usize {
        result.references.as_ref().map_or(0, Vec::len)
    }

    #[test]
    fn pages_fit_the_clients_message_and_lose_nothing() {
        let mut points = Points::default();
        let mut pages = points.pages(vec![listing(900, 0)], 2000);
        while !pages[pages.len() - 1].continuation_point.is_null() {
            let point = pages[pages.len() - 1].continuation_point.clone();
            pages.extend(points.browse_next(vec![point], false, 2000));
        }
        assert!(pages.iter().all(|page| with_codec(|codec| page.byte_len(codec)) < 2000));
        assert_eq!(pages.iter().map(count).sum::<usize>(), 900);
    }

    #[test]
    fn a_point_works_once_and_the_oldest_makes_room() {
        let mut points = Points::default();
        let mut open = || points.pages(vec![listing(3, 1)], 1 << 20).remove(0).continuation_point;
        let all: Vec<_> = (0..=MAX_POINTS).map(|_| open()).collect();
        let again = vec![all[0].clone(), all[1].clone(), all[1].clone()];
        let codes =
            points.browse_next(again, false, 1 << 20).into_iter().map(|one| one.status_code);
        let invalid = StatusCode::BadContinuationPointInvalid;
        assert_eq!(codes.collect::<Vec<_>>(), [invalid, StatusCode::Good, invalid]);
    }

    #[test]
    fn one_request_does_not_push_out_its_own_points() {
        let results =
            Points::default().pages((0..=MAX_POINTS).map(|_| listing(2, 1)).collect(), 1 << 20);
        assert_eq!(results[MAX_POINTS].status_code, StatusCode::BadNoContinuationPoints);
        assert!(results[..MAX_POINTS].iter().all(|one| count(one) == 1));
    }
}
