pub mod audio;
pub mod balancer;
pub mod browser;
pub mod certificates;
pub mod clock;
pub mod conversation;
pub mod gateway;
pub mod judges;
pub mod load;
pub mod pair;
pub mod peer;
pub mod postgres;
pub mod scripted_server;
pub mod services;
pub mod sipp;
#[allow(unsafe_code)]
mod vo_amrwbenc;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

pub use gateway::Site;

pub const MCPTT: usize = 0;
pub const GSMR: usize = 1;

pub const ANN: &str = "sip:ann@mc.example.org";
pub const BOB: &str = "sip:bob@mc.example.org";
pub const SIGNALLER: &str = "sip:signaller@mc.example.org";
pub const CAB_17: &str = "sip:cab17@iwf.example.org";
pub const CAB_18: &str = "sip:cab18@iwf.example.org";
pub const DRIVER: &str = "sip:driver.12345@iwf.example.org";

/// Only a failure takes this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let give_up = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < give_up, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn output_of(command: &mut Command) -> Vec<u8> {
    let output =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs the tools"));
    let shown = String::from_utf8_lossy;
    assert!(output.status.success(), "{command:?}:\n{}{}", shown(&output.stdout), shown(&output.stderr));
    output.stdout
}

pub fn reference(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("RAILBRIDGE_REFERENCE").expect("RAILBRIDGE_REFERENCE")).join(path)
}

/// A child that does not outlive its test.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Distinct ports that are free on `host` just now.
pub fn free_ports<const N: usize>(host: &str) -> [SocketAddr; N] {
    [(); N].map(|()| TcpListener::bind((host, 0)).unwrap()).each_ref().map(|listener| listener.local_addr().unwrap())
}
