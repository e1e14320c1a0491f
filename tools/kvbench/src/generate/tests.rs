//! Holds each distribution to its formula, and YCSB's to a recording of the real client.

use super::keys::ycsb_hash;
use super::popularity::SCRAMBLED_RANKS;
use super::zipf::{THETA, Zipf, zeta};
use super::*;

const DRAWS: usize = 400_000;
const RECORDS: u64 = 200;
const HOTSPOT: Popularity = Popularity::Hotspot { records: 0.2, requests: 0.8 };
const EXPONENTIAL: Popularity =
    Popularity::Exponential { percentile: 95.0, fraction: 0.857_142_857_1 };
const ZIPFIAN: Popularity = Popularity::Zipfian { expected_inserts: 0 };

/// How often `draw` gives each number below `bins`.
fn histogram(bins: u64, mut draw: impl FnMut(&mut Random) -> u64) -> Vec<f64> {
    let mut random = stream(7, &[]);
    let mut counts = vec![0.0; bins as usize];
    (0..DRAWS).for_each(|_| counts[draw(&mut random) as usize] += 1.0);
    counts
}

/// The requests for each of `count` records, of which [`RECORDS`] were loaded.
fn requests(popularity: Popularity, count: u64) -> Vec<f64> {
    let mut chooser = Chooser::new(popularity, RECORDS, 0, 1);
    histogram(count, |random| chooser.draw(random, count))
}

fn lengths(lengths: Lengths, bins: u64) -> Vec<f64> {
    let sampler = lengths.sampler();
    histogram(bins, |random| sampler.draw(random) as u64)
}

/// The largest gap between two cumulative distributions, given as weights: Kolmogorov's statistic.
fn distance(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    let (a_total, b_total): (f64, f64) = (a.iter().sum(), b.iter().sum());
    let gaps = a.iter().zip(b).scan(0.0, |gap, (a, b)| {
        *gap += a / a_total - b / b_total;
        Some(f64::abs(*gap))
    });
    gaps.max_by(f64::total_cmp).unwrap()
}

/// Chance alone puts two samples of [`DRAWS`] this far apart once in a thousand tries.
const CHANCE: f64 = 0.0044;

#[track_caller]
fn assert_follows(counts: &[f64], weight: impl Fn(f64) -> f64) {
    let expected: Vec<f64> = (0..counts.len()).map(|bin| weight(bin as f64)).collect();
    let distance = distance(counts, &expected);
    assert!(distance < CHANCE, "the distributions are {distance} apart");
}

/// The probability of a rank below `rank`, by the formula of Gray et al.
fn gray_cdf(items: u64, rank: f64) -> f64 {
    if rank <= 2.0 {
        return zeta(rank as u64) / zeta(items);
    }
    let power = |rank: f64| (rank / items as f64).powf(1.0 - THETA);
    1.0 - (1.0 - zeta(2) / zeta(items)) * (1.0 - power(rank)) / (1.0 - power(2.0))
}

fn gray(items: u64, rank: f64) -> f64 {
    let below = if rank == 0.0 { 0.0 } else { gray_cdf(items, rank) };
    gray_cdf(items, rank + 1.0) - below
}

fn recorded(name: &str) -> impl Iterator<Item = &'static str> {
    let lines = include_str!("ycsb-client.txt").lines();
    let mut words = lines.map(str::split_whitespace);
    words.find_map(|mut words| (words.next() == Some(name)).then_some(words)).unwrap()
}

fn recorded_counts(name: &str) -> Vec<f64> {
    recorded(name).map(|count| count.parse().unwrap()).collect()
}

#[test]
fn keys_are_those_of_the_real_client() {
    let mut key = Key::new(KeyFormat::Ycsb { hashed: true, digits: 1 });
    let ours: Vec<_> =
        (0..20).map(|record| String::from_utf8_lossy(key.of(record)).into_owned()).collect();
    assert_eq!(ours, recorded("keys").collect::<Vec<_>>());
}

#[test]
fn requests_and_scan_lengths_match_the_real_clients() {
    let cases = [
        ("uniform", requests(Popularity::Uniform, RECORDS)),
        ("zipfian", requests(ZIPFIAN, RECORDS)),
        ("latest", requests(Popularity::Latest, RECORDS)),
        ("hotspot", requests(HOTSPOT, RECORDS)),
        ("sequential", requests(Popularity::Sequential, RECORDS)),
        ("exponential", requests(EXPONENTIAL, RECORDS)),
        ("scan-uniform", lengths(Lengths::Uniform { min: 1, max: 100 }, RECORDS)),
        ("scan-zipfian", lengths(Lengths::Zipfian { min: 1, max: 100 }, RECORDS)),
    ];
    for (name, ours) in cases {
        let distance = distance(&ours, &recorded_counts(name));
        assert!(distance < CHANCE, "{name} is {distance} from YCSB's");
    }
}

#[test]
fn the_comparison_tells_a_slightly_different_distribution_apart() {
    let other_span = requests(Popularity::Zipfian { expected_inserts: 1 }, RECORDS);
    assert!(distance(&other_span, &recorded_counts("zipfian")) > CHANCE);
    let other_share = requests(Popularity::Hotspot { records: 0.2, requests: 0.79 }, RECORDS);
    assert!(distance(&other_share, &recorded_counts("hotspot")) > CHANCE);
}

#[test]
fn zeta_equals_its_sum_and_ycsbs_constant() {
    let sum: f64 = (1..=100_000).map(|i| f64::from(i).powf(-THETA)).sum();
    assert!((zeta(100_000) - sum).abs() < 1e-8);
    assert!((zeta(SCRAMBLED_RANKS) - 26.469_028_201_783).abs() < 1e-6);
}

