//! A simulated SMS centre, for one gateway. It takes any bind, and every SMS is delivered at once.

use std::collections::BTreeMap;
use std::io;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use super::{Ladder, TextEvent};
use crate::gsmr::sms::Smsc;
use crate::gsmr::sms::fragment::Fragment;
use crate::gsmr::sms::pdu::{self, Pdu, RESPONSE, Sms};
use crate::iwf::{Disposition, Number, Text};
use crate::net::read_smpp;

pub struct Centre<'a> {
    smsc: &'a Smsc,
    stream: TcpStream,
    sequence: u32,
    /// The sequence numbers of the parts of its own text that have had no answer.
    unanswered: Vec<u32>,
    fragments: BTreeMap<u8, Fragment>,
}

impl<'a> Centre<'a> {
    /// Waits for the gateway to bind.
    pub async fn accept(listener: &TcpListener, smsc: &'a Smsc) -> io::Result<Self> {
        let (mut stream, _) = listener.accept().await?;
        let bind = read_smpp(&mut stream).await?;
        let mut centre = Self { smsc, stream, sequence: 0, unanswered: Vec::new(), fragments: BTreeMap::new() };
        centre.respond(&Pdu::read(&bind).ok_or(io::ErrorKind::InvalidData)?, b"simulator\0").await.map(|()| centre)
    }

    async fn respond(&mut self, request: &Pdu<'_>, body: &[u8]) -> io::Result<()> {
        self.stream.write_all(&Pdu { command: request.command | RESPONSE, body, ..*request }.to_octets()).await
    }

    async fn deliver(&mut self, sms: &Sms) -> io::Result<()> {
        let body = sms.to_body().ok_or_else(|| io::Error::other("a number is too long for SMPP"))?;
        self.sequence += 1;
        self.stream
            .write_all(&Pdu { command: pdu::DELIVER_SM, status: 0, sequence: self.sequence, body: &body }.to_octets())
            .await
    }

    pub async fn send(
        &mut self,
        [from, to]: [&Number; 2],
        text: &Text,
        wants_report: bool,
        ladder: &mut Ladder,
    ) -> io::Result<()> {
        let (encoded, reference) = (self.smsc.coding.encode(text), rand::random());
        let registered_delivery = if wants_report { pdu::WANTS_ACKNOWLEDGEMENT } else { 0 };
        for part in (0..encoded.parts.len()).filter_map(|nth| encoded.part(nth, reference)) {
            ladder.smpp(false, "deliver_sm", format!("from {from} to {to}"));
            self.deliver(&Sms {
                source: self.smsc.address_of(from),
                destination: self.smsc.address_of(to),
                registered_delivery,
                ..part
            })
            .await?;
            self.unanswered.push(self.sequence);
        }
        Ok(())
    }

    /// Not cancel-safe.
    pub async fn next(&mut self, ladder: &mut Ladder) -> io::Result<TextEvent> {
        loop {
            let octets = read_smpp(&mut self.stream).await?;
            let request = Pdu::read(&octets).ok_or(io::ErrorKind::InvalidData)?;
            let event = match (request.command, request.sms()) {
                (pdu::SUBMIT_SM, Some(sms)) => self.take(&request, sms, ladder).await?,
                (RESPONSE.., _) if self.unanswered.contains(&request.sequence) => {
                    self.unanswered.retain(|sequence| *sequence != request.sequence);
                    ladder.smpp(true, "deliver_sm_resp", String::new());
                    let refusal =
                        (request.status != 0).then(|| TextEvent::Refused(format!("status {:#04X}", request.status)));
                    refusal.or(self.unanswered.is_empty().then_some(TextEvent::Taken))
                }
                (RESPONSE.., _) => None,
                _ => self.respond(&request, &[]).await.map(|()| None)?,
            };
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    async fn take(&mut self, request: &Pdu<'_>, sms: Sms, ladder: &mut Ladder) -> io::Result<Option<TextEvent>> {
        let (id, from, to) =
            (format!("{:x}", rand::random::<u64>()), sms.source.text.clone(), sms.destination.text.clone());
        ladder.smpp(true, "submit_sm", format!("from {from} to {to}"));
        self.respond(request, format!("{id}\0").as_bytes()).await?;
        ladder.smpp(false, "submit_sm_resp", String::new());
        if sms.esm_class & pdu::MESSAGE_TYPE == pdu::DELIVERY_ACKNOWLEDGEMENT {
            return Ok(Some(TextEvent::Report(Disposition::Delivered)));
        }
        let (fragment, place) = Fragment::read(&sms, &self.smsc.coding).map_err(io::Error::other)?;
        if sms.registered_delivery & pdu::WANTS_RECEIPT != 0 {
            let data = format!("id:{id} stat:DELIVRD").into();
            self.deliver(&Sms {
                source: sms.destination,
                destination: sms.source,
                esm_class: pdu::RECEIPT,
                data,
                ..Sms::default()
            })
            .await?;
            ladder.smpp(false, "deliver_sm", "the receipt: DELIVRD".into());
        }
        let (number, total) = place.map_or((1, 1), |it| (it.number, it.total));
        self.fragments.insert(number, fragment);
        let all = (self.fragments.len() == usize::from(total))
            .then(|| Vec::from_iter(std::mem::take(&mut self.fragments).into_values()));
        Ok(all.map(|all| TextEvent::Text(from, to, Fragment::join(&all, &self.smsc.coding))))
    }
}
