//! The native half of the YCSB binding: the methods of the Java class `Native`.
//!
//! It moves bytes and knows nothing of fields. Java holds numbers, never pointers (`handles`), and
//! `options` reads the `tierstone.*` properties. Every method runs inside `guard`, which turns an
//! error or a panic into a Java exception.

mod handles;
mod options;

use jni::errors::ThrowRuntimeExAndDefault;
use jni::objects::{JByteArray, JClass, JObjectArray, JString};
use jni::sys::{jboolean, jint, jlong};
use jni::{Env, EnvUnowned, jni_mangle};

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Engine(#[from] tierstone::Error),
    #[error(transparent)]
    Jni(#[from] jni::errors::Error),
    #[error("{0}")]
    Property(String),
}

type Result<T> = std::result::Result<T, Error>;

fn guard<'local, T: Default + 'local>(
    mut env: EnvUnowned<'local>,
    method: impl FnOnce(&mut Env<'local>) -> Result<T>,
) -> T {
    env.with_env(method).resolve::<ThrowRuntimeExAndDefault>()
}

/// Opens the database that `properties`, each of them `name=value`, describe.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn open<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    dir: JString<'local>,
    properties: JObjectArray<'local, JString<'local>>,
) -> jlong {
    guard(env, |env| {
        let mut lines = Vec::new();
        for index in 0..properties.len(env)? {
            lines.push(properties.get_element(env, index)?.try_to_string(env)?);
        }
        let db = options::parse(&lines)?.open(dir.try_to_string(env)?)?;
        Ok(handles::add_database(db))
    })
}

/// Closes a database, and ends its handle and those of its tables.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn close<'local>(env: EnvUnowned<'local>, _: JClass<'local>, db: jlong) {
    guard(env, |_| Ok(handles::remove_database(db).close()?));
}

/// Opens or creates a table.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn table<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    db: jlong,
    name: JString<'local>,
) -> jlong {
    guard(env, |env| {
        let table = handles::database(db).table(&name.try_to_string(env)?)?;
        Ok(handles::add_table(db, table))
    })
}

/// The value of `key`, or null.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn get<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    table: jlong,
    key: JByteArray<'local>,
) -> JByteArray<'local> {
    guard(env, |env| {
        // Not `get_with`: making an array can wait for the collector, and must not pin the engine.
        Ok(match handles::table(table).get(env.convert_byte_array(&key)?)? {
            Some(value) => env.byte_array_from_slice(&value)?,
            None => JByteArray::default(),
        })
    })
}

/// The values of up to `limit` keys, from `start` on.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn scan<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    table: jlong,
    start: JByteArray<'local>,
    limit: jint,
) -> JObjectArray<'local, JByteArray<'local>> {
    guard(env, |env| {
        let rows = handles::table(table).scan(env.convert_byte_array(&start)?..);
        let rows =
            rows.take(limit.try_into().unwrap_or(0)).collect::<tierstone::Result<Vec<_>>>()?;
        let values = JObjectArray::<JByteArray>::new(env, rows.len(), JByteArray::default())?;
        for (index, (_, value)) in rows.iter().enumerate() {
            let value = env.byte_array_from_slice(value)?;
            values.set_element(env, index, &value)?;
            env.delete_local_ref(value);
        }
        Ok(values)
    })
}

/// Sets the value of `key`.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn put<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    table: jlong,
    key: JByteArray<'local>,
    value: JByteArray<'local>,
) {
    guard(env, |env| {
        let (key, value) = (env.convert_byte_array(&key)?, env.convert_byte_array(&value)?);
        Ok(handles::table(table).put(key, value)?)
    });
}

/// Sets the value of `key` if it is still `expected`, and says whether it was.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn replace<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    table: jlong,
    key: JByteArray<'local>,
    expected: JByteArray<'local>,
    value: JByteArray<'local>,
) -> jboolean {
    guard(env, |env| {
        let key = env.convert_byte_array(&key)?;
        let (expected, value) =
            (env.convert_byte_array(&expected)?, env.convert_byte_array(&value)?);
        Ok(handles::table(table).compare_and_swap(key, Some(&expected), Some(&value))?)
    })
}

/// Removes `key`, if it is there.
#[jni_mangle("site.ycsb.db.tierstone.Native")]
pub fn delete<'local>(
    env: EnvUnowned<'local>,
    _: JClass<'local>,
    table: jlong,
    key: JByteArray<'local>,
) {
    guard(env, |env| Ok(handles::table(table).delete(env.convert_byte_array(&key)?)?));
}
