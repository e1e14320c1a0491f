//! Reads that are in flight together, against the same reads one by one.

use tierstone::Options;

use crate::{Case, Scratch, key, seconds};

pub const CASES: &[Case] = &[("get_many of 32 cold keys", "time, of that of 32 gets", get_many)];

fn get_many() -> Vec<f64> {
    const ROWS: u64 = 400_000;
    let db = Scratch::loaded(Options::new().cache_size(2 << 20).direct_io(true), ROWS);
    let (mut rng, mut times) = (fastrand::Rng::with_seed(1), [0.0; 2]);
    for _ in 0..20 {
        let [together, apart] = [(); 2].map(|()| [(); 32].map(|()| key(rng.u64(..ROWS))));
        times[0] += seconds(|| drop(db.get_many(together).unwrap()));
        times[1] += seconds(|| apart.iter().for_each(|key| drop(db.get(key).unwrap())));
    }
    vec![times[0] / times[1]]
}
