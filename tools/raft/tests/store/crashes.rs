//! Random calls in the orders that openraft makes them, on a disk that fails and loses power. After
//! each crash the store must hold all that it confirmed, and a state that its log can continue.
//!
//! `TIERSTONE_RAFT_SEEDS=FIRST..END` chooses the seeds.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{EntryPayload, LogIdOptionExt, Membership, StorageHelper, Vote};
use tierstone::{Bytes, Durability, Options, testing};
use tierstone_tests::sim::{Fault, Sim};

use crate::fixture::{Entry, Outcome, Store, entry, extend, frames, rows_after};

const CRASHES_FOR_A_SEED: usize = 15;

/// What the store may hold. Indexes are positions in `log`.
#[derive(Clone, Default)]
struct Model {
    vote: Option<Vote<u64>>,
    /// With the entries that are purged, or that came in a snapshot.
    log: Vec<Entry>,
    /// How many entries are applied, and how many of them must stay so.
    applied: usize,
    installed: usize,
}

struct Run {
    rng: Rng,
    sim: Sim,
    term: u64,
    confirmed: Model,
    /// What the call in progress leads to.
    attempted: Option<Model>,
}

/// How often each of the cases that matter has come up.
type Seen = BTreeMap<&'static str, u32>;

impl Run {
    fn grow(&mut self, log: &mut Vec<Entry>, count: usize) {
        for index in (log.len() as u64..).take(count) {
            let rng = &mut self.rng;
            let text =
                rng.alphabetic().to_string().repeat([1, 50, 900, 30_000][rng.usize(..20) / 6]);
            let mut next = entry(
                self.term,
                index,
                extend(["a", "b", "c"][rng.usize(..3)], rng.u8(..20), text),
            );
            if rng.u8(..10) == 0 {
                next.payload =
                    EntryPayload::Membership(Membership::new(vec![BTreeSet::from([1, index])], ()));
            }
            log.push(next);
        }
    }

    fn attempt(&mut self, change: impl FnOnce(&mut Self, &mut Model)) -> Model {
        let mut model = self.confirmed.clone();
        change(self, &mut model);
        self.attempted.insert(model).clone()
    }

    fn confirm(&mut self) {
        self.confirmed = self.attempted.take().unwrap_or(self.confirmed.clone());
    }

    async fn step(&mut self, store: &mut Store) -> Outcome {
        let (len, applied) = (self.confirmed.log.len(), self.confirmed.applied);
        match self.rng.u8(..20) {
            0 | 1 => {
                self.term += 1;
                let vote = Vote::new(self.term, 1);
                self.attempt(|_, model| model.vote = Some(vote));
                store.log.save_vote(&vote).await?;
            }
            2 | 3 if applied < len => {
                let first = self.rng.usize(applied..len);
                self.truncate(store, first).await?;
            }
            4..=8 if applied < len => {
                let end = self.rng.usize(applied + 1..=len);
                let model = self.attempt(|_, model| model.applied = end);
                store.log.save_committed(Some(model.log[end - 1].log_id)).await?;
                store.machine.apply(model.log[applied..end].to_vec()).await?;
            }
            9 | 10 if applied > 0 => {
                store.log.purge(self.confirmed.log[self.rng.usize(..applied)].log_id).await?;
            }
            11 | 12 => self.install(store).await?,
            13 => testing::run_background(&store.db)?,
            14 => store.db.checkpoint()?,
            _ => {
                let count = self.rng.usize(1..6);
                let model = self.attempt(|run, model| run.grow(&mut model.log, count));
                store.append(&model.log[len..]).await?;
            }
        }
        self.confirm();
        Ok(())
    }

    async fn truncate(&mut self, store: &mut Store, first: usize) -> Outcome {
        self.term += 1;
        self.attempt(|_, model| model.log.truncate(first));
        store.log.truncate(self.confirmed.log[first].log_id).await?;
        self.confirm();
        Ok(())
    }

    /// The leader's log parts from ours anywhere after what is applied, and its snapshot may end
    /// before our log does, or after.
    async fn install(&mut self, store: &mut Store) -> Outcome {
        let Model { log: mut leaders, applied, .. } = self.confirmed.clone();
        leaders.truncate(self.rng.usize(applied..=leaders.len()));
        self.term += 1;
        let more = self.rng.usize(usize::from(leaders.len() == applied)..8);
        self.grow(&mut leaders, more);
        let (end, last) = (leaders.len(), leaders[leaders.len() - 1].log_id);

        let bytes = frames(Store::after(&leaders).await.snapshot().await).await.concat();
        let pieces = bytes.chunks(self.rng.usize(1000..300_000)).map(Bytes::copy_from_slice);
        let snapshot = store.receive(pieces).await?;
        if self.confirmed.log.get(end - 1).is_some_and(|ours| ours.log_id != last) {
            self.truncate(store, applied).await?;
        }
        self.attempt(|_, model| {
            (model.applied, model.installed) = (end, end);
            if model.log.len() < end {
                model.log = leaders;
            }
        });
        // openraft starts both at once.
        if self.rng.bool() {
            store.log.purge(last).await?;
        }
        store.install(snapshot).await?;
        self.confirm();
        Ok(store.log.purge(last).await?)
    }

