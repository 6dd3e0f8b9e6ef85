//! Real agents: what one costs when idle, and what a pair carries.

use std::net::IpAddr;
use std::time::Duration;

use keymesh_e2e::lab::{Host, Lab};
use keymesh_e2e::mesh::{self, Node};
use keymesh_e2e::process::{Process, resident_kib, status_kib};
use keymesh_e2e::{TestServer, eventually, janitor};

use crate::report::{Samples, compare, processor_time};
use crate::site::Site;

/// It spans a reconciliation and two heartbeats.
const IDLE: Duration = Duration::from_secs(62);
const TRANSFERS: usize = 5;

async fn join(lab: &Lab, server: &TestServer, name: &str) -> Node {
    let mut node = Node::on(lab.host(name).await).env("KEYMESH_LOG_LEVEL", "info");
    node.join(&mesh::token(server).await.join_command).await;
    node
}

pub(crate) async fn idle(lab: &Lab, site: &Site) {
    let mut node = join(lab, &site.server, "idle").await;
    node.until("has its peers", |status| status.peers.len() >= site.nodes.len()).await;
    let pid = node.agent().id();
    let before = processor_time(pid);
    tokio::time::sleep(IDLE).await;
    let (memory, load) =
        (f64::from(resident_kib(pid)) / 1024.0, (processor_time(pid) - before) / IDLE.as_secs_f64() * 100.0);
    let files = f64::from(status_kib(pid, "RssFile")) / 1024.0;
    println!(
        "An idle agent: {memory:.1} MiB, {files:.1} of them its program's pages, and {load:.2}% of a core; \
         target at most 40 MiB and 1%"
    );
    node.cli(&["deregister"]).await.success();
}

pub(crate) async fn throughput(lab: &Lab) {
    let server = mesh::server().env("KEYMESH_LOG_LEVEL", "info").start().await;
    let (sender, receiver) = (join(lab, &server, "sender").await, join(lab, &server, "receiver").await);
    let hosts = [lab.host("go-sender").await, lab.host("go-receiver").await];
    let _devices = wireguard_go(&hosts).await;

    // They take turns, so that a machine whose speed drifts treats both alike.
    let (mut ours, mut baseline) = (Vec::new(), Vec::new());
    for _ in 0..TRANSFERS {
        ours.push(iperf(sender.host(), receiver.host(), receiver.mesh_ip()).await);
        baseline.push(iperf(&hosts[0], &hosts[1], [10, 99, 0, 2].into()).await);
    }
    let [ours, baseline] = [ours, baseline].map(|rates| Samples::new(rates, "Mbit/s"));
    compare("Tunnel throughput", &ours, &baseline, "at least 1.3");
}

/// In Mbit/s.
async fn iperf(sender: &Host, receiver: &Host, address: IpAddr) -> f64 {
    sender.reaches(address).await;
    let mut server = receiver.command("iperf3").arg("--server").spawn(&janitor::directory().join("iperf.log"));
    let rate = eventually("iperf3 runs", async || {
        let client = sender.command("iperf3").args(["--json", "--time=3", "--client", &address.to_string()]);
        let report: serde_json::Value = serde_json::from_str(&client.run().await.stdout).ok()?;
        report["end"]["sum_received"]["bits_per_second"].as_f64()
    })
    .await;
    server.stop().await;
    rate / 1e6
}

/// Links two hosts as 10.99.0.1 and 10.99.0.2.
async fn wireguard_go(hosts: &[Host; 2]) -> Vec<Process> {
    let directory = janitor::directory();
    let keys = directory.display();
    hosts[0].sh(&format!("cd {keys}; umask 077; wg genkey >1; wg genkey >2")).await;
    let mut devices = Vec::new();
    for (host, peer, own, other) in [(&hosts[0], &hosts[1], 1, 2), (&hosts[1], &hosts[0], 2, 1)] {
        let name = format!("wg{own}");
        devices.push(host.command("wireguard-go").args(["--foreground", &name]).spawn(&directory.join(&name)));
        eventually("wireguard-go runs", async || host.command("wg").args(["show", &name]).run().await.status.success())
            .await;
        host.sh(&format!(
            "cd {keys}
             wg set {name} private-key {own} listen-port 51820 \\
                 peer $(wg pubkey <{other}) endpoint {}:51820 allowed-ips 10.99.0.{other}
             ip address add 10.99.0.{own}/24 dev {name}; ip link set {name} up",
            peer.ip()
        ))
        .await;
    }
    devices
}
