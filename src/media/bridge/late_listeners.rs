//! In an emergency, nobody misses speech for having answered late, or for the time that an unmute takes.

use rand::RngExt;

use super::Bridge;
use super::types::{EndId, Notice, Output};
use crate::clock::Instant;
use crate::media::FRAME;
use crate::media::backlog::{Backlog, Cursor};
use crate::media::codec::Pcm;

impl Bridge {
    pub(super) fn set_emergency(&mut self, is_raised: bool, now: Instant, out: &mut Output) {
        if is_raised {
            return self.backlog.get_or_insert_with(|| Box::new(Backlog::new(now))).renew(now);
        }
        self.backlog = None;
        self.play_backlog(now, out);
    }

    /// Whether speech that would be relayed must be decoded too.
    pub(super) fn keeps_speech(&self, now: Instant) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.has_first_words(now) || self.backlog_due.is_some())
    }

    /// For an end that may have just begun to listen.
    pub(super) fn offer_first_words(&mut self, index: usize, now: Instant, out: &mut Output) {
        let end = &mut self.ends[index];
        if end.setup.plan.send && !std::mem::replace(&mut end.has_listened, true) {
            let cursor = self.backlog.as_mut().and_then(|it| it.cursor_from_start(end.id.0, self.rng.random(), now));
            cursor.into_iter().for_each(|cursor| self.fall_behind(index, cursor, now, out));
        }
    }

    pub(super) fn keep_speech(&mut self, speaker: EndId, pcm: Pcm, now: Instant, out: &mut Output) {
        let is_speech = self.backlog.as_mut().is_some_and(|backlog| backlog.push(speaker.0, pcm, now));
        for index in (0..self.ends.len()).filter(|_| is_speech) {
            let end = &self.ends[index];
            let would_miss_it = self.talker.allows(speaker) && end.hears(speaker, self.talker) && end.is_muted(now);
            if let Some(backlog) = self.backlog.as_ref().filter(|_| would_miss_it) {
                let cursor = backlog.cursor_from_latest(end.id.0, self.rng.random());
                self.fall_behind(index, cursor, now, out);
            }
        }
    }

    fn fall_behind(&mut self, index: usize, cursor: Cursor, now: Instant, out: &mut Output) {
        let end = &mut self.ends[index];
        out.notices.extend(end.setup.withholds_digits.then_some((end.id, Notice::Behind(true))));
        (end.cursor, self.backlog_due) = (Some(cursor), self.backlog_due.or(Some(now + FRAME)));
    }

    /// A party without a talk button keeps the floor until everyone has heard them out.
    pub(super) fn report_voice(&mut self, index: usize, has_speech: bool, out: &mut Output) {
        let (speaker, cursors) = (self.ends[index].id, self.ends.iter().filter_map(|end| end.cursor.as_ref()));
        let is_ahead = |cursor| self.backlog.iter().flat_map(|it| it.speakers_ahead(cursor)).any(|it| it == speaker.0);
        let must_wait = !has_speech && { cursors }.any(is_ahead);
        self.ends[index].owes_end_of_speech = must_wait;
        out.notices.extend((!must_wait).then_some((speaker, Notice::Voice(has_speech))));
    }

    /// One frame for each listener who is behind.
    pub(super) fn play_backlog(&mut self, now: Instant, out: &mut Output) {
        self.backlog.iter_mut().for_each(|backlog| backlog.forget_old(now));
        for end in &mut self.ends {
            let Some(mut cursor) = end.cursor.take() else { continue };
            let (stream, encoding) = (cursor.stream, end.setup.plan.speech.encoding);
            if let Some(backlog) = self.backlog.as_mut().filter(|_| end.setup.plan.send && !end.is_muted(now)) {
                backlog.play(&mut cursor, encoding, &self.settings, |pcm, packet, encoding| {
                    end.note_sent(pcm, now);
                    // Our own packets are well-formed and in order.
                    let _ = end.pass_speech(stream, packet, encoding, now, out);
                });
            }
            let is_behind = self.backlog.as_ref().is_some_and(|it| it.speakers_ahead(&cursor).next().is_some());
            out.notices.extend((!is_behind && end.setup.withholds_digits).then_some((end.id, Notice::Behind(false))));
            end.cursor = is_behind.then_some(cursor);
        }
        for index in 0..self.ends.len() {
            if self.ends[index].owes_end_of_speech {
                self.report_voice(index, false, out);
            }
        }
        let is_anyone_behind = self.ends.iter().any(|end| end.cursor.is_some());
        self.backlog_due = self.backlog_due.filter(|_| is_anyone_behind).map(|due| (due + FRAME).max(now));
    }
}
