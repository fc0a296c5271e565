//! The routes under `/interface/translator`.

use std::sync::atomic::Ordering::SeqCst;

use actix_web::http::header::{self, HeaderValue};
use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spokewise_api::Api;
use spokewise_api::on_behalf_of;
use spokewise_core::{
    Accept, Error, ErrorKind, MediaType, Operation, Path, Payload, Request, Result, Target,
};
use spokewise_sessions::Put;
use utoipa::ToSchema;

use super::interface::{DYNAMIC_PATH, MANAGEMENT_PATH, TEMPLATES, Template};
use super::order::{self, BRIDGE_FACE, Destination, Order};
use super::{bridge, guard};
use crate::{Cloud, handler, names};

const MAX_INTERFACES: usize = 1000;

pub fn routes(app: &mut web::ServiceConfig) {
    let managed = |rest| web::resource(format!("{MANAGEMENT_PATH}{rest}"));
    app.service(managed("/check-targets").post(check_targets))
        .service(managed("/check-targets/{template}").post(check_targets))
        .service(managed("/initialize-bridge").post(initialize))
        .service(managed("/abort-bridge/{bridgeId}").delete(abort))
        .service(web::resource(format!("{DYNAMIC_PATH}/{{endpointId}}")).post(cross));
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = BridgeTargets)]
struct TargetsRequest {
    #[schema(example = "speed")]
    target_operation: String,
    #[schema(min_items = 1)]
    targets: Vec<Candidate>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = BridgeTarget)]
struct Candidate {
    instance_id: String,
    interfaces: Vec<Value>,
}

/// Keep the targets to which the hub can build a bridge
///
/// With a template's name as a further segment, only interfaces of that template are kept.
#[utoipa::path(post, path = "/interface/translator/bridge/mgmt/check-targets", tag = "arrowhead 5", operation_id = "checkTargets",
    request_body = TargetsRequest, responses((status = 200, description = "The usable `targets`", body = Object), (status = 400, description = "It is invalid", body = handler::Refusal)))]
pub async fn check_targets(request: HttpRequest, body: web::Payload) -> HttpResponse {
    guarded(&request, async |_, cloud| {
        let TargetsRequest { target_operation, targets } =
            handler::read_json(&request, body, cloud.largest_body).await?;
        let operation = order::operation_name(&target_operation)
            .map_err(|error| error.at("targetOperation"))?;
        if targets.is_empty()
            || targets.iter().map(|target| target.interfaces.len()).sum::<usize>() > MAX_INTERFACES
        {
            return Err(Error::invalid(format!(
                "targets: must be one or more, with up to {MAX_INTERFACES} interfaces"
            )));
        }
        let templates = match request.match_info().get("template") {
            Some(only) => vec![Template::named(only, &TEMPLATES)?],
            None => TEMPLATES.to_vec(),
        };
        let usable = async |interface: Value| {
            let template = Template::named(interface["templateName"].as_str()?, &templates).ok()?;
            let destination =
                Destination::of(template, &interface["properties"], &operation).ok()?;
            let can_authenticate = match interface["policy"].as_str() {
                None | Some("NONE") => true,
                Some("CERT_AUTH") => template.is_secure() && cloud.certificate.is_some(),
                Some(_) => template.carries_tokens(),
            };
            cloud
                .host
                .permit_target(&Target::parse(&destination.url, names::SCHEMES).ok()?)
                .await
                .ok()?;
            can_authenticate.then_some(interface)
        };
        let keep_usable = async |Candidate { instance_id, interfaces }| {
            let interfaces: Vec<_> =
                join_all(interfaces.into_iter().map(&usable)).await.into_iter().flatten().collect();
            (!interfaces.is_empty()).then_some(Candidate { instance_id, interfaces })
        };
        let kept: Vec<_> =
            join_all(targets.into_iter().map(&keep_usable)).await.into_iter().flatten().collect();
        Ok(HttpResponse::Ok().json(json!({"targets": kept})))
    })
    .await
}

/// Build a bridge
#[utoipa::path(post, path = "/interface/translator/bridge/mgmt/initialize-bridge", tag = "arrowhead 5", operation_id = "initializeBridge",
    request_body = Order, responses((status = 200, description = "The consumer's interface", body = Object), (status = 400, description = "It is invalid", body = handler::Refusal)))]
pub async fn initialize(request: HttpRequest, body: web::Payload) -> HttpResponse {
    guarded(&request, async |api, cloud| {
        let order: Order = handler::read_json(&request, body, cloud.largest_body).await?;
        let mut spec = order.spec(cloud)?;
        let session = match api.sessions.put(spec.clone(), Put::New).await {
            Ok((created, _)) => created,
            Err(error) if error.kind != ErrorKind::Conflict => return Err(error),
            // Repeating an order is harmless, but it must not redirect a consumer to another
            // provider.
            Err(_) => {
                let earlier = api.sessions.get(&spec.id.take().unwrap_or_default())?;
                let other = || Error::invalid("another bridge has this id");
                Some(earlier).filter(|earlier| earlier.record.spec == spec).ok_or_else(other)?
            }
        };
        Ok(HttpResponse::Ok().json(order.answer(&session.record.endpoint)?))
    })
    .await
}

