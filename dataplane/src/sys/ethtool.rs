//! An interface's driver, speed, queues and offloads, through `SIOCETHTOOL`.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};
use zerocopy::IntoBytes;

use super::check;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNT: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const STRING_WORDS: usize = 8;

/// Every request is a structure of 32-bit words that starts with its command.
///
/// # Safety
/// `words` must be as long as the kernel's answer to that command.
unsafe fn request(interface: &str, words: &mut [u32]) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: `request` is whole, and the caller vouches for the buffer that it points to.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })
        .map(drop)
}

fn text(words: &[u32]) -> String {
    words.as_bytes().iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte)).collect()
}

pub fn driver(interface: &str) -> Option<String> {
    let mut info = [0; 49];
    info[0] = GET_DRIVER;
    // SAFETY: `struct ethtool_drvinfo` is 49 words.
    unsafe { request(interface, &mut info) }.ok()?;
    Some(text(&info[1..=STRING_WORDS]))
}

/// The speed that the driver reports. A software device may report a speed that means nothing.
pub fn speed_mbps(interface: &str) -> Option<u32> {
    let mut settings = [0; 11];
    settings[0] = GET_SETTINGS;
    // SAFETY: `struct ethtool_cmd` is 11 words.
    unsafe { request(interface, &mut settings) }.ok()?;
    let first_half = |word: u32| {
        let [first, second, ..] = word.to_ne_bytes();
        u32::from(u16::from_ne_bytes([first, second]))
    };
    let speed = first_half(settings[7]) << 16 | first_half(settings[3]);
    // Drivers have three ways to say that the speed is unknown.
    Some(speed).filter(|it| ![0, u16::MAX.into(), u32::MAX].contains(it))
}

fn channels(interface: &str) -> [u32; 9] {
    let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: `struct ethtool_channels` is 9 words.
    let _ = unsafe { request(interface, &mut channels) };
    channels
}

/// The number of receive queues in use, or 1 if the driver does not report it.
pub fn queues(interface: &str) -> usize {
    let [.., receive, _transmit, _other, combined] = channels(interface);
    (receive + combined).max(1) as usize
}

/// The kind of channel that receives, as `ethtool -L` calls it, and the most that there can be.
pub fn max_queues(interface: &str) -> (&'static str, usize) {
    match channels(interface) {
        [_, receive, _, _, 0, ..] => ("rx", receive as usize),
        [_, _, _, _, combined, ..] => ("combined", combined as usize),
    }
}

/// A feature's position in the kernel's blocks of 32 bits, and its state.
struct Feature {
    blocks: usize,
    block: usize,
    bit: u32,
    /// The feature is requested.
    on: bool,
    is_changeable: bool,
    /// The feature is in effect, whether requested or not.
    is_active: bool,
}

/// Returns `None` for a feature that the kernel does not know.
fn feature(interface: &str, name: &str) -> io::Result<Option<Feature>> {
    let mut count = [GET_STRING_COUNT, 0, 1 << FEATURE_NAMES, 0, 0];
    // SAFETY: the answer is 4 words, and one more for the one set that is asked about.
    unsafe { request(interface, &mut count) }?;
    let count = count[4] as usize;
    let mut names = vec![0; 3 + count * STRING_WORDS];
    names[..2].copy_from_slice(&[GET_STRINGS, FEATURE_NAMES]);
    // SAFETY: the answer is 3 words and `count` strings. A kernel's features never change.
    unsafe { request(interface, &mut names) }?;
    let Some(index) = names[3..].chunks(STRING_WORDS).position(|words| text(words) == name) else {
        return Ok(None);
    };

    let blocks = count.div_ceil(32);
    let (block, bit) = (index / 32, 1 << (index % 32));
    let mut state = vec![0; 2 + blocks * 4];
    state[..2].copy_from_slice(&[GET_FEATURES, blocks as u32]);
    // SAFETY: the answer is 2 words and 4 for each block that is asked for.
    unsafe { request(interface, &mut state) }?;
    let [is_changeable, on, is_active] = [2, 3, 4].map(|word| state[word + block * 4] & bit != 0);
    Ok(Some(Feature { blocks, block, bit, on, is_changeable, is_active }))
}

/// Whether a feature is requested, and can be turned off.
pub fn has_feature(interface: &str, name: &str) -> bool {
    matches!(feature(interface, name), Ok(Some(Feature { on: true, is_changeable: true, .. })))
}

pub(crate) fn is_active(interface: &str, name: &str) -> bool {
    matches!(feature(interface, name), Ok(Some(Feature { is_active: true, .. })))
}

/// Turns a feature such as `rx-gro` on or off. Returns whether it changed. A feature that is fixed,
/// or that the kernel does not know, is left alone.
pub fn set_feature(interface: &str, name: &str, on: bool) -> io::Result<bool> {
    let differing = feature(interface, name)?.filter(|it| it.is_changeable && it.on != on);
    let Some(Feature { blocks, block, bit, .. }) = differing else { return Ok(false) };
    let mut change = vec![0; 2 + blocks * 2];
    change[..2].copy_from_slice(&[SET_FEATURES, blocks as u32]);
    change[2 + block * 2..][..2].copy_from_slice(&[bit, if on { bit } else { 0 }]);
    // SAFETY: the request is 2 words and 2 for each block, and has no answer.
    unsafe { request(interface, &mut change) }?;
    Ok(true)
}
