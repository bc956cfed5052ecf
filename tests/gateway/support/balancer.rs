//! A database's service address, which a test points at one server or another. Like a virtual IP address that moves, it
//! closes no connection that it has made.

use std::net::{Shutdown, SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::{io, thread};

use super::postgres::Postgres;
use super::*;

pub struct Balancer {
    address: SocketAddr,
    socket: Arc<Mutex<PathBuf>>,
}

impl Balancer {
    pub fn new(site: &Site, server: &Postgres) -> Self {
        let listener = TcpListener::bind((site.host(50), 0)).unwrap();
        let balancer = Self { address: listener.local_addr().unwrap(), socket: Arc::default() };
        balancer.point_at(server);
        let socket = balancer.socket.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = UnixStream::connect(&*socket.lock().unwrap()) else { continue };
                client.set_nodelay(true).unwrap();
                let (from_client, from_server) = (client.try_clone().unwrap(), server.try_clone().unwrap());
                thread::spawn(move || (pass(&from_client, &server), server.shutdown(Shutdown::Both)));
                thread::spawn(move || (pass(&from_server, &client), client.shutdown(Shutdown::Both)));
            }
        });
        balancer
    }

    pub fn point_at(&self, server: &Postgres) {
        *self.socket.lock().unwrap() = server.folder.path().join(".s.PGSQL.5432");
    }

    pub fn url(&self) -> String {
        format!("postgres://railbridge@{}/postgres", self.address)
    }
}

fn pass(mut from: impl io::Read, mut to: impl io::Write) -> io::Result<()> {
    let mut buffer = [0; 16_384];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length])?,
        }
    }
}
