//! Security definitions. They say what a client must present, and never contain a secret.

use serde_json::{Value as Json, json};

use super::session::{Face, SessionFacts};

/// A name and its definition. A client must satisfy every scheme in a list, which is never empty.
pub type Scheme = (&'static str, Json);

const TOKEN: &str = "The session's token";

pub fn bearer(name: &'static str, description: &str) -> Scheme {
    // The format would otherwise default to JWT.
    let definition = json!({
        "scheme": "bearer", "in": "header", "name": "Authorization", "format": "opaque",
        "description": description,
    });
    (name, definition)
}

pub fn of_http(token: Option<Scheme>, needs_certificate: bool) -> Vec<Scheme> {
    let mut schemes = or_none([token]);
    let certificate = "TLS with a client certificate from the hub's authority";
    schemes.extend(needs_certificate.then(|| scheme("certificate", "auto", certificate)));
    schemes
}

pub fn of_face(face: &Face, session: &SessionFacts<'_>) -> Vec<Scheme> {
    let SessionFacts { endpoint, needs_certificate, .. } = *session;
    let has = |key| session.face_settings.get(key).is_some_and(|value| !value.is_null());
    let token_in = |place, description: String| {
        let definition =
            json!({"scheme": "apikey", "in": place, "name": "token", "description": description});
        session.has_token.then_some(("token", definition))
    };
    match face {
        Face::Http => of_http(
            session.has_token.then(|| bearer("token", TOKEN)),
            needs_certificate && endpoint.starts_with("https:"),
        ),
        Face::Coap => {
            let dtls = match has("psk") {
                true => scheme("dtls", "psk", "One of the session's pre-shared keys"),
                false => scheme("dtls", "auto", "DTLS with the hub's keys or certificates"),
            };
            or_none([
                endpoint.starts_with("coaps:").then_some(dtls),
                token_in("query", TOKEN.into()),
            ])
        }
        Face::Mqtt(_) => or_none([
            has("username").then(|| scheme("broker", "basic", "An account at the broker")),
            token_in("header", format!("{TOKEN}, as an MQTT 5 user property")),
        ]),
        Face::OpcUa => {
            let endpoints =
                scheme("endpoints", "auto", "One of the endpoints that the server lists");
            or_none([Some(endpoints), opc_ua_user(session)])
        }
        Face::Other => or_none([]),
    }
}

fn opc_ua_user(session: &SessionFacts<'_>) -> Option<Scheme> {
    let list = |key| session.face_settings.get(key).and_then(Json::as_array);
    let (kind, description) = match list("users").filter(|users| !users.is_empty()) {
        _ if list("anonymous").is_some_and(|roles| !roles.is_empty()) => return None,
        Some(users) if users.iter().all(|user| user["password"].is_null()) => {
            ("Certificate", "One of the session's users")
        }
        Some(_) => ("UserName", "One of the session's users"),
        None if session.has_token => ("UserName", "Any name, with the session's token"),
        None => return None,
    };
    let (name, mut definition) = scheme("user", "uav:authentication", description);
    definition["uav:userIdentityToken"] = kind.into();
    Some((name, definition))
}

fn scheme(name: &'static str, scheme: &str, description: &str) -> Scheme {
    (name, json!({"scheme": scheme, "description": description}))
}

fn or_none<const N: usize>(needed: [Option<Scheme>; N]) -> Vec<Scheme> {
    let needed: Vec<_> = needed.into_iter().flatten().collect();
    if needed.is_empty() { vec![none()] } else { needed }
}

pub fn none() -> Scheme {
    ("none", json!({"scheme": "nosec"}))
}

pub fn names(schemes: &[Scheme]) -> Json {
    schemes.iter().map(|(name, _)| *name).collect()
}
