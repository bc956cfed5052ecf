//! Whether a stack keeps up with so many transcoded calls, in which both parties talk without a pause.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::speech::{FRAMES, SLOT, SLOTS, WARM_UP, connect_calls, hang_up, is_due, script};
use crate::stack::Stack;

/// By side: the RTP ticks in a frame.
const TICKS: [u32; 2] = [320, 160];
/// How much further behind than at the start a party's speech may fall. A receiver's jitter buffer holds about that.
const LATE_MS: f64 = 40.0;

struct Listener {
    received: u32,
    /// The time since the start, less the speech that had come by then, in ms: the least while warming up.
    usual_lag: f64,
}

impl Listener {
    /// Gives how much further behind than usual it is.
    fn listen(&mut self, socket: &UdpSocket, started: Instant) -> f64 {
        let now = started.elapsed();
        while socket.recv(&mut [0; 256]).is_ok() {
            self.received += 1;
        }
        let lag = 1000.0 * now.as_secs_f64() - 20.0 * f64::from(self.received);
        if now < WARM_UP {
            self.usual_lag = lag;
        }
        lag - self.usual_lag
    }
}

pub fn hold(stack: &Stack, calls: u32, duration: Duration) -> Result<(), String> {
    let (formats, mut packets) = script(&stack.site, true);
    let (sockets, byes): (Vec<_>, Vec<_>) =
        connect_calls(&stack.site, calls as usize, formats.each_ref().map(String::as_str)).into_iter().unzip();
    sockets.iter().flatten().for_each(|socket| socket.set_nonblocking(true).unwrap());
    let mut listeners: Vec<_> =
        sockets.iter().map(|_| [(); 2].map(|()| Listener { received: 0, usual_lag: 0.0 })).collect();

    let (started, mut worst) = (Instant::now(), 0.0_f64);
    for tick in (0..).take_while(|tick| SLOT * (*tick as u32) < WARM_UP + duration) {
        std::thread::sleep((started + SLOT * tick as u32).saturating_duration_since(Instant::now()));
        for side in 0..2 {
            let (frame, packet) = ((tick / SLOTS) as u32, &mut packets[side][tick / SLOTS % FRAMES]);
            packet[2..4].copy_from_slice(&(frame as u16).to_be_bytes());
            packet[4..8].copy_from_slice(&(frame * TICKS[side]).to_be_bytes());
            for nth in (0..sockets.len()).filter(|nth| is_due(tick, *nth, side)) {
                sockets[nth][side].send(packet).unwrap();
                worst = worst.max(listeners[nth][side].listen(&sockets[nth][side], started));
            }
        }
        if worst > LATE_MS {
            break;
        }
    }
    let lasted = started.elapsed();
    hang_up(&stack.site, &byes);
    if worst > LATE_MS { Err(format!("a packet was {worst:.0} ms late after {lasted:.0?}")) } else { Ok(()) }
}
