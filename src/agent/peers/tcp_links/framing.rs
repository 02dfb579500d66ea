//! The format of a TCP link's stream, in which each frame follows its length in two big-endian bytes.

const LENGTH_SIZE: usize = size_of::<u16>();

/// Appends `frame` to `stream`.
pub fn encode(frame: &[u8], stream: &mut Vec<u8>) {
    stream.extend((frame.len() as u16).to_be_bytes());
    stream.extend_from_slice(frame);
}

/// Calls `handle` with each whole frame at the start of `bytes`, and returns how many bytes those took up.
pub fn decode(bytes: &mut [u8], mut handle: impl FnMut(&mut [u8])) -> usize {
    let mut consumed = 0;
    while let Some((length, rest)) = bytes[consumed..].split_first_chunk_mut::<LENGTH_SIZE>()
        && let Some(frame) = rest.get_mut(..usize::from(u16::from_be_bytes(*length)))
    {
        consumed += LENGTH_SIZE + frame.len();
        handle(frame);
    }
    consumed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_frame_follows_its_length() {
        let mut stream = Vec::new();
        encode(b"abc", &mut stream);
        encode(b"de", &mut stream);
        assert_eq!(stream, b"\0\x03abc\0\x02de");
    }

    #[test]
    fn only_whole_frames_are_consumed() {
        let mut bytes = *b"\0\x03abc\0\0\0\x02d";
        let mut frames = Vec::new();
        assert_eq!(decode(&mut bytes, |frame| frames.push(frame.to_vec())), 7);
        assert_eq!(frames, [&b"abc"[..], b""]);
    }
}
