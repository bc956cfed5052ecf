//! Speech through the running gateway, made and read by other codecs than the one under test.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use crate::support::audio::*;
use crate::support::peer::*;
use crate::support::*;

/// Both parties talk at once. `codecs` is by side.
fn conversation(backend: &str, from: usize, codecs: [Codec; 2]) {
    let mut site = Site::new();
    let gateway = site.set("media.amr_wb_backend", backend).start_with_directory();
    assert_eq!(gateway.logged("AMR-WB back end")[0]["backend"], backend);
    let peers = [MCPTT, GSMR].map(|side| Peer::new(&site, side));
    let words = [SIGNALLERS_WORDS, DRIVERS_WORDS].map(|text| speak(&site, text));
    let packets = [MCPTT, GSMR].map(|side| codecs[side].encode(&site, &words[side]));
    connect(
        &peers[from],
        &Invite::from(from).offering(codecs[from].sdp()),
        &peers[1 - from],
        &Body::audio(codecs[1 - from].sdp()),
    );

    let frames = packets.iter().map(Vec::len).max().unwrap() + 15;
    let heard = std::thread::scope(|scope| {
        let talk = |side: usize| (&peers[side].rtp, &packets[side]);
        [MCPTT, GSMR]
            .map(talk)
            .map(|(socket, packets)| scope.spawn(move || converse(socket, packets, frames)))
            .map(|thread| thread.join().unwrap())
    });
    for side in [MCPTT, GSMR] {
        assert_understood(&site, &codecs[side].decode(&site, &heard[side]), &words[1 - side], &words[side]);
    }
}

#[test]
fn the_float_back_end_talks_with_the_system_libraries_and_a_law() {
    conversation("float", GSMR, [Codec::SystemAmr, Codec::G711("al")]);
}

#[test]
fn the_builtin_back_end_talks_with_the_system_libraries_and_a_law() {
    conversation("builtin", MCPTT, [Codec::SystemAmr, Codec::G711("al")]);
}

#[test]
fn the_system_back_end_talks_with_the_rust_codec_and_mu_law() {
    conversation("system", GSMR, [Codec::RustAmr, Codec::G711("ul")]);
}

fn dscp_of_next(socket: &UdpSocket) -> u8 {
    let (mut data, mut control) = ([0; 4096], nix::cmsg_space!(i32));
    let mut buffers = [IoSliceMut::new(&mut data)];
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::MSG_PEEK).unwrap();
    let Some(ControlMessageOwned::Ipv4Tos(tos)) = message.cmsgs().unwrap().next() else { panic!("no TOS") };
    tos >> 2
}

#[test]
fn speech_and_signalling_are_marked() {
    let mut site = Site::new();
    let _gateway = site.set("gsmr.dscp", 26).start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    [&server.sip, &core.sip, &core.rtp]
        .into_iter()
        .for_each(|socket| setsockopt(socket, sockopt::IpRecvTos, &true).unwrap());
    let answer = connect(&server, &Invite::from(MCPTT).offering("8"), &core, &answer_of(GSMR));
    server.rtp.send(&[0x80, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xD5]).unwrap();
    assert_eq!(dscp_of_next(&core.rtp), 46);
    server.send(&server.request("BYE", 2, &answer));
    assert_eq!((dscp_of_next(&server.sip), dscp_of_next(&core.sip)), (40, 26));
}
