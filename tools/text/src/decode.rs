//! Converts a stream to UTF-8. What does not decode is an error, never a replacement character.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// `input` without its byte-order mark, which overrules `encoding`. UTF-8 passes unchecked, so that
/// the caller can say where in a line it goes wrong.
pub fn to_utf8<'a>(
    mut input: impl Read + 'a,
    encoding: Option<&'static Encoding>,
) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    let (encoding, mark) = match (&start[..], Encoding::for_bom(&start), encoding) {
        // The mark of UTF-32 begins like that of UTF-16.
        ([0xff, 0xfe, 0, 0], ..) => (UTF_8, 0),
        (_, Some(marked), _) => marked,
        (_, _, Some(given)) => (given, 0),
        ([1..=255, 0, 1..=255, 0], ..) => (UTF_16LE, 0),
        ([0, 1..=255, 0, 1..=255], ..) => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    };
    let input = Cursor::new(start.split_off(mark)).chain(input);
    if encoding == UTF_8 {
        return Ok(Box::new(input));
    }
    Ok(Box::new(Decoded {
        input: BufReader::new(input),
        decoder: encoding.new_decoder_without_bom_handling(),
        text: Cursor::default(),
        state: State::Reading,
    }))
}

struct Decoded<R> {
    input: R,
    decoder: Decoder,
    text: Cursor<Vec<u8>>,
    /// What follows `text`. An error waits its turn, so that it falls on the right line.
    state: State,
}

enum State {
    Reading,
    Ended,
    Malformed,
}

impl<R: BufRead> Decoded<R> {
    fn decode_more(&mut self) -> io::Result<()> {
        let (bytes, mut text) = (self.input.fill_buf()?, vec![0; 16 << 10]);
        let is_last = bytes.is_empty();
        let (result, read, written) =
            self.decoder.decode_to_utf8_without_replacement(bytes, &mut text, is_last);
        self.input.consume(read);
        text.truncate(written);
        self.text = Cursor::new(text);
        self.state = match result {
            DecoderResult::Malformed(..) => State::Malformed,
            DecoderResult::InputEmpty if is_last => State::Ended,
            _ => State::Reading,
        };
        Ok(())
    }
}

impl<R: BufRead> Read for Decoded<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty() {
            match self.state {
                State::Reading => self.decode_more()?,
                State::Ended => break,
                State::Malformed => {
                    let problem =
                        format!("the text is not valid {}", self.decoder.encoding().name());
                    return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
                }
            }
        }
        self.text.read(out)
    }
}
