//! The way to another site's published tree.

use super::{TREE, read_token};
use crate::caller::POLL;
use crate::library::Fault;
use crate::library::medium::{Original, is_plain};
use crate::sync::Tally;
use crate::units::{Rate, parse_duration, show_name, show_path};
use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::header::{AUTHORIZATION, HOST, HeaderName, IF_MATCH};
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Deserialize;
use std::io;
use std::io::{BufRead, Read};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use uuid::Uuid;

const SILENCE: Duration = Duration::from_secs(30);
const MOST_FILES: usize = 2_000_000;
const LONGEST_LINE: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SiteConfig {
    #[serde(rename = "kind")]
    _kind: String,
    url: String,
    token_file: String,
    name: Option<String>,
    ca_file: Option<String>,
    #[serde(default)]
    folder: String,
    rate: Option<String>,
    refresh: Option<String>,
    heads: Option<bool>,
}

pub struct Site {
    pub name: String,
    /// Where its tree appears, from the top of the volume.
    pub folder: String,
    pub refresh: Duration,
    /// What a probe reads and a first stretch of each clip are kept on disk.
    pub heads: bool,
    /// What the link carries, and how many bits a second of that are promised.
    pub(super) link: (Option<Rate>, Tally),
    pub received: AtomicU64,
    url: Uri,
    token: String,
    tls: Option<TlsConnector>,
}

/// The body of an answer.
pub(super) struct Download<'a> {
    pub runtime: &'a Runtime,
    pub body: &'a mut Incoming,
    pub rest: &'a mut Bytes,
    pub is_wanted: &'a dyn Fn() -> bool,
}

/// Waits for `work`, unless it takes too long or is no longer wanted.
fn patiently<T>(
    runtime: &Runtime,
    is_wanted: &dyn Fn() -> bool,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let mut work = std::pin::pin!(work);
    let began = Instant::now();
    while is_wanted() && began.elapsed() < SILENCE {
        if let Ok(outcome) = runtime.block_on(async { tokio::time::timeout(POLL, &mut work).await }) {
            return outcome;
        }
    }
    Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))
}

impl Read for Download<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty() {
            let frame = patiently(self.runtime, self.is_wanted, async {
                self.body.frame().await.transpose().map_err(io::Error::other)
            })?;
            let Some(frame) = frame else { return Ok(0) };
            *self.rest = frame.into_data().unwrap_or_default();
        }
        (&self.rest.split_to(into.len().min(self.rest.len()))[..]).read(into)
    }
}

pub(super) fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

impl SiteConfig {
    /// Relative files are taken from `beside`.
    pub fn build(self, beside: &Path) -> Result<Site> {
        let url = self
            .url
            .trim()
            .parse::<Uri>()
            .ok()
            .filter(|url| url.host().is_some() && matches!(url.scheme_str(), Some("http" | "https")));
        let url =
            url.with_context(|| format!("url: {:?} is no address; write https://HOST:PORT", self.url))?;
        let connector = || {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(match self.ca_file.map(|file| beside.join(file)) {
                Some(file) => CertificateDer::pem_file_iter(&file)
                    .and_then(Iterator::collect)
                    .with_context(|| show_path(&file))?,
                None => rustls_native_certs::load_native_certs().certs,
            });
            ensure!(!roots.is_empty(), "there is no certificate to trust; name one with ca_file");
            Ok(TlsConnector::from(Arc::new(
                ClientConfig::builder_with_provider(super::cryptography())
                    .with_safe_default_protocol_versions()?
                    .with_root_certificates(roots)
                    .with_no_client_auth(),
            )))
        };
        let folder = self.folder.trim_matches('/').to_owned();
        ensure!(
            folder.is_empty() || is_plain(folder.as_bytes()),
            "folder: {folder:?} is no path from the top of the volume"
        );
        Ok(Site {
            name: self.name.unwrap_or(self.url),
            folder,
            refresh: self
                .refresh
                .as_deref()
                .map_or(Ok(Duration::from_secs(300)), parse_duration)
                .context("refresh")?,
            heads: self.heads.unwrap_or(true),
            link: (self.rate.as_deref().map(str::parse).transpose().context("rate")?, Tally::default()),
            received: 0.into(),
            token: read_token(&beside.join(self.token_file))?,
            tls: (url.scheme_str() == Some("https")).then(connector).transpose()?,
            url,
        })
    }
}

async fn exchange(
    stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin + Send + 'static,
    request: Request<Empty<Bytes>>,
) -> io::Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    sender.send_request(request).await.map_err(io::Error::other)
}

pub(super) fn encode_path(path: &[u8]) -> String {
    path.split(|byte| *byte == b'/')
        .map(|name| format!("/{}", percent_encode(name, NON_ALPHANUMERIC)))
        .collect()
}

