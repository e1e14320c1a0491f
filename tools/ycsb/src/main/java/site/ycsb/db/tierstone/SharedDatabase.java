package site.ycsb.db.tierstone;

import java.io.File;
import java.io.IOException;
import java.util.HashMap;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.ConcurrentHashMap;
import site.ycsb.DBException;

/** One open database for each directory, which opens with its first client and closes with its last. */
final class SharedDatabase {
  private static final String PREFIX = "tierstone.";

  /** Guarded by the class's lock, as is {@link #clients}. */
  private static final Map<String, SharedDatabase> OPEN = new HashMap<>();

  private final String dir;
  private final long handle;
  private final Map<String, Long> tables = new ConcurrentHashMap<>();
  private int clients;

  private SharedDatabase(String dir, Properties properties) {
    String[] ours = properties.stringPropertyNames().stream()
        .filter(name -> name.startsWith(PREFIX))
        .map(name -> name.substring(PREFIX.length()) + "=" + properties.getProperty(name).trim())
        .toArray(String[]::new);
    Native.load();
    this.dir = dir;
    this.handle = Native.open(dir, ours);
  }

  static synchronized SharedDatabase acquire(Properties properties) throws DBException {
    String dir = properties.getProperty(PREFIX + "dir", "").trim();
    if (dir.isEmpty()) {
      throw new DBException("tierstone.dir must name the database's directory");
    }
    try {
      SharedDatabase database =
          OPEN.computeIfAbsent(new File(dir).getCanonicalPath(), path -> new SharedDatabase(path, properties));
      database.clients++;
      return database;
    } catch (UnsatisfiedLinkError e) {
      throw new DBException("put the native library beside the binding's jar: " + e.getMessage(), e);
    } catch (IOException | RuntimeException e) {
      throw new DBException("cannot open " + dir + ": " + e.getMessage(), e);
    }
  }

  static synchronized void release(SharedDatabase database) throws DBException {
    if (--database.clients > 0) {
      return;
    }
    OPEN.remove(database.dir);
    try {
      Native.close(database.handle);
    } catch (RuntimeException e) {
      throw new DBException("cannot close " + database.dir + ": " + e.getMessage(), e);
    }
  }

  /** The handle of a table, which is created if need be. */
  long table(String name) {
    return tables.computeIfAbsent(name, missing -> Native.table(handle, missing));
  }
}
