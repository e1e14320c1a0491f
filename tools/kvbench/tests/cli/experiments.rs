//! The experiments, at a scale that shows only that they run and report what they should.

use serde_json::Value;

use super::Bench;

const TINY: &str = "--scale 0.000005 --seconds 0.02";
const ON_OPTANE: [&str; 9] =
    ["device", "overhead", "eviction", "large", "obp", "ycsb", "cost", "hybrid", "restart"];
const ON_AN_SSD: [&str; 2] = ["cloud", "days"];

fn report(bench: &Bench, name: &str) -> Value {
    serde_json::from_str(&bench.read(&format!("out/{name}.json"))).unwrap()
}

fn all(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

#[test]
fn all_eleven_give_labelled_figures_and_a_verdict_on_each_finding() {
    let bench = Bench::new();
    bench.stdout(&format!("experiment all --quick --out out {TINY}"));
    let page = bench.read("out/experiments.html");
    for words in ["cannot confirm that curve", "Memory Mode needs the hardware"] {
        assert!(page.contains(words), "{words}");
    }
    for name in ON_OPTANE.into_iter().chain(ON_AN_SSD) {
        let medium = if ON_AN_SSD.contains(&name) { "an SSD tier" } else { "a model of Optane" };
        let report = report(&bench, name);
        assert!(page.contains(&format!(r#"<h2 id="{name}">"#)));
        assert!(all(&report["findings"]).count() >= 2, "{name}");
        for finding in all(&report["findings"]) {
            let failed = finding["verdict"] == "not_held";
            assert_eq!(finding["likely_reason"].is_string(), failed, "{finding}");
            let one_run =
                if finding["verdict"] == "not_tested" { "not_tested" } else { "cannot_tell" };
            assert_eq!(finding["conclusion"], one_run);
            assert!(page.contains(finding["claim"].as_str().unwrap()));
        }
        assert!(all(&report["figures"]).count() >= 2, "{name}");
        for figure in all(&report["figures"]) {
            let svg = bench.read(&format!("out/{name}-{}.svg", figure["name"].as_str().unwrap()));
            assert!(svg.contains(medium) && svg.contains("scale 1/200000"), "{svg}");
            assert!(svg.contains("(modelled)") || svg.contains("(measured)"), "{svg}");
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
    assert_eq!(report(&bench, "device")["findings"][0]["verdict"], "not_tested");
    assert_eq!(bench.temporary_files(), 0);
}

#[test]
fn a_real_medium_is_measured_in_a_file_of_its_own() {
    let bench = Bench::new();
    std::fs::create_dir(bench.path("medium")).unwrap();
    bench.write("medium/tier", "somebody's");
    bench.stdout(&format!("experiment device --tier medium --repeats 2 --out out {TINY}"));
    let report = report(&bench, "device");
    assert_ne!(report["findings"][0]["verdict"], "not_tested");
    assert!(report["conditions"]["medium"].as_str().unwrap().parse::<tierstone::Medium>().is_ok());
    for series in all(&report["figures"]).flat_map(|figure| all(&figure["series"])) {
        assert_eq!(series["basis"], "measured");
        assert_eq!(all(&series["points"][0]["runs"]).count(), 2);
    }

    bench.assert_refused("experiment device --tier medium/tier", "a file of their own");
    assert_eq!(std::fs::read_dir(bench.path("medium")).unwrap().count(), 1);
    assert_eq!(bench.read("medium/tier"), "somebody's");
}

#[test]
fn cost_recommends_the_top_of_its_curve_for_a_workload_of_ones_own() {
    let bench =
        Bench::with_workload("recordcount=2000\nreadproportion=0.9\nupdateproportion=0.1\n");
    let flags = "--workload w --memory 12MiB --dram-price 2048 --tier-price 512 --seconds 0.05";
    assert!(
        bench
            .stdout(&format!("experiment cost --quick --out out {flags}"))
            .contains("For w (modelled), buy")
    );
    let report = report(&bench, "cost");
    let curve = |n: usize| -> Vec<f64> {
        all(&report["figures"][n]["series"][0]["points"])
            .map(|it| it["median"].as_f64().unwrap_or(0.0))
            .collect()
    };
    let (value, speed, advice) = (curve(0), curve(1), &report["recommendations"][0]);
    let sixths = advice["tier_bytes"].as_u64().unwrap() as usize / (2 << 20);
    assert!(value.iter().all(|&other| other <= value[sixths]), "{value:?} {advice}");
    assert_eq!(advice["dram_bytes"], (6 - sixths) * (2 << 20));
    assert_eq!(advice["price"], 24.0 - 3.0 * sixths as f64);
    assert!((value[4] - 2.0 * speed[4]).abs() < 1e-9, "two thirds of tier halve the price");
}

#[test]
fn a_baseline_that_admits_every_block_writes_every_miss() {
    let bench = Bench::new();
    bench.stdout("experiment eviction --quick --out out --scale 0.00002 --seconds 0.2");
    let report = report(&bench, "eviction");
    let eager = |figure: usize| all(&report["figures"][figure]["series"][0]["points"]);
    for (hits, writes) in eager(1).zip(eager(2)) {
        let [hits, writes] = [hits, writes].map(|point| point["median"].as_f64().unwrap());
        assert!(hits + writes > 90.0, "{hits}% hits, and {writes} writes for 100 lookups");
    }
}

#[test]
fn cost_advises_on_an_ssd_that_holds_the_data_and_says_what_it_would_be_written() {
    let bench = Bench::with_workload("recordcount=20000\nreadproportion=1\nupdateproportion=0\n");
    let flags = "--medium ssd --workload w --memory 6MiB --seconds 0.1";
    bench.stdout(&format!("experiment cost --quick --out out {flags}"));
    let report = report(&bench, "cost");
    assert_eq!(report["conditions"]["medium"], "ssd");
    assert_eq!(all(&report["figures"][0]["categories"]).count(), 5);
    let advice = &report["recommendations"][0];
    let [dram, tier] = ["dram_bytes", "tier_bytes"].map(|it| advice[it].as_f64().unwrap());
    // Which is the best buy depends on the speed of the machine.
    assert!(tier > 15e6 || tier == 0.0, "{advice}");
    assert_eq!(advice["tier_bytes_per_day"].is_u64(), tier > 0.0);
    assert_eq!(report["figures"][3]["name"], "wear");
    let price = (dram + 0.017 * tier) / f64::from(1 << 30);
    assert!((advice["price"].as_f64().unwrap() - price).abs() < 1e-9, "{advice}");
}

#[test]
fn flags_that_cannot_work_are_refused_before_anything_runs() {
    let bench = Bench::with_workload("recordcount=10");
    bench.write("file", "");
    for (arguments, cause) in [
        ("ycsb --workload w --memory 1GiB", "`kvbench experiment cost` alone"),
        ("cost --workload w", "--memory"),
        ("cost --workload w --memory 1MiB", "too little to split"),
        ("cost --workload missing --memory 1GiB", "no such file"),
        ("cost --dram-price 3", "--tier-price"),
        ("cost --dram-price 3 --tier-price 1,5", "a plain number"),
        ("ycsb --medium ssd", "`kvbench experiment cost` alone"),
        ("cost --medium memory", "optane or ssd"),
        ("ycsb --disk .", "--disk is for"),
        ("cloud --disk nowhere", "--disk nowhere"),
        ("device --out file", "cannot write to --out"),
        ("device --tier nowhere/tier", "no such directory"),
    ] {
        bench.assert_refused(&format!("experiment {arguments}"), cause);
    }
    assert!(!bench.path("kvbench-experiments").exists());
}

#[test]
fn earlier_results_are_replaced_but_no_other_file() {
    let bench = Bench::new();
    for _ in 0..2 {
        bench.stdout(&format!("experiment device --quick --out out {TINY}"));
    }
    assert!(bench.path("out/device.html").exists() && !bench.path("out/experiments.html").exists());
    assert_eq!(report(&bench, "device")["findings"][0]["id"], "writes_hurt");
    bench.write("cost.json", "{}");
    bench.assert_refused("experiment all --out .", "cost.json is not kvbench's");
    assert_eq!(bench.read("cost.json"), "{}");

    let device = format!("experiment device --quick --out out {TINY}");
    (0..2).for_each(|_| drop(bench.stdout(&device)));
    bench.write("out/cost-curve.svg", "<svg/>");
    bench.assert_refused(&device, "cost-curve.svg is not kvbench's");
}