    async fn open(&mut self) -> Outcome<Store> {
        let durability =
            [Durability::Sync, Durability::Checkpoint].get(self.rng.usize(..6)).copied();
        let options = Options::new().cache_size(1 << 20).durability(durability.unwrap_or_default());
        Ok(Store::open(self.sim.options(options).open("/db")?).await?)
    }

    fn arm(&mut self, within: u64) {
        let fault = [Fault::Kill, Fault::Kill, Fault::Error][self.rng.usize(..3)];
        self.sim.inject(fault, None, self.rng.u64(..within));
    }

    fn crash(&mut self) {
        self.sim.disarm();
        if self.rng.u8(..4) == 0 { self.sim.kill() } else { self.sim.lose_power() }
    }

    async fn check(&mut self, store: &mut Store, seen: &mut Seen) {
        let vote = store.log.read_vote().await.unwrap();
        let purged = store.log.get_log_state().await.unwrap().last_purged_log_id;
        let (last_applied, members) = store.machine.applied_state().await.unwrap();
        let (first, applied) = (purged.next_index() as usize, last_applied.next_index() as usize);
        let (entries, rows) = (store.entries().await, store.rows());
        assert!(first <= applied, "entries are purged that the state lacks");
        assert_eq!(store.staging_tables(), 0);

        let fits = |model: &Model| {
            let Some(done) = model.log.get(..applied) else { return false };
            let last_change =
                done.iter().rfind(|entry| matches!(entry.payload, EntryPayload::Membership(_)));
            model.vote == vote
                && (model.installed..=model.applied).contains(&applied)
                && entries == model.log[first..]
                && purged == done[..first].last().map(|entry| entry.log_id)
                && last_applied == done.last().map(|entry| entry.log_id)
                && *members.log_id() == last_change.map(|entry| entry.log_id)
                && rows == rows_after(done)
        };
        let attempted = self.attempted.take();
        let was_installing =
            attempted.as_ref().is_some_and(|new| new.installed > self.confirmed.installed);
        let is_new = !fits(&self.confirmed);
        if is_new {
            self.confirmed = attempted.filter(fits).unwrap_or_else(|| {
                let held = Vec::from_iter(entries.iter().map(|entry| entry.log_id.to_string()));
                panic!(
                    "no confirmed state has vote {vote:?}, {applied} applied, and the log {held:?}"
                )
            });
        }
        let case = match (was_installing, is_new) {
            (true, true) => "an interrupted snapshot is whole",
            (true, false) => "an interrupted snapshot is absent",
            (false, true) => "an unconfirmed change is there",
            (false, false) if applied < self.confirmed.applied => "applied commands are lost",
            (false, false) => "nothing has changed",
        };
        *seen.entry(case).or_default() += 1;

        // openraft takes what it finds for durable, and applies what it knows to be committed.
        self.confirmed.installed = applied;
        StorageHelper::new(&mut store.log, &mut store.machine).get_initial_state().await.unwrap();
        let applied = store.applied().await.next_index() as usize;
        assert!(applied <= self.confirmed.applied, "an entry is applied that was not committed");
        assert!(store.rows() == rows_after(&self.confirmed.log[..applied]));
        if applied < self.confirmed.applied {
            // Raft never takes back what was committed, so the leader has these applied again.
            store
                .machine
                .apply(self.confirmed.log[applied..self.confirmed.applied].to_vec())
                .await
                .unwrap();
        }
    }
}

async fn run(seed: u64, seen: &mut Seen) {
    let (rng, sim) = (Rng::with_seed(seed), Sim::new(seed));
    let mut run = Run { rng, sim, term: 1, confirmed: Model::default(), attempted: None };
    for crashes in 0..=CRASHES_FOR_A_SEED {
        if run.rng.u8(..4) == 0 {
            run.arm(40);
            let recovering = run.open().await;
            run.crash();
            drop(recovering);
        }
        let mut store = run.open().await.unwrap();
        run.check(&mut store, seen).await;
        if crashes == CRASHES_FOR_A_SEED {
            store.db.verify().unwrap();
            return;
        }
        let (process, faults) = (run.sim.process_id(), run.sim.faults());
        run.arm(80);
        for _ in 0..run.rng.usize(..25) {
            if let Err(error) = run.step(&mut store).await {
                assert!(run.sim.process_id() != process || run.sim.faults() > faults, "{error}");
                break;
            }
        }
        run.crash();
    }
}

#[tokio::test]
async fn whatever_was_confirmed_survives_any_crash() {
    let seeds = std::env::var("TIERSTONE_RAFT_SEEDS").unwrap_or("0..60".into());
    let (first, end) = seeds.split_once("..").expect("the seeds are FIRST..END");
    let (seeds, mut seen) = (first.parse().unwrap()..end.parse().unwrap(), Seen::new());
    for seed in seeds.clone() {
        println!("TIERSTONE_RAFT_SEEDS={seed}..{}", seed + 1);
        run(seed, &mut seen).await;
    }
    println!("{seen:#?}");
    assert!(seeds.count() < 60 || seen.len() == 5, "some kind of crash never happened");
}
