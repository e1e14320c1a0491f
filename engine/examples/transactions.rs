//! Transfers between accounts from several threads, under an auditor's snapshots:
//! `cargo run -p tierstone --example transactions`.

use tierstone::{Db, Error, Result, Table, Transaction};

const ACCOUNTS: u8 = 10;
const OPENING_BALANCE: u64 = 100;

fn amount(value: &[u8]) -> u64 {
    u64::from_be_bytes(value.try_into().expect("a balance has eight bytes"))
}

fn balance(txn: &Transaction, accounts: &Table, account: u8) -> Result<u64> {
    Ok(txn.get_with(accounts, [account], amount)?.unwrap_or(0))
}

/// Moves half of one account's money to the next. `transact` tries again after a conflict.
fn transfer(db: &Db, accounts: &Table, from: u8) -> Result<()> {
    let to = (from + 1) % ACCOUNTS;
    db.transact(|txn| {
        let (giver, taker) = (balance(txn, accounts, from)?, balance(txn, accounts, to)?);
        txn.put(accounts, [from], (giver - giver / 2).to_be_bytes())?;
        txn.put(accounts, [to], (taker + giver / 2).to_be_bytes())
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;
    let accounts = db.table("accounts")?;
    for account in 0..ACCOUNTS {
        accounts.put([account], OPENING_BALANCE.to_be_bytes())?;
    }

    std::thread::scope(|scope| -> Result<()> {
        let teller =
            || (0..ACCOUNTS).cycle().take(1000).try_for_each(|n| transfer(&db, &accounts, n));
        let tellers = [(); 4].map(|()| scope.spawn(teller));
        // A snapshot never sees half of a transfer.
        for _ in 0..100 {
            let balances = db.snapshot().scan(&accounts, ..).map(|row| Ok(amount(&row?.1)));
            assert_eq!(balances.sum::<Result<u64>>()?, u64::from(ACCOUNTS) * OPENING_BALANCE);
        }
        tellers.into_iter().try_for_each(|teller| teller.join().expect("no teller panics"))
    })?;
    println!("the books balance, after {} retries", db.stats().transactions.conflicts);

    // Of two transactions that write one key, the first to commit wins.
    let (mut first, mut second) = (db.begin(), db.begin());
    first.put(&db, "auditor", "first")?;
    second.put(&db, "auditor", "second")?;
    first.commit()?;
    assert!(matches!(second.commit(), Err(Error::Conflict { .. })));
    Ok(db.close()?)
}
