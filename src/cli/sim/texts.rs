//! `railbridge sim send-text` and `receive-text`: one peer of a gateway, for one text message.

use std::error::Error;
use std::time::Duration;

use clap::Args;
use tokio::net::TcpListener;
use tokio::time::{sleep_until, timeout};

use super::arguments::Played;
use super::open_site;
use crate::cli::{Outcome, put};
use crate::clock::Instant;
use crate::config::Config;
use crate::gsmr::sms::Smsc;
use crate::iwf::{Disposition, Party, Side, Text, Wishes};
use crate::mcptt::mcdata::Envelope;
use crate::routing::Connector;
use crate::sim::{Arrival, Centre, Correspondent, Ladder, Site, TextEvent};

#[derive(Args)]
pub struct Receive {
    #[command(flatten)]
    played: Played,
    /// Give up after this long
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
}

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    common: Receive,
    /// The sender's MCData ID or number
    #[arg(long, value_name = "NAME")]
    from: String,
    /// The ID, alias, group or number that it is for
    #[arg(long, value_name = "NAME")]
    to: String,
    /// Wait until it is reported as delivered
    #[arg(long)]
    report: bool,
    text: String,
}

enum Peer<'a> {
    Sip(Box<Site>),
    Centre(Centre<'a>),
}

impl<'a> Peer<'a> {
    async fn open(config: &Config, played: &Played, smsc: Option<&'a Smsc>) -> Result<Self, Box<dyn Error>> {
        let Some(smsc) = smsc else {
            let mut site = open_site(config, played, None)?;
            site.peer.texts =
                Some(Correspondent::of(played.policy(config)).ok_or("this network has neither smsc nor texts")?);
            return Ok(Self::Sip(site.into()));
        };
        let listener =
            TcpListener::bind(&smsc.address).await.map_err(|error| format!("cannot use {}: {error}", smsc.address))?;
        say!("Playing the message centre at {}, and waiting for the gateway to bind", smsc.address);
        Ok(Self::Centre(Centre::accept(&listener, smsc).await?))
    }

    async fn next(&mut self, ladder: &mut Ladder) -> std::io::Result<TextEvent> {
        let site = match self {
            Self::Centre(centre) => return centre.next(ladder).await,
            Self::Sip(site) => site,
        };
        loop {
            site.flush(ladder);
            if let Some(event) = site.peer.poll_text() {
                return Ok(event);
            }
            let wake_at = site.peer.deadline().unwrap_or(Instant::now() + Duration::from_secs(1));
            tokio::select! {
                Arrival::Sip(event) = site.next() => site.take_sip(event, ladder),
                () = sleep_until(wake_at.into()) => site.peer.advance(Instant::now()),
            }
        }
    }
}

/// Without `send`, it waits for a text.
async fn play(played: &Played, send: Option<&Send>) -> Outcome {
    let (config, ladder) = (Config::load_without_secrets(&played.config)?, &mut Ladder::default());
    let smsc = if let Some(Connector::Smsc(smsc)) = played.policy(&config).texts { Some(smsc) } else { None };
    let parties =
        send.map(|it| Ok::<_, String>([played.party("from", &it.from)?, played.party("to", &it.to)?])).transpose()?;
    let mut peer = Peer::open(&config, played, smsc.as_deref()).await?;
    if let Some((send, [sender, addressee])) = send.zip(parties) {
        let text = Text::from_utf8(send.text.as_bytes());
        match (&mut peer, &sender, &addressee) {
            (Peer::Centre(centre), Party { number: Some(from), .. }, Party { number: Some(to), .. }) => {
                centre.send([from, to], &text, send.report, ladder).await?;
            }
            (Peer::Sip(site), ..) => {
                let wishes = Wishes { delivery: send.report, failure: send.report, read: false };
                site.peer.send_text(
                    &Envelope { sender, addressee, group: None, is_for_controlling: played.side == Side::Mcptt },
                    &text,
                    wishes,
                );
            }
            _ => return Err("an SMS has numbers".into()),
        }
    }
    put(&ladder.take());
    loop {
        let event = peer.next(ladder).await?;
        put(&ladder.take_rows());
        break match (event, send.map(|it| it.report)) {
            (TextEvent::Text(from, to, text), None) => say!("From {from} to {to}: {}", text.expose()),
            (TextEvent::Taken, Some(false)) => say!("The gateway has taken it."),
            (TextEvent::Report(Disposition::Delivered | Disposition::Read), Some(true)) => say!("It was delivered."),
            (TextEvent::Report(Disposition::Failed), Some(true)) => return Err("it was not delivered".into()),
            (TextEvent::Report(Disposition::Unobtainable), Some(true)) => {
                return Err("the other network gives no reports".into());
            }
            (TextEvent::Refused(reason), Some(_)) => return Err(format!("the text was refused: {reason}").into()),
            _ => continue,
        };
    }
    // For a report of its own to be taken.
    let _ = timeout(Duration::from_millis(300), peer.next(ladder)).await;
    Ok(())
}

impl Receive {
    pub async fn run(&self, send: Option<&Send>) -> Outcome {
        let playing = timeout(Duration::from_secs(self.seconds.into()), play(&self.played, send));
        playing.await.map_err(|_| format!("nothing came of it in {} s", self.seconds))?
    }
}

impl Send {
    pub async fn run(&self) -> Outcome {
        self.common.run(Some(self)).await
    }
}