impl Site {
    pub fn title(&self) -> String {
        format!("site {}", show_name(self.name.as_bytes()))
    }

    fn host(&self) -> &str {
        self.url.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    fn port(&self) -> u16 {
        self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 })
    }

    /// Whether both lead to one published tree. On a standard port, one address often serves many names.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let top = |site: &Self| site.url.path().trim_end_matches('/').to_owned();
        if top(self) != top(other) || self.port() != other.port() {
            return false;
        }
        if self.host().eq_ignore_ascii_case(other.host()) {
            return true;
        }
        let addresses = |site: &Self| -> Vec<SocketAddr> {
            (site.host(), site.port()).to_socket_addrs().into_iter().flatten().collect()
        };
        if [80, 443].contains(&self.port()) {
            return false;
        }
        let theirs = addresses(other);
        addresses(self).iter().any(|address| theirs.contains(address))
    }

    /// Asks whether the site still serves this version of a file.
    pub fn confirm(&self, path: &[u8], version: Uuid, is_wanted: &dyn Fn() -> bool) -> Result<(), Fault> {
        let ask = || {
            let tag = format!("\"{version}\"");
            let answer =
                self.request(&runtime()?, Method::HEAD, &encode_path(path), &[(IF_MATCH, &tag)], is_wanted)?;
            io::Result::Ok(answer.status())
        };
        let fault = match ask() {
            Ok(StatusCode::OK) => return Ok(()),
            Ok(StatusCode::PRECONDITION_FAILED | StatusCode::NOT_FOUND) => {
                Fault::File("the file has been replaced or deleted there".into())
            }
            Ok(StatusCode::SERVICE_UNAVAILABLE) => Fault::Cancelled("it is full; try again later".into()),
            Ok(status) => Fault::Offline(format!("it answers {status}")),
            Err(_) if !is_wanted() => Fault::Cancelled("it is no longer waited for".into()),
            Err(error) => Fault::Offline(format!("it is offline: {error}")),
        };
        Err(fault.naming(&self.title()))
    }

    /// One request, on a connection of its own that lives in `runtime`. No redirection is followed.
    pub(super) fn request(
        &self,
        runtime: &Runtime,
        method: Method,
        path: &str,
        headers: &[(HeaderName, &str)],
        is_wanted: &dyn Fn() -> bool,
    ) -> io::Result<Response<Incoming>> {
        let host = self.host();
        let authority = self.url.authority().map_or("", |authority| authority.as_str());
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url.path().trim_end_matches('/')))
            .header(HOST, authority)
            .header(AUTHORIZATION, format!("Bearer {}", self.token));
        let request = headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name, *value))
            .body(Empty::new())
            .map_err(io::Error::other)?;
        patiently(runtime, is_wanted, async {
            let stream = tokio::net::TcpStream::connect((host, self.port())).await?;
            match &self.tls {
                Some(tls) => {
                    exchange(
                        tls.connect(ServerName::try_from(host.to_owned()).map_err(io::Error::other)?, stream)
                            .await?,
                        request,
                    )
                    .await
                }
                None => exchange(stream, request).await,
            }
        })
    }

    /// All of the tree, or an error.
    pub fn tree(&self, is_wanted: &dyn Fn() -> bool) -> Result<Vec<Original>> {
        let list = || {
            let runtime = runtime()?;
            let (head, mut body) = self.request(&runtime, Method::GET, TREE, &[], is_wanted)?.into_parts();
            match head.status {
                StatusCode::OK => read_tree(io::BufReader::new(Download {
                    runtime: &runtime,
                    body: &mut body,
                    rest: &mut Bytes::new(),
                    is_wanted,
                })),
                StatusCode::UNAUTHORIZED => bail!("it does not accept the token"),
                status => bail!("it answers {status}; is it a published reelfs volume?"),
            }
        };
        list().map_err(|error| anyhow!("{}: {error:#}", self.title()))
    }
}

pub fn read_tree(mut lines: impl BufRead) -> Result<Vec<Original>> {
    let mut files = Vec::new();
    loop {
        let mut line = Vec::new();
        (&mut lines).take(LONGEST_LINE).read_until(b'\n', &mut line)?;
        if line == b"\n" {
            return Ok(files);
        }
        let file = serde_json::from_slice::<Original>(&line)
            .ok()
            .filter(|file| is_plain(file.path.bytes()) && file.size <= crate::catalog::LARGEST_FILE);
        files.push(file.with_context(|| {
            format!("line {} of its list of files is cut short or makes no sense", files.len() + 1)
        })?);
        ensure!(files.len() <= MOST_FILES, "it lists more than {MOST_FILES} files, which is the limit");
    }
}
