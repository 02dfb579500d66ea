//! A session's keys leave no trace in a node's memory.

use std::fs::File;
use std::os::unix::fs::FileExt;

use aegis::aegis128l::Aegis128L;
use nix::sys::signal::SIGTERM;
use ring::{aead, hmac};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![no_key_of_a_recorded_frame_outlasts_its_session]
}

const PAGE_SIZE: usize = 4096;
/// A key, with any padding in it, fits this many bytes.
const WINDOW: usize = 48;
/// Fewer than one in ten billion random keys has this many zero bytes.
const IMPROBABLE_ZEROS: usize = 7;

/// A sealed frame, as someone on the wire has recorded it.
struct Recording {
    cipher: &'static str,
    frame: Vec<u8>,
}

impl Recording {
    /// Whether `key`, as Noise gives it, opens the frame.
    fn opens_with(&self, key: &[u8; 32]) -> bool {
        let (header, sealed) = self.frame.split_at(8);
        let counter = u32::from_be_bytes(header[4..].try_into().unwrap());
        let algorithm = match self.cipher {
            "aes-256-gcm" => &aead::AES_256_GCM,
            "chacha20-poly1305" => &aead::CHACHA20_POLY1305,
            _ => {
                let [key, salt] = key.as_chunks().0 else { unreachable!() };
                let nonce = (u128::from_be_bytes(*salt) ^ u128::from(counter)).to_be_bytes();
                let (ciphertext, tag) = sealed.split_last_chunk::<16>().unwrap();
                return Aegis128L::<16>::new(key, &nonce).decrypt(ciphertext, tag, header).is_ok();
            }
        };
        let nonce = aead::Nonce::try_assume_unique_for_key(&u128::from(counter).to_be_bytes()[4..]).unwrap();
        let key = aead::LessSafeKey::new(aead::UnboundKey::new(algorithm, key).unwrap());
        key.open_in_place(nonce, aead::Aad::from(header), &mut sealed.to_vec()).is_ok()
    }

    /// Whether `bytes` start with the key in a form that memory might hold, or with the
    /// chaining key behind it.
    fn is_betrayed_by(&self, bytes: &[u8; WINDOW]) -> bool {
        let whole = bytes.first_chunk().unwrap();
        let is_key_or_origin =
            || [*whole].into_iter().chain(noise_split(whole)).any(|key| self.opens_with(&key));
        (could_be_random(whole) && is_key_or_origin())
            || (self.cipher == "aegis-128l" && self.has_aegis_key(bytes))
    }

    /// AEGIS keeps its salt as a number, and the compiler may put padding between that and the key.
    fn has_aegis_key(&self, bytes: &[u8; WINDOW]) -> bool {
        let halves = || bytes.array_windows::<16>().filter(|half| could_be_random(*half));
        let ends = [bytes.first_chunk().unwrap(), bytes.last_chunk().unwrap()];
        let mut salts = ends.into_iter().filter(|salt| could_be_random(*salt));
        salts.any(|salt| {
            let salt = u128::from_ne_bytes(*salt).to_be_bytes();
            halves().any(|key| self.opens_with([*key, salt].as_flattened().try_into().unwrap()))
        })
    }

    /// Whether the writable memory of `agent` holds what would open the frame.
    fn has_key_in(&self, agent: &Background) -> bool {
        let memory = File::open(format!("/proc/{}/mem", agent.pid())).unwrap();
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", agent.pid())).unwrap();
        let mut pages = maps.lines().filter(|mapping| mapping.contains(" rw-p ")).flat_map(|mapping| {
            let (start, end) = mapping.split_once(' ').unwrap().0.split_once('-').unwrap();
            let [start, end] = [start, end].map(|address| u64::from_str_radix(address, 16).unwrap());
            (start..end).step_by(PAGE_SIZE)
        });
        pages.any(|page| {
            const BLANK: [u8; PAGE_SIZE + WINDOW - 1] = [0; _];
            let mut bytes = BLANK;
            // The read is cut short at the end of the memory.
            let is_in_use = memory.read_at(&mut bytes, page).is_ok() && bytes != BLANK;
            is_in_use && bytes.array_windows().step_by(4).any(|window| self.is_betrayed_by(window))
        })
    }
}

fn could_be_random(bytes: &[u8]) -> bool {
    bytes.iter().filter(|&&byte| byte == 0).count() < IMPROBABLE_ZEROS
}

/// Derives the keys of both directions from a chaining key (section 5.2 of the Noise specification).
fn noise_split(chaining_key: &[u8; 32]) -> [[u8; 32]; 2] {
    let mac = |key: &[u8], input: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input);
    let extracted = mac(chaining_key, &[]);
    let first = mac(extracted.as_ref(), &[1]);
    let second = mac(extracted.as_ref(), &[first.as_ref(), &[2]].concat());
    [first, second].map(|key| key.as_ref().try_into().unwrap())
}

fn no_key_of_a_recorded_frame_outlasts_its_session() {
    require(&["ping", "tcpdump"]);
    // The node that stays is the initiator once, and the responder once.
    for (cipher, staying) in [("auto", 1), ("auto", 2), ("aes-256-gcm", 1), ("chacha20-poly1305", 2)] {
        let lab = Lab::up(&format!("chain:2 --no-start --set keys.cipher={cipher}"));
        let leaving = 3 - staying;
        let stayer = lab.agent(staying, "tunhop up");
        let mut leaver = lab.agent(leaving, "tunhop up");
        // Each node may have dialled the other. The frames are recorded once both have settled on their keys.
        lab.wait_for_ping(1, "10.44.0.2");
        transfer(connect(&lab, 1, 2, "10.44.0.2"), 1);
        let in_use = lab.ask(1, "neighbors")[0]["cipher"].as_str().unwrap().to_owned().leak();
        let recordings = ["in", "out"].map(|direction| {
            let filter = "'udp port 6980 and udp[8] == 0x18 and udp[4:2] == 116'";
            let mut capture =
                lab.capture(staying, "frame.pcap", &format!("-i to-n{leaving} -Q {direction} -c 1 {filter}"));
            lab.wait_for_ping(1, "10.44.0.2");
            capture.wait();
            // A ping of 84 bytes is sealed in 108, which end the file.
            let file = std::fs::read(lab.path("frame.pcap")).unwrap();
            Recording { cipher: in_use, frame: file[file.len() - 108..].to_vec() }
        });
        for recording in &recordings {
            assert!(recording.has_key_in(&stayer), "the search misses a key that is in use");
        }

        leaver.stop(SIGTERM);
        stayer.wait_for_log("it said goodbye");
        wait_until(&format!("no key for {cipher} is left"), || {
            !recordings.iter().any(|recording| recording.has_key_in(&stayer))
        });
        // A node that had died would have no keys either.
        assert_eq!(lab.ask(staying, "status")["neighbors"], 0);
    }
}
