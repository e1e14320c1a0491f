package site.ycsb.db.tierstone;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.Set;
import java.util.Vector;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.stream.Collectors;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import site.ycsb.ByteIterator;
import site.ycsb.DB;
import site.ycsb.DBException;
import site.ycsb.Status;
import site.ycsb.StringByteIterator;

class TierstoneClientTest {
  private static final String TABLE = "usertable";

  @TempDir
  private Path dir;
  private final List<DB> clients = new ArrayList<>();

  @AfterEach
  void cleanUp() throws DBException {
    for (DB client : clients) {
      client.cleanup();
    }
  }

  @Test
  void readReturnsOnlyTheChosenFields() throws DBException {
    DB db = client();
    assertEquals(Status.OK, db.insert(TABLE, "k", fields("a", "1", "größe", "2", "empty", "")));
    assertEquals(map("a", "1", "größe", "2", "empty", ""), read(db, "k", null));
    assertEquals(map("größe", "2"), read(db, "k", Collections.singleton("größe")));
    assertEquals(Status.NOT_FOUND, db.read("other", "k", null, new HashMap<>()));
  }

  @Test
  void updateKeepsTheOtherFieldsAndCreatesNoRecord() throws DBException {
    DB db = client();
    db.insert(TABLE, "k", fields("a", "1", "b", "2"));
    assertEquals(Status.OK, db.update(TABLE, "k", fields("b", "longer", "c", "3")));
    assertEquals(map("a", "1", "b", "longer", "c", "3"), read(db, "k", null));
    assertEquals(Status.NOT_FOUND, db.update(TABLE, "missing", fields("a", "1")));
  }

  @Test
  void scanStartsAtItsKeySkipsDeletedRowsAndStopsAtItsLimit() throws DBException {
    DB db = client();
    for (String key : Arrays.asList("e", "d", "c", "b", "a")) {
      db.insert(TABLE, key, fields("name", key, "other", "x"));
    }
    assertEquals(Status.OK, db.delete(TABLE, "c"));
    Vector<HashMap<String, ByteIterator>> rows = new Vector<>();
    assertEquals(Status.OK, db.scan(TABLE, "b", 2, Collections.singleton("name"), rows));
    assertEquals(
        Arrays.asList(map("name", "b"), map("name", "d")),
        rows.stream().map(StringByteIterator::getStringMap).collect(Collectors.toList()));
  }

  @Test
  void concurrentUpdatesOfOneRecordLoseNoField() throws Exception {
    client().insert(TABLE, "k", fields());
    List<Callable<Void>> writers = new ArrayList<>();
    for (int thread = 0; thread < 8; thread++) {
      DB db = client();
      String field = "field" + thread;
      writers.add(() -> {
        for (int round = 0; round < 500; round++) {
          assertEquals(Status.OK, db.update(TABLE, "k", fields(field, "v" + round)));
          assertEquals("v" + round, read(db, "k", null).get(field));
        }
        return null;
      });
    }
    ExecutorService pool = Executors.newFixedThreadPool(writers.size());
    for (Future<Void> writer : pool.invokeAll(writers)) {
      writer.get();
    }
    pool.shutdown();
  }

  @Test
  void theDatabaseClosesWithItsLastClient() throws DBException {
    DB first = client();
    DB last = client();
    first.cleanup();
    assertEquals(Status.OK, last.insert(TABLE, "k", fields("a", "1")));
    assertThrows(RuntimeException.class, () -> Native.open(dir.toString(), new String[0]));
    last.cleanup();
    Native.close(Native.open(dir.toString(), new String[0]));
    assertEquals(map("a", "1"), read(client(), "k", null));
  }

  @Test
  void badPropertiesAreNamed() {
    for (String name : Arrays.asList("cachesize", "durability", "compression", "tier.size", "cashsize")) {
      DBException error = assertThrows(DBException.class, () -> client("tierstone." + name, "plenty"));
      assertTrue(error.getMessage().contains("tierstone." + name), error.getMessage());
    }
  }

  @Test
  void anEngineErrorIsAStatusAndAPanicIsAnException() throws DBException {
    DB db = client();
    String oversized = String.join("", Collections.nCopies(16 * 1024 + 1, "k"));
    assertEquals(Status.ERROR, db.insert(TABLE, oversized, fields("a", "1")));
    RuntimeException panic = assertThrows(RuntimeException.class, () -> Native.get(-1, new byte[0]));
    assertTrue(panic.getMessage().contains("panic"), panic.getMessage());
    assertEquals(Status.OK, db.insert(TABLE, "k", fields("a", "1")));
  }

  @Test
  void theLastClientReportsADataFileThatWasRemoved() throws DBException, IOException {
    DB db = client();
    assertEquals(Status.OK, db.insert(TABLE, "k", fields("a", "1")));
    Files.delete(dir.resolve("data.tierstone"));
    clients.remove(db);
    DBException lost = assertThrows(DBException.class, db::cleanup);
    assertTrue(lost.getMessage().contains("removed or replaced"), lost.getMessage());
  }

  private DB client(String... settings) throws DBException {
    Properties properties = new Properties();
    properties.putAll(map(settings));
    properties.setProperty("tierstone.dir", dir.toString());
    DB client = new TierstoneClient();
    client.setProperties(properties);
    client.init();
    clients.add(client);
    return client;
  }

  private static Map<String, String> read(DB db, String key, Set<String> fields) {
    Map<String, ByteIterator> result = new HashMap<>();
    assertEquals(Status.OK, db.read(TABLE, key, fields, result));
    return StringByteIterator.getStringMap(result);
  }

  private static Map<String, ByteIterator> fields(String... namesAndValues) {
    return StringByteIterator.getByteIteratorMap(map(namesAndValues));
  }

  private static Map<String, String> map(String... namesAndValues) {
    Map<String, String> map = new HashMap<>();
    for (int i = 0; i < namesAndValues.length; i += 2) {
      map.put(namesAndValues[i], namesAndValues[i + 1]);
    }
    return map;
  }
}
