use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::nodes::BaseEventType;
use opcua::types::*;
use tokio::time::Instant;

use super::filter::{ChangeFilter, Deadband};
use super::item::{Filter, Item, Parameters, Source};
use super::sample::{OVERFLOW, Sample};
use super::subscription::SubscriptionParameters;
use super::table::Table;
use crate::face::access::Owner;
use crate::face::responder::Responder;
use crate::wire::Reader;

const CYCLE: Duration = Duration::from_millis(100);
const SESSION: u32 = 1;

/// One subscription, with a clock of its own. Each item's handle is its id, and it starts at 0.
struct Bench {
    table: Table,
    id: u32,
    now: Instant,
}

fn owner() -> Owner {
    Owner::Application("scada".into())
}

impl Bench {
    fn new(max_notifications: u32) -> Self {
        let (mut table, terms) =
            (Table::default(), SubscriptionParameters::revise(100.0, 3, 0, max_notifications, 0));
        let id = table.create(SESSION, owner(), terms, true).unwrap();
        Self { table, id, now: Instant::now() }
    }

    fn add(&mut self, id: u32, mode: MonitoringMode, change: impl FnOnce(&mut Parameters)) {
        let mut parameters = Parameters {
            client_handle: id,
            interval: Duration::ZERO,
            filter: Filter::Changes(ChangeFilter::default()),
            queue_size: 10,
            discards_oldest: true,
            times: TimestampsToReturn::Both,
        };
        change(&mut parameters);
        let source = match parameters.filter {
            Filter::Events(_) => Source::Events,
            Filter::Changes(_) => Source::Fixed(Sample::new(DataValue::value_only(0))),
        };
        let item = Item::new(ReadValueId::default(), source, parameters);
        self.table.get(SESSION, self.id).unwrap().add(id, item, mode, self.now);
    }

    fn with(change: impl FnOnce(&mut Parameters)) -> Self {
        let mut bench = Self::new(0);
        bench.add(1, MonitoringMode::Reporting, change);
        bench
    }

    fn put(&mut self, item: u32, values: impl IntoIterator<Item = i32>) {
        let subscription = self.table.subscriptions.get_mut(&self.id).unwrap();
        for value in values {
            subscription.offer(item, &Sample::new(DataValue::value_only(value)), 0, self.now);
        }
    }

    fn cycles(&mut self, count: u32) {
        for _ in 0..count {
            self.now += CYCLE;
            self.table.tick(self.now);
        }
    }

    fn ask(
        &mut self,
        session: u32,
        room: usize,
    ) -> impl FnMut() -> Option<ResponseMessage> + use<> {
        let (responder, answer) = Responder::for_test(room);
        self.table.publish(session, PublishRequest::default(), responder);
        answer
    }

    fn publish(&mut self, room: usize) -> PublishResponse {
        let mut answer = self.ask(SESSION, room);
        let answer = answer().or_else(|| {
            self.cycles(1);
            answer()
        });
        published(answer)
    }

    fn next(&mut self) -> Vec<i32> {
        values(&self.publish(usize::MAX)).iter().map(|(_, value, _)| *value).collect()
    }
}

fn published(answer: Option<ResponseMessage>) -> PublishResponse {
    match answer {
        Some(ResponseMessage::Publish(response)) => *response,
        other => panic!("{other:?}"),
    }
}

fn refusal(answer: Option<ResponseMessage>) -> StatusCode {
    answer.unwrap().response_header().service_result
}

fn data<T: BinaryDecodable>(response: &PublishResponse) -> Option<T> {
    let object = response.notification_message.notification_data.as_ref()?.first()?;
    let bytes = crate::wire::with_codec(|codec| object.encode_to_vec(codec));
    let mut reader = Reader::new(bytes);
    reader.next::<NodeId>().zip(reader.next::<u8>()).zip(reader.next::<i32>())?;
    reader.next()
}

/// The handle, the value and the status of each notification.
fn values(response: &PublishResponse) -> Vec<(u32, i32, u32)> {
    let items = data::<DataChangeNotification>(response).and_then(|data| data.monitored_items);
    let items =
        items.into_iter().flatten().map(|MonitoredItemNotification { client_handle, value }| {
            let number = value.value.as_ref().and_then(Variant::as_f64).unwrap_or(-1.0);
            (client_handle, number as i32, value.status().bits())
        });
    items.collect()
}

#[test]
fn the_overflow_bit_stands_where_values_were_discarded() {
    let after_five = |queue_size, discards_oldest| {
        let mut bench = Bench::with(|asked| {
            (asked.queue_size, asked.discards_oldest) = (queue_size, discards_oldest);
        });
        bench.put(1, 1..5);
        values(&bench.publish(usize::MAX))
    };
    assert_eq!(after_five(3, true), [(1, 2, OVERFLOW), (1, 3, 0), (1, 4, 0)]);
    assert_eq!(after_five(3, false), [(1, 0, 0), (1, 1, 0), (1, 4, OVERFLOW)]);
    assert_eq!(after_five(1, true), [(1, 4, 0)]);
    assert_eq!(after_five(1, false), [(1, 4, 0)]);
    assert!(after_five(5, true).iter().all(|(_, _, status)| *status == 0));
}

