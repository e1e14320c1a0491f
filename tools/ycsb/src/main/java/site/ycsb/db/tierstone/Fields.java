package site.ycsb.db.tierstone;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.ByteArrayOutputStream;
import java.nio.ByteBuffer;
import java.util.Map;
import java.util.Set;
import site.ycsb.ByteArrayByteIterator;
import site.ycsb.ByteIterator;

/**
 * A record's fields as one value: a name, its content, the next name and so on, each preceded by its
 * length in four bytes. No name appears twice.
 */
final class Fields {
  private Fields() {
  }

  /** Consumes the iterators. */
  static byte[] encode(Map<String, ByteIterator> fields) {
    ByteArrayOutputStream out = new ByteArrayOutputStream();
    fields.forEach((name, content) -> {
      write(out, name.getBytes(UTF_8));
      write(out, content.toArray());
    });
    return out.toByteArray();
  }

  /** Adds the fields named in {@code wanted}, or all if that is null, to {@code into}. */
  static void decode(byte[] value, Set<String> wanted, Map<String, ByteIterator> into) {
    ByteBuffer in = ByteBuffer.wrap(value);
    while (in.hasRemaining()) {
      String name = readName(in);
      int length = in.getInt();
      if (wanted == null || wanted.contains(name)) {
        into.put(name, new ByteArrayByteIterator(value, in.position(), length));
      }
      skip(in, length);
    }
  }

  /** The fields of {@code value} that are not among {@code names}, then {@code changes}, which holds those. */
  static byte[] merge(byte[] value, Set<String> names, byte[] changes) {
    ByteArrayOutputStream out = new ByteArrayOutputStream(value.length);
    ByteBuffer in = ByteBuffer.wrap(value);
    while (in.hasRemaining()) {
      int start = in.position();
      String name = readName(in);
      skip(in, in.getInt());
      if (!names.contains(name)) {
        out.write(value, start, in.position() - start);
      }
    }
    out.write(changes, 0, changes.length);
    return out.toByteArray();
  }

  private static void write(ByteArrayOutputStream out, byte[] bytes) {
    out.write(ByteBuffer.allocate(Integer.BYTES).putInt(bytes.length).array(), 0, Integer.BYTES);
    out.write(bytes, 0, bytes.length);
  }

  private static String readName(ByteBuffer in) {
    int length = in.getInt();
    skip(in, length);
    return new String(in.array(), in.position() - length, length, UTF_8);
  }

  private static void skip(ByteBuffer in, int length) {
    if (length < 0 || length > in.remaining()) {
      throw new IllegalArgumentException("the value was not written by this binding");
    }
    in.position(in.position() + length);
  }
}
