//! The control socket: HTTP and JSON over a Unix socket in the data directory, for its owner alone.

mod client;
mod server;
mod socket;

use keymesh_gateway::MeshView;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

pub(crate) use self::client::{call, call_with, deregister};
pub use self::client::{ping, status};
pub(crate) use self::server::ControlServer;
pub(crate) use self::socket::SocketFile;
use crate::ping::{Findings, Target};
use crate::{Departure, Status};

const STATUS: &str = "/api/v1/status";
const DEREGISTER: &str = "/api/v1/deregister";
const PING: &str = "/api/v1/ping";

/// Where the answer to a [`Request`] goes. The error is a message for people.
pub(crate) type Reply<T> = oneshot::Sender<Result<T, String>>;

/// What the driver can be asked.
pub(crate) enum Request {
    Status(Reply<Status>),
    View(Reply<Option<MeshView>>),
    Resolve { name: String, reply: Reply<Target> },
    Examine { target: Target, is_first: bool, reply: Reply<Findings> },
    Deregister { force: bool, reply: Reply<Departure> },
}

/// The way to ask the driver.
#[derive(Debug, Clone)]
pub(crate) struct Requests(pub(crate) mpsc::Sender<Request>);

impl Requests {
    pub(crate) async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, String> {
        let (reply, answer) = oneshot::channel();
        // A request that is not taken drops its reply.
        let _ = self.0.send(request(reply)).await;
        answer.await.unwrap_or_else(|_| Err("the agent has stopped".to_owned()))
    }
}

#[derive(Serialize, Deserialize)]
struct Failure {
    detail: String,
}