#[test]
fn an_overflow_event_stands_where_events_were_discarded() {
    let after_four = |discards_oldest| {
        let message = SimpleAttributeOperand::new_value(ObjectTypeId::BaseEventType, "Message");
        let filter = EventFilter { select_clauses: Some(vec![message]), ..Default::default() };
        let selection = super::events::parse(filter, &mut ExtensionObject::null()).unwrap();
        let mut bench = Bench::with(|asked| {
            (asked.queue_size, asked.discards_oldest) = (2, discards_oldest);
            asked.filter = Filter::Events(Box::new(selection));
        });
        for text in ["a", "b", "c", "d"] {
            let event =
                BaseEventType::new_now(ObjectTypeId::BaseEventType, ByteString::null(), text);
            bench.table.get(SESSION, bench.id).unwrap().offer_event(&event);
        }
        let events = data::<EventNotificationList>(&bench.publish(usize::MAX)).unwrap().events;
        events
            .unwrap()
            .into_iter()
            .flat_map(|event| event.event_fields.unwrap())
            .collect::<Vec<_>>()
    };
    let (texts, gap) = (
        |all: [&str; 3]| all.map(|text| Variant::from(LocalizedText::from(text))),
        "Events have been discarded",
    );
    assert_eq!(after_four(true), texts([gap, "c", "d"]));
    assert_eq!(after_four(false), texts(["a", gap, "d"]));
}

#[test]
fn a_field_that_no_event_has_is_null_and_moves_no_other() {
    let field = |name| SimpleAttributeOperand::new_value(ObjectTypeId::BaseEventType, name);
    let select_clauses = Some(vec![field("Colour"), field("Severity")]);
    let filter = EventFilter { select_clauses, ..Default::default() };
    let selection = super::events::parse(filter, &mut ExtensionObject::null()).unwrap();
    let event = BaseEventType::new_now(ObjectTypeId::BaseEventType, ByteString::null(), "");
    let fields = selection.of(&event.set_severity(5)).unwrap().event_fields;
    assert_eq!(fields, Some(vec![Variant::Empty, 5_u16.into()]));
}

#[test]
fn a_filter_whose_work_doubles_with_each_element_is_refused() {
    let elements = (1..40).map(|index| ContentFilterElement {
        filter_operator: FilterOperator::And,
        filter_operands: Some(vec![ExtensionObject::new(ElementOperand { index }); 2]),
    });
    let where_clause = ContentFilter { elements: Some(elements.collect()) };
    let filter = EventFilter { where_clause, ..Default::default() };
    let refusal = super::events::parse(filter, &mut ExtensionObject::null()).err();
    assert_eq!(refusal, Some(StatusCode::BadEventFilterInvalid));
}

#[test]
fn a_deadband_is_measured_from_the_last_value_that_was_reported() {
    let filter = ChangeFilter { deadband: Deadband::Absolute(2.0), ..Default::default() };
    let mut bench = Bench::with(|asked| asked.filter = Filter::Changes(filter));
    bench.put(1, [1, 2, 3, 4, 5, 6, 4, 3]);
    assert_eq!(bench.next(), [0, 3, 6, 3]);
}

#[test]
fn a_filter_sees_statuses_elements_and_the_last_digit_of_a_large_number() {
    let passes = |deadband, old: Variant, new: Variant| {
        let filter = ChangeFilter { deadband, ..Default::default() };
        filter.passes(&DataValue::value_only(old), &DataValue::value_only(new))
    };
    let band = || Deadband::Absolute(1.0);
    assert!(!passes(band(), vec![1.0, 5.0].into(), vec![2.0, 5.5].into()));
    assert!(passes(band(), vec![1.0, 5.0].into(), vec![1.0, 6.5].into()));
    assert!(passes(band(), vec![1.0].into(), vec![1.0, 1.0].into()));
    assert!(passes(band(), i64::MAX.into(), (i64::MAX - 2).into()));
    assert!(passes(band(), 1.0.into(), f64::NAN.into()));
    assert!(!passes(Deadband::None, f64::NAN.into(), f64::NAN.into()));
    let (good, filter) =
        (DataValue::value_only(1), ChangeFilter { deadband: band(), ..Default::default() });
    assert!(
        filter.passes(&good, &DataValue { status: Some(StatusCode::Uncertain), ..good.clone() })
    );
}

#[test]
fn a_slow_item_samples_at_its_interval_and_ends_with_the_newest_value() {
    let mut bench = Bench::with(|asked| asked.interval = 5 * CYCLE);
    for value in 1..=7 {
        bench.put(1, [value]);
        bench.cycles(1);
    }
    assert_eq!(bench.next(), [0, 5]);
    bench.cycles(3);
    assert_eq!(bench.next(), [7]);
}

