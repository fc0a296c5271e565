//! The way back from a service to the client's connection.

use opcua::core::ResponseMessage;
use opcua::types::{ResponseHeader, ServiceFault, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

/// Sends the answer to one request. If it is dropped, it answers with a fault.
pub struct Responder {
    pub handle: u32,
    /// The size of the largest answer that the client accepts.
    pub room: usize,
    request_id: u32,
    replies: mpsc::UnboundedSender<Reply>,
    /// The permit stays with the answer until that is sent, so waiting answers are limited too.
    permit: Option<OwnedSemaphorePermit>,
}

pub struct Reply {
    pub request_id: u32,
    pub room: usize,
    pub response: ResponseMessage,
    _permit: OwnedSemaphorePermit,
}

impl Responder {
    /// Without a permit, nothing is ever sent.
    pub fn new(
        request_id: u32,
        room: usize,
        replies: mpsc::UnboundedSender<Reply>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        Self { handle: 0, room, request_id, replies, permit }
    }

    pub fn leave_unanswered(mut self) {
        self.permit = None;
    }

    pub fn header(&self) -> ResponseHeader {
        ResponseHeader::new_good(self.handle)
    }

    pub fn is_connected(&self) -> bool {
        !self.replies.is_closed()
    }

    pub fn send(mut self, answer: Result<impl Into<ResponseMessage>, StatusCode>) {
        self.reply(answer.map(Into::into));
    }

    pub fn refuse(mut self, code: StatusCode) {
        self.reply(Err(code));
    }

    fn reply(&mut self, answer: Result<ResponseMessage, StatusCode>) {
        let Some(_permit) = self.permit.take() else { return };
        let response = answer.unwrap_or_else(|code| ServiceFault::new(self.handle, code).into());
        let Self { request_id, room, .. } = *self;
        let _ = self.replies.send(Reply { request_id, room, response, _permit });
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.reply(Err(StatusCode::BadInternalError));
    }
}

#[cfg(test)]
impl Responder {
    /// Returns a responder, and a function that gives its answer once there is one.
    pub fn for_test(room: usize) -> (Self, impl FnMut() -> Option<ResponseMessage>) {
        let (replies, mut answered) = mpsc::unbounded_channel();
        let permit = std::sync::Arc::new(tokio::sync::Semaphore::new(1)).try_acquire_owned().ok();
        let responder = Self { handle: 1, room, request_id: 1, replies, permit };
        (responder, move || answered.try_recv().ok().map(|reply| reply.response))
    }
}
