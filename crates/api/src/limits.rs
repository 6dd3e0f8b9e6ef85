//! How often callers may do what costs the server or the mesh the most.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use keymesh_protocol::ProblemCode;
use keymesh_tenancy::NodeId;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{ApiError, ApiResult};

/// Past this many callers, those that have been quiet are forgotten.
const TIDY_ABOVE: usize = 16_384;
/// How long an address that has failed too often stays in the slow lane.
const PENALTY: Duration = Duration::from_secs(10);
pub(crate) const TOO_MANY_REGISTRATIONS: &str = "too many nodes are waiting to register";
const TOO_MANY_FAILURES: &str = "too many requests from this address had no valid credential";

pub(crate) struct Limits {
    pub(crate) calls: Rate<NodeId>,
    /// Enrolments, key statements and gateway announcements, each of which may wake every node of the Domain.
    pub(crate) announcements: Rate<NodeId>,
    pub(crate) path_reports: Rate<NodeId>,
    /// Registrations whose reply lists every peer.
    pub(crate) registrations: Queue,
    failures: Rate<Source>,
    suspects: Mutex<HashMap<Source, Instant>>,
    slow_lane: Queue,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            calls: Rate::new("this node calls too often", 200, 20),
            announcements: Rate::new("this node announces changes too often", 60, 1),
            registrations: Queue::new(TOO_MANY_REGISTRATIONS, 4, 16_384),
            path_reports: Rate::new("this node reports its paths too often", 20, 1),
            failures: Rate::new(TOO_MANY_FAILURES, 200, 5),
            suspects: Mutex::default(),
            slow_lane: Queue::new(TOO_MANY_FAILURES, 2, 256),
        }
    }
}

impl Limits {
    /// Runs the check of a credential. Many nodes may share an address, behind a NAT or a proxy, so failures from it
    /// do not shut it out. They confine its checks to two database connections.
    pub(crate) async fn authenticating<T>(
        &self,
        source: Source,
        check: impl Future<Output = ApiResult<T>>,
    ) -> ApiResult<T> {
        let is_suspect = self.suspects().get(&source).is_some_and(|since| since.elapsed() < PENALTY);
        let _turn = if is_suspect { Some(self.slow_lane.turn().await?) } else { None };
        let outcome = check.await;
        if outcome.as_ref().is_err_and(ApiError::is_bad_credential) {
            self.failures.admit(source).inspect_err(|_| self.suspect(source))?;
        }
        outcome
    }

    fn suspect(&self, source: Source) {
        let mut suspects = self.suspects();
        if suspects.insert(source, Instant::now()).is_none() {
            suspects.retain(|_, since| since.elapsed() < PENALTY);
        }
    }

    fn suspects(&self) -> MutexGuard<'_, HashMap<Source, Instant>> {
        self.suspects.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Where a request comes from. An IPv6 host has a whole /64 to choose from, so that counts as one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Source(Option<IpAddr>);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        Self(Some(match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip @ IpAddr::V4(_) => ip,
        }))
    }
}

/// A burst, and then so many a second, for each caller.
pub(crate) struct Rate<Caller: Hash + Eq + Clone> {
    refusal: &'static str,
    limiter: DefaultKeyedRateLimiter<Caller>,
}

impl<Caller: Hash + Eq + Clone> Rate<Caller> {
    fn new(refusal: &'static str, burst: u32, per_second: u32) -> Self {
        let [burst, per_second] = [burst, per_second].map(|count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN));
        Self { refusal, limiter: RateLimiter::keyed(Quota::per_second(per_second).allow_burst(burst)) }
    }

    pub(crate) fn admit(&self, caller: Caller) -> ApiResult<()> {
        if self.limiter.len() > TIDY_ABOVE {
            self.limiter.retain_recent();
        }
        self.limiter.check_key(&caller).map_err(|_| too_many(self.refusal))
    }
}

/// Lets a few run and a bounded number wait.
pub(crate) struct Queue {
    refusal: &'static str,
    running: Semaphore,
    places: Semaphore,
}

impl Queue {
    pub(crate) fn new(refusal: &'static str, running: usize, places: usize) -> Self {
        Self { refusal, running: Semaphore::new(running), places: Semaphore::new(places) }
    }

    pub(crate) async fn turn(&self) -> ApiResult<SemaphorePermit<'_>> {
        let _place = self.places.try_acquire().map_err(|_| too_many(self.refusal))?;
        self.running.acquire().await.map_err(|_| too_many(self.refusal))
    }
}

pub(crate) fn too_many(refusal: &str) -> ApiError {
    ApiError::new(ProblemCode::RateLimited, refusal).retry_after(Duration::from_secs(1))
}

#[cfg(test)]
mod tests {
    use axum::response::IntoResponse;
    use futures::{FutureExt, poll};

    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_a_caller_that_leaves_frees_its_place() {
        let queue = Queue::new("full", 1, 2);
        let running = queue.turn().await.unwrap();
        let (mut leaving, mut staying) = (Box::pin(queue.turn()), Box::pin(queue.turn()));
        assert!(poll!(&mut leaving).is_pending() && poll!(&mut staying).is_pending());

        let refusal = queue.turn().now_or_never().unwrap().unwrap_err().into_response();
        assert_eq!((refusal.status().as_u16(), refusal.headers()["retry-after"].as_bytes()), (429, &b"1"[..]));

        drop(leaving);
        assert!(queue.turn().now_or_never().is_none());
        drop(running);
        assert!(staying.now_or_never().unwrap().is_ok());
    }
}