#[test]
fn a_message_keeps_to_the_count_and_the_size_that_the_client_takes() {
    let mut bench = Bench::new(2);
    bench.add(1, MonitoringMode::Reporting, |_| {});
    bench.put(1, 1..5);
    let three = [(); 3].map(|()| bench.publish(usize::MAX));
    let told = three.map(|one| (values(&one).len(), one.more_notifications));
    assert_eq!(told, [(2, true), (2, true), (1, false)]);

    let (mut bench, mut all) = (Bench::with(|asked| asked.queue_size = 1000), Vec::new());
    bench.put(1, 1..1000);
    while all.len() < 1000 {
        let response = bench.publish(2000);
        assert!(crate::wire::with_codec(|codec| response.byte_len(codec)) < 2000);
        all.extend(values(&response).iter().map(|(_, value, _)| *value));
    }
    assert!(all.into_iter().eq(0..1000));
}

#[test]
fn a_keep_alive_announces_the_next_number_and_does_not_use_it() {
    let mut bench = Bench::with(|_| {});
    assert_eq!(bench.publish(usize::MAX).notification_message.sequence_number, 1);
    let mut answer = bench.ask(SESSION, usize::MAX);
    bench.cycles(2);
    assert!(answer().is_none());
    bench.cycles(1);
    let quiet = published(answer());
    assert_eq!((quiet.notification_message.sequence_number, values(&quiet)), (2, Vec::new()));
    bench.put(1, [1]);
    assert_eq!(bench.publish(usize::MAX).available_sequence_numbers, Some(vec![1, 2]));
}

#[test]
fn a_message_can_be_republished_until_it_is_acknowledged() {
    let mut bench = Bench::with(|_| {});
    let sent = bench.publish(usize::MAX).notification_message;
    let subscription = bench.table.get(SESSION, bench.id).unwrap();
    assert_eq!(subscription.republish(1), Ok(sent));
    assert_eq!(subscription.acknowledge(1), StatusCode::Good);
    assert_eq!(subscription.acknowledge(1), StatusCode::BadSequenceNumberUnknown);
    assert_eq!(subscription.republish(1), Err(StatusCode::BadMessageNotAvailable));
}

#[test]
fn a_sampling_item_is_reported_only_when_its_trigger_changes() {
    let mut bench = Bench::with(|_| {});
    bench.add(2, MonitoringMode::Sampling, |_| {});
    let subscription = bench.table.get(SESSION, bench.id).unwrap();
    subscription.items.get_mut(&1).unwrap().triggers.insert(2);
    bench.put(2, [20]);
    assert_eq!(bench.next(), [0]);
    bench.put(1, [10]);
    assert_eq!(bench.next(), [10, 0, 20]);
}

#[test]
fn too_many_requests_cost_the_oldest() {
    let mut bench = Bench::new(0);
    let mut answers: Vec<_> = (0..22).map(|_| bench.ask(SESSION, usize::MAX)).collect();
    assert_eq!(refusal(answers[0]()), StatusCode::BadTooManyPublishRequests);
    assert!(answers[1..].iter_mut().all(|answer| answer().is_none()));
    bench.table.delete(SESSION, bench.id).unwrap();
    assert_eq!(refusal(answers[21]()), StatusCode::BadNoSubscription);
}

#[test]
fn a_subscription_that_nobody_serves_ends_and_says_so() {
    let mut bench = Bench::with(|_| {});
    bench.cycles(8);
    assert_eq!(bench.table.subscriptions.len(), 1);
    bench.cycles(1);
    assert_eq!(bench.table.tick(bench.now), None);
    let last = data::<StatusChangeNotification>(&bench.publish(usize::MAX));
    assert_eq!(last.unwrap().status, StatusCode::BadTimeout);
}

#[test]
fn only_its_owner_takes_a_subscription_over_and_it_has_lost_nothing() {
    let mut bench = Bench::with(|_| {});
    assert_eq!(bench.next(), [0]);
    bench.table.end_session(SESSION, false, bench.now);
    bench.put(1, [1, 2]);
    bench.cycles(1);
    let stranger = bench.table.transfer(2, &Owner::Session(2), bench.id, false);
    assert_eq!(stranger, Err(StatusCode::BadUserAccessDenied));
    assert_eq!(bench.table.transfer(3, &owner(), bench.id, false), Ok(vec![1]));
    assert_eq!(values(&published(bench.ask(3, usize::MAX)())), [(1, 1, 0), (1, 2, 0)]);
}

#[test]
fn a_subscription_without_a_session_ends_however_long_a_life_it_asked_for() {
    let mut bench = Bench::new(0);
    let terms = SubscriptionParameters::revise(100.0, 3, u32::MAX, 0, 0);
    bench.table.get(SESSION, bench.id).unwrap().modify(terms, bench.now);
    bench.table.end_session(SESSION, false, bench.now);
    bench.cycles(299);
    assert_eq!(bench.table.subscriptions.len(), 1);
    bench.cycles(1);
    assert!(bench.table.subscriptions.is_empty());
}
