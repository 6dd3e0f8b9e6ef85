//! Registrations of one Domain take turns in the database, so those that are waiting share a transaction.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use keymesh_registration::{Application, Identity, Registry, RegistryError};
use keymesh_tenancy::DomainId;
use tokio::sync::{mpsc, oneshot};

use crate::error::ApiResult;
use crate::limits::{Queue, too_many};

const MAX_WAITING: usize = 16_384;
const MAX_GROUP: usize = 64;
const TOO_MANY: &str = "too many nodes are waiting to register";

pub(crate) struct Admissions {
    registry: Arc<Registry>,
    lines: Mutex<HashMap<DomainId, mpsc::Sender<Waiting>>>,
    /// Those whose group has failed. The queue keeps database connections free for others.
    alone: Queue,
}

struct Waiting {
    application: Arc<Application>,
    /// Dropped if the group fails as a whole.
    reply: oneshot::Sender<Result<Identity, RegistryError>>,
}

impl Admissions {
    pub(crate) fn new(registry: Arc<Registry>) -> Self {
        Self { registry, lines: Mutex::default(), alone: Queue::new(TOO_MANY, 4, MAX_WAITING) }
    }

    pub(crate) async fn admit(&self, application: Application) -> ApiResult<Identity> {
        let (application, (reply, outcome)) = (Arc::new(application), oneshot::channel());
        let waiting = Waiting { application: application.clone(), reply };
        self.line(application.token().domain_id).try_send(waiting).map_err(|_| too_many(TOO_MANY))?;
        if let Ok(outcome) = outcome.await {
            return Ok(outcome?);
        }
        let _turn = self.alone.turn().await?;
        Ok(self.registry.admit(&application).await?)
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
        let applications: Vec<_> = group.iter().map(|waiting| &*waiting.application).collect();
        let outcomes = match applications.as_slice() {
            [] => Vec::new(),
            [only] => vec![registry.admit(only).await],
            several => registry.admit_all(domain_id, several).await.unwrap_or_default(),
        };
        for (waiting, outcome) in group.drain(..).zip(outcomes) {
            let _ = waiting.reply.send(outcome);
        }
    }
}
