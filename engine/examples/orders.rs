//! An order store with typed tables, a secondary index, counters, paging and async:
//! `cargo run -p tierstone --example orders`.

use serde::{Deserialize, Serialize};
use tierstone::typed::TypedTable;
use tierstone::{Db, Error, Result};

#[derive(Debug, Serialize, Deserialize)]
struct Order {
    customer: String,
    item: String,
    cents: u64,
}

#[derive(Clone)]
struct Store {
    db: Db,
    orders: TypedTable<u64, Order>,
    /// The index: each customer's orders, by their numbers.
    by_customer: TypedTable<(String, u64), ()>,
    /// What each customer has spent.
    spent: TypedTable<String, u64>,
    counters: TypedTable<String, u64>,
}

impl Store {
    fn open(db: Db) -> Result<Self> {
        Ok(Self {
            orders: db.typed("orders")?,
            by_customer: db.typed("orders by customer")?,
            spent: db.typed("spent")?,
            counters: db.typed("counters")?,
            db,
        })
    }

    /// Sets aside `count` order numbers that nobody else will get.
    fn reserve_numbers(&self, count: u64) -> Result<std::ops::Range<u64>> {
        let end = self.counters.update(&"orders".into(), |last| Some(last.unwrap_or(0) + count))?;
        Ok(end.map_or(0..0, |end| end - count..end))
    }

    /// Stores the order, its index entry and the customer's new total together.
    async fn place(&self, number: u64, order: Order) -> Result<()> {
        loop {
            let mut txn = self.db.begin();
            let spent = self.spent.within(&txn).get_async(&order.customer).await?.unwrap_or(0);
            self.spent.within(&mut txn).put(&order.customer, &(spent + order.cents))?;
            self.orders.within(&mut txn).put(&number, &order)?;
            self.by_customer.within(&mut txn).put(&(order.customer.clone(), number), &())?;
            match txn.commit_async().await {
                Err(Error::Conflict { .. }) => continue,
                done => return done,
            }
        }
    }

    /// Up to `size` of a customer's orders, from the number `from` on.
    fn page(&self, customer: &str, from: u64, size: usize) -> Result<Vec<(u64, Order)>> {
        let snapshot = self.db.snapshot();
        let mut index = self.by_customer.within(&snapshot).scan_prefix(&(customer.into(),)).keys();
        index.seek(&(customer.into(), from));
        let numbers = index.take(size).map(|key| Ok(key?.1)).collect::<Result<Vec<_>>>()?;
        let orders = self.orders.within(&snapshot).get_many(&numbers)?;
        Ok(numbers.into_iter().zip(orders.into_iter().flatten()).collect())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let store = Store::open(Db::open(dir.path())?)?;

    let mut tasks = tokio::task::JoinSet::new();
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    for number in store.reserve_numbers(10)? {
        let (store, customer) = (store.clone(), ["ada", "bo"][number as usize % 2].into());
        let order = Order { customer, item: format!("book {number}"), cents: 100 * number };
        tasks.spawn_on(async move { store.place(number, order).await }, runtime.handle());
    }
    runtime.block_on(tasks.join_all()).into_iter().collect::<Result<()>>()?;

    let mut from = 0;
    while let page @ [.., (last, _)] = &store.page("ada", from, 2)?[..] {
        println!("{page:?}");
        from = last + 1;
    }
    assert_eq!((store.orders.len()?, store.spent.get(&"ada".into())?), (10, Some(2000)));
    Ok(())
}
