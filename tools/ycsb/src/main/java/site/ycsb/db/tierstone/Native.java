package site.ycsb.db.tierstone;

import java.io.File;
import java.net.URI;

/**
 * The engine, through JNI. Databases and tables are named by handles. Any failure, a panic included,
 * is a {@link RuntimeException}.
 */
final class Native {
  private static final String LIBRARY = "tierstone_ycsb";

  private Native() {
  }

  /** Loads the library from beside this class's jar, or else from {@code java.library.path}. */
  static void load() {
    String jar = Native.class.getProtectionDomain().getCodeSource().getLocation().toString();
    File beside = new File(new File(URI.create(jar)).getParent(), System.mapLibraryName(LIBRARY));
    if (beside.isFile()) {
      System.load(beside.getAbsolutePath());
    } else {
      System.loadLibrary(LIBRARY);
    }
  }

  /** Each property is {@code name=value}, without the prefix {@code tierstone.}. */
  static native long open(String dir, String[] properties);

  static native void close(long database);

  static native long table(long database, String name);

  /** Returns null if the key is missing. */
  static native byte[] get(long table, byte[] key);

  static native byte[][] scan(long table, byte[] start, int limit);

  static native void put(long table, byte[] key, byte[] value);

  /** Sets the value if it is still {@code expected}, and says whether it was. */
  static native boolean replace(long table, byte[] key, byte[] expected, byte[] value);

  static native void delete(long table, byte[] key);
}
