//! What can be read of a WireGuard message without its keys.

use blake2::digest::consts::U16;
use blake2::digest::{Digest, Mac};
use blake2::{Blake2s256, Blake2sMac};
use keymesh_tenancy::PublicKey;

/// The number that one end chose for a session. The other end puts it in each packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Index(u32);

pub(crate) type Initiation = [u8; 148];

#[derive(Clone, Copy)]
pub(crate) enum Message<'a> {
    Initiation { sender: Index, bytes: &'a Initiation },
    Response { sender: Index, receiver: Index },
    CookieReply { receiver: Index },
    Data { receiver: Index },
}

impl<'a> Message<'a> {
    pub(crate) fn parse(datagram: &'a [u8]) -> Option<Self> {
        let index = |offset: usize| Some(Index(u32::from_le_bytes(*datagram.get(offset..)?.first_chunk()?)));
        Some(match (datagram.first_chunk()?, datagram.len()) {
            ([1, 0, 0, 0], _) => Self::Initiation { sender: index(4)?, bytes: datagram.try_into().ok()? },
            ([2, 0, 0, 0], 92) => Self::Response { sender: index(4)?, receiver: index(8)? },
            ([3, 0, 0, 0], 64) => Self::CookieReply { receiver: index(4)? },
            ([4, 0, 0, 0], 32..) => Self::Data { receiver: index(4)? },
            _ => return None,
        })
    }
}

/// Recognises the initiations for one public key. Anyone who knows that key can make one.
#[derive(Clone, Copy)]
pub(crate) struct Mac1Key([u8; 32]);

impl Mac1Key {
    pub(crate) fn of(key: &PublicKey) -> Self {
        Self(Blake2s256::new().chain_update(b"mac1----").chain_update(key.as_bytes()).finalize().into())
    }

    pub(crate) fn matches(&self, initiation: &Initiation) -> bool {
        self.mac(&initiation[..116]) == initiation[116..132]
    }

    pub(crate) fn mac(&self, covered: &[u8]) -> [u8; 16] {
        <Blake2sMac<U16> as Mac>::new(&self.0.into()).chain_update(covered).finalize().into_bytes().into()
    }
}
