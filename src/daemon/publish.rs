//! Serves one folder over HTTP, to those who have the token. Each connection is a viewer, and is admitted as one.

use crate::caller::Caller;
use crate::catalog::Ino;
use crate::file::Error;
use crate::file::OpenMode;
use crate::site::{Asked, BLOCK, BLOCKS, Listener, Reply, TREE, read_token, refusal};
use crate::units::show_path;
use crate::volume::{MountOptions, Volume};
use anyhow::{Context, Result, ensure};
use hyper::header::HeaderName;
use hyper::{Method, Response, StatusCode, header};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use subtle::ConstantTimeEq;

const PLAY: OpenMode = OpenMode { bulk: false, ..OpenMode::BULK };

struct Publisher {
    volume: Arc<Volume>,
    /// From the top of the volume. It is looked up for each request, so it may be made or moved later.
    folder: Vec<u8>,
    token: String,
}

/// Returns the address, if the options ask for one.
pub fn start(volume: &Arc<Volume>, options: &MountOptions) -> Result<Option<String>> {
    let web = &options.web;
    let Some(folder) = &web.publish else { return Ok(None) };
    let token = read_token(web.token_file.as_ref().context("-o publish needs token_file=FILE")?)?;
    ensure!(web.certificate.is_some() == web.key.is_some(), "tls_cert and tls_key go together");
    let tls = web.certificate.as_deref().zip(web.key.as_deref());
    if tls.is_none() && !web.listen.ip().is_loopback() {
        tracing::warn!("the token and the files cross the network unencrypted; set tls_cert and tls_key");
    }
    let publisher = Publisher { volume: volume.clone(), folder: folder.as_os_str().as_bytes().into(), token };
    if volume.published().descend(Ino::ROOT, &publisher.folder).is_err() {
        tracing::warn!("there is no folder {} in the volume to publish yet", show_path(folder));
    }
    Ok(Some(
        Listener::bind(web.listen, tls)?
            .start(Arc::new(move |asked, reply| publisher.answer(&asked, reply)))?,
    ))
}

fn with(mut response: Response<String>, name: HeaderName, value: &str) -> Response<String> {
    response.headers_mut().insert(name, value.parse().expect("it is our own text"));
    response
}