#[test]
fn zipf_follows_grays_formula_which_is_near_the_exact_law() {
    let zipf = Zipf::new(1000);
    let counts = histogram(1000, |random| zipf.draw(random));
    assert_follows(&counts, |rank| gray(1000, rank));
    let exact: Vec<f64> = (1..=1000).map(|rank| f64::from(rank).powf(-THETA)).collect();
    assert!(distance(&counts, &exact) < 0.02);
}

#[test]
fn scrambled_zipf_gives_each_record_the_ranks_that_hash_to_it() {
    // Beyond these ranks, hashing spreads the remainder evenly.
    const RANKS: u64 = 100_000;
    let span = RECORDS + 1;
    let remainder = 1.0 - gray_cdf(SCRAMBLED_RANKS, RANKS as f64);
    let mut weights = vec![remainder / span as f64; span as usize];
    for rank in 0..RANKS {
        weights[(ycsb_hash(rank) % span) as usize] += gray(SCRAMBLED_RANKS, rank as f64);
    }
    assert_follows(&requests(ZIPFIAN, RECORDS), |record| weights[record as usize]);
}

#[test]
fn latest_is_zipfian_by_age_as_records_are_added() {
    assert_follows(&requests(Popularity::Latest, 500), |record| gray(500, 499.0 - record));
}

#[test]
fn ycsbs_uniform_keeps_to_the_loaded_records_and_wtperfs_does_not() {
    assert_follows(&requests(Popularity::Uniform, 300), |record| (record < 200.0).into());
    assert_follows(&requests(Popularity::UniformGrowing, 300), |_| 1.0);
}

#[test]
fn hotspot_sends_four_fifths_of_the_requests_to_one_fifth_of_the_records() {
    assert_follows(&requests(HOTSPOT, RECORDS), |record| {
        if record < 40.0 { 0.8 / 40.0 } else { 0.2 / 160.0 }
    });
}

#[test]
fn sequential_threads_take_turns_and_wrap_around() {
    let mut chooser = Chooser::new(Popularity::Sequential, 7, 1, 3);
    let random = &mut stream(0, &[]);
    assert_eq!([(); 5].map(|()| chooser.draw(random, 7)), [1, 4, 0, 3, 6]);
}

#[test]
fn exponential_decays_with_age_at_the_rate_of_its_percentile() {
    let rate = -(0.05f64.ln()) / (200.0 * 6.0 / 7.0);
    assert_follows(&requests(EXPONENTIAL, RECORDS), |record| (-rate * (199.0 - record)).exp());
}

#[test]
fn pareto_has_shape_three_halves_and_its_tail_on_the_first_record() {
    let beyond = |record: f64| (1.0 + record / (200.0 * 0.2 * 0.5)).powf(-1.5);
    assert_follows(&requests(Popularity::Pareto { percent: 20 }, RECORDS), |record| {
        beyond(record) - beyond(record + 1.0) + if record == 0.0 { beyond(200.0) } else { 0.0 }
    });
}

#[test]
fn rising_is_proportional_to_the_records_number() {
    assert_follows(&requests(Popularity::Rising, RECORDS), |record| record + 0.5);
}

#[test]
fn the_power_laws_ranges_have_the_published_weights() {
    let mut chooser = Chooser::new(Popularity::PowerLaw(PowerLaw::ZIPPYDB), 30_000, 0, 1);
    let mut counts = histogram(30, |random| chooser.draw(random, 30_000) / 1000);
    counts.sort_by(|a, b| b.total_cmp(a));
    assert_follows(&counts, |rank| {
        14.18 * (-2.917 * (rank + 1.0)).exp() + 0.0164 * (-0.08082 * (rank + 1.0)).exp()
    });
}

#[test]
fn the_power_laws_hottest_keys_get_their_published_share() {
    let doublings = |rank: u64| rank.next_power_of_two().ilog2().into();
    let counts = histogram(27, |random| doublings(PowerLaw::ZIPPYDB.draw_rank(random)));
    let share =
        |bin: f64| if bin < 0.0 { 0.0 } else { (0.002312 * bin.exp2().powf(0.3467)).min(1.0) };
    assert_follows(&counts, |bin| share(bin) - share(bin - 1.0));
}

#[test]
fn value_sizes_and_scan_lengths_are_generalised_pareto() {
    for (k, sigma) in [(0.2615, 25.45), (2.517, 14.236)] {
        let beyond = |length: f64| (1.0 + k * length.max(0.0) / sigma).powf(-1.0 / k);
        let counts = lengths(Lengths::Pareto { k, sigma, max: 1024 }, 1025);
        assert_follows(&counts, |length| beyond(length - 1.0) - beyond(length));
    }
}

#[test]
fn every_distribution_copes_with_very_few_records() {
    let all = [
        Popularity::Uniform,
        ZIPFIAN,
        Popularity::Latest,
        HOTSPOT,
        Popularity::Hotspot { records: 1.0, requests: 0.0 },
        Popularity::Sequential,
        EXPONENTIAL,
        Popularity::UniformGrowing,
        Popularity::Pareto { percent: 100 },
        Popularity::Rising,
        Popularity::PowerLaw(PowerLaw::ZIPPYDB),
    ];
    let random = &mut stream(0, &[]);
    for (popularity, records) in all.into_iter().flat_map(|p| [0, 1, 2, 3].map(|n| (p, n))) {
        let mut chooser = Chooser::new(popularity, records, 2, 3);
        assert!((0..100).all(|_| chooser.draw(random, records) < records.max(1)));
    }
}
