//! The certificates of OPC UA peers, and the hub's own.

use actix_web::{HttpResponse, web};
use serde::Serialize;
use spokewise_api::{Answer, Operator};
use spokewise_net::off_runtime;
use spokewise_opcua::{Pki, Standing};
use utoipa::ToSchema;

/// The certificate of an OPC UA peer.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Certificate {
    /// SHA-1, as OPC UA tools show it.
    thumbprint: String,
    #[schema(pattern = "^(trusted|pinned|rejected)$")]
    standing: &'static str,
    /// The server that a pinned certificate belongs to.
    #[serde(skip_serializing_if = "Option::is_none")]
    server: Option<String>,
    subject: String,
    application_uri: Option<String>,
    hosts: Vec<String>,
    not_before: Option<String>,
    not_after: Option<String>,
}

/// List the trusted, pinned and rejected OPC UA certificates
#[utoipa::path(get, path = "/certificates", tag = "certificates", operation_id = "listCertificates",
    responses((status = 200, description = "The certificates", body = Vec<Certificate>)))]
pub async fn list(_: Operator, pki: web::Data<Pki>) -> Answer {
    let shown =
        off_runtime(move || pki.list()).await?.into_iter().map(|(standing, known, server)| {
            Certificate {
                thumbprint: known.thumbprint,
                standing: match standing {
                    Standing::Trusted => "trusted",
                    Standing::Pinned => "pinned",
                    Standing::Rejected => "rejected",
                },
                server,
                subject: known.subject,
                application_uri: known.application_uri,
                hosts: known.hosts,
                not_before: known.not_before.map(|time| time.to_string()),
                not_after: known.not_after.map(|time| time.to_string()),
            }
        });
    Ok(HttpResponse::Ok().json(shown.collect::<Vec<_>>()))
}

/// Download the hub's own OPC UA certificate
#[utoipa::path(get, path = "/certificates/own", tag = "certificates", operation_id = "ownCertificate",
    responses((status = 200, description = "The certificate in DER", content_type = "application/pkix-cert")))]
pub async fn own(_: Operator, pki: web::Data<Pki>) -> Answer {
    Ok(HttpResponse::Ok()
        .content_type("application/pkix-cert")
        .body(pki.into_inner().own_certificate().await?.der))
}

/// Trust a rejected or pinned certificate
#[utoipa::path(post, path = "/certificates/{thumbprint}/trust", tag = "certificates", operation_id = "trustCertificate",
    params(("thumbprint" = String, Path)), responses((status = 204, description = "The next attempt to connect accepts it")))]
pub async fn trust(_: Operator, pki: web::Data<Pki>, thumbprint: web::Path<String>) -> Answer {
    let named = thumbprint.clone();
    off_runtime(move || pki.trust(&named)).await?;
    tracing::info!(thumbprint = *thumbprint, "certificate trusted");
    Ok(HttpResponse::NoContent().finish())
}

/// Forget a certificate, an authority or an issuer
///
/// Its server is then met as if for the first time. An open connection to a server stays open.
/// A client of a face that needed the certificate loses its sessions.
#[utoipa::path(delete, path = "/certificates/{thumbprint}", tag = "certificates", operation_id = "forgetCertificate",
    params(("thumbprint" = String, Path)), responses((status = 204, description = "It is on no list")))]
pub async fn forget(_: Operator, pki: web::Data<Pki>, thumbprint: web::Path<String>) -> Answer {
    let named = thumbprint.clone();
    off_runtime(move || pki.forget(&named)).await?;
    tracing::info!(thumbprint = *thumbprint, "certificate forgotten");
    Ok(HttpResponse::NoContent().finish())
}
