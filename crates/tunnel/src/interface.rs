//! Creates the TUN interface, and gives an interface its address.

use std::ops::RangeInclusive;
use std::os::unix::net::UnixDatagram;
use std::str::FromStr;
use std::{fmt, io};

use gotatun::tun::tun;
use gotatun::tun::tun_async_device::TunDevice;
use ipnet::IpNet;
use keymesh_tenancy::InvalidValue;
use rustix::io::Errno;

use crate::TunnelError;

/// The least that IPv6 allows, which leaves the most room for the network underneath.
pub const DEFAULT_MTU: u16 = 1280;

/// What the interface should look like.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct InterfaceConfig {
    /// No interface may have this name yet.
    pub name: InterfaceName,
    /// The node's mesh IP with the prefix length of the Domain, so that the whole range is routed to the interface.
    pub address: IpNet,
    /// From 576 (IPv6: 1280) to 4000.
    pub mtu: u16,
}

impl InterfaceConfig {
    /// An interface with the [`DEFAULT_MTU`].
    pub fn new(name: InterfaceName, address: IpNet) -> Self {
        Self { name, address, mtu: DEFAULT_MTU }
    }
}

/// A name that is safe both for a network interface and for a file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InterfaceName(String);

impl InterfaceName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let reason = if text.len() > 15
            || !text.starts_with(|first: char| first.is_ascii_alphanumeric())
            || !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        {
            "use 1 to 15 letters, digits, '-', '_' or '.', and start with a letter or digit"
        } else if ["all", "default", "interfaces"].contains(&text) {
            "the kernel or `wg` reserves it, so choose another"
        } else {
            return Ok(Self(text.to_owned()));
        };
        Err(InvalidValue::new("interface name", reason))
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// gotatun reads packets into buffers of 4096 bytes.
const MAX_MTU: u16 = 4000;

/// The MTUs that an interface may have. IPv6 needs at least 1280.
pub const MTU_RANGE: RangeInclusive<u16> = 576..=MAX_MTU;

/// An interface that this process made. The kernel deletes a TUN interface when its [`TunDevice`] is dropped.
#[derive(Clone)]
pub(crate) struct Interface {
    pub(crate) name: InterfaceName,
    pub(crate) index: u32,
}

impl Interface {
    pub(crate) async fn create(config: &InterfaceConfig) -> Result<(Self, TunDevice), TunnelError> {
        let InterfaceConfig { name, address, mtu } = config.clone();
        let device = create_bare(&name, mtu, address.addr().is_ipv6())?;
        let device = TunDevice::from_tun_device(device).map_err(|error| TunnelError::system(CREATE, error))?;
        let interface = Self::named(&name)?;
        interface.assign(address).await?;
        Ok((interface, device))
    }

    pub(crate) fn named(name: &InterfaceName) -> Result<Self, TunnelError> {
        let index = index_of(name)?.ok_or_else(|| TunnelError::InterfaceGone(name.clone()))?;
        Ok(Self { name: name.clone(), index })
    }

    pub(crate) async fn assign(&self, address: IpNet) -> Result<(), TunnelError> {
        let assigned = ask_kernel(|it| it.address().add(self.index, address.addr(), address.prefix_len()).execute());
        assigned.await.map_err(|cause| match Errno::from_io_error(&cause) {
            Some(Errno::ACCESS | Errno::OPNOTSUPP) if address.addr().is_ipv6() => TunnelError::Ipv6Disabled(address),
            _ => TunnelError::System { action: "give the interface its address", cause },
        })
    }

    pub(crate) fn check_present(&self) -> Result<(), TunnelError> {
        if index_of(&self.name)? == Some(self.index) {
            Ok(())
        } else {
            Err(TunnelError::InterfaceGone(self.name.clone()))
        }
    }
}

const CREATE: &str = "create the TUN interface";

/// An interface without an address, which exists until the result is dropped.
pub(crate) fn create_bare(name: &InterfaceName, mtu: u16, ipv6: bool) -> Result<tun::AsyncDevice, TunnelError> {
    check_mtu(mtu, ipv6)?;
    // The kernel would attach us to somebody else's persistent TUN interface.
    if index_of(name)?.is_some() {
        return Err(TunnelError::InterfaceTaken(name.clone()));
    }
    tun::create_as_async(tun::Configuration::default().tun_name(name.as_str()).mtu(mtu).up())
        .map_err(|error| explain_creation(error.into(), name))
}

pub(crate) fn check_mtu(mtu: u16, ipv6: bool) -> Result<(), TunnelError> {
    let min = if ipv6 { 1280 } else { *MTU_RANGE.start() };
    if !(min..=MAX_MTU).contains(&mtu) {
        return Err(TunnelError::Mtu { mtu, min, max: MAX_MTU });
    }
    Ok(())
}

fn explain_creation(cause: io::Error, name: &InterfaceName) -> TunnelError {
    match Errno::from_io_error(&cause) {
        Some(Errno::PERM | Errno::ACCESS) => TunnelError::NotPermitted,
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => TunnelError::NoTunDriver,
        Some(Errno::BUSY | Errno::EXIST) => TunnelError::InterfaceTaken(name.clone()),
        _ => TunnelError::System { action: CREATE, cause },
    }
}

pub(crate) fn index_of(name: &InterfaceName) -> Result<Option<u32>, TunnelError> {
    let failed = |cause| TunnelError::System { action: "look up the interface", cause };
    // Any socket will do: it only tells the kernel which network namespace is meant.
    let socket = UnixDatagram::unbound().map_err(failed)?;
    match rustix::net::netdevice::name_to_index(&socket, name.as_str()) {
        Ok(index) => Ok(Some(index)),
        Err(Errno::NODEV) => Ok(None),
        Err(errno) => Err(failed(errno.into())),
    }
}

/// Makes one request over a netlink socket of its own.
pub(crate) async fn ask_kernel<T, Answer>(request: impl FnOnce(rtnetlink::Handle) -> Answer) -> io::Result<T>
where
    Answer: Future<Output = Result<T, rtnetlink::Error>>,
{
    let (connection, netlink, _) = rtnetlink::new_connection()?;
    tokio::select! {
        result = request(netlink.clone()) => result.map_err(|error| match error {
            rtnetlink::Error::NetlinkError(message) => message.to_io(),
            other => io::Error::other(other),
        }),
        () = connection => Err(io::Error::other("the netlink socket closed")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_names_are_accepted() {
        for good in ["km0", "mesh-eu_1.a", "fifteen-letters"] {
            assert_eq!(good.parse::<InterfaceName>().unwrap().as_str(), good);
        }
        for bad in ["", ".", "..", "../km0", "km 0", "km%d", "km0:1", "-km", "kü", "sixteen--letters", "all"] {
            assert!(bad.parse::<InterfaceName>().is_err(), "{bad}");
        }
    }

    #[tokio::test]
    async fn a_taken_name_or_an_impossible_mtu_is_refused() {
        for (address, mtu, expected) in [
            ("10.9.0.1/24", 1280, "lo already exists"),
            ("10.9.0.1/24", 575, "from 576 to 4000"),
            ("fd00::1/64", 1279, "from 1280 to 4000"),
            ("fd00::1/64", 4001, "from 1280 to 4000"),
        ] {
            let config = InterfaceConfig { name: "lo".parse().unwrap(), address: address.parse().unwrap(), mtu };
            let message = Interface::create(&config).await.err().unwrap().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
