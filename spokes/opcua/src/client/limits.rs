//! How much a server accepts in one call: what it states, and what its refusals have shown.

use std::time::Duration;

use opcua::types::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

/// The size of a call when the server states no limit, or a higher one.
const MAX_OPERATIONS: usize = 1000;
const MAX_REFERENCES: usize = 5000;
const MAX_VALUES: usize = 10_000;
const MAX_BYTES: usize = 1 << 20;
/// open62541 limits its answers to the size that it states for requests, and closes the connection
/// if one is larger. So below this size, a call asks only for what will probably fit.
const SMALL_MESSAGE: usize = 4 << 20;
const BYTES_OF_A_VALUE: usize = 128;
const BYTES_OF_A_REFERENCE: usize = 256;
/// Weak evidence, such as one large value or a pulled cable, never lowers a limit below this.
const FLOOR: usize = 16;
/// A limit that was found by a refusal expires, because its cause may be temporary.
const FOUND_LIMIT_LIFETIME: Duration = Duration::from_secs(3600);

/// The limits outlast a link, because some servers refuse a call by closing the connection.
#[derive(Default)]
pub struct Limits {
    pub reads: Limit,
    pub writes: Limit,
    pub translations: Limit,
    /// The number of nodes in one Browse.
    pub browses: Limit,
    /// The number of references in one answer.
    pub references: Limit,
    pub monitored_items: Limit,
    pub notifications: Limit,
    pub history_values: Limit,
    pub request_bytes: Limit,
}

/// The limits that a server states. Zero means that it states none.
#[derive(Default)]
pub struct StatedLimits {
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
    pub fn state(&self, stated: &StatedLimits) {
        let bytes = Some(stated.message_bytes).filter(|bytes| (1..SMALL_MESSAGE).contains(bytes));
        let fitting = |each: usize| bytes.map_or(0, |bytes| (bytes / each).max(1));
        let (values, references) = (fitting(BYTES_OF_A_VALUE), fitting(BYTES_OF_A_REFERENCE));
        let array = stated.array_length;
        self.reads.state([MAX_OPERATIONS, stated.reads, array, values]);
        self.writes.state([MAX_OPERATIONS, stated.writes, array]);
        self.translations.state([MAX_OPERATIONS, stated.translations, array, values]);
        self.browses.state([MAX_OPERATIONS, stated.browses, array]);
        self.references.state([MAX_OPERATIONS * MAX_REFERENCES, references]);
        self.monitored_items.state([MAX_OPERATIONS, stated.monitored_items, array, references]);
        self.notifications.state([MAX_VALUES, values]);
        self.history_values.state([usize::MAX, values]);
        // An eighth is left for the headers.
        self.request_bytes.state([MAX_BYTES, stated.message_bytes / 8 * 7]);
    }

    /// Returns how many references each of this many nodes may have in one answer.
    pub fn references_of_each(&self, nodes: usize) -> usize {
        (self.references.get() / nodes.max(1)).clamp(1, MAX_REFERENCES)
    }
}

impl Limit {
    fn state<const N: usize>(&self, bounds: [usize; N]) {
        self.0.lock().stated = bounds.into_iter().filter(|bound| *bound > 0).min().unwrap_or(1);
    }

    pub fn get(&self) -> usize {
        let state = self.0.lock();
        let found = state.found.filter(|(_, when)| when.elapsed() < FOUND_LIMIT_LIFETIME);
        found.map_or(state.stated, |(found, _)| found.min(state.stated)).max(1)
    }

    pub fn lower_to(&self, count: usize) {
        if count < self.get() {
            self.0.lock().found = Some((count, Instant::now()));
        }
    }

    /// Notes that the server has refused a call of `count` operations.
    pub fn refused(&self, count: usize, code: StatusCode) {
        if code == StatusCode::BadTooManyOperations && count > 1 {
            self.lower_to(count / 2);
        } else if is_about_size(code) && count > FLOOR {
            self.lower_to(FLOOR.max(count / 2));
        }
    }

    /// Notes that the connection ended while a call of `count` operations was in flight.
    pub fn connection_closed(&self, count: usize, code: StatusCode) {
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

    fn limits(stated: StatedLimits) -> Limits {
        let limits = Limits::default();
        limits.state(&stated);
        limits
    }

    #[test]
    fn a_small_message_bounds_the_answers_too() {
        let small =
            limits(StatedLimits { message_bytes: 32 << 10, reads: 100, ..StatedLimits::default() });
        assert_eq!((small.reads.get(), small.notifications.get()), (100, 256));
        assert_eq!((small.references_of_each(1), small.references_of_each(8)), (128, 16));
        let large = limits(StatedLimits { message_bytes: 16 << 20, ..StatedLimits::default() });
        assert_eq!((large.reads.get(), large.references_of_each(1000)), (1000, 5000));
    }

    #[tokio::test(start_paused = true)]
    async fn a_limit_found_by_refusal_outlasts_the_link_and_not_the_hour() {
        let limits = limits(StatedLimits::default());
        limits.writes.refused(10, StatusCode::BadTooManyOperations);
        limits.state(&StatedLimits::default());
        assert_eq!(limits.writes.get(), 5);
        tokio::time::advance(FOUND_LIMIT_LIFETIME).await;
        assert_eq!(limits.writes.get(), 1000);
    }

    #[test]
    fn doubtful_signs_do_not_end_the_merging_of_calls() {
        let reads = limits(StatedLimits::default()).reads;
        reads.refused(2, StatusCode::BadResponseTooLarge);
        reads.refused(500, StatusCode::BadUserAccessDenied);
        reads.connection_closed(500, StatusCode::BadDisconnect);
        assert_eq!(reads.get(), 1000);
        (0..10).for_each(|_| reads.connection_closed(reads.get(), StatusCode::BadConnectionClosed));
        assert_eq!(reads.get(), FLOOR);
    }
}
