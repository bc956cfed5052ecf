//! The TCP connection to a message centre. The session in it is the call core's.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::clock::Instant;
use crate::messaging::SmscInput;
use crate::net::read_smpp;

const NETWORK_DEADLINE: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// PDUs that wait for the socket. A centre that falls further behind is connected anew.
const QUEUE: usize = 4096;

/// With its network. A new connection comes with the way to write to it; dropping that closes it.
pub type Report = (usize, SmscInput, Option<mpsc::Sender<Vec<u8>>>);

/// Runs until it is dropped.
pub async fn run(network: usize, address: String, core: mpsc::Sender<Report>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let started = Instant::now();
        let Err(error) = serve(network, &address, &core).await;
        // The core knows why it has closed one itself.
        if error.kind() != io::ErrorKind::Interrupted {
            let reason = if error.kind() == io::ErrorKind::UnexpectedEof {
                "the connection was closed".into()
            } else {
                error.to_string()
            };
            let _ = core.send((network, SmscInput::Closed(reason), None)).await;
        }
        pause = if started.elapsed() > LONGEST_PAUSE { FIRST_PAUSE } else { pause };
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

async fn serve(network: usize, address: &str, core: &mpsc::Sender<Report>) -> io::Result<Infallible> {
    let mut stream = timeout(NETWORK_DEADLINE, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    let ((reader, mut writer), (send, mut outgoing)) = (stream.split(), mpsc::channel::<Vec<u8>>(QUEUE));
    let _ = core.send((network, SmscInput::Connected, Some(send))).await;
    let reading = async {
        let mut reader = BufReader::new(reader);
        loop {
            let _ = core.send((network, SmscInput::Pdu(read_smpp(&mut reader).await?), None)).await;
        }
    };
    let writing = async {
        while let Some(pdu) = outgoing.recv().await {
            timeout(NETWORK_DEADLINE, writer.write_all(&pdu)).await??;
        }
        Err(io::ErrorKind::Interrupted.into())
    };
    tokio::select! {
        outcome = reading => outcome,
        outcome = writing => outcome,
    }
}
