//! Just enough of a server, on loopback, to join, to be refused and to leave.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, post};
use axum::{Json, Router};
use keymesh_protocol::node::HeartbeatReply;
use keymesh_protocol::trust::{Enroll, Enrolled};
use keymesh_protocol::{Problem, ProblemCode};
use keymesh_tenancy::NodeId;
use keymesh_tenancy::testing::start_of_test;
use keymesh_trust::{EnrollmentResponse, EnrollmentStatus};
use serde_json::{Value, json};
use tokio_util::task::AbortOnDropHandle;

use super::rig::full;
use super::{MESH, identity, peer};

pub(super) struct Mock {
    pub(super) url: String,
    script: Shared,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub(super) struct Script {
    /// The bodies that `register` was sent.
    pub(super) registrations: Vec<Value>,
    /// How the next registrations fail.
    pub(super) refusals: VecDeque<ProblemCode>,
    /// How every call of this node fails.
    pub(super) shut_out: Option<(NodeId, ProblemCode)>,
    pub(super) deregistered: Vec<NodeId>,
    /// Every enrolment request, and how they fail.
    pub(super) enrollments: Vec<Enroll>,
    pub(super) enrollment_refusal: Option<ProblemCode>,
}

type Shared = Arc<Mutex<Script>>;

impl Mock {
    pub(super) async fn start() -> Self {
        let script = Shared::default();
        let routes = Router::new().route("/v1/register", post(register)).route("/v1/nodes/{id}/{route}", any(node));
        let (url, task) = serve(routes.with_state(script.clone())).await;
        Self { url, script, _task: task }
    }

    pub(super) fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock().unwrap()
    }
}

pub(super) async fn serve(routes: Router) -> (String, AbortOnDropHandle<()>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (url, AbortOnDropHandle::new(tokio::spawn(async { axum::serve(listener, routes).await.unwrap() })))
}

fn refuse(code: ProblemCode) -> Response {
    (StatusCode::from_u16(code.status()).unwrap(), Json(Problem::new(code, "refused"))).into_response()
}

async fn register(State(script): State<Shared>, Json(body): Json<Value>) -> Response {
    let mut script = script.lock().unwrap();
    script.registrations.push(body);
    if let Some(code) = script.refusals.pop_front() {
        return refuse(code);
    }
    let fresh = identity(script.registrations.len() as u64);
    let reply = json!({
        "node_id": fresh.profile.node_id,
        "hostname": fresh.profile.hostname,
        "mesh_ip": fresh.profile.mesh_ip,
        "signing_public_key": fresh.profile.signing_public_key,
        "node_secret_key": fresh.secret_key.expose(),
        "domain_mesh_cidr": MESH,
        "peers": [],
    });
    Json(reply).into_response()
}

/// The stream and the endpoint report never answer, which must hold up nothing.
async fn node(State(script): State<Shared>, Path((id, route)): Path<(NodeId, String)>, body: Bytes) -> Response {
    let shut_out = script.lock().unwrap().shut_out;
    match (shut_out, route.as_str()) {
        (Some((node, code)), _) if node == id => refuse(code),
        (_, "state") => Json(full(1, &[peer(1)])).into_response(),
        (_, "heartbeat") => Json(HeartbeatReply::new(start_of_test())).into_response(),
        (_, "enrollment") => {
            let mut script = script.lock().unwrap();
            script.enrollments.push(serde_json::from_slice(&body).unwrap());
            let response = EnrollmentResponse::new(EnrollmentStatus::Pending, start_of_test());
            script.enrollment_refusal.map_or_else(|| Json(Enrolled::new(response)).into_response(), refuse)
        }
        (_, "deregister") => {
            script.lock().unwrap().deregistered.push(id);
            StatusCode::OK.into_response()
        }
        _ => std::future::pending().await,
    }
}
