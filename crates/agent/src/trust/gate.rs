//! Turns the peers that the server offers into those that may be configured. There is no I/O here.
//!
//! News only marks what it touches, and [`Gate::settle`] does the work. So signatures are checked once for each change
//! of a peer's documents, and never for a change of its endpoint.

mod report;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::mem::{replace, take};
use std::net::IpAddr;
use std::time::Duration;

use keymesh_protocol::node::{Peer, State};
use keymesh_protocol::trust::{Attestation, SignedRevocation};
use keymesh_tenancy::{Endpoint, NodeId, NodeKind, Timestamp};
use keymesh_trust::{CertificateBundle, IdentityKey, Permissions, Revocation, Wire};

use super::proof::{Examination, Proof, Refusal, decode_issuers, examine, is_same_case};
use super::{Ledger, Policy, Reading};
use crate::departed::departed;

/// A clock that goes back by more has been set, and every verdict is in doubt.
const CLOCK_SLACK: Duration = Duration::from_secs(1);

pub(crate) struct Gate {
    policy: Policy,
    authorities: Vec<IdentityKey>,
    bundle: CertificateBundle,
    ledger: Ledger,
    has_unsaved_ledger: bool,
    own_ip: IpAddr,
    /// Until the first state it is not known who is a member.
    has_state: bool,
    cases: BTreeMap<NodeId, Case>,
    /// Revocations that no present authority stands behind. A later one may.
    unproven: Vec<SignedRevocation>,
    /// The endpoints of the admitted bridges.
    relays: HashSet<Endpoint>,
    /// Peers to pass on again, and admitted ones that are gone.
    touched: BTreeSet<NodeId>,
    gone: Vec<NodeId>,
    needs_judging: bool,
    next_change: Option<Timestamp>,
    settled_at: Option<Timestamp>,
    summary: Option<String>,
    /// How often a peer's signatures have been checked.
    pub(crate) examinations: u64,
}

/// What has to change among the configured peers. The removals come first.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub(crate) removed: Vec<NodeId>,
    pub(crate) peers: Vec<Peer>,
}

struct Case {
    offered: Peer,
    found_at: Timestamp,
    /// Missing while it is due.
    examination: Option<Examination>,
    verdict: Result<Proof, Refusal>,
    is_admitted: bool,
}

impl Gate {
    pub(crate) fn new(mut policy: Policy, ledger: Ledger, own_ip: IpAddr) -> Self {
        let authorities = policy.authorities(ledger.had_local_authorities);
        let mut bundle = policy.bundle(&authorities);
        bundle.restore_revoked(ledger.revoked.iter().copied());
        Self {
            policy,
            authorities,
            bundle,
            ledger,
            has_unsaved_ledger: false,
            own_ip,
            has_state: false,
            cases: BTreeMap::new(),
            unproven: Vec::new(),
            relays: HashSet::new(),
            touched: BTreeSet::new(),
            gone: Vec::new(),
            needs_judging: false,
            next_change: None,
            settled_at: None,
            summary: None,
            examinations: 0,
        }
    }

    /// Takes the peers and revocations out of a state.
    pub(crate) fn offer(&mut self, state: &mut State, now: Timestamp) {
        self.has_state = true;
        state.removed = departed(state, self.cases.keys());
        self.needs_judging |= state.full;
        for (id, case) in take(&mut state.removed).iter().filter_map(|id| self.cases.remove_entry(id)) {
            self.gone.extend(case.is_admitted.then_some(id));
            self.needs_judging = true;
        }
        for offered in take(&mut state.peers) {
            self.touched.insert(offered.id);
            match self.cases.get_mut(&offered.id) {
                Some(case) if is_same_case(&case.offered, &offered) => {
                    self.needs_judging |= [case.offered.kind, offered.kind].contains(&NodeKind::Bridge);
                    case.offered = offered;
                }
                Some(case) => (case.offered, case.examination, self.needs_judging) = (offered, None, true),
                None => {
                    let verdict = Err(Refusal::NoStatement);
                    let case = Case { offered, found_at: now, examination: None, verdict, is_admitted: false };
                    self.cases.insert(case.offered.id, case);
                    self.needs_judging = true;
                }
            }
        }
        if !state.revocations.is_empty() {
            self.revoke(take(&mut state.revocations));
        }
    }

    /// Pins an authority, unless one is pinned.
    pub(crate) fn pin(&mut self, authority: IdentityKey) {
        if self.policy.pin.is_none() {
            self.policy.pin = Some(authority);
            self.rebuild();
        }
    }

    pub(crate) fn read(&mut self, reading: Reading) {
        self.policy.read(reading);
        if self.policy.has_local_authorities() {
            self.has_unsaved_ledger |= !replace(&mut self.ledger.had_local_authorities, true);
        }
        self.rebuild();
    }

    /// Draws the conclusions from the news and the time. It costs next to nothing if there are none.
    pub(crate) fn settle(&mut self, now: Timestamp) -> Changes {
        if self.settled_at.replace(now).is_some_and(|before| before.since(now) > CLOCK_SLACK) {
            self.doubt(|_| true);
        }
        if self.has_state && (take(&mut self.needs_judging) || self.next_change.is_some_and(|at| at <= now)) {
            self.judge(now);
        }
        let touched = take(&mut self.touched);
        let admitted = touched.iter().filter_map(|id| self.cases.get(id)).filter(|case| case.is_admitted);
        Changes { peers: admitted.map(|case| self.vetted(case)).collect(), removed: take(&mut self.gone) }
    }

