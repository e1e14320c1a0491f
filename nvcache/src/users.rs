//! Opening a tier for its first user, and closing it after its last. Neither waits long for a
//! medium that hangs, unless the user has said that the tier is needed.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::counters::Event;
use crate::error::{Error, Result};
use crate::os::locks::Mutex;
use crate::os::{self, PerProcess};
use crate::settings::Settings;
use crate::shared::Shared;

/// How long an optional tier is waited for.
const OPENING: Duration = Duration::from_secs(3);

/// How long a close waits for a thread that writes nothing: if the medium seems healthy, and if not.
const CLOSING: (Duration, Duration) = (Duration::from_secs(3), Duration::from_millis(1500));

/// What the clones of a [`Tier`](crate::Tier) have open, if anything.
pub(crate) type Users = Arc<PerProcess<Mutex<Option<Running>>>>;

pub(crate) struct Running {
    shared: Arc<Shared>,
    /// With a channel that ends when its work does.
    thread: Option<(JoinHandle<()>, Receiver<()>)>,
    handles: usize,
}

/// Starts a thread, and returns it with a channel that ends when `work` does.
fn watched(
    work: impl FnOnce() + Send + 'static,
) -> std::io::Result<(JoinHandle<()>, Receiver<()>)> {
    let (working, ended) = mpsc::channel();
    let thread = os::spawn("nvcache", move || {
        work();
        drop(working);
    })?;
    Ok((thread, ended))
}

impl Running {
    fn start(settings: &Settings) -> Result<Self> {
        let shared = Arc::new(Shared::open(settings)?);
        let worker = Arc::clone(&shared);
        let spawn = || watched(move || worker.work());
        let thread = (!settings.threadless).then(spawn).transpose();
        let thread = thread.map_err(Error::io("start a thread for", &settings.location.path()))?;
        Ok(Self { shared, thread, handles: 0 })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.alarm.close();
        let (Some((thread, ended)), store) = (self.thread.take(), &self.shared.store) else {
            return;
        };
        let progress = || store.counters.total(Event::ByteWritten);
        let (mut seen, mut since) = (progress(), Instant::now());
        while ended.recv_timeout(CLOSING.1 / 16) == Err(RecvTimeoutError::Timeout) {
            if progress() != seen {
                (seen, since) = (progress(), Instant::now());
            } else if since.elapsed() > if store.health.may_write() { CLOSING.0 } else { CLOSING.1 }
            {
                // The thread keeps the tier open, and closes it if it ever gets that far.
                return tracing::warn!("the tier hangs, and stays locked until it answers");
            }
        }
        // A panic there has been reported already, and has cost nothing but admissions.
        _ = thread.join();
    }
}

/// Counts as one user of the tier.
struct Handle {
    /// `None` only during `drop`, which must let go of it while it holds the lock on `users`.
    shared: Option<Arc<Shared>>,
    users: Users,
}

impl Handle {
    fn open(settings: &Settings, users: &Users) -> Result<Self> {
        let mut guard = users.get().lock();
        let running = match &mut *guard {
            Some(running) => running,
            closed => closed.insert(Running::start(settings)?),
        };
        running.handles += 1;
        Ok(Self { shared: Some(Arc::clone(&running.shared)), users: Arc::clone(users) })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Closing under the lock keeps a clone that is opening from finding the file still locked.
        let mut users = self.users.get().lock();
        self.shared = None;
        users.take_if(|running| {
            running.handles -= 1;
            running.handles == 0
        });
    }
}

/// One user's handle, once the opening has ended. Only an optional tier's can end without one.
#[derive(Default)]
pub(crate) struct Opening(OnceLock<Option<Handle>>);

impl Opening {
    pub fn start(settings: &Settings, users: &Users) -> Result<Arc<Self>> {
        if !settings.optional {
            return Ok(Arc::new(Self(Some(Handle::open(settings, users)?).into())));
        }
        let (opening, path) = (Arc::new(Self::default()), settings.location.path());
        let (own, settings, users) = (Arc::clone(&opening), settings.clone(), Arc::clone(users));
        let warn = |error: &Error| tracing::warn!(%error, "going on without the tier");
        let open = move || _ = own.0.set(Handle::open(&settings, &users).inspect_err(warn).ok());
        match watched(open).map_err(Error::io("start a thread for", &path)) {
            Ok((_, ended)) if ended.recv_timeout(OPENING) == Err(RecvTimeoutError::Timeout) => {
                tracing::warn!(tier = %path.display(), "going on without the tier until it opens");
            }
            Ok((thread, _)) => _ = thread.join(),
            Err(error) => {
                warn(&error);
                _ = opening.0.set(None);
            }
        }
        Ok(opening)
    }

    pub fn shared(&self) -> Option<&Shared> {
        self.0.get()?.as_ref()?.shared.as_deref()
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.0.get(), Some(None))
    }
}
