//! The management routes that need a spoke, and the description of all routes.

#[cfg(feature = "opcua")]
mod authorities;
#[cfg(feature = "opcua")]
mod certificates;
#[cfg(feature = "dtdl")]
mod dtdl;
#[cfg(feature = "opcua")]
mod nodeset;

use actix_web::web;
use spokewise_api::resource;
use utoipa::OpenApi;

#[cfg(feature = "opcua")]
#[derive(OpenApi)]
#[openapi(paths(
    nodeset::export,
    certificates::list,
    certificates::own,
    certificates::trust,
    certificates::forget,
    authorities::list,
    authorities::add,
))]
struct OpcUa;

#[cfg(feature = "dtdl")]
#[derive(OpenApi)]
#[openapi(paths(dtdl::generate))]
struct Dtdl;

/// The OPC UA routes need the `Pki` as the application's data.
pub fn add(app: &mut web::ServiceConfig) {
    #[cfg(feature = "opcua")]
    app.service(resource(&["/sessions/{id}/nodeset"], "GET").get(nodeset::export))
        .service(resource(&["/certificates"], "GET").get(certificates::list))
        .service(resource(&["/certificates/own"], "GET").get(certificates::own))
        .service(
            resource(&["/certificates/authorities"], "GET, POST")
                .get(authorities::list)
                .post(authorities::add),
        )
        .service(resource(&["/certificates/{thumbprint}"], "DELETE").delete(certificates::forget))
        .service(resource(&["/certificates/{thumbprint}/trust"], "POST").post(certificates::trust));
    #[cfg(feature = "dtdl")]
    app.service(resource(&["/sessions/{id}/dtdl"], "GET").get(dtdl::generate));
}

/// The text of `/openapi.json`.
pub fn describe() -> String {
    use spokewise_api::MoreRoutes;
    spokewise_api::describe(vec![
        #[cfg(feature = "opcua")]
        MoreRoutes::from(OpcUa::openapi()),
        #[cfg(feature = "dtdl")]
        MoreRoutes::from(Dtdl::openapi()),
        #[cfg(feature = "arrowhead")]
        MoreRoutes {
            description: crate::arrowhead::Description::openapi(),
            failure_of: crate::arrowhead::refusal_of,
        },
    ])
}

#[cfg(feature = "all-spokes")]
#[cfg(test)]
mod tests {
    #[test]
    fn the_published_description_is_current() {
        let file = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi/openapi.json");
        if std::env::var_os("UPDATE_OPENAPI").is_some() {
            std::fs::write(file, super::describe()).unwrap();
        }
        assert!(
            std::fs::read_to_string(file).unwrap() == super::describe(),
            "run UPDATE_OPENAPI=1 cargo test --workspace"
        );
    }
}
