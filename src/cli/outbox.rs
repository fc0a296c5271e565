//! `spokewise outbox`: the waiting writes and dead letters of a running hub.

use reqwest::Method;
use serde_json::Value as Json;
use spokewise_sessions::check_id;

use super::arguments::{Outbox, OutboxCommand};
use super::client::Client;
use super::failure::Done;
use super::output::Output;
use super::table;
use super::text::{counted, on_one_line};

const MAX_BODY_CHARS: usize = 40;

pub async fn run(Outbox { command, hub, identity }: Outbox, output: &Output) -> Done {
    let hub = Client::new(&hub, Some(&identity))?;
    let (method, route, (verb, noun), which, to) = match command {
        OutboxCommand::List { session, dead, after } => {
            return list(&hub, &session, dead, after, output).await;
        }
        OutboxCommand::Cancel(which) => {
            (Method::DELETE, "waiting", ("cancelled", "waiting write"), which, None)
        }
        OutboxCommand::Retry { which, to } => {
            (Method::POST, "dead/retry", ("retried", "dead letter"), which, to)
        }
        OutboxCommand::Discard(which) => {
            (Method::DELETE, "dead", ("discarded", "dead letter"), which, None)
        }
    };
    check_id(&which.session)?;
    // Only a range is answered with counts.
    let after = which.number.map_or(which.after.unwrap_or(0), |number| number.saturating_sub(1));
    let through = which.number.or(which.through).unwrap_or(0);
    let to = to.map(|to| format!("&to={to}")).unwrap_or_default();
    let path =
        format!("/sessions/{}/outbox/{route}?after={after}&through={through}{to}", which.session);
    let handled: Json = hub.ask(method, &path, None).await.map_err(|mut failure| {
        // The API's advice is for HTTP clients, so name the flag instead.
        failure.error.detail = failure.error.detail.replace("give to=", "give --to ");
        failure
    })?;
    let [count, doubted] =
        ["count", "mayHaveArrived"].map(|key| handled[key].as_u64().unwrap_or(0) as usize);
    if count == 0 && which.number.is_some() {
        Err(spokewise_core::ErrorKind::NotFound.because(format!("there is no such {noun}")))?;
    }
    let doubt = if doubted > 0 { format!("; {doubted} may have arrived") } else { String::new() };
    output.report(&handled, &format!("{verb} {}{doubt}", counted(count, noun)))
}

async fn list(hub: &Client, session: &str, is_dead: bool, after: u64, output: &Output) -> Done {
    check_id(session)?;
    let (route, noun) =
        if is_dead { ("dead", "dead letter") } else { ("waiting", "waiting write") };
    let path = format!("/sessions/{session}/outbox/{route}?after={after}");
    let page: Json = hub.ask(Method::GET, &path, None).await?;
    let text = |value: &Json| value.as_str().unwrap_or_default().to_owned();
    let heading = ["NUMBER", "ACCEPTED", "PATH", "BODY", "ARRIVED", "REASON"].map(str::to_owned);
    let letters = page["letters"].as_array().into_iter().flatten();
    let rows = letters.clone().map(|letter| {
        let mut body = text(letter.get("body").unwrap_or(&letter["bodyBase64"]));
        if let Some((end, _)) = body.char_indices().nth(MAX_BODY_CHARS) {
            body.replace_range(end.., "...");
        }
        let arrived = if letter["mayHaveArrived"] == false { "no" } else { "maybe" };
        let [accepted, path, reason] = ["accepted", "path", "detail"].map(|key| text(&letter[key]));
        [letter["number"].to_string(), accepted, path, body, arrived.to_owned(), reason]
    });
    output.report(&page, &table::lines(std::iter::once(heading).chain(rows)).join("\n"))?;
    if let Some(next) = page.get("next") {
        let all = counted(page["total"].as_u64().unwrap_or(0) as usize, noun);
        output.remark(&format!("{all}, through {}; --after {next} lists more", page["last"]));
    }
    if letters.into_iter().any(|letter| letter["redirected"] == true) {
        let [device, to] = ["device", "destination"].map(|key| on_one_line(&text(&page[key])));
        output.remark(&format!(
            "Some were meant for another device or register; retry --to {to} sends them to {device}"
        ));
    }
    Ok(())
}
