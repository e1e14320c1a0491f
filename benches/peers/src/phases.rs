//! Running one phase on one store. Rates are in thousands of operations a second.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{Builder, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::process::bytes_written;
use crate::stores::{Client, Store};
use crate::workload::{Data, Mix, Request};

struct Worker<'a> {
    client: Box<dyn Client + 'a>,
    data: &'a Data,
    rng: Rng,
    key: Vec<u8>,
    value: Vec<u8>,
    /// Its own inserts are numbered from here.
    first_insert: u64,
    inserted: u64,
}

impl<'a> Worker<'a> {
    fn new(store: &'a dyn Store, data: &'a Data, stream: u64) -> Self {
        let (key, value) = Default::default();
        Self {
            client: store.client(),
            data,
            rng: Rng::with_seed(stream),
            key,
            value,
            first_insert: (stream + 1) << 32,
            inserted: 0,
        }
    }

    fn put(&mut self, record: u64) {
        self.data.key(record, &mut self.key);
        self.data.value(&self.key, &mut self.rng, &mut self.value);
        self.client.put(&self.key, &self.value);
    }

    fn read(&mut self, record: u64) {
        self.data.key(record, &mut self.key);
        self.client.get(&self.key, &|value| self.data.check(&self.key, value));
    }

    fn serve(&mut self, request: Request) {
        match request {
            Request::Read(record) => self.read(record.into()),
            Request::Update(record) => self.put(record.into()),
            Request::ReadLatest(back) => match self.inserted.checked_sub(u64::from(back) + 1) {
                Some(own) => self.read(self.first_insert + own),
                None => self.read(self.data.records + self.inserted - 1 - u64::from(back)),
            },
            Request::Scan(record, rows) => {
                self.data.key(record.into(), &mut self.key);
                let found = self.client.scan(&self.key, rows.into(), &|k, v| self.data.check(k, v));
                assert!(found > 0, "a scan missed the row that it starts at");
            }
            Request::Insert => {
                self.put(self.first_insert + self.inserted);
                self.inserted += 1;
            }
        }
    }
}

/// Starts a thread named for its phase, so that `perf report --sort comm` tells the phases apart.
pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    phase: &str,
    body: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    Builder::new().name(phase.into()).spawn_scoped(scope, body).expect("a thread")
}

/// Puts every record, one commit each, from two threads.
pub fn load(store: &dyn Store, data: &Data) -> f64 {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for thread in 0..2 {
            spawn(scope, "load", move || {
                let mut worker = Worker::new(store, data, thread);
                (thread..data.records).step_by(2).for_each(|record| worker.put(record));
            });
        }
    });
    data.records as f64 / started.elapsed().as_secs_f64() / 1e3
}

pub fn warm(store: &dyn Store, data: &Data) {
    let rows = store.client().scan(&[0], usize::MAX, &|key, value| data.check(key, value));
    assert_eq!(rows as u64, data.records);
}

/// A timed phase.
#[derive(Clone, Copy)]
pub struct Phase {
    /// `None` only inserts.
    pub mix: Option<Mix>,
    pub threads: usize,
    /// Seconds before, during and after the part that counts.
    pub seconds: [f64; 3],
    /// The part that counts goes on until it has had this many requests.
    pub least_requests: u64,
    /// Whether to time each request.
    pub timed: bool,
    /// Whether to take a checkpoint every half second.
    pub checkpoints: bool,
}

/// The part of a phase that counts.
pub struct Outcome {
    pub rate: f64,
    /// Bytes written for each request.
    pub written: f64,
    /// Ascending, and empty unless the phase was timed.
    latencies: Vec<Duration>,
}

impl Outcome {
    /// The microseconds within which so many requests in a thousand were served.
    pub fn micros(&self, per_mille: usize) -> f64 {
        self.latencies[self.latencies.len() * per_mille / 1000].as_secs_f64() * 1e6
    }
}

impl Phase {
    pub fn run(self, store: &dyn Store, data: &Data) -> Outcome {
        let timing = &AtomicBool::new(false);
        let (stop, start) = (&AtomicBool::new(false), &Barrier::new(self.threads + 1));
        // Spaced out, so that no two threads write one cache line.
        let counts: Vec<[AtomicU64; 16]> = (0..self.threads).map(|_| Default::default()).collect();
        let total = || counts.iter().map(|count| count[0].load(Relaxed)).sum::<u64>() as f64;
        let work = |thread: usize| {
            let requests =
                self.mix.map_or(vec![Request::Insert], |mix| data.draw(mix, thread, self.threads));
            let stream =
                (self.threads * 8 + self.mix.map_or(7, |mix| mix as usize)) * 1024 + thread;
            let (mut worker, mut latencies) = (Worker::new(store, data, stream as u64), Vec::new());
            start.wait();
            for (done, &request) in
                (1..).zip(requests.iter().cycle()).take_while(|_| !stop.load(Relaxed))
            {
                let started = timing.load(Relaxed).then(Instant::now);
                worker.serve(request);
                latencies.extend(started.map(|started| started.elapsed()));
                counts[thread][0].store(done, Relaxed);
            }
            latencies
        };
        let mix = self.mix.map_or("insert".into(), |mix| format!("{mix:?}"));
        let name = format!("{mix}{}{}", self.threads, if self.checkpoints { "-tail" } else { "" });
        std::thread::scope(|scope| {
            let workers: Vec<_> =
                (0..self.threads).map(|thread| spawn(scope, &name, move || work(thread))).collect();
            start.wait();
            scope.spawn(|| {
                while self.checkpoints && !stop.load(Relaxed) {
                    store.checkpoint();
                    std::thread::sleep(Duration::from_millis(500));
                }
            });
            let [warm_up, counted, after] = self.seconds.map(Duration::from_secs_f64);
            std::thread::sleep(warm_up);
            timing.store(self.timed, Relaxed);
            let (before, written, started) = (total(), bytes_written(), Instant::now());
            std::thread::sleep(counted);
            while total() - before < self.least_requests as f64 {
                assert!(!workers.iter().any(|worker| worker.is_finished()), "a worker failed");
                std::thread::sleep(Duration::from_millis(100));
            }
            let (requests, seconds) = (total() - before, started.elapsed().as_secs_f64());
            let written = (bytes_written() - written) / requests;
            timing.store(false, Relaxed);
            std::thread::sleep(after);
            stop.store(true, Relaxed);
            let mut latencies: Vec<_> =
                workers.into_iter().flat_map(|w| w.join().unwrap()).collect();
            latencies.sort_unstable();
            Outcome { rate: requests / seconds / 1e3, written, latencies }
        })
    }
}
