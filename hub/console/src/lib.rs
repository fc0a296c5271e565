//! The web console: its files, which are compiled in, and the routes that only it uses.

mod expose;
mod overview;
mod protocols;

use actix_web::http::header;
use actix_web::{HttpResponse, web};
pub use protocols::Order;
use spokewise_core::{ErrorKind, excerpt};
use spokewise_http_server::problem;
use spokewise_sessions::Spokes;

/// With trusted types and no policy for them, the browser refuses to make markup out of text.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../assets/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = assets![
    "base.css" "browse.css" "pages.css" "icon.svg"
    "browse.js" "certificates.js" "change.js" "commands.js" "dialog.js" "discovered.js" "dom.js"
    "editor.js" "folder.js" "form.js" "hub.js" "json.js" "live.js" "loss.js" "main.js" "node.js"
    "outbox.js" "overview.js" "protocols.js" "reference.js" "saving.js" "session.js" "sessions.js"
    "shell.js" "spec.js" "stream.js" "tree-model.js" "tree.js" "trend.js"
    "types.js" "usage.js" "values.js"
];

/// `coap` is the origin of the shared CoAP listener, for the commands that the console shows. It is
/// `None` in a build without CoAP.
pub fn routes(
    spokes: &Spokes,
    order: &Order,
    coap: Option<String>,
) -> impl Fn(&mut web::ServiceConfig) + Clone + Send + use<> {
    let coap = web::Data::new(overview::CoapOrigin(coap));
    let protocols = protocols::describe(spokes, order);
    move |app| {
        let protocols = protocols.clone();
        let list_protocols = move || std::future::ready(HttpResponse::Ok().json(&protocols));
        app.app_data(coap.clone())
            .service(web::resource("/console/protocols").get(list_protocols))
            .service(web::resource("/").get(page).head(page))
            .service(web::resource("/console/overview").get(overview::show))
            .service(web::resource("/console/sessions/{id}/expose").put(expose::replace))
            .service(web::resource("/console/{name}").get(asset).head(asset));
    }
}

async fn page() -> HttpResponse {
    file("index.html", include_str!("../assets/index.html"))
}

async fn asset(name: web::Path<String>) -> HttpResponse {
    match ASSETS.iter().find(|(file_name, _)| *file_name == *name) {
        Some((name, text)) => file(name, text),
        None => problem(
            &ErrorKind::NotFound.because(format!("the console has no file {}", excerpt(&name))),
        ),
    }
}

/// The files hold nothing about the plant, so they need no token.
fn file(name: &str, text: &'static str) -> HttpResponse {
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html",
        Some("css") => "text/css",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript",
    };
    HttpResponse::Ok()
        .content_type(format!("{media_type}; charset=utf-8"))
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::REFERRER_POLICY, "same-origin"))
        .insert_header((header::CROSS_ORIGIN_RESOURCE_POLICY, "same-origin"))
        .body(text)
}
