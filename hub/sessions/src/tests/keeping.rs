//! What is shown of a session's secrets, and what a change keeps of them.

use super::*;

fn keep() -> Json {
    json!({"$keep": true})
}

fn with_secrets() -> Json {
    json!({
        "token": "hunter0", "tokenExpires": "2999-01-01T00:00:00Z", "idleTimeout": "90s",
        "outbox": {"maxAge": "1500ms"}, "allow": ["/speed"], "maxRate": 9,
        "provider": {
            "password": "hunter1", "clientKey": "hunter2", "headers": {"a": "hunter3"},
            "users": [{"name": "ann", "password": "hunter4"}, {"name": "bo", "password": "hunter5"}],
        },
        "fallbacks": [
            {"protocol": "test", "url": "test://spare", "username": "a", "password": "hunter6"},
            {"protocol": "test", "url": "test://spare", "username": "b", "password": "hunter7"},
        ],
    })
}

#[tokio::test(start_paused = true)]
async fn what_is_shown_has_no_secret_and_can_be_put_back_with_nothing_lost() {
    let hub = Site::default().start().await;
    let first = put(&hub, with_secrets()).await.unwrap();
    let shown = json!(first.view());
    assert!(!shown.to_string().contains("hunter"), "{shown}");
    assert_eq!(shown["provider"]["users"][1], json!({"name": "bo", "password": keep()}));
    assert!(Arc::ptr_eq(&first, &put_back(&hub, |_| {}).await.unwrap()));
    let changed = put_back(&hub, |shown| shown["readOnly"] = true.into()).await.unwrap();
    assert_eq!(changed.record.spec, Spec { read_only: true, ..first.record.spec.clone() });
}

#[tokio::test(start_paused = true)]
async fn a_kept_password_follows_its_user_and_its_fall_back() {
    let hub = Site::default().start().await;
    put(&hub, with_secrets()).await.unwrap();
    let changed = put_back(&hub, |shown| {
        shown["provider"]["users"][0] = shown["provider"]["users"][1].clone();
        shown["provider"]["users"][1] = json!({"name": "cy", "password": "new"});
        shown["fallbacks"].as_array_mut().unwrap().remove(0);
    });
    let spec = json!(changed.await.unwrap().record.spec);
    let users = json!([{"name": "bo", "password": "hunter5"}, {"name": "cy", "password": "new"}]);
    assert_eq!(spec["provider"]["users"], users);
    assert_eq!(spec["fallbacks"][0]["password"], "hunter7");
}

#[tokio::test(start_paused = true)]
async fn a_secret_is_not_kept_for_another_address() {
    let site = Site::default();
    let hub = site.start().await;
    put(&hub, json!({"provider": {"url": "test://plc/a", "password": "hunter1"}})).await.unwrap();
    for (key, value) in [
        ("url", "test://other/a"),
        ("url", "test://plc:1/a"),
        ("url", "tests://plc/a"),
        ("url", "test://plc/b"),
        ("reverseConnect", "127.0.0.1:1"),
        ("requestTopic", "another/service"),
    ] {
        let error = refusal(put_back(&hub, |shown| shown["provider"][key] = value.into()).await);
        assert!(error.detail.starts_with("provider: password: a secret is kept only"), "{error}");
    }
    let spare = json!([{"protocol": "test", "url": "test://spare", "password": keep()}]);
    refusal(put_back(&hub, |shown| shown["fallbacks"] = spare).await);
    assert_eq!(site.plant.opened.lock().len(), 1);
    put_back(&hub, |shown| shown["provider"]["url"] = "test://plc/a/".into()).await.unwrap();
    assert_eq!(site.plant.opened.lock()[1]["password"], "hunter1");
}

