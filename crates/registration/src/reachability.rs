//! Whether a Node can be reached, and if not, why.

use std::fmt;
use std::time::Duration;

use keymesh_tenancy::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ports::NodeOverview;

pub(crate) const STALE_AFTER: Duration = Duration::from_secs(90);
pub(crate) const UNREACHABLE_AFTER: Duration = Duration::from_secs(300);

/// How a Node is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reachability {
    /// It was heard from within 90 seconds.
    Healthy,
    /// It was heard from within 300 seconds.
    Stale,
    /// It was not, or its peers have nowhere to dial it.
    Unreachable,
}

impl fmt::Display for Reachability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl NodeOverview {
    /// The verdict, and the reason if it is [`Reachability::Unreachable`].
    pub fn reachability(&self, now: Timestamp) -> (Reachability, Option<&'static str>) {
        let liveness = self.presence.reachability(self.node.created_at, now);
        // A new agent gets as long for its first endpoint as any agent does for a heartbeat.
        let is_starting = self.presence.last_heartbeat_at.is_some() && now.since(self.node.created_at) < STALE_AFTER;
        let reason = match (self.observation, self.fallback) {
            _ if liveness == Reachability::Unreachable => "it has sent no heartbeat for five minutes",
            (Some(seen), None) if seen.stale_at.is_some() => "its endpoint is stale, and it has no bridge",
            (None, None) if !is_starting => "it has reported no endpoint, and it has no bridge",
            _ => return (liveness, None),
        };
        (Reachability::Unreachable, Some(reason))
    }
}
