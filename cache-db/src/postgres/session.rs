//! Tells whether a connection has a session of its own, or borrows one from a pooler each time.
//!
//! At the start a server gives its process id as part of the key for cancelling. A pooler makes one
//! up. The client library shows that key only by writing a request to cancel, so it writes one into
//! memory. Nothing is sent.

use std::{
    future::{Ready, ready},
    io,
    pin::Pin,
    sync::mpsc::{self, Sender},
    task::{Context, Poll},
};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::{
    Client,
    tls::{ChannelBinding, TlsConnect, TlsStream},
};

/// `process` is what `pg_backend_pid()` gave.
pub(super) fn is_own(client: &Client, process: i32) -> bool {
    let (sender, receiver) = mpsc::channel();
    let (token, recorder) = (client.cancel_token(), Recorder(sender));
    let _ = token
        .cancel_query_raw(recorder.clone(), recorder)
        .now_or_never();
    let written: Vec<u8> = receiver.try_iter().flatten().collect();
    // The request ends with the process id and a secret, of four bytes each.
    (written.last_chunk::<8>()).is_some_and(|key| key.starts_with(&process.to_be_bytes()))
}

/// Stands for a socket and for TLS on it. It agrees to TLS, and passes on what is written.
#[derive(Clone)]
struct Recorder(Sender<Vec<u8>>);

impl AsyncRead for Recorder {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        buffer.put_slice(&b"S"[..buffer.remaining().min(1)]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Recorder {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let _ = self.0.send(bytes.into());
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl TlsConnect<Self> for Recorder {
    type Stream = Self;
    type Error = io::Error;
    type Future = Ready<io::Result<Self>>;

    fn connect(self, socket: Self) -> Self::Future {
        ready(Ok(socket))
    }
}

impl TlsStream for Recorder {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}
