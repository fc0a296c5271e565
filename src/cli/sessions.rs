//! `spokewise sessions`: manages the sessions of a running hub.

use std::io::{IsTerminal, Read};
use std::path::Path;

use reqwest::Method;
use reqwest::header::HeaderMap;
use serde_json::{Value as Json, json};
use spokewise_core::{Error, ErrorKind, Settings as Members};
use spokewise_sessions::{Spokes, check_id};
use spokewise_settings::file::{self, Format};
use spokewise_settings::schema;

use super::arguments::{Change, Creation, Management, SessionCommand};
use super::client::Client;
use super::device::ProviderFlags;
use super::failure::{Done, Failure};
use super::output::Output;
use super::text::on_one_line;
use super::{device, table};

pub async fn run(management: Management, output: &Output) -> Done {
    let hub = Client::new(&management.hub, Some(&management.identity))?;
    match management.command {
        SessionCommand::List => {
            let all: Vec<Json> = hub.ask(Method::GET, "/sessions", None).await?;
            let text = listing(&all).join("\n");
            output.report(&all.into(), &text)
        }
        SessionCommand::Show { id } => {
            let (session, etag) = fetch(&hub, &id).await?;
            let mut rows = session.clone();
            rows.extend(etag.map(|etag| ("etag".to_owned(), etag.trim_matches('"').into())));
            let text = details(&rows).join("\n");
            output.report(&session.into(), &text)
        }
        SessionCommand::Create(creation) => create(&hub, &creation, output).await,
        SessionCommand::Change(wanted) => change(&hub, &wanted, output).await,
        SessionCommand::Delete { ids, force, max_writes, max_publish_bytes, if_match } => {
            let paths = ids.iter().map(|id| path_of(id)).collect::<Done<Vec<_>>>()?;
            let bounds = [("maxWrites", max_writes), ("maxPublishBytes", max_publish_bytes)];
            let bounds = bounds.iter().filter_map(|(key, max)| Some(format!("&{key}={}", (*max)?)));
            let query = format!("{}{}", force_query(force), bounds.collect::<String>());
            for (id, path) in ids.iter().zip(paths) {
                let route = format!("{path}{query}");
                let deleted = hub.ask_if(if_match.as_deref(), Method::DELETE, &route, None).await;
                let ((), headers) = deleted.map_err(name_the_flags)?;
                output.report(&json!({"deleted": id}), &format!("deleted {id}"))?;
                for (name, what) in [
                    ("discarded-writes", "undelivered writes"),
                    ("discarded-publish-bytes", "bytes of changes to publish"),
                ] {
                    if let Some(count) = header(&headers, name).filter(|count| *count != "0") {
                        output.warn(&format!("{count} {what} are lost with {id}"));
                    }
                }
            }
            Ok(())
        }
    }
}

fn force_query(force: bool) -> &'static str {
    if force { "?force=true" } else { "" }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The API's advice is for HTTP clients.
fn name_the_flags(mut failure: Failure) -> Failure {
    let detail = &mut failure.error.detail;
    if let Some((cause, _)) = detail.split_once("; PUT /sessions/") {
        *detail = format!("{cause}; --replace replaces it");
    }
    *detail = detail.replace("DELETE the session with ?force=true", "give --force");
    *detail = detail.replace("with ?force=true", "with `sessions change --force`");
    failure
}

/// Returns a session with its ETag.
async fn fetch(hub: &Client, id: &str) -> Done<(Members, Option<String>)> {
    let (session, headers) = hub.ask_if(None, Method::GET, &path_of(id)?, None).await?;
    Ok((session, header(&headers, "etag").map(str::to_owned)))
}

async fn change(hub: &Client, change: &Change, output: &Output) -> Done {
    let (mut session, etag) = fetch(hub, &change.id).await?;
    let too_old = || ErrorKind::Failed.because("this hub is too old to keep a session's secrets");
    let etag = etag.ok_or_else(too_old)?;
    session.shift_remove("protected");
    for key in &change.unset {
        let (role, name) = role_of(key);
        let members = if role == "session" { &mut session } else { side(&mut session, role)? };
        let absent = || Error::invalid(format!("--unset: the session has no {role}.{name}"));
        members.shift_remove(name).ok_or_else(absent)?;
    }
    apply(&mut session, &change.provider, &crate::check::default_spokes().await?)?;
    // Another ETag than that of what was read cannot be meant for these settings.
    if change.if_match.as_ref().is_some_and(|seen| seen.trim_matches('"') != etag.trim_matches('"'))
    {
        Err(Error::precondition_failed("the session has been changed since it was read"))?;
    }
    let route = format!("{}{}", path_of(&change.id)?, force_query(change.force));
    let changed = hub.ask_if(Some(&etag), Method::PUT, &route, Some(&session.into())).await;
    report(changed.map_err(name_the_flags)?.0, output)
}

/// An id is checked here too, so that none can name another route.
fn path_of(id: &str) -> Done<String> {
    check_id(id)?;
    Ok(format!("/sessions/{id}"))
}

async fn create(hub: &Client, creation: &Creation, output: &Output) -> Done {
    let wanted = Json::from(build_session(creation, &crate::check::default_spokes().await?)?);
    let (method, path) = match (creation.replace, wanted["id"].as_str()) {
        (true, Some(id)) => (Method::PUT, path_of(id)?),
        (true, None) => return Err(Failure::usage("--replace needs an id")),
        (false, _) => (Method::POST, "/sessions".to_owned()),
    };
    let created = hub.ask_if(creation.if_match.as_deref(), method, &path, Some(&wanted)).await;
    report(created.map_err(name_the_flags)?.0, output)
}

