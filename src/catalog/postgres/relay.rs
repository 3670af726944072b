//! TLS on the driver's behalf.
//!
//! The driver's own TLS always trusts public roots too, and `verify-ca` checks no name, so anyone with a public
//! certificate could pose as the catalog. It takes no stream from outside either. So the handshake is made here, and
//! the driver reaches the encrypted stream through a Unix socket, in a private folder that lasts for one connect.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use sqlx::{AnyConnection, Error};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, split};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::Target;
use crate::catalog::dial::connect_to;

/// The message SSLRequest: its length, and the code 1234 5679.
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

impl Target {
    pub async fn connect_encrypted(self: &Arc<Self>) -> sqlx::Result<AnyConnection> {
        let target = self.clone();
        let prepare = move || Ok::<_, Error>((target.tls_settings()?, listen(target.port)?));
        let (settings, (folder, listener)) =
            tokio::task::spawn_blocking(prepare).await.map_err(io::Error::from)??;
        let server = self.handshake(settings).await?;
        let mut url = self.plain_url.clone();
        url.query_pairs_mut().append_pair("host", &folder.path().to_string_lossy());
        let accept = async {
            tokio::spawn(relay(listener.accept().await?.0, server));
            Ok(())
        };
        Ok(tokio::try_join!(connect_to(url.as_str()), accept)?.0)
    }

    async fn handshake(&self, settings: ClientConfig) -> sqlx::Result<TlsStream<TcpStream>> {
        let mut stream =
            TcpStream::connect((self.address.as_deref().unwrap_or(&self.host), self.port)).await?;
        stream.set_nodelay(true)?;
        stream.write_all(&TLS_REQUEST).await?;
        // Only one byte is read, so nothing that was slipped in behind it can pass for the server's.
        match stream.read_u8().await? {
            b'S' => {}
            b'N' => return Err(Error::Tls("the server does not support TLS".into())),
            _ => return Err(Error::Protocol("the server does not speak as PostgreSQL does".into())),
        }
        let name = ServerName::try_from(self.host.clone()).map_err(|error| Error::Tls(error.into()))?;
        Ok(TlsConnector::from(Arc::new(settings)).connect(name, stream).await?)
    }
}

/// A folder that only this account may enter. In a read-only container, `/dev/shm` can still be written.
pub(super) fn in_private_folder<T>(fill: impl Fn(&Path) -> io::Result<T>) -> io::Result<(TempDir, T)> {
    let within = |parent: &Path| -> io::Result<_> {
        let mut builder = tempfile::Builder::new();
        let folder =
            builder.prefix("tannery-").permissions(Permissions::from_mode(0o700)).tempdir_in(parent)?;
        let filled = fill(folder.path())?;
        Ok((folder, filled))
    };
    within(&std::env::temp_dir()).or_else(|error| within(Path::new("/dev/shm")).map_err(|_| error))
}

fn listen(port: u16) -> sqlx::Result<(TempDir, UnixListener)> {
    in_private_folder(|folder| UnixListener::bind(folder.join(format!(".s.PGSQL.{port}")))).map_err(|error| {
        Error::Configuration(format!("TLS needs a folder for a socket; name one in TMPDIR: {error}").into())
    })
}

/// Ends as soon as either side does, since the other may have been dropped in silence by a firewall.
async fn relay(mut driver: UnixStream, server: TlsStream<TcpStream>) {
    let ((mut from_driver, mut to_driver), (mut from_server, mut to_server)) =
        (driver.split(), split(server));
    tokio::select! {
        // The server's last words say why it has hung up.
        biased;
        _ = copy(&mut from_server, &mut to_driver) => {}
        _ = copy(&mut from_driver, &mut to_server) => {}
    }
}
