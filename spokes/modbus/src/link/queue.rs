//! Serves what waits for one connection, one request at a time, as small devices need.
//!
//! Writes go in their order of arrival. The reads that wait between two writes are merged, and are
//! answered only by requests that are sent after the last of them arrived.

use std::collections::HashMap;

use spokewise_core::{Error, ErrorKind};
use tokio::sync::{mpsc, oneshot};

use super::plan::{self, ReadRange};
use super::wire::Wire;
use super::{Answer, Fault, Job, MAX_WAITING, Route, Work, WriteFunctions, functions};
use crate::points::{Edit, Extent};

/// After this many time-outs in a row, a unit's waiting work is refused, to free the connection.
const MAX_TIMEOUTS: u8 = 2;

type Reply = oneshot::Sender<Answer>;

/// The work that was waiting at one moment.
struct Round<'a> {
    wire: &'a mut Wire,
    unreachable: Option<Error>,
    timeouts: HashMap<u8, u8>,
}

pub async fn serve(mut wire: Wire, mut waiting: mpsc::Receiver<Job>) {
    let mut jobs = Vec::new();
    while waiting.recv_many(&mut jobs, MAX_WAITING).await > 0 {
        let mut round = Round { wire: &mut wire, unreachable: None, timeouts: HashMap::new() };
        let mut reads = Vec::new();
        for Job { route, work, reply } in jobs.drain(..) {
            match work {
                Work::Read(wanted) => reads.push((route, wanted, Some(reply))),
                Work::Write(edit, functions) => {
                    round.read_all(std::mem::take(&mut reads)).await;
                    let answer = round.write(route, edit, functions, &reply).await;
                    let _ = reply.send(answer);
                }
            }
        }
        round.read_all(reads).await;
    }
}

impl Round<'_> {
    async fn read_all(&mut self, mut reads: Vec<(Route, ReadRange, Option<Reply>)>) {
        reads.sort_by_key(|(route, wanted, _)| (*route, *wanted));
        for alike in reads.chunk_by_mut(|one, other| one.0 == other.0) {
            let wanted: Vec<_> = alike.iter().map(|(_, wanted, _)| *wanted).collect();
            let mut groups = plan::group(&wanted);
            groups.reverse();
            while let Some(group) = groups.pop() {
                let (route, whole) = (alike[0].0, plan::cover(&wanted[group.clone()]).extent);
                let readers = &mut alike[group.clone()];
                if readers.iter().all(|(.., reply)| reply.as_ref().is_none_or(Reply::is_closed)) {
                    continue;
                }
                let answer = self.read(route, whole).await;
                if let Err(Fault::Failed(error)) = &answer
                    && functions::is_about_extent(error)
                    && readers.iter().any(|(_, wanted, _)| wanted.extent != whole)
                    && let Some(halves) = plan::halve(&group)
                {
                    groups.extend(halves);
                    continue;
                }
                for (_, wanted, reply) in readers {
                    let part =
                        answer.as_ref().map(|words| wanted.extent.within(whole, words).to_vec());
                    let _ = reply.take().map(|reply| reply.send(part.map_err(Fault::clone)));
                }
            }
        }
    }

    async fn read(&mut self, route: Route, extent: Extent) -> Answer {
        let earlier = self.wire.connections;
        self.prepare(route).await?;
        let mut answer = self.wire.exchange(route, functions::read(extent)).await;
        // A restart of the device shows only when the old connection is used.
        let was_stale = self.wire.connections == earlier && !self.wire.is_open();
        if was_stale && answer.as_ref().is_err_and(|error| error.kind == ErrorKind::Unavailable) {
            self.prepare(route).await?;
            answer = self.wire.exchange(route, functions::read(extent)).await;
        }
        self.count_timeout(route, answer)
    }

    async fn write(
        &mut self,
        route: Route,
        edit: Edit,
        with: WriteFunctions,
        reply: &Reply,
    ) -> Answer {
        let request = match edit {
            Edit::Words(extent, words) => with.write(extent, words)?,
            Edit::Bit { register, mask, is_set } => match with.mask(register.start, mask, is_set) {
                Some(request) => request,
                None => {
                    let others =
                        self.read(route, register).await.map_err(nothing_written)?[0] & !mask;
                    with.write(register, vec![if is_set { others | mask } else { others }])?
                }
            },
        };
        self.prepare(route).await?;
        // The caller has been told that time ran out, and may have moved on.
        if reply.is_closed() {
            return Err(ErrorKind::Unavailable.because("nobody waits for this write").into());
        }
        let answer = self.wire.exchange(route, request).await;
        self.count_timeout(route, answer)
    }

    async fn prepare(&mut self, route: Route) -> Result<(), Fault> {
        if self.timeouts.get(&route.unit) >= Some(&MAX_TIMEOUTS) {
            let detail = format!("not sent, since unit {} does not answer", route.unit);
            return Err(ErrorKind::Unavailable.because(detail).into());
        }
        if self.unreachable.is_none() {
            self.unreachable = self.wire.connect(route.timeout).await.err();
        }
        match (&self.unreachable, self.wire.connections) {
            (Some(error), _) => Err(error.clone().into()),
            (None, now) if route.connection.is_some_and(|required| required != now) => {
                Err(Fault::Reconnected(now))
            }
            (None, _) => Ok(()),
        }
    }

    fn count_timeout(&mut self, route: Route, answer: Result<Vec<u16>, Error>) -> Answer {
        match answer.as_ref().map_err(|error| error.kind) {
            Err(ErrorKind::Timeout | ErrorKind::Unconfirmed) => {
                *self.timeouts.entry(route.unit).or_default() += 1;
            }
            _ => drop(self.timeouts.remove(&route.unit)),
        }
        Ok(answer?)
    }
}

fn nothing_written(fault: Fault) -> Fault {
    match fault {
        Fault::Failed(error) if error.kind == ErrorKind::Timeout => {
            Error { kind: ErrorKind::Unavailable, ..error }.at("nothing was written").into()
        }
        other => other,
    }
}
