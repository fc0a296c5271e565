//! How much a server takes in one call: what it states, and what its refusals have shown.

use std::time::Duration;

use opcua::types::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

/// The size of a call when the server states no limit, or a higher one.
const MOST_OPERATIONS: usize = 1000;
const MOST_REFERENCES: usize = 5000;
const MOST_VALUES: usize = 10_000;
const MOST_BYTES: usize = 1 << 20;
/// open62541 holds its answers to the size that it states for requests, and hangs up if one is
/// larger. So below this size, a call asks only for what will probably fit.
const SMALL_MESSAGE: usize = 4 << 20;
const BYTES_OF_A_VALUE: usize = 128;
const BYTES_OF_A_REFERENCE: usize = 256;
/// A doubtful sign, such as one large value or a pulled cable, lowers a limit no further.
const FLOOR: usize = 16;
/// The cause may have passed by then.
const FOUND_LASTS: Duration = Duration::from_secs(3600);

/// They outlast a link, since some servers refuse a call by hanging up.
#[derive(Default)]
pub struct Limits {
    pub reads: Limit,
    pub writes: Limit,
    pub translations: Limit,
    /// The nodes of one Browse.
    pub browses: Limit,
    /// The references of one answer.
    pub references: Limit,
    pub monitored_items: Limit,
    pub notifications: Limit,
    pub history_values: Limit,
    pub request_bytes: Limit,
}

/// What a server says of itself. Zero means that it says nothing.
#[derive(Default)]
pub struct Stated {
    pub reads: usize,
    pub writes: usize,
    pub translations: usize,
    pub browses: usize,
    pub monitored_items: usize,
    pub array_length: usize,
    pub message_bytes: usize,
}

#[derive(Default)]
pub struct Limit(Mutex<State>);

#[derive(Default)]
struct State {
    stated: usize,
    found: Option<(usize, Instant)>,
}

impl Limits {
    pub fn state(&self, stated: &Stated) {
        let bytes = Some(stated.message_bytes).filter(|bytes| (1..SMALL_MESSAGE).contains(bytes));
        let fitting = |each: usize| bytes.map_or(0, |bytes| (bytes / each).max(1));
        let (values, references) = (fitting(BYTES_OF_A_VALUE), fitting(BYTES_OF_A_REFERENCE));
        let array = stated.array_length;
        self.reads.state([MOST_OPERATIONS, stated.reads, array, values]);
        self.writes.state([MOST_OPERATIONS, stated.writes, array]);
        self.translations.state([MOST_OPERATIONS, stated.translations, array, values]);
        self.browses.state([MOST_OPERATIONS, stated.browses, array]);
        self.references.state([MOST_OPERATIONS * MOST_REFERENCES, references]);
        self.monitored_items.state([MOST_OPERATIONS, stated.monitored_items, array, references]);
        self.notifications.state([MOST_VALUES, values]);
        self.history_values.state([usize::MAX, values]);
        // An eighth is left for the headers.
        self.request_bytes.state([MOST_BYTES, stated.message_bytes / 8 * 7]);
    }

    /// The references that each of this many nodes may have in one answer.
    pub fn references_of_each(&self, nodes: usize) -> usize {
        (self.references.get() / nodes.max(1)).clamp(1, MOST_REFERENCES)
    }
}

impl Limit {
    fn state<const N: usize>(&self, bounds: [usize; N]) {
        self.0.lock().stated = bounds.into_iter().filter(|bound| *bound > 0).min().unwrap_or(1);
    }

    pub fn get(&self) -> usize {
        let state = self.0.lock();
        let found = state.found.filter(|(_, when)| when.elapsed() < FOUND_LASTS);
        found.map_or(state.stated, |(found, _)| found.min(state.stated)).max(1)
    }

    pub fn lower_to(&self, count: usize) {
        if count < self.get() {
            self.0.lock().found = Some((count, Instant::now()));
        }
    }

    /// The server has refused a call of `count` operations.
    pub fn refused(&self, count: usize, code: StatusCode) {
        if code == StatusCode::BadTooManyOperations && count > 1 {
            self.lower_to(count / 2);
        } else if is_about_size(code) && count > FLOOR {
            self.lower_to(FLOOR.max(count / 2));
        }
    }

    /// The connection has ended while such a call was under way.
    pub fn hung_up(&self, count: usize, code: StatusCode) {
        if is_about_size(code) && count > 1 {
            self.lower_to(count / 2);
        } else if code == StatusCode::BadConnectionClosed && count > FLOOR {
            self.lower_to(FLOOR.max(count / 2));
        }
    }
}

pub fn is_about_size(code: StatusCode) -> bool {
    [
        StatusCode::BadTooManyOperations,
        StatusCode::BadRequestTooLarge,
        StatusCode::BadResponseTooLarge,
        StatusCode::BadEncodingLimitsExceeded,
        StatusCode::BadTcpMessageTooLarge,
        StatusCode::BadTcpNotEnoughResources,
        StatusCode::BadOutOfMemory,
    ]
    .contains(&code)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limits(stated: Stated) -> Limits {
        let limits = Limits::default();
        limits.state(&stated);
        limits
    }

    #[test]
    fn a_small_message_bounds_the_answers_too() {
        let small = limits(Stated { message_bytes: 32 << 10, reads: 100, ..Stated::default() });
        assert_eq!((small.reads.get(), small.notifications.get()), (100, 256));
        assert_eq!((small.references_of_each(1), small.references_of_each(8)), (128, 16));
        let large = limits(Stated { message_bytes: 16 << 20, ..Stated::default() });
        assert_eq!((large.reads.get(), large.references_of_each(1000)), (1000, 5000));
    }

    #[tokio::test(start_paused = true)]
    async fn a_limit_found_by_refusal_outlasts_the_link_and_not_the_hour() {
        let limits = limits(Stated::default());
        limits.writes.refused(10, StatusCode::BadTooManyOperations);
        limits.state(&Stated::default());
        assert_eq!(limits.writes.get(), 5);
        tokio::time::advance(FOUND_LASTS).await;
        assert_eq!(limits.writes.get(), 1000);
    }

    #[test]
    fn doubtful_signs_do_not_end_the_merging_of_calls() {
        let reads = limits(Stated::default()).reads;
        reads.refused(2, StatusCode::BadResponseTooLarge);
        reads.refused(500, StatusCode::BadUserAccessDenied);
        reads.hung_up(500, StatusCode::BadDisconnect);
        assert_eq!(reads.get(), 1000);
        (0..10).for_each(|_| reads.hung_up(reads.get(), StatusCode::BadConnectionClosed));
        assert_eq!(reads.get(), FLOOR);
    }
}
