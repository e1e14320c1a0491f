//! A writer and two attached readers, each a process, all killed with `SIGKILL` at random moments.
//!
//! The writer checkpoints, compacts, bulk loads and reopens all the time. Before a reader attaches
//! it notes what the writer has acknowledged, through a file. It keeps a few views, and reads each
//! in full again and again. The parent keeps one too, across many of the writer's lives.

mod rows;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use fastrand::Rng;
use tierstone::{Db, Durability, Error, Options, Result};

use self::rows::{Steps, WRITERS};

const PATIENCE: Duration = Duration::from_secs(120);

/// What the processes got through.
#[derive(Debug, Default)]
pub struct Tally {
    /// Kills of the writer.
    pub writers_killed: u64,
    /// Kills of a reader.
    pub readers_killed: u64,
    /// Views that were attached or refreshed, and read in full.
    pub views: u64,
    /// Checkpoints that the writer asked for.
    pub checkpoints: u64,
    /// Its compactions.
    pub compactions: u64,
    /// Its commits.
    pub steps: u64,
    /// The data file's greatest size after a kill.
    pub largest_file: u64,
}

fn options() -> Options {
    Options::new().cache_size(1 << 20).page_size(2 << 10).checkpoint_log_size(1 << 20)
}

/// Opens with direct I/O or without, at random.
fn either_way(open: impl Fn(Options) -> Result<Db>) -> Result<Db> {
    match open(options().direct_io(fastrand::bool())) {
        Err(Error::DirectIoUnsupported { .. }) => open(options()),
        other => other,
    }
}

/// A file whose length is a writer's last acknowledged step, since a length is never read torn.
fn receipt(dir: &Path, writer: u64) -> File {
    let mut options = File::options();
    options.write(true).create(true).open(dir.join(format!("acknowledged-{writer}"))).unwrap()
}

fn acknowledged(dir: &Path) -> Steps {
    std::array::from_fn(|writer| receipt(dir, writer as u64).metadata().unwrap().len())
}

fn write_until(stop: &AtomicBool, db: &Db, dir: &Path, writer: u64) -> Result<()> {
    let (receipt, last) = (receipt(dir, writer), rows::steps(db)?[writer as usize]);
    for step in (last + 1..).take_while(|_| !stop.load(Relaxed)) {
        rows::make_step(db, writer, step)?;
        receipt.write_all_at(&[0], step - 1).unwrap();
    }
    Ok(())
}

fn do_chore(db: &Db) -> Result<()> {
    std::thread::sleep(Duration::from_millis(fastrand::u64(..30)));
    match fastrand::u32(..4) {
        0 => db.compact().map(|()| println!("compacted")),
        1 => rows::reload(db),
        _ => db.checkpoint().map(|()| println!("checkpointed")),
    }
}

/// A failure on any thread ends the process, which the parent then sees.
fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1);
    }));
}

/// What the writer does until it is killed.
pub fn writer(dir: &Path) -> Result<()> {
    exit_on_panic();
    loop {
        let durability = if fastrand::bool() { Durability::Sync } else { Durability::Buffered };
        let db = either_way(|options| options.durability(durability).open(dir.join("db")))?;
        let stop = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for writer in 0..WRITERS {
                let (db, stop) = (&db, &stop);
                scope.spawn(move || write_until(stop, db, dir, writer).unwrap());
            }
            (0..fastrand::u32(1..20)).for_each(|_| do_chore(&db).unwrap());
            stop.store(true, Relaxed);
        });
        db.close()?;
    }
}

/// A view, and the steps that it must always show.
struct View(Db, Steps);

impl View {
    fn new(dir: &Path, earlier: Option<&Self>) -> Result<Self> {
        let least = acknowledged(dir);
        let db = match earlier {
            Some(earlier) => earlier.0.refresh()?,
            None => either_way(|options| options.attach(dir.join("db")))?,
        };
        let steps = rows::check(&db)?;
        for least in earlier.iter().map(|earlier| earlier.1).chain([least]) {
            assert!(steps.iter().zip(&least).all(|(a, b)| a >= b), "{steps:?} lacks {least:?}");
        }
        Ok(Self(db, steps))
    }

