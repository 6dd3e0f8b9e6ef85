//! A bridge's relay: it passes on WireGuard packets that it cannot read, from the device's own port.
//!
//! The [`Switch`] decides, without I/O. This module gives it the socket's packets and a census of the device's peers,
//! and sends what it forwards.

mod handshakes;
mod members;
mod routes;
pub(crate) mod stamp;
mod switch;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use gotatun::packet::Packet;
use gotatun::udp::UdpSend;
use keymesh_tenancy::PublicKey;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};

use self::routes::Limits;
use self::stamp::Stamps;
use self::switch::{Switch, Verdict};
use crate::embedded::SharedEngine;
use crate::message::Message;
use crate::transport::Transport;

/// What a relay holds now, and what it has done since it was switched on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RelayStatus {
    /// Peers whose address is known from a live session of their own. Only they are relayed.
    pub members: usize,
    /// A relayed session has two routes, one for each direction.
    pub routes: usize,
    /// Packets passed from one member to another.
    pub forwarded_packets: u64,
    /// The size of those packets.
    pub forwarded_bytes: u64,
    /// Members' packets that were refused, or found the queue full. What has no route goes to the device, which
    /// discards it uncounted unless it is its own.
    pub dropped_packets: u64,
}

type Datagram = (Packet, SocketAddr);

const MAX_QUEUED: usize = 4096;
/// The device gives no word when it has verified a packet, so the census is repeated at growing intervals.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A census walks every peer. Resting this many times as long keeps it to a twentieth of a core.
const REST_FACTOR: u32 = 19;

pub(crate) struct Relay {
    /// All that a device that is no bridge looks at.
    on: AtomicBool,
    running: Mutex<Option<Running>>,
    stamps: Stamps,
    census_wanted: Notify,
}

struct Running {
    switch: Switch,
    outbox: mpsc::Sender<Datagram>,
}

impl Relay {
    pub(crate) fn new() -> Arc<Self> {
        let stamps = Stamps::since(Instant::now());
        Arc::new(Self { on: AtomicBool::new(false), running: Mutex::default(), stamps, census_wanted: Notify::new() })
    }

    pub(crate) fn is_on(&self) -> bool {
        self.on.load(Ordering::Relaxed)
    }

    /// Starts with empty tables. Nothing is sent, and no member is found, unless the result is polled.
    pub(crate) fn start(
        self: &Arc<Self>,
        transport: Transport,
        engine: SharedEngine,
    ) -> impl Future<Output = ()> + use<> {
        let (outbox, queue) = mpsc::channel(MAX_QUEUED);
        *self.running() = Some(Running { switch: Switch::new(Limits::default(), Instant::now()), outbox });
        self.on.store(true, Ordering::Relaxed);
        let relay = self.clone();
        async move {
            tokio::join!(forward(queue, transport), relay.keep_census(engine));
        }
    }

    pub(crate) fn stop(&self) {
        self.on.store(false, Ordering::Relaxed);
        *self.running() = None;
    }

    pub(crate) fn status(&self) -> Option<RelayStatus> {
        self.running().as_ref().map(|running| running.switch.status(Instant::now()))
    }

    /// Takes out of a batch that was just read whatever is not for the device.
    pub(crate) fn sift(&self, datagrams: &mut Vec<Datagram>) {
        if !self.is_on() {
            return;
        }
        let mut running = self.running();
        let Some(running) = running.as_mut() else { return };
        let now = Instant::now();
        for (packet, source) in std::mem::replace(datagrams, Vec::with_capacity(datagrams.len())) {
            match running.switch.receive(&packet, source, now) {
                Verdict::Local => {}
                Verdict::Both(destination) => running.send(Packet::from_bytes(packet[..].into()), destination),
                Verdict::Forward(destination) => {
                    running.send(packet, destination);
                    continue;
                }
                Verdict::Drop => continue,
            }
            let is_proof = matches!(Message::parse(&packet), Some(Message::Response { .. } | Message::Data { .. }));
            datagrams.push((packet, if is_proof { self.stamps.apply(source, now) } else { source }));
        }
        if running.switch.take_census_request() {
            self.census_wanted.notify_one();
        }
    }

    /// To be told of each datagram that the device itself sends.
    pub(crate) fn sending(&self, datagram: &[u8]) {
        if self.is_on()
            && let Some(Message::Initiation { sender, .. } | Message::Response { sender, .. }) =
                Message::parse(datagram)
            && let Some(running) = self.running().as_mut()
        {
            running.switch.device_chose(sender, Instant::now());
        }
    }

    /// Takes the device's key, and every peer with its endpoint as gotatun has it.
    pub(crate) fn census(&self, own: &PublicKey, peers: impl Iterator<Item = (PublicKey, Option<SocketAddr>)>) {
        let peers = peers.map(|(key, endpoint)| (key, endpoint.and_then(|it| self.stamps.read(it)))).collect();
        if let Some(running) = self.running().as_mut() {
            for (initiation, destination) in running.switch.census(own, &peers, Instant::now()) {
                running.send(Packet::from_bytes(initiation[..].into()), destination);
            }
        }
    }

    async fn keep_census(&self, engine: SharedEngine) {
        let mut pause = FIRST_PAUSE;
        loop {
            let Ok(engine) = engine.lock().await else { return };
            let start = Instant::now();
            engine.take_census().await;
            drop(engine);
            sleep((start.elapsed() * REST_FACTOR).clamp(FIRST_PAUSE, LONGEST_PAUSE)).await;
            pause = match timeout(pause, self.census_wanted.notified()).await {
                Ok(()) => FIRST_PAUSE,
                Err(_) => LONGEST_PAUSE.min(pause * 2),
            };
        }
    }

    fn running(&self) -> MutexGuard<'_, Option<Running>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Running {
    fn send(&mut self, packet: Packet, destination: SocketAddr) {
        let length = packet.len();
        if self.outbox.try_send((packet, destination)).is_err() {
            self.switch.not_sent(length);
        }
    }
}

async fn forward(mut queue: mpsc::Receiver<Datagram>, transport: Transport) {
    let (mut batch, mut buffer) = (Vec::new(), Default::default());
    while queue.recv_many(&mut batch, transport.max_number_of_packets_to_send()).await > 0 {
        transport.send_as_they_are(&mut buffer, &mut batch).await;
    }
}
