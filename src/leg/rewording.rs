//! Which workarounds may get a request past a refusal, and what each does to it.

use super::dialect::Dialect;
use super::negotiation::Negotiation;
use super::workaround::Workaround;
use super::{cause, sdp};
use crate::iwf::{Cause, CauseKind};
use crate::media::Codec;
use crate::sip::{Content, Invite, syntax};

/// A final response that is no success.
pub struct Refusal<'a> {
    pub status: u16,
    pub content: &'a Content,
    pub cause: &'a Cause,
}

impl Refusal<'_> {
    /// What may get `sent` past this, of what a request says beside its offer; the likeliest first.
    pub fn rewordings(&self, dialect: &dyn Dialect, sent: &Content) -> Vec<Workaround> {
        let priority = sent.headers.get("Resource-Priority").map(|value| Workaround::WithoutPriority(value.into()));
        match self.status {
            417 => priority.into_iter().collect(),
            403 => dialect.suspects(self.content, sent, priority),
            _ => Vec::new(),
        }
    }

    /// The same for all of a first INVITE.
    pub fn workarounds(&self, dialect: &dyn Dialect, sent: &Invite) -> Vec<Workaround> {
        let headers = &self.content.headers;
        match self.status {
            420 => {
                let refused = sent.require.iter().filter(|tag| headers.has_token("Unsupported", tag));
                refused.map(|tag| Workaround::WithoutExtension(tag)).collect()
            }
            // RFC 4412 §4.6.2. A peer that need not understand the priority may still heed it.
            417 => [vec![Workaround::WithoutExtension("resource-priority")], self.rewordings(dialect, &sent.content)]
                .concat(),
            422 => {
                let minimum = headers.get("Min-SE").map(syntax::bare_value).and_then(syntax::number);
                minimum.map(Workaround::LongerSession).into_iter().collect()
            }
            _ if self.cause.kind == CauseKind::FloorRefused => vec![Workaround::WithoutFloor],
            // Protection is the last thing to be given up.
            488 | 606 => [self.other_offers(dialect), vec![Workaround::InTheClear]].concat(),
            400 => self.other_offers(dialect),
            _ => self.rewordings(dialect, &sent.content),
        }
    }

    fn other_offers(&self, dialect: &dyn Dialect) -> Vec<Workaround> {
        match self.codecs(dialect) {
            codecs if !codecs.is_empty() => vec![Workaround::Codecs(codecs), Workaround::PlainOffer],
            _ if self.rules_out_plain_offer(dialect) => Vec::new(),
            _ => vec![Workaround::PlainOffer, Workaround::FullOffer],
        }
    }

    /// Whether it says what is wrong with our offer, or lists only codecs that the plainest one would not have.
    fn rules_out_plain_offer(&self, dialect: &dyn Dialect) -> bool {
        let lacks_first =
            |listed: Vec<Codec>| dialect.media().offer.first().is_none_or(|first| !listed.contains(first));
        dialect.names_fault_in_offer(self.content)
            || self.content.sdp().map(sdp::listed_codecs).is_some_and(lacks_first)
    }

    /// Those that it says would work, of the ones that we accept and do not offer.
    pub fn codecs(&self, dialect: &dyn Dialect) -> Vec<Codec> {
        let (policy, is_about_media) = (dialect.media(), cause::status(self.cause.kind) == 488);
        let mut listed = self.content.sdp().filter(|_| is_about_media).map(sdp::listed_codecs).unwrap_or_default();
        listed.extend(policy.mandatory.filter(|_| self.cause.kind == CauseKind::NoCommonCodec));
        policy.accept.iter().copied().filter(|codec| listed.contains(codec) && !policy.offer.contains(codec)).collect()
    }
}

impl Workaround {
    /// Changes what a request says beside its offer. False if there is nothing to change.
    pub fn reword(&self, dialect: &dyn Dialect, content: &mut Content) -> bool {
        match self {
            Self::WithoutPriority(value) if content.headers.get("Resource-Priority") == Some(value) => {
                content.headers.remove("Resource-Priority");
                true
            }
            Self::WithoutAlert { .. } if dialect.alert_in(content).as_ref() == Some(self) => {
                dialect.withdraw_alert(content);
                true
            }
            _ => false,
        }
    }

    /// False if there is nothing to change.
    pub fn apply(&self, dialect: &dyn Dialect, invite: &mut Invite, media: &mut Negotiation) -> bool {
        match self {
            Self::WithoutExtension(tag) => invite.require.extract_if(.., |required| required == tag).count() > 0,
            Self::LongerSession(seconds) => invite.min_session_expires.replace(*seconds) != Some(*seconds),
            Self::WithoutPriority(_) | Self::WithoutAlert { .. } => self.reword(dialect, &mut invite.content),
            Self::PlainOffer => media.set_plain(true),
            Self::FullOffer => media.set_plain(false),
            Self::Codecs(codecs) => media.also_offer(codecs),
            Self::WithoutFloor => media.drop_floor(),
            Self::InTheClear => media.keying.fall_back(),
        }
    }
}
