package site.ycsb.db.tierstone;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.util.HashMap;
import java.util.Map;
import java.util.Set;
import java.util.Vector;
import java.util.function.Supplier;
import site.ycsb.ByteIterator;
import site.ycsb.DB;
import site.ycsb.DBException;
import site.ycsb.Status;

/** Tierstone for YCSB, which makes one of these for each client thread. */
public final class TierstoneClient extends DB {
  private SharedDatabase database;

  @Override
  public void init() throws DBException {
    database = SharedDatabase.acquire(getProperties());
  }

  @Override
  public void cleanup() throws DBException {
    SharedDatabase held = database;
    database = null;
    if (held != null) {
      SharedDatabase.release(held);
    }
  }

  @Override
  public Status read(String table, String key, Set<String> fields, Map<String, ByteIterator> result) {
    return attempt("read", () -> {
      byte[] value = Native.get(database.table(table), key.getBytes(UTF_8));
      if (value == null) {
        return Status.NOT_FOUND;
      }
      Fields.decode(value, fields, result);
      return Status.OK;
    });
  }

  @Override
  public Status scan(
      String table, String start, int limit, Set<String> fields, Vector<HashMap<String, ByteIterator>> result) {
    return attempt("scan", () -> {
      for (byte[] value : Native.scan(database.table(table), start.getBytes(UTF_8), limit)) {
        HashMap<String, ByteIterator> row = new HashMap<>();
        Fields.decode(value, fields, row);
        result.add(row);
      }
      return Status.OK;
    });
  }

  /** Replaces the given fields and keeps the others. It starts again if another thread writes first. */
  @Override
  public Status update(String table, String key, Map<String, ByteIterator> values) {
    return attempt("update", () -> {
      long handle = database.table(table);
      byte[] keyBytes = key.getBytes(UTF_8);
      byte[] changes = Fields.encode(values);
      while (true) {
        byte[] old = Native.get(handle, keyBytes);
        if (old == null) {
          return Status.NOT_FOUND;
        }
        if (Native.replace(handle, keyBytes, old, Fields.merge(old, values.keySet(), changes))) {
          return Status.OK;
        }
      }
    });
  }

  @Override
  public Status insert(String table, String key, Map<String, ByteIterator> values) {
    return attempt("insert", () -> {
      Native.put(database.table(table), key.getBytes(UTF_8), Fields.encode(values));
      return Status.OK;
    });
  }

  @Override
  public Status delete(String table, String key) {
    return attempt("delete", () -> {
      Native.delete(database.table(table), key.getBytes(UTF_8));
      return Status.OK;
    });
  }

  /** YCSB exits, with status 0, on an exception. A failure is therefore printed and counted instead. */
  private static Status attempt(String name, Supplier<Status> operation) {
    try {
      return operation.get();
    } catch (RuntimeException e) {
      System.err.println("tierstone: " + name + " failed: " + e.getMessage());
      return Status.ERROR;
    }
  }
}
