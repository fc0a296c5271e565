//! The certificate authorities that vouch for OPC UA peers.

use actix_web::{HttpRequest, HttpResponse, web};
use serde::Serialize;
use spokewise_api::{Answer, Operator};
use spokewise_core::{Error, Query};
use spokewise_net::off_runtime;
use spokewise_opcua::{Pki, Role};
use utoipa::ToSchema;

/// A certificate authority.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Authority {
    /// SHA-1, as OPC UA tools show it.
    thumbprint: String,
    /// All that an `authority` has issued is trusted. An `issuer` only completes chains.
    #[schema(pattern = "^(authority|issuer)$")]
    role: &'static str,
    subject: String,
    not_after: Option<String>,
    /// When its newest revocation list was issued. Without one, it vouches for nobody.
    revocations_issued: Option<String>,
    revocations_expire: Option<String>,
}

/// List the OPC UA certificate authorities
#[utoipa::path(get, path = "/certificates/authorities", tag = "certificates", operation_id = "listAuthorities",
    responses((status = 200, description = "The authorities and issuers", body = Vec<Authority>)))]
pub async fn list(_: Operator, pki: web::Data<Pki>) -> Answer {
    let shown = off_runtime(move || pki.authorities()).await?.into_iter().map(|known| Authority {
        thumbprint: known.certificate.thumbprint,
        role: if known.role == Role::Authority { "authority" } else { "issuer" },
        subject: known.certificate.subject,
        not_after: known.certificate.not_after.map(|time| time.to_string()),
        revocations_issued: known.list_issued.map(|time| time.to_string()),
        revocations_expire: known.list_expires.map(|time| time.to_string()),
    });
    Ok(HttpResponse::Ok().json(shown.collect::<Vec<_>>()))
}

/// Add certificate authorities, or their revocation lists
///
/// A connection whose peer has been revoked ends at once.
#[utoipa::path(post, path = "/certificates/authorities", tag = "certificates", operation_id = "addAuthorities",
    params(("role" = Option<String>, Query, pattern = "^(authority|issuer)$", description = "What the certificates are kept for; by default `authority`")),
    request_body(content = String, content_type = "text/plain", description = "Certificates, revocation lists or both, as PEM or DER",
        example = json!(include_str!("example-authority.pem"))),
    responses((status = 204, description = "All of them were added")))]
pub async fn add(
    api: Operator,
    pki: web::Data<Pki>,
    request: HttpRequest,
    body: web::Payload,
) -> Answer {
    let query = request.query_string().parse::<Query>()?;
    query.expect_only(&["role"])?;
    let role = match query.get("role") {
        None | Some("authority") => Role::Authority,
        Some("issuer") => Role::Issuer,
        Some(_) => return Err(Error::invalid("role: must be authority or issuer").into()),
    };
    let file = spokewise_http_server::read_body(&request, body, api.rules.largest_body).await?;
    off_runtime(move || pki.add_authorities(role, &file)).await?;
    tracing::info!(?role, "certificate authorities or revocation lists added");
    Ok(HttpResponse::NoContent().finish())
}
