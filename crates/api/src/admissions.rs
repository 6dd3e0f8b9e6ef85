//! Registrations of one Domain take turns in the database, so those that are waiting share a transaction.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::future::join_all;
use keymesh_registration::{Application, Identity, Registry};
use keymesh_tenancy::DomainId;
use tokio::sync::{mpsc, oneshot};

use crate::error::{ApiResult, in_time};
use crate::limits::{Queue, TOO_MANY_REGISTRATIONS, too_many};

const MAX_WAITING: usize = 16_384;
const MAX_GROUP: usize = 64;
/// A database connection that has gone silent must not hold the line up for good.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) struct Admissions {
    registry: Arc<Registry>,
    lines: Mutex<HashMap<DomainId, mpsc::Sender<Waiting>>>,
    /// Those whose group has failed. The queue keeps database connections free for others.
    alone: Queue,
}

struct Waiting {
    application: Arc<Application>,
    /// Dropped if the group fails by what may be the fault of one.
    reply: oneshot::Sender<ApiResult<Identity>>,
}

impl Admissions {
    pub(crate) fn new(registry: Arc<Registry>) -> Self {
        Self { registry, lines: Mutex::default(), alone: Queue::new(TOO_MANY_REGISTRATIONS, 4, MAX_WAITING) }
    }

    pub(crate) async fn admit(&self, application: Application) -> ApiResult<Identity> {
        let (application, (reply, outcome)) = (Arc::new(application), oneshot::channel());
        let waiting = Waiting { application: application.clone(), reply };
        self.line(application.token().domain_id).try_send(waiting).map_err(|_| too_many(TOO_MANY_REGISTRATIONS))?;
        if let Ok(outcome) = outcome.await {
            return outcome;
        }
        let _turn = self.alone.turn().await?;
        in_time(TRANSACTION_TIMEOUT, self.registry.admit(&application)).await
    }

    fn line(&self, domain_id: DomainId) -> mpsc::Sender<Waiting> {
        let open = || {
            let (sender, receiver) = mpsc::channel(MAX_WAITING);
            tokio::spawn(serve(self.registry.clone(), domain_id, receiver));
            sender
        };
        self.lines.lock().unwrap_or_else(PoisonError::into_inner).entry(domain_id).or_insert_with(open).clone()
    }
}

async fn serve(registry: Arc<Registry>, domain_id: DomainId, mut line: mpsc::Receiver<Waiting>) {
    let mut group = Vec::new();
    while line.recv_many(&mut group, MAX_GROUP).await > 0 {
        // A caller that has hung up must not use up its token.
        group.retain(|waiting| !waiting.reply.is_closed());
        let (applications, mut replies): (Vec<_>, Vec<_>) =
            group.drain(..).map(|waiting| (waiting.application, waiting.reply)).unzip();
        let outcomes = tokio::select! {
            biased;
            _ = join_all(replies.iter_mut().map(oneshot::Sender::closed)) => continue,
            outcomes = decide(&registry, domain_id, &applications) => outcomes,
        };
        for (reply, outcome) in replies.into_iter().zip(outcomes) {
            let _ = reply.send(outcome);
        }
    }
}

/// Gives no outcomes if each has to try alone.
async fn decide(registry: &Registry, domain_id: DomainId, group: &[Arc<Application>]) -> Vec<ApiResult<Identity>> {
    let applications: Vec<_> = group.iter().map(Arc::as_ref).collect();
    match in_time(TRANSACTION_TIMEOUT, registry.admit_all(domain_id, &applications)).await {
        Ok(outcomes) => outcomes.into_iter().map(|outcome| Ok(outcome?)).collect(),
        Err(error) if group.len() == 1 || error.is_outage() => vec![Err(error); group.len()],
        Err(_) => Vec::new(),
    }
}
