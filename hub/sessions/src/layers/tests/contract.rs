use spokewise_outbox::{Options, OutboxSettings};
use spokewise_store::{Memory, Store};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::fallback::Fallback;

/// A layer that lost a method would lose it for the whole list.
#[tokio::test(start_paused = true)]
async fn a_session_with_every_layer_forwards_every_method() {
    let with_every_layer = async |probe: Arc<dyn Provider>| {
        let lease = Lease::new(Arc::new(CancellationToken::new()));
        let options = Options {
            session: "test",
            route: Default::default(),
            rules: None,
            settings: OutboxSettings::default(),
            deadline: TIMEOUT,
            lease: lease.clone(),
        };
        let outbox = Outbox::new(probe.clone(), &Store::on(Arc::new(Memory::default())), options);
        let placement = Placement { lease, outbox: Some(outbox), remote: None };
        let context = Context { audits_writes: true, ..context(limits()) };
        stack_in(&context, probe, json!({"readOnly": true, "allow": ["/probe"]}), placement)
            .provider
    };
    assert_forwards(with_every_layer, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn a_token_guards_the_methods_that_take_a_request_and_no_others() {
    let guarded = async |probe| {
        stack_in(&context(limits()), probe, json!({"token": "t"}), Placement::default()).provider
    };
    assert_forwards(guarded, &[Method::Call, Method::Observe, Method::Browse]).await;
}

#[tokio::test(start_paused = true)]
async fn a_subtree_forwards_all_but_types_and_model_changes() {
    let except = [Method::MayBeType, Method::Subtypes, Method::ModelChanges];
    assert_forwards(async |probe| Subtree::of(probe, path("/base")), &except).await;
}

#[tokio::test(start_paused = true)]
async fn fall_backs_forward_all_but_type_paths_and_model_changes() {
    let fallback = async |probe| Arc::new(Fallback::new(vec![probe])) as Arc<dyn Provider>;
    assert_forwards(fallback, &[Method::MayBeType, Method::ModelChanges]).await;
}
