//! One node's HTTP/2 connection over TLS.
//!
//! Real nodes have processors of their own. These share two with the server, so they do without the typed client.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use keymesh_e2e::TestServer;
use keymesh_protocol::node::Registration;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

/// The typed client's receive window.
const WINDOW: u32 = 2 << 20;

pub(crate) type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

#[derive(Clone)]
pub(crate) struct Dialler {
    address: SocketAddr,
    tls: TlsConnector,
}

pub(crate) struct Link {
    requests: SendRequest<Bytes>,
    route: String,
    authorization: String,
}

impl Dialler {
    pub(crate) fn new(server: &TestServer) -> Self {
        Self::with(server.address(), server.tls())
    }

    pub(crate) fn trusting(address: SocketAddr, certificate: CertificateDer) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(certificate).unwrap();
        let tls = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().unwrap();
        Self::with(address, tls.with_root_certificates(roots).with_no_client_auth())
    }

    fn with(address: SocketAddr, mut tls: ClientConfig) -> Self {
        tls.alpn_protocols = vec![b"h2".to_vec()];
        // One node cannot resume another's session.
        tls.resumption = Resumption::disabled();
        Self { address, tls: Arc::new(tls).into() }
    }

    /// The connection ends once the link and its replies are dropped.
    pub(crate) async fn connect(&self, node: &Registration) -> Outcome<Link> {
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        let stream = self.tls.connect(self.address.ip().into(), socket).await?;
        let mut settings = h2::client::Builder::new();
        settings.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
        let (requests, connection) = settings.handshake(stream).await?;
        tokio::spawn(connection);
        Ok(Link {
            requests,
            route: format!("https://{}/v1/nodes/{}", self.address, node.node_id),
            authorization: format!("Bearer {}", node.node_secret_key.expose()),
        })
    }
}

impl Link {
    /// `resource` is below the node's own route.
    pub(crate) async fn get(&mut self, resource: &str, last_event_id: Option<&str>) -> Outcome<Reply> {
        let mut request = http::Request::get(format!("{}/{resource}", self.route));
        if let Some(id) = last_event_id {
            request = request.header("last-event-id", id);
        }
        let request = request.header("authorization", &self.authorization).body(())?;
        let response = self.requests.send_request(request, true)?.0.await?;
        match response.status().is_success() {
            true => Ok(Reply(response.into_body())),
            false => Err(response.status().to_string().into()),
        }
    }
}

pub(crate) struct Reply(RecvStream);

impl Reply {
    pub(crate) async fn chunk(&mut self) -> Outcome<Option<Bytes>> {
        let Some(chunk) = self.0.data().await.transpose()? else { return Ok(None) };
        self.0.flow_control().release_capacity(chunk.len())?;
        Ok(Some(chunk))
    }

    pub(crate) async fn bytes(mut self) -> Outcome<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }
}
