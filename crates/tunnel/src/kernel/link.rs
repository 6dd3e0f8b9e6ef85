//! The network interface of a kernel device.

use futures::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::packet_route::link::{LinkAttribute, LinkMessage};
use rtnetlink::{LinkUnspec, LinkWireguard};
use rustix::io::Errno;

use crate::interface::{Interface, ask_kernel, check_mtu, index_of};
use crate::transport::explain_bind;
use crate::{InterfaceName, TunnelError};

/// Dropping it deletes it, if the runtime lives long enough.
pub(super) struct Link {
    pub(super) interface: Interface,
}

impl Link {
    /// The link is down and has no address. Its alias names `owner`, by which a later process knows it as its own.
    pub(super) async fn create(name: &InterfaceName, mtu: u16, ipv6: bool, owner: &str) -> Result<Self, TunnelError> {
        check_mtu(mtu, ipv6)?;
        let alias = LinkAttribute::IfAlias(format!("keymesh {owner}"));
        if let Some(index) = index_of(name)? {
            let present = ask_kernel(async |it| it.link().get().match_index(index).execute().try_next().await).await;
            if !present.ok().flatten().is_some_and(|link| link.attributes.contains(&alias)) {
                return Err(TunnelError::InterfaceTaken(name.clone()));
            }
            delete(index).await;
        }

        let wanted = LinkWireguard::new(name.as_str()).mtu(mtu.into()).build();
        ask_kernel(|it| it.link().add(wanted).execute()).await.map_err(|cause| match Errno::from_io_error(&cause) {
            Some(Errno::PERM | Errno::ACCESS) => TunnelError::NotPermitted,
            Some(Errno::OPNOTSUPP) => TunnelError::NoKernelModule,
            Some(Errno::EXIST) => TunnelError::InterfaceTaken(name.clone()),
            _ => TunnelError::System { action: "create the WireGuard interface", cause },
        })?;
        let link = Self { interface: Interface::named(name)? };
        let marked = set(LinkUnspec::new_with_index(link.interface.index).append_extra_attribute(alias).build()).await;
        marked.map_err(|cause| TunnelError::System { action: "mark the interface", cause })?;
        Ok(link)
    }

    /// The kernel binds the UDP port when the link comes up.
    pub(super) async fn bring_up(&self, address: IpNet, port: u16) -> Result<(), TunnelError> {
        let up = set(LinkUnspec::new_with_index(self.interface.index).up().build()).await;
        up.map_err(|cause| explain_bind(cause, port))?;
        self.interface.assign(address).await
    }

    pub(super) async fn delete(&self) {
        delete(self.interface.index).await;
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let (Ok(()), Ok(runtime)) = (self.interface.check_present(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(delete(self.interface.index));
        }
    }
}

async fn set(link: LinkMessage) -> std::io::Result<()> {
    ask_kernel(|it| it.link().set(link).execute()).await
}

async fn delete(index: u32) {
    match ask_kernel(|it| it.link().del(index).execute()).await {
        Err(error) if Errno::from_io_error(&error) != Some(Errno::NODEV) => {
            tracing::warn!("the WireGuard interface was not deleted: {error}");
        }
        _ => {}
    }
}
