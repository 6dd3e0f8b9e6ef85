//! The interface that the clients are on.

use std::collections::HashMap;
use std::io;

use ipnet::IpNet;
use keymesh_recovery::{Client, Status};
use keymesh_tenancy::{PairPsk, PublicKey};
use keymesh_tunnel::{Device, EmbeddedDevice, EndpointUpdate, InterfaceName, PeerConfig, TunnelError};
use rtnetlink::RouteMessageBuilder;
use zeroize::Zeroizing;

/// A route of the machine's own to the same network wins over a client's.
const ROUTE_METRIC: u32 = 4096;

pub(crate) struct Link {
    pub(crate) device: EmbeddedDevice,
    /// The kernel's interface, if there is one, and the range that is routed to it anyway.
    interface: Option<(InterfaceName, IpNet)>,
    /// The clients on the device, and what is routed to each.
    served: HashMap<PublicKey, Vec<IpNet>>,
}

impl Link {
    pub(crate) fn new(device: EmbeddedDevice, interface: Option<(InterfaceName, IpNet)>) -> Self {
        Self { device, interface, served: HashMap::new() }
    }

    /// Puts an active client on the device, and takes any other off it.
    pub(crate) async fn apply(&mut self, client: &Client) -> Result<(), TunnelError> {
        let public_key = client.public_key;
        match client.config.as_ref().filter(|_| client.status == Status::Active) {
            Some(config) => {
                // To WireGuard, a PSK of zeros is none.
                let psk = config.psk.clone().unwrap_or_else(|| PairPsk::new(Zeroizing::new([0; 32])));
                let mut peer = PeerConfig::new(public_key, psk, config.allowed_ips.clone());
                peer.keepalive = config.keepalive;
                self.device.set_peer(&peer, EndpointUpdate::Keep).await?;
                if self.served.insert(public_key, peer.allowed_ips).is_none() {
                    self.route(&config.allowed_ips, true).await;
                }
            }
            None if self.served.contains_key(&public_key) => {
                self.device.remove_peer(&public_key).await?;
                let networks = self.served.remove(&public_key).unwrap_or_default();
                self.route(&networks, false).await;
            }
            None => {}
        }
        Ok(())
    }

    /// An imported client keeps addresses that lie outside the range.
    async fn route(&self, networks: &[IpNet], add: bool) {
        let Some((name, range)) = &self.interface else { return };
        for network in networks.iter().filter(|network| !range.contains(*network)) {
            if let Err(error) = change_route(name, network.trunc(), add).await {
                tracing::warn!("cannot change the route to a client outside {range}: {error}");
            }
        }
    }
}

async fn change_route(name: &InterfaceName, network: IpNet, add: bool) -> io::Result<()> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    let index = rustix::net::netdevice::name_to_index(&socket, name.as_str())?;
    let route = RouteMessageBuilder::<std::net::IpAddr>::new().destination_prefix(network.addr(), network.prefix_len());
    let route = route.map_err(io::Error::other)?.output_interface(index).priority(ROUTE_METRIC).build();
    let (connection, netlink, _) = rtnetlink::new_connection()?;
    let request = async {
        if add { netlink.route().add(route).execute().await } else { netlink.route().del(route).execute().await }
    };
    tokio::select! {
        result = request => result.map_err(io::Error::other),
        () = connection => Err(io::Error::other("the netlink socket closed")),
    }
}
