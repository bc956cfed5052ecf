//! Joins the parts of a long SMS, in whatever order they come.

use super::admission::{Arrival, digest, names, too_long};

use super::answers::{Request, overloaded};
use super::message::Gathering;
use super::{Messenger, Surroundings};
use crate::gsmr::sms::Smsc;
use crate::gsmr::sms::fragment::{Fragment, Place};
use crate::iwf::{Cause, CauseKind};
use crate::record::TextOutcome;

const MAX_GATHERINGS: usize = 1000;

impl Messenger {
    pub(super) fn gather(
        &mut self,
        around: &mut Surroundings<'_>,
        arrival: Arrival,
        (fragment, place): (Fragment, Place),
        smsc: &Smsc,
        request: Request,
    ) {
        let Some(request) = self.unless_repeat(around, arrival.fingerprint, request) else { return };
        let (key, nth) = (
            digest((arrival.origin, names(&arrival.envelope), place.reference, place.total)),
            usize::from(place.number - 1),
        );
        let known = self.gatherings.get(&key).and_then(|id| Some((*id, self.messages.get(id)?.gathering.as_ref()?)));
        // A reference comes round again, and the parts of two texts must not be mixed.
        if let Some((stale, _)) = known.filter(|(_, it)| it.fragments[nth].as_ref().is_some_and(|had| *had != fragment))
        {
            self.give_up(
                around,
                stale,
                TextOutcome::Failed,
                Cause::explained(CauseKind::TimerExpiry, "some of its parts have not come"),
            );
            self.settle(around, stale);
        }
        let (limits, fingerprint) = (&around.router.systems.texts, arrival.fingerprint);
        let obstacle = match self.gatherings.contains_key(&key) {
            _ if usize::from(place.total) > limits.max_parts || fragment.octets() > 255 => {
                Some(too_long(format!("{} parts", limits.max_parts)))
            }
            true => None,
            false if self.gatherings.len() >= MAX_GATHERINGS => Some(overloaded("too many texts are unfinished")),
            false => around
                .router
                .route_text(arrival.origin, [&arrival.envelope.sender, &arrival.envelope.addressee], None)
                .err(),
        };
        if let Some(cause) = obstacle {
            return self.refuse(around, arrival, cause, request);
        }
        let (id, mut message) = match self.gatherings.get(&key).and_then(|id| self.messages.remove_entry(id)) {
            Some(begun) => begun,
            None => self.begin(around, arrival),
        };
        let mut fragments = message.gathering.take().map_or(vec![None; place.total.into()], |it| it.fragments);
        fragments[nth] = Some(fragment);
        (message.fingerprint, message.is_acknowledged) = (fingerprint, false);
        match fragments.iter().cloned().collect::<Option<Vec<_>>>() {
            Some(all) => {
                self.gatherings.remove(&key);
                self.route(around, &mut message, Fragment::join(&all, &smsc.coding));
            }
            None => {
                self.gatherings.insert(key, id);
                message.gathering = Some(Gathering { key, fragments });
            }
        }
        self.proceed(around, id, message, request);
    }
}