#[tokio::test(start_paused = true)]
async fn a_placeholder_with_nothing_to_keep_is_refused_by_name() {
    let hub = Site::default().start().await;
    let users = json!([{"name": "cy", "password": keep()}]);
    for (changes, place) in [
        (json!({"token": keep()}), "token"),
        (json!({"provider": {"password": keep()}}), "provider: password"),
        (json!({"provider": {"users": users}}), "provider: users"),
    ] {
        let detail = refusal(put(&hub, changes).await).detail;
        assert_eq!(detail, format!("{place}: there is no secret to keep here; give one"));
        let ann = json!([{"name": "ann", "password": "hunter4"}]);
        put(&hub, json!({"provider": {"users": ann}})).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_goes_only_together_with_the_claim_that_there_is_one() {
    let hub = Site::default().start().await;
    put(&hub, json!({"token": "hunter0"})).await.unwrap();
    let without = |keys: &'static [&str]| {
        put_back(&hub, |shown| {
            shown.as_object_mut().unwrap().retain(|key, _| !keys.contains(&&**key))
        })
    };
    assert!(refusal(without(&["token"]).await).detail.starts_with("protected:"));
    assert!(without(&["token", "protected"]).await.unwrap().token().is_none());
}

#[test]
fn a_setting_of_an_unexpected_shape_or_of_an_invalid_session_is_hidden_whole() {
    let connectors = Site::default().spokes().connectors;
    for (key, value, are_valid) in [
        ("headers", json!("hunter2"), true),
        ("users", json!(["ann:hunter2"]), true),
        ("users", json!([{"name": "ann", "pasword": "hunter2"}]), false),
    ] {
        let side = spec(json!({"provider": {key: value}})).provider;
        assert_eq!(connectors.without_secrets(&side, are_valid).settings[key], keep());
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_keeps_the_files_named_secret_and_cannot_use_it_for_anything_else() {
    let ((site, _file), named) = (site_with_secret(json!([])), json!({"$secret": "key"}));
    let file = vec![spec(json!({"provider": {"password": named}}))];
    let hub = site.try_start(file).await.unwrap();
    let changed = put_back(&hub, |shown| shown["maxRate"] = 5.into()).await.unwrap();
    assert_eq!(json!(changed.view())["provider"]["password"], named);
    assert_eq!(site.plant.opened.lock()[1]["password"], "hunter2");
    for changes in [
        json!({"provider": {"password": named, "url": "test://other"}}),
        json!({"provider": {"headers": {"a": named}}}),
        json!({"fallbacks": [{"protocol": "test", "url": "test://other", "password": named}]}),
        json!({"token": named}),
    ] {
        assert_eq!(refusal(put(&hub, changes.clone()).await).kind, ErrorKind::Denied, "{changes}");
    }
    assert_eq!(site.plant.opened.lock().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_secret_is_not_kept_for_another_host_header() {
    let hub = Site::default().start().await;
    let with = |password: Json, headers: Json| {
        put(&hub, json!({"provider": {"password": password, "headers": headers}}))
    };
    for (before, after, is_kept) in [
        (json!({}), json!({"host": "b"}), false),
        (json!({"Host": "a"}), json!({"Host": "b"}), false),
        (json!({"Host": "a"}), json!({}), false),
        (json!({"Host": "a"}), json!({"Host": "a", "Other": "b"}), true),
        (json!({"Host": "a"}), json!({"Host": keep()}), true),
        (json!({"Host": "a"}), keep(), true),
    ] {
        with("hunter1".into(), before).await.unwrap();
        assert_eq!(with(keep(), after.clone()).await.is_ok(), is_kept, "{after}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_files_named_secret_stays_with_its_header_and_its_user() {
    let ((site, _file), named) = (site_with_secret(json!([])), json!({"$secret": "key"}));
    let user = |name: &str| json!({"name": name, "password": named});
    let file = json!({"provider": {"headers": {"a": named}, "users": [user("ann")]}});
    let hub = site.try_start(vec![spec(file)]).await.unwrap();
    for provider in [json!({"headers": {"b": named}}), json!({"users": [user("bo")]})] {
        let error = refusal(put(&hub, json!({"provider": provider})).await);
        assert_eq!(error.kind, ErrorKind::Denied, "{provider}");
    }
    let users = json!([{"name": "bo", "password": "own"}, user("ann")]);
    put(&hub, json!({"provider": {"headers": {"a": named}, "users": users}})).await.unwrap();
}
