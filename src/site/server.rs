//! An HTTP server whose answers may block. Each is worked out on a thread of its own.

use crate::sync::spawn;
use crate::units::show_path;
use anyhow::{Context, Result};
use hyper::body::{Body, Bytes, Frame, Incoming};
use hyper::http::request::Parts;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as Task, Poll};
use std::time::Duration;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// Each may have a thread and three blocks.
const MOST_CONNECTIONS: usize = 2048;
const LONGEST_HEAD: usize = 32 << 10;
/// For a handshake, and for a request's head.
const PATIENCE: Duration = Duration::from_secs(20);
/// A client that takes nothing for this long is gone. It is longer than a pause may be.
const SILENCE: Duration = Duration::from_secs(900);

pub struct Asked {
    pub head: Parts,
    /// Counts connections.
    pub connection: u32,
}

impl Asked {
    pub fn header(&self, name: hyper::header::HeaderName) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }
}

/// Takes the head of the answer, once.
pub struct Reply(oneshot::Sender<Response<Parcels>>, tokio::runtime::Handle);

/// Takes its body. One that is dropped before [`Sender::end`] breaks the connection, which the client sees.
pub struct Sender(mpsc::Sender<Option<Bytes>>, tokio::runtime::Handle);

pub type Answer = dyn Fn(Asked, Reply) + Send + Sync;

struct Parcels(mpsc::Receiver<Option<Bytes>>);

impl Body for Parcels {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, task: &mut Task) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(task).map(|parcel| {
            parcel.map_or(Some(Err(io::ErrorKind::UnexpectedEof.into())), |bytes| {
                bytes.map(Frame::data).map(Ok)
            })
        })
    }
}

impl Reply {
    pub fn begin(self, head: Response<()>) -> Sender {
        let (sender, receiver) = mpsc::channel(1);
        let _ = self.0.send(head.map(|()| Parcels(receiver)));
        Sender(sender, self.1)
    }

    pub fn whole(self, mut response: Response<String>) {
        let body = std::mem::take(response.body_mut());
        response.headers_mut().insert(hyper::header::CONTENT_LENGTH, body.len().into());
        let sender = self.begin(response.map(drop));
        sender.send(body.into_bytes());
        sender.end();
    }
}

impl Sender {
    fn put(&self, parcel: Option<Bytes>) -> bool {
        self.1.block_on(async { self.0.send_timeout(parcel, SILENCE).await }).is_ok()
    }

    /// Returns whether anyone still listens.
    pub fn send(&self, bytes: Vec<u8>) -> bool {
        self.put(Some(bytes.into()))
    }

    pub fn end(self) {
        self.put(None);
    }
}

pub fn refusal(status: StatusCode, why: impl std::fmt::Display) -> Response<String> {
    let response =
        Response::builder().status(status).header(hyper::header::CONTENT_TYPE, "text/plain; charset=utf-8");
    response.body(format!("{why}\n")).expect("the head is valid")
}

pub struct Listener {
    socket: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    /// `tls` is a chain of certificates and its key, in PEM files.
    pub fn bind(address: SocketAddr, tls: Option<(&Path, &Path)>) -> Result<Self> {
        let accept = |(chain, key): (&Path, &Path)| {
            let certificates = CertificateDer::pem_file_iter(chain)
                .and_then(Iterator::collect)
                .with_context(|| show_path(chain))?;
            let config = ServerConfig::builder_with_provider(super::cryptography())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(
                    certificates,
                    PrivateKeyDer::from_pem_file(key).with_context(|| show_path(key))?,
                );
            anyhow::Ok(TlsAcceptor::from(Arc::new(
                config.context("the certificate and its key cannot be used")?,
            )))
        };
        let tls = tls.map(accept).transpose()?;
        let socket =
            std::net::TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, tls })
    }

    /// Answers for the rest of the process's life, and returns its address.
    pub fn start(self, answer: Arc<Answer>) -> io::Result<String> {
        let url =
            format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.socket.local_addr()?);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(2 * MOST_CONNECTIONS)
            .build()?;
        let socket = runtime.block_on(async { tokio::net::TcpListener::from_std(self.socket) })?;
        let accept = async move {
            let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
            for connection in (0..=u32::MAX).cycle() {
                let Ok((stream, _)) = socket.accept().await else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let (Ok(counted), tls, answer) =
                    (room.clone().try_acquire_owned(), self.tls.clone(), answer.clone())
                else {
                    continue;
                };
                let _ = stream.set_nodelay(true);
                tokio::spawn(async move {
                    let _counted = counted;
                    match tls {
                        None => converse(stream, connection, answer).await,
                        Some(tls) => {
                            if let Ok(Ok(stream)) = tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
                                converse(stream, connection, answer).await;
                            }
                        }
                    }
                });
            }
        };
        spawn("http", move || runtime.block_on(accept));
        Ok(url)
    }
}

async fn converse(
    stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin,
    connection: u32,
    answer: Arc<Answer>,
) {
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let (sender, head) = oneshot::channel();
        let answer = answer.clone();
        let asked = Asked { head: request.into_parts().0, connection };
        let reply = Reply(sender, tokio::runtime::Handle::current());
        tokio::task::spawn_blocking(move || answer(asked, reply));
        head
    });
    let mut server = hyper::server::conn::http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(LONGEST_HEAD);
    // What goes wrong with one client is that client's business.
    let _ = server.serve_connection(TokioIo::new(stream), service).await;
}
