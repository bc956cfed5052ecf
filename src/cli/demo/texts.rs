//! The demo's text message, and its reply.

use std::time::Duration;

use tokio::net::TcpListener;
use tokio::time::timeout;

use super::calls::{ANN, BEAT, Result, mcptt};
use super::lab::Lab;
use crate::gsmr::sms::Smsc;
use crate::iwf::{Disposition, Side, Text, Wishes};
use crate::mcptt::mcdata::Envelope;
use crate::sim::{Centre, TextEvent};

pub const TITLE: &str = "a signaller writes to the driver of train 12345, sees that it has arrived, and gets the reply";
const ORDER: &str = "Stop at km 12";
const REPLY: &str = "Stopped at km 11.8, all well";
/// The gateway tries to connect every 8 s at least.
const PATIENCE: Duration = Duration::from_secs(20);

async fn next_in_mcdata(lab: &mut Lab) -> Result<TextEvent> {
    Ok(lab.wait_for(|lab| lab.peer(Side::Mcptt).poll_text()).await.ok_or("the MCData server waited in vain")?)
}

fn show(lab: &mut Lab, event: TextEvent, sent: &str) -> Result<()> {
    match event {
        TextEvent::Text(_, to, text) if text.expose() == sent => lab.ladder.remark(&format!("{to} reads \"{sent}\"")),
        _ => return Err(format!("\"{sent}\" has not arrived").into()),
    }
    Ok(())
}

/// The centre is given back, as it is to stay up.
pub async fn play<'a>(lab: &mut Lab, listener: &TcpListener, smsc: &'a Smsc) -> Result<Centre<'a>> {
    let mut centre = timeout(PATIENCE, Centre::accept(listener, smsc)).await??;
    let (sender, addressee) = (mcptt(Some(ANN), None)?, mcptt(None, Some("sip:driver.12345@iwf.example.org"))?);
    let (envelope, wishes) = (
        Envelope { sender, addressee, group: None, is_for_controlling: true },
        Wishes { delivery: true, ..Wishes::default() },
    );
    lab.peer(Side::Mcptt).send_text(&envelope, &Text::from_ascii(ORDER.as_bytes()), wishes);
    lab.pause(BEAT).await;
    let order = timeout(PATIENCE, centre.next(&mut lab.ladder)).await??;
    show(lab, order, ORDER)?;
    let (TextEvent::Taken, TextEvent::Report(Disposition::Delivered)) =
        (next_in_mcdata(lab).await?, next_in_mcdata(lab).await?)
    else {
        return Err("it was not reported as delivered".into());
    };
    lab.ladder.remark("the signaller sees: delivered");

    centre
        .send(
            [&"04921234501".parse()?, &"81110001".parse()?],
            &Text::from_ascii(REPLY.as_bytes()),
            false,
            &mut lab.ladder,
        )
        .await?;
    let reply = next_in_mcdata(lab).await?;
    show(lab, reply, REPLY)?;
    match timeout(PATIENCE, centre.next(&mut lab.ladder)).await?? {
        TextEvent::Taken => Ok(centre),
        _ => Err("the reply was not acknowledged".into()),
    }
}