    fn check(&self) -> Result<()> {
        assert_eq!(rows::check(&self.0)?, self.1, "a view has changed");
        self.0.verify().map(drop)
    }
}

/// What a reader does until it is killed.
pub fn reader(dir: &Path) -> Result<()> {
    exit_on_panic();
    let mut views = Vec::new();
    loop {
        let view = View::new(dir, views.last().filter(|_| fastrand::bool()))?;
        println!("viewed");
        views.push(view);
        views[fastrand::usize(..views.len())].check()?;
        if views.len() > 3 {
            views.remove(fastrand::usize(..views.len())).0.close()?;
        }
    }
}

/// A child, which is killed when this is dropped.
struct Process(Child, Receiver<String>);

impl Process {
    fn start(program: &Path, role: &str, dir: &Path) -> Self {
        let mut command = Command::new(program);
        let mut child = command.arg(role).arg(dir).stdout(Stdio::piped()).spawn().unwrap();
        let (lines, (sender, receiver)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || lines.lines().try_for_each(|line| sender.send(line.unwrap())));
        Self(child, receiver)
    }

    /// Returns once it has reported some work, if it has not yet.
    fn await_work(&self, tally: &mut Tally) {
        tally.count(&self.1.recv_timeout(PATIENCE).expect("a child has failed or hung"));
    }

    fn kill(&mut self, tally: &mut Tally) {
        self.0.kill().unwrap();
        assert_eq!(self.0.wait().unwrap().code(), None, "a child failed by itself");
        self.1.iter().for_each(|line| tally.count(&line));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Tally {
    fn count(&mut self, line: &str) {
        self.views += u64::from(line == "viewed");
        self.checkpoints += u64::from(line == "checkpointed");
        self.compactions += u64::from(line == "compacted");
    }
}

/// Kills `program attached-writer DIR` and `program attached-reader DIR` in turn, `kills` times, and
/// then until there has been a compaction.
///
/// # Panics
///
/// If a reader sees an error, a wrong row, or less than had been acknowledged. Also if the writer
/// fails, or keeps blocks for readers that have died.
pub fn kill_test(program: &Path, seed: u64, kills: u64) -> Tally {
    let scratch = tempfile::tempdir().unwrap();
    let (dir, mut rng, mut tally) = (scratch.path(), Rng::with_seed(seed), Tally::default());
    rows::prepare(&options().open(dir.join("db")).unwrap()).unwrap();
    let roles = ["attached-writer", "attached-reader", "attached-reader"];
    let mut children = roles.map(|role| Process::start(program, role, dir));
    let mut own = View::new(dir, None).unwrap();
    for round in 0.. {
        if round >= kills && tally.compactions > 0 {
            break;
        }
        let victim = if round % 2 == 0 { 0 } else { rng.usize(1..3) };
        // Otherwise it may still be opening, which is a moment to kill it too.
        if round % 3 > 0 {
            children[victim].await_work(&mut tally);
        }
        std::thread::sleep(Duration::from_micros(rng.u64(..150_000)));
        children[victim].kill(&mut tally);
        *if victim == 0 { &mut tally.writers_killed } else { &mut tally.readers_killed } += 1;
        children[victim] = Process::start(program, roles[victim], dir);
        let size = dir.join("db/data.tierstone").metadata().unwrap().len();
        tally.largest_file = tally.largest_file.max(size);
        if round % 8 == 7 {
            own.check().unwrap();
            own = View::new(dir, Some(&own)).unwrap();
        }
    }
    own.check().unwrap();
    drop(own);

    // The readers die while a writer is keeping blocks for them.
    children[0].kill(&mut tally);
    let db = options().open(dir.join("db")).unwrap();
    tally.steps = rows::check(&db).unwrap().iter().sum();
    children[1..].iter_mut().for_each(|child| child.kill(&mut tally));
    db.verify().unwrap();
    assert_eq!(db.stats().space.attached_bytes, 0);
    tally
}