    /// When time alone may next change a verdict.
    pub(crate) fn next_change(&self) -> Option<Timestamp> {
        self.next_change
    }

    /// Whether the ledger has changed since this was last asked.
    pub(crate) fn has_news_to_save(&mut self) -> bool {
        take(&mut self.has_unsaved_ledger)
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn rebuild(&mut self) {
        self.authorities = self.policy.authorities(self.ledger.had_local_authorities);
        self.bundle = self.policy.bundle(&self.authorities);
        self.bundle.restore_revoked(self.ledger.revoked.iter().copied());
        let unproven = take(&mut self.unproven);
        self.revoke(unproven);
        self.doubt(|_| true);
    }

    fn revoke(&mut self, revocations: Vec<SignedRevocation>) {
        self.unproven.clear();
        for signed in revocations {
            let Ok(revocation) = Revocation::decode(&signed.revocation.0) else { continue };
            if !self.bundle.revoked().contains(&revocation.subject)
                && let Err(why) = self.bundle.add_revocation(&revocation, &decode_issuers(&signed.issuer_certificates))
            {
                tracing::debug!("the revocation of {} does not count: {why}", revocation.subject);
                self.unproven.push(signed);
            }
        }
        if *self.bundle.revoked() != self.ledger.revoked {
            let (revoked, authorities) = (self.bundle.revoked().clone(), self.authorities.clone());
            self.doubt(|proof| {
                proof.is_none_or(|proof| revoked.contains(&proof.device_key) || !authorities.contains(&proof.issuer))
            });
            (self.ledger.revoked, self.has_unsaved_ledger) = (revoked, true);
        }
    }

    fn doubt(&mut self, is_affected: impl Fn(Option<&Proof>) -> bool) {
        for case in self.cases.values_mut() {
            case.examination.take_if(|examination| is_affected(examination.proof.as_ref().ok()));
        }
        self.needs_judging = true;
    }

    fn judge(&mut self, now: Timestamp) {
        for case in self.cases.values_mut() {
            case.examination.take_if(|examination| examination.holds_until.is_some_and(|end| end <= now));
            if case.examination.is_none() {
                case.examination = Some(examine(&case.offered, &self.bundle, now));
                self.examinations += 1;
                tracing::trace!(self.examinations, "checked the documents of {}", case.offered.hostname);
            }
        }
        let mut proven: Vec<_> = self.cases.iter().filter_map(|(id, case)| Some((*id, case.proof()?))).collect();
        // A key stays with the peer that has it.
        proven.sort_by_cached_key(|(id, proof)| {
            let before = self.cases.get(id).and_then(|case| case.verdict.as_ref().ok());
            before.is_none_or(|before| before.claim.public_key != proof.claim.public_key)
        });
        let before = self.ledger.clone();
        let mut refusals = self.ledger.judge(&proven, |id| self.cases.contains_key(id), self.own_ip, now);
        self.has_unsaved_ledger |= self.ledger != before;

        for (id, case) in &mut self.cases {
            let Some(examination) = &case.examination else { continue };
            let verdict = refusals.remove(id).map_or_else(|| examination.proof.clone(), Err);
            let before = replace(&mut case.verdict, verdict);
            let was_admitted = replace(&mut case.is_admitted, case.verdict.is_ok() || !self.policy.required);
            match (&before, &case.verdict) {
                (_, Err(why)) if was_admitted && !case.is_admitted => {
                    tracing::warn!("peer {} is cut off: {why}", case.offered.hostname);
                    self.gone.push(*id);
                }
                // This is no rotation, so the other device's key must not linger.
                (Ok(before), Ok(after)) if before.device_key != after.device_key => self.gone.push(*id),
                _ => {}
            }
            let essence = |proof: &Proof| (proof.device_key, proof.rights, proof.claim.mesh_ip);
            if before.as_ref().ok().map(essence) != case.verdict.as_ref().ok().map(essence) {
                self.touched.insert(*id);
            }
        }
        self.find_relays();
        let expiries = self.cases.values().filter_map(|case| case.examination.as_ref()?.holds_until);
        self.next_change = expiries.chain(self.ledger.next_release()).chain(self.end_of_grace(now)).min();
        self.summary = self.summarise(now);
    }

    fn find_relays(&mut self) {
        let bridges = self.cases.values().filter(|case| case.may_relay());
        let relays: HashSet<_> = bridges.filter_map(|case| case.offered.endpoint).collect();
        if self.policy.required && relays != self.relays {
            let dependants = self.cases.iter().filter(|(_, case)| case.offered.fallback_endpoint.is_some());
            self.touched.extend(dependants.map(|(id, _)| *id));
            self.relays = relays;
        }
    }

    fn vetted(&self, case: &Case) -> Peer {
        let mut peer = case.offered.clone();
        peer.attestation = Attestation::default();
        if let Ok(proof) = &case.verdict {
            (peer.mesh_ip, peer.allowed_ips) = (proof.claim.mesh_ip, vec![proof.claim.mesh_ip.into()]);
        }
        if self.policy.required {
            peer.fallback_endpoint.take_if(|fallback| !self.relays.contains(fallback));
            if peer.kind == NodeKind::Bridge && !case.may_relay() {
                peer.kind = NodeKind::Node;
            }
        }
        peer
    }
}

impl Case {
    fn proof(&self) -> Option<&Proof> {
        self.examination.as_ref()?.proof.as_ref().ok()
    }

    fn may_relay(&self) -> bool {
        self.offered.kind == NodeKind::Bridge
            && self.verdict.as_ref().is_ok_and(|proof| proof.rights.permissions.contains(Permissions::RELAY))
    }
}
