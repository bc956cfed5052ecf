//! What the packets cost by themselves: loops that only receive and send, in the gateway's rounds of 2 ms.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::time::ClockId;

use crate::speech::{FRAMES, Party, SLOT, SLOTS, WARM_UP, WINDOW, talk};
use crate::support::conversation::numbered_packet;

const ROUND: Duration = Duration::from_millis(2);

fn socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

/// This thread's CPU in ms, for each second of each call.
fn cost(calls: usize, mut round: impl FnMut(usize)) -> f64 {
    let (started, mut rounds) = (Instant::now(), 0);
    let [before, after] = [WARM_UP, WARM_UP + WINDOW].map(|until| {
        while ROUND * rounds < until {
            round(rounds as usize);
            rounds += 1;
            std::thread::sleep((started + ROUND * rounds).saturating_duration_since(Instant::now()));
        }
        Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap())
    });
    1000.0 * (after - before).div_duration_f64(WINDOW) / calls as f64
}

pub fn relay(calls: usize) -> f64 {
    let (epoll, mut events) = (Epoll::new(EpollCreateFlags::empty()).unwrap(), [EpollEvent::empty(); 256]);
    let mut ends = Vec::new();
    let mut join = || {
        let (ours, theirs) = (socket(), socket());
        theirs.connect(ours.local_addr().unwrap()).unwrap();
        epoll.add(&ours, EpollEvent::new(EpollFlags::EPOLLIN, ends.len() as u64)).unwrap();
        ends.push((ours, theirs.local_addr().unwrap()));
        Party::new(theirs)
    };
    let mut parties: Vec<[Party; 2]> = (0..calls).map(|_| [join(), join()]).collect();
    let (packets, mut buffer) = ([(); 2].map(|()| (0..FRAMES as u32).map(numbered_packet).collect()), [0; 2048]);
    std::thread::scope(|scope| {
        scope.spawn(|| talk(&mut parties, &packets));
        cost(calls, |_| {
            let ready = epoll.wait(&mut events, 0u8).unwrap();
            for end in events[..ready].iter().map(|event| event.data() as usize) {
                let ((length, _), (other, to)) = (ends[end].0.recv_from(&mut buffer).unwrap(), &ends[end ^ 1]);
                other.send_to(&buffer[..length], to).unwrap();
            }
        })
    })
}

/// One way, and to a socket that nobody reads, as SIPp's is.
pub fn send(calls: usize) -> f64 {
    let (sockets, sink, packet): (Vec<_>, _, _) =
        ((0..calls).map(|_| socket()).collect(), socket(), numbered_packet(0));
    let (to, rounds_per_frame) = (sink.local_addr().unwrap(), (SLOT * SLOTS as u32).div_duration_f64(ROUND) as usize);
    cost(calls, |round| {
        for socket in sockets.iter().skip(round % rounds_per_frame).step_by(rounds_per_frame) {
            socket.send_to(&packet, to).unwrap();
        }
    })
}