fn failure(error: Error) -> Response<String> {
    match error {
        Error::Offline | Error::BadMedium | Error::Unreadable => refusal(StatusCode::BAD_GATEWAY, error),
        Error::Busy(_) | Error::TooLate => {
            with(refusal(StatusCode::SERVICE_UNAVAILABLE, error), header::RETRY_AFTER, "2")
        }
        Error::Name(_) => refusal(StatusCode::NOT_FOUND, "there is no such file"),
        _ => refusal(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

/// The one range that is asked for. Several are answered with the whole file, as the standard allows.
fn range_of(text: Option<&str>, len: u64) -> Result<Option<Range<u64>>, ()> {
    let Some(Ok(parsed)) = text.map(http_range_header::parse_range_header) else { return Ok(None) };
    match &parsed.validate(len).map_err(drop)?[..] {
        [only] if *only.start() < len => Ok(Some(*only.start()..only.end() + 1)),
        [_] => Err(()),
        _ => Ok(None),
    }
}

impl Publisher {
    fn answer(&self, asked: &Asked, reply: Reply) {
        let given = asked
            .header(header::AUTHORIZATION)
            .and_then(|value| value.strip_prefix("Bearer "))
            .unwrap_or_default();
        if !bool::from(given.as_bytes().ct_eq(self.token.as_bytes())) {
            return reply.whole(with(
                refusal(StatusCode::UNAUTHORIZED, "send the token as `Authorization: Bearer TOKEN`"),
                header::WWW_AUTHENTICATE,
                "Bearer",
            ));
        } else if ![Method::GET, Method::HEAD].contains(&asked.head.method) {
            return reply.whole(with(
                refusal(StatusCode::METHOD_NOT_ALLOWED, "the tree is read-only"),
                header::ALLOW,
                "GET, HEAD",
            ));
        }
        let path = Vec::from_iter(percent_encoding::percent_decode_str(asked.head.uri.path()));
        match self.volume.published().descend(Ino::ROOT, &self.folder) {
            Ok(top) if path == TREE.as_bytes() => self.list(top, reply),
            top => match top.and_then(|top| self.volume.published().descend(top, &path)) {
                Ok(ino) => self.serve(ino, asked, reply),
                Err(error) => reply.whole(failure(error)),
            },
        }
    }

    fn list(&self, top: Ino, reply: Reply) {
        let sender = reply.begin(
            Response::builder()
                .header(header::CONTENT_TYPE, "application/jsonl")
                .body(())
                .expect("the head is valid"),
        );
        let line = |file| [serde_json::to_vec(&file).expect("it is plain data"), vec![b'\n']].concat();
        if self.volume.published().list_published(top, |files| {
            files.is_empty() || sender.send(files.into_iter().flat_map(line).collect())
        }) && sender.send(vec![b'\n'])
        {
            sender.end();
        }
    }

    fn serve(&self, ino: Ino, asked: &Asked, reply: Reply) {
        let volume = &self.volume;
        let caller = || Caller::new(0, asked.connection, true);
        let (version, len) = match volume
            .published()
            .version(ino)
            .and_then(|version| Ok((version, volume.names().stat(ino)?.attrs.size)))
        {
            Ok(found) => found,
            Err(error) => return reply.whole(failure(error)),
        };
        let tag = format!("\"{version}\"");
        if asked.header(header::IF_MATCH).is_some_and(|wanted| wanted != "*" && !wanted.contains(&tag)) {
            return reply.whole(refusal(StatusCode::PRECONDITION_FAILED, "the file has changed"));
        }
        let Ok(part) = range_of(
            asked
                .header(header::RANGE)
                .filter(|_| asked.header(header::IF_RANGE).is_none_or(|known| known == tag)),
            len,
        ) else {
            return reply.whole(with(
                refusal(StatusCode::RANGE_NOT_SATISFIABLE, "the file is shorter"),
                header::CONTENT_RANGE,
                &format!("bytes */{len}"),
            ));
        };
        let handle = match (asked.head.method == Method::GET)
            .then(|| volume.names().open_file(ino, PLAY, &caller()))
            .transpose()
        {
            Ok(handle) => handle,
            Err(error) => return reply.whole(failure(error)),
        };
        let mut range = part.clone().unwrap_or(0..len);
        let in_blocks = asked.header(header::ACCEPT) == Some(BLOCKS);
        // Whether a cold range can be had at all is found out while there is still a status to say it with.
        if let Some(Err(error)) = handle
            .as_ref()
            .filter(|handle| handle.is_absent_at(range.start))
            .map(|handle| handle.read(range.start, 1, &caller()))
        {
            return reply.whole(failure(error));
        }
        let mut head = Response::builder()
            .header(header::ETAG, &tag)
            .header(header::ACCEPT_RANGES, "bytes")
            .header(header::VARY, "Accept");
        head = if in_blocks {
            head.header(header::CONTENT_TYPE, BLOCKS)
        } else {
            head.header(header::CONTENT_TYPE, "application/octet-stream")
                .header(header::CONTENT_LENGTH, range.end - range.start)
        };
        if part.is_some() {
            head = head
                .status(StatusCode::PARTIAL_CONTENT)
                .header(header::CONTENT_RANGE, format!("bytes {}-{}/{len}", range.start, range.end - 1));
        }
        let sender = reply.begin(head.body(()).expect("the head is valid"));
        while let Some(handle) = handle.as_ref().filter(|_| !range.is_empty()) {
            let end = range.end.min((range.start + 1).next_multiple_of(BLOCK));
            // The version is looked at after the read, so that no byte of a newer one gets out.
            let Some(data) = handle
                .read(range.start, (end - range.start) as usize, &caller())
                .ok()
                .filter(|_| volume.published().version(ino) == Ok(version))
            else {
                return;
            };
            let sum = in_blocks.then(|| crc_fast::crc32_iscsi(&data).to_be_bytes());
            if !sender.send([&data[..], sum.as_ref().map_or(&[], |sum| sum)].concat()) {
                return;
            }
            range.start = end;
        }
        drop(handle);
        sender.end();
    }
}