/// Prints a session's endpoint, and remarks on its state.
fn report(session: Members, output: &Output) -> Done {
    let session = Json::from(session);
    output.report(&session, &on_one_line(&text_of(&session["endpoint"])))?;
    let state =
        format!("The session {} is {}", text_of(&session["id"]), text_of(&session["state"]));
    output.remark(&on_one_line(&match session["lastError"].as_str() {
        Some(reason) => format!("{state}, and the hub keeps trying: {reason}"),
        None => state,
    }));
    for warning in session["warnings"].as_array().into_iter().flatten() {
        output.remark(&format!("warning: {}", on_one_line(&text_of(warning))));
    }
    Ok(())
}

/// Builds the session from the file or the URL, and applies the flags to it.
fn build_session(creation: &Creation, spokes: &Spokes) -> Done<Members> {
    let mut session = match creation.source.as_deref() {
        Some(url) if url.contains("://") => Members::from_iter([
            ("consumer".to_owned(), json!({"protocol": "http"})),
            ("provider".to_owned(), device::provider_at(url, &spokes.connectors).into()),
        ]),
        None if std::io::stdin().is_terminal() => {
            return Err(Failure::usage("give a provider's URL, a file, or - for standard input"));
        }
        None | Some("-") => read(std::io::stdin(), Path::new("standard input"), creation.format)?,
        Some(name) => {
            let path = Path::new(name);
            let opened =
                std::fs::File::open(path).map_err(|error| Failure::unreadable(path, error))?;
            read(opened, path, creation.format.or(Format::of(path)))?
        }
    };
    if let Some(id) = &creation.id {
        session.insert("id".to_owned(), id.as_str().into());
    }
    if creation.read_only {
        session.insert("readOnly".to_owned(), true.into());
    }
    if let Some(protocol) = &creation.consumer {
        side(&mut session, "consumer")?.insert("protocol".to_owned(), protocol.as_str().into());
    }
    apply(&mut session, &creation.provider, spokes)?;
    Ok(session)
}

/// Splits a name that `--set` takes into the part of the session and the setting.
fn role_of(key: &str) -> (&str, &str) {
    match key.split_once('.') {
        Some(parts @ ("session" | "consumer" | "provider", _)) => parts,
        _ => ("provider", key),
    }
}

fn apply(session: &mut Members, flags: &ProviderFlags, spokes: &Spokes) -> Done {
    device::log_in(side(session, "provider")?, flags)?;
    for setting in &flags.settings {
        let (key, text) = device::split(setting)?;
        let (role, key) = role_of(key);
        let members = if role == "session" { &mut *session } else { side(session, role)? };
        let protocol = device::protocol(members);
        let shape = match role {
            "session" => Ok(schema::session()),
            "consumer" => spokes.faces.find(protocol).map(|(_, face)| face.shape()),
            _ => spokes.connectors.find(protocol).map(|(_, connector)| connector.shape()),
        };
        members.insert(key.to_owned(), device::parse_value(text, &shape.unwrap_or_default(), key));
    }
    Ok(())
}

fn side<'a>(session: &'a mut Members, role: &str) -> Done<&'a mut Members> {
    let side = session.entry(role).or_insert_with(|| json!({})).as_object_mut();
    Ok(side.ok_or_else(|| Error::invalid("must be an object with a protocol").at(role))?)
}

fn read(input: impl Read, name: &Path, format: Option<Format>) -> Done<Members> {
    let bytes = file::read(input).map_err(|fault| Failure::unreadable(name, fault))?;
    Ok(file::session(&bytes, format).map_err(|error| error.at(name.display()))?)
}

fn listing(sessions: &[Json]) -> Vec<String> {
    let heading = ["ID", "STATE", "ENDPOINT", "PROVIDER", "LAST ERROR"].map(str::to_owned);
    let rows = sessions.iter().map(|session| {
        let provider = session["provider"].get("url").unwrap_or(&session["provider"]["protocol"]);
        [&session["id"], &session["state"], &session["endpoint"], provider, &session["lastError"]]
            .map(text_of)
    });
    table::lines(std::iter::once(heading).chain(rows))
}

/// A row for each setting, by the name that `--set` takes.
fn details(session: &Members) -> Vec<String> {
    const MAX_VALUE_CHARS: usize = 400;
    let row = |key: String, value: &Json| {
        let mut text = text_of(value);
        if let Some((end, _)) = text.char_indices().nth(MAX_VALUE_CHARS) {
            text.replace_range(end.., "... (--json gives it all)");
        }
        [key, text]
    };
    table::lines(session.iter().flat_map(|(key, value)| match value {
        Json::Object(members) => {
            members.iter().map(|(name, member)| row(format!("{key}.{name}"), member)).collect()
        }
        Json::Array(warnings) if key == "warnings" => {
            warnings.iter().map(|warning| ["warning".to_owned(), text_of(warning)]).collect()
        }
        _ if key == "lastError" => vec![[key.clone(), text_of(value)]],
        _ => vec![row(key.clone(), value)],
    }))
}

fn text_of(value: &Json) -> String {
    match value {
        Json::Null => String::new(),
        Json::String(text) => text.clone(),
        other => other.to_string(),
    }
}
