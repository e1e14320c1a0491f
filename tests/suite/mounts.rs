//! What only a real file system shows. `tests/kernel/mounts` mounts what each test needs, and names
//! it in the environment.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Barrier;

use nvcache::{Backing, Key};
use tierstone::{Admission, Durability, Error, Medium, Tier};
use tierstone_tests::data::{key, noise};

use crate::fixture::{MIB, TORTURE, TestDb, assert_fails, fill, holds, small};

fn mount(variable: &str) -> PathBuf {
    std::env::var_os(variable).expect("tests/kernel/mounts runs this test").into()
}

/// One directory, as two hosts see it.
fn hosts(name: &str) -> [PathBuf; 2] {
    ["HOST_A", "HOST_B"].map(|host| mount(host).join(name))
}

#[test]
#[ignore = "tests/kernel/mounts runs it"]
fn hosts_keep_each_other_out_until_the_first_closes() {
    let [here, there] = hosts("closed");
    let db = small().open(&here).unwrap();
    fill(&db, 0..100, 1000);
    assert_fails!(small().open(&there), Error::Locked { .. });
    assert_fails!(small().read_only(true).open(&there), Error::Locked { .. });
    db.close().unwrap();
    assert!(holds(small().open(&there).unwrap().scan(..), 0..100, 1000));
}

#[test]
#[ignore = "tests/kernel/mounts runs it"]
fn hosts_keep_each_other_out_until_the_first_is_killed() {
    let [here, there] = hosts("killed");
    std::fs::create_dir(&here).unwrap();
    let mut command = Command::new(TORTURE);
    let mut child = command.arg("child").arg(&here).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "running"));
    let opened = small().open(there.join("db"));
    let tier = Tier::new(there.join("tier"), 16 * MIB).open(Backing::Direct);
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_fails!(opened, Error::Locked { .. });
    assert_fails!(tier, nvcache::Error::Locked { .. });

    // The server may hear of the death a moment later.
    let reopen = |_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        Some(small().open(there.join("db"))).filter(|db| !matches!(db, Err(Error::Locked { .. })))
    };
    (0..500).find_map(reopen).expect("the lock ends with its holder").unwrap().verify().unwrap();
}

#[test]
#[ignore = "tests/kernel/mounts runs it"]
fn hosts_that_create_a_database_at_once_do_not_both_get_it() {
    for round in 0..50 {
        let start = Barrier::new(2);
        let open = |path| {
            start.wait();
            small().open(path)
        };
        let [here, there] = hosts(&format!("race{round}"));
        let opened = std::thread::scope(|scope| {
            [scope.spawn(|| open(&here)), scope.spawn(|| open(&there))].map(|t| t.join().unwrap())
        });
        assert!(opened.iter().any(Result::is_err));
        for error in opened.iter().filter_map(|opened| opened.as_ref().err()) {
            assert!(matches!(error, Error::Locked { .. }), "{error}");
        }
        drop(opened);
        small().open(&here).unwrap().verify().unwrap();
    }
}

#[test]
#[ignore = "tests/kernel/mounts runs it"]
fn volume_takes_a_tier_of_more_than_half_its_size_and_reopens_it_warm() {
    let path = mount("DISK").join("tier");
    for medium in [Medium::Ssd, Medium::Memory] {
        let open = |size| {
            let tier = Tier::new(&path, size).medium(medium).admission(Admission::Always);
            tier.open(Backing::Direct).inspect(|cache| cache.settle())
        };
        let cache = open(600 * MIB).unwrap();
        (0..100).for_each(|n| cache.admit(Key(n.into()), &noise(n, 4000)));
        cache.settle();
        drop(cache);

        assert_fails!(open(2048 * MIB), nvcache::Error::NoSpace { .. });
        let (cache, mut block) = (open(600 * MIB).unwrap(), vec![0; 4000]);
        assert!(
            (0..100).all(|n| cache.lookup(Key(n.into()), &mut block) && block == noise(n, 4000))
        );
        drop(cache);
        std::fs::remove_file(&path).unwrap();
        rustix::fs::syncfs(std::fs::File::open(mount("DISK")).unwrap()).unwrap();
    }
}

#[test]
#[ignore = "tests/kernel/mounts runs it"]
fn small_volume_takes_a_backup_at_its_root_and_deletes_once_it_is_full() {
    let (source, volume) = (TestDb::new(), mount("DISK"));
    fill(&source, 0..100, 1000);
    assert!(volume.join("lost+found").exists());
    source.backup(&volume).unwrap();

    let db = small().durability(Durability::Buffered).open(&volume).unwrap();
    let put = |n| db.put(key(n), noise(n, 1000));
    let (rows, error) = (100..).find_map(|n| Some((n, put(n).err()?))).unwrap();
    assert!(matches!(error, Error::DiskFull { .. }), "{error}");
    db.delete_range(key(100)..).and_then(|()| db.compact()).unwrap();
    fill(&db, 100..rows / 4, 1000);
    assert!(holds(db.scan(..), 0..rows / 4, 1000));
    db.close().unwrap();
}
