//! The Call service.

use opcua::types::{CallMethodRequest, CallMethodResult, PermissionType as May, StatusCode};
use spokewise_core::{Body, ErrorKind, Operation, Rank, Result, Value};

use super::codes::{self, refusal};
use super::order::QueuePosition;
use super::{NodeAddress, Space};

impl Space {
    pub(super) async fn call(
        &self,
        roles: &[String],
        call: &CallMethodRequest,
        place: &mut QueuePosition,
    ) -> Result<CallMethodResult> {
        let invalid = |_| refusal(StatusCode::BadMethodInvalid);
        let (address, object) =
            (NodeAddress::of(&call.method_id).map_err(invalid)?, NodeAddress::of(&call.object_id)?);
        for node in [&address, &object] {
            self.require(roles, &node.path, if node == &address { May::Call } else { May::Browse })
                .await?;
        }
        // The arguments are matched by position, so their list must be up to date.
        let served = self.refreshed(&address).await.map_err(|error| {
            if error.kind == ErrorKind::NotFound { invalid(error) } else { error }
        })?;
        let method =
            served.node.method.as_ref().ok_or_else(|| refusal(StatusCode::BadMethodInvalid))?;
        // A method that the object does not hold itself, such as its type's, acts on that object.
        if !served.parents.contains(&object.path) {
            self.require(roles, &object.path, May::Call).await?;
        }
        let sent = call.input_arguments.as_deref().unwrap_or_default();
        match sent.len().cmp(&method.inputs.len()) {
            std::cmp::Ordering::Less => return Err(refusal(StatusCode::BadArgumentsMissing)),
            std::cmp::Ordering::Greater => return Err(refusal(StatusCode::BadTooManyArguments)),
            std::cmp::Ordering::Equal => {}
        }
        let mut arguments = Vec::new();
        for (sent, input) in sent.iter().zip(&method.inputs) {
            arguments.push(self.decode_as(sent, &input.data_type, input.rank).await);
        }
        if arguments.iter().any(Result::is_err) {
            let verdict = |argument: &Result<_>| {
                argument.as_ref().map_or_else(codes::of, |_| StatusCode::Good)
            };
            return Ok(CallMethodResult {
                status_code: StatusCode::BadInvalidArgument,
                input_argument_results: Some(arguments.iter().map(verdict).collect()),
                ..Default::default()
            });
        }
        let arguments: Vec<_> = arguments.into_iter().flatten().collect();
        let asked = Value::record([
            ("object", Some(object.path.to_string().into())),
            ("arguments", Some(arguments.into())),
        ]);
        let request = self.request(Operation::Invoke, address.path).with(asked);
        let response =
            place.start(async { self.provider.call(request).await }).await.map_err(refusal)??;
        let given = match &response.body {
            Some(Body::Document(document))
                if let Some(Value::Array(outputs)) = document.field("outputs") =>
            {
                &outputs[..]
            }
            _ => &[],
        };
        let (mut outputs, mut status) = (Vec::new(), codes::remark(&response));
        for (index, output) in given.iter().enumerate() {
            let (declared, rank) = method
                .outputs
                .get(index)
                .map_or((spokewise_core::Named::any(), Rank::ANY), |declared| {
                    (declared.data_type.clone(), declared.rank)
                });
            // The method has run, and a bad status would say that it has not.
            let encoded = self.to_wire(output, &declared, rank, None).await;
            outputs
                .push(encoded.inspect_err(|_| status = StatusCode::Uncertain).unwrap_or_default());
        }
        Ok(CallMethodResult {
            status_code: status,
            output_arguments: Some(outputs),
            ..Default::default()
        })
    }
}
