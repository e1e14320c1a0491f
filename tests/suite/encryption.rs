//! Encryption of blocks, log and tier.

use tierstone::{Admission, Compression, Db, Durability, EncryptionKey, Error, Tier};

use crate::fixture::{MIB, TestDb, assert_fails, copy_files, files, fill, find, holds, small};

const KEY: [u8; 32] = *b"an example of a key of 32 bytes!";

#[test]
fn no_key_value_or_table_name_is_in_any_file() {
    for encrypted in [false, true] {
        let tier_dir = tempfile::tempdir().unwrap();
        let tier = Tier::new(tier_dir.path().join("tier"), 8 * MIB).admission(Admission::Always);
        let options =
            small().compression(Compression::None).durability(Durability::Sync).tier(tier);
        let mut db =
            TestDb::with(if encrypted { options.encryption_key(KEY.into()) } else { options });
        let write = |db: &Db, name| {
            let table = db.table(name).unwrap();
            table.put("secret key", "secret value").unwrap();
            table.put("large", "secret value".repeat(5000)).unwrap();
        };
        write(&db, "secret table 1");
        db.reopen();
        write(&db, "secret table 2");
        db.backup(db.sibling("backup")).unwrap();
        copy_files(&db.path(), &db.sibling("crashed"));
        db.reopen();

        let all = [db.sibling("crashed"), db.sibling("backup"), tier_dir.path().into()]
            .map(|dir| files(&dir));
        assert_eq!(all.iter().flatten().count(), 4);
        for (name, bytes) in all.iter().flatten() {
            for secret in ["secret key", "secret value", "secret table"] {
                // Without a key they are all found, so the search is a fair one.
                assert_eq!(
                    find(bytes, secret.as_bytes()).is_none(),
                    encrypted,
                    "{secret} in {name}"
                );
            }
            assert_eq!(find(bytes, &KEY), None);
        }
    }
}

#[test]
fn a_wrong_a_missing_and_a_needless_key_each_have_their_error() {
    let mut db = TestDb::with(small().encryption_key(KEY.into()));
    fill(&db, 0..100, 100);
    db.reopen_after(|path| {
        let before = files(path);
        assert_fails!(small().open(path), Error::KeyRequired { .. });
        assert_fails!(small().encryption_key([0; 32].into()).open(path), Error::WrongKey { .. });
        assert!(files(path) == before);
    });
    assert!(holds(db.scan(..), 0..100, 100));
    TestDb::new().reopen_after(|path| {
        assert_fails!(small().encryption_key(KEY.into()).open(path), Error::NotEncrypted { .. });
    });
}

#[test]
fn a_key_is_not_in_debug_output() {
    let [a, b] =
        [KEY, [0; 32]].map(|key| format!("{:?}", small().encryption_key(EncryptionKey::new(key))));
    assert_eq!(a, b);
}