/// End a bridge
#[utoipa::path(delete, path = "/interface/translator/bridge/mgmt/abort-bridge/{bridgeId}", tag = "arrowhead 5", operation_id = "abortBridge",
    params(("bridgeId" = String, Path, format = "uuid")),
    responses((status = 200, description = "It is gone"), (status = 204, description = "There was none"), (status = 400, description = "That is no UUID", body = handler::Refusal)))]
pub async fn abort(request: HttpRequest, id: web::Path<String>) -> HttpResponse {
    guarded(&request, async |api, cloud| {
        let id = order::endpoint_id(&order::bridge_id(&id)?);
        if !api
            .sessions
            .get(&id)
            .is_ok_and(|session| session.record.spec.consumer.protocol == BRIDGE_FACE)
        {
            return Ok(HttpResponse::NoContent().finish());
        }
        cloud.v5.bridges.read().get(&id).inspect(|bridge| bridge.is_aborted.store(true, SeqCst));
        match api.sessions.delete(&id).await {
            Err(error) if error.kind == ErrorKind::NotFound => {
                Ok(HttpResponse::NoContent().finish())
            }
            deleted => deleted.map(|()| HttpResponse::Ok().finish()),
        }
    })
    .await
}

/// Call the operation that a bridge carries
///
/// The bearer token is the bridge's id. The hub's own errors are text that starts with the status.
#[utoipa::path(post, path = "/interface/translator/dynamic/{endpointId}", tag = "arrowhead 5", operation_id = "crossBridge",
    params(("endpointId" = String, Path)), request_body(content = Option<Value>),
    responses((status = 200, description = "The provider's answer, with the provider's status", content_type = "*/*")))]
pub async fn cross(
    request: HttpRequest,
    id: web::Path<String>,
    body: web::Payload,
) -> HttpResponse {
    let crossing = async {
        let (api, cloud) = handler::state(&request)?;
        api.rules.admit_by_any_name(&request)?;
        let bridge = cloud.v5.bridges.read().get(&*id).cloned();
        let bridge = bridge.ok_or_else(|| Error::invalid("there is no such bridge"))?;
        bridge.admit(spokewise_http_server::bearer_token(&request).as_ref())?;
        let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
        let bytes = spokewise_http_server::read_body(&request, body, cloud.largest_body).await?;
        let payload = Payload::received(bytes, header(header::CONTENT_TYPE).map(MediaType::new));
        let condition = |name| {
            let lines = request.headers().get_all(name);
            let lines: Vec<_> =
                lines.map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
            (!lines.is_empty()).then(|| lines.join(","))
        };
        let mut asked = Request {
            query: request.query_string().parse()?,
            payload,
            accept: Accept::parse(header(header::ACCEPT).unwrap_or_default()),
            if_tag: condition(header::IF_MATCH),
            unless_tag: condition(header::IF_NONE_MATCH),
            ..Request::new(Operation::Update, Path::default())
        };
        // A client may repeat its token in the query, where CoAP carries it.
        asked.query.take("token");
        bridge.forward(asked).await
    };
    let crossed = crossing.await;
    let retry_after = crossed.as_ref().err().and_then(Error::retry_after);
    let (status, body) = crossed.map_or_else(bridge::refusal, bridge::reply);
    let mut answer = HttpResponse::build(handler::status_code(status));
    if let Some(pause) = retry_after {
        answer.insert_header((header::RETRY_AFTER, pause.as_secs()));
    }
    let Some(body) = body else { return answer.finish() };
    if let Some(stated) =
        body.media_type.and_then(|media_type| HeaderValue::from_str(media_type.as_str()).ok())
    {
        answer.content_type(stated);
    }
    // A page from the provider must not run scripts with the hub's origin.
    answer.insert_header((header::CONTENT_SECURITY_POLICY, "sandbox")).body(body.bytes)
}

async fn guarded(
    request: &HttpRequest,
    work: impl AsyncFnOnce(&Api, &Cloud) -> Result<HttpResponse>,
) -> HttpResponse {
    let served = async {
        let (api, cloud) = handler::state(request)?;
        api.rules.admit_by_any_name(request)?;
        guard::admit(cloud, request).await?;
        on_behalf_of(request, work(api, cloud)).await
    };
    served.await.unwrap_or_else(|error| {
        let (status, exception) = match error.kind {
            ErrorKind::Unauthenticated => (401, "AUTH"),
            ErrorKind::Denied => (403, "FORBIDDEN"),
            ErrorKind::Internal => (500, "INTERNAL_SERVER_ERROR"),
            kind if kind.is_outage() => (503, "EXTERNAL_SERVER_ERROR"),
            _ => (400, "INVALID_PARAMETER"),
        };
        handler::refusal(request, status, exception, &error)
    })
}
