//! The recording of one call: a track for each turn on the floor, or with no floor control for each party.

use super::recorder::Recorder;
use crate::body::identity::McpttId;
use crate::directory::ANONYMOUS;
use crate::media::floor::Speaker;
use crate::media::recording::Encoding;
use crate::media::{Codec, Packing, Track};
use crate::service::audit::{CallRecord, RecordedSpeech, file_stem};
use crate::service::base::{Context, FloorKey};
use crate::sip::dialog::{SessionEvent, SessionKey};
use crate::support::Token;
use std::collections::BTreeSet;

#[derive(Debug)]
pub(super) struct Recording {
    floor: FloorKey,
    call: String,
    /// The organisations whose call it is.
    owners: BTreeSet<String>,
    encoding: Encoding,
    turns: Vec<Turn>,
    /// How many there have been.
    count: u64,
    pub recorder: Option<Recorder>,
    /// Those that are over, until the call's record takes them.
    pub ended: Vec<RecordedSpeech>,
}

#[derive(Debug)]
struct Turn {
    speaker: Speaker<SessionKey>,
    /// The recorder's stream that it goes by.
    stream: usize,
    track: Token,
    speech: RecordedSpeech,
}

impl Recording {
    pub fn new(
        cx: &mut Context<'_>,
        floor: FloorKey,
        encoding: Encoding,
        record: &CallRecord,
        owners: BTreeSet<String>,
        priority: &'static str,
    ) -> Self {
        let recorder = cx.settings().recording.recorder.is_some().then(|| Recorder::new(cx, floor, record, priority));
        cx.floors_mut().watch_speakers(floor);
        Self {
            floor,
            call: record.call.clone(),
            owners,
            encoding,
            turns: Vec::new(),
            count: 0,
            recorder,
            ended: Vec::new(),
        }
    }

    /// A file holds speech of one encoding, so whoever is talking goes on in another.
    pub fn set_encoding(&mut self, cx: &mut Context<'_>, encoding: Encoding) {
        if self.encoding != encoding {
            self.encoding = encoding;
            self.end_turns(cx, |_| true);
            cx.floors_mut().watch_speakers(self.floor);
            if let Some(recorder) = &mut self.recorder {
                recorder.on_new_encoding();
            }
        }
    }

    pub fn on_speakers(&mut self, cx: &mut Context<'_>, speakers: Vec<Speaker<SessionKey>>) {
        self.end_turns(cx, |turn| !speakers.iter().any(|speaker| speaker.continues(&turn.speaker)));
        for speaker in speakers {
            match self.turns.iter_mut().find(|turn| speaker.continues(&turn.speaker)) {
                Some(turn) => turn.speaker = speaker,
                None => self.begin_turn(cx, speaker),
            }
        }
        self.instruct_relay(cx);
    }

    pub fn on_recorder(&mut self, cx: &mut Context<'_>, event: SessionEvent) {
        if let Some(recorder) = &mut self.recorder {
            recorder.on_session(cx, &self.encoding, event);
        }
        self.instruct_relay(cx);
    }

    /// Tells the recorder what has changed.
    pub fn proceed(&mut self, cx: &mut Context<'_>) {
        if let Some((recorder, most)) =
            self.recorder.as_mut().zip(cx.floors().get(self.floor).map(|it| it.max_speakers()))
        {
            recorder.ensure_streams(cx, most.max(self.turns.len()));
            recorder.proceed(cx, &self.encoding);
        }
    }

    pub fn close(mut self, cx: &mut Context<'_>) -> Vec<RecordedSpeech> {
        self.end_turns(cx, |_| true);
        if let Some(recorder) = self.recorder {
            recorder.close(cx);
        }
        self.ended
    }

    fn begin_turn(&mut self, cx: &mut Context<'_>, speaker: Speaker<SessionKey>) {
        let stream = (0..).find(|stream| self.turns.iter().all(|turn| turn.stream != *stream)).unwrap_or_default();
        if let Some(recorder) = &mut self.recorder {
            recorder.set_talking(cx, uri(speaker.user.as_ref()), stream, true);
        }
        self.count += 1;
        let (now, is_amr_wb) = (cx.moment(), self.packing(&speaker).is_some_and(|it| it.codec == Codec::AmrWb));
        let file =
            format!("{}-{}-{}.{}", file_stem(now.0), self.call, self.count, if is_amr_wb { "awb" } else { "pcap" });
        let file = cx.settings().recording.keeps_files.then_some(file);
        let speech = RecordedSpeech {
            track: None,
            user: speaker.user.clone(),
            organisations: self
                .owners
                .union(&cx.organisations(speaker.user.iter().map(McpttId::as_str)))
                .cloned()
                .collect(),
            start: now,
            end: now,
            sdp: (file.is_some() && !is_amr_wb).then(|| self.encoding.lines()),
            lost: file.is_some().then_some(0),
            unsent: self.recorder.is_some().then_some(0),
            packets: 0,
            file,
        };
        self.turns.push(Turn { speaker, stream, track: cx.token(), speech });
    }

    fn end_turns(&mut self, cx: &mut Context<'_>, is_over: impl Fn(&Turn) -> bool) {
        for Turn { speech, stream, track, .. } in self.turns.extract_if(.., |turn| is_over(turn)) {
            if let Some(recorder) = &mut self.recorder {
                recorder.set_talking(cx, uri(speech.user.as_ref()), stream, false);
            }
            self.ended.push(RecordedSpeech { track: Some(track), end: cx.moment(), ..speech });
        }
    }

    fn packing(&self, speaker: &Speaker<SessionKey>) -> Option<Packing> {
        self.encoding.packing.filter(|_| !speaker.is_protected).map(|usual| speaker.packing.unwrap_or(usual))
    }

    fn instruct_relay(&self, cx: &mut Context<'_>) {
        let tracks = self.turns.iter().map(|Turn { speaker, stream, track, speech }| Track {
            id: *track,
            source: speaker.source,
            ssrc: speaker.ssrc,
            packing: self.packing(speaker),
            file: speech.file.clone(),
            has_recorder: self.recorder.is_some(),
            feed: self.recorder.as_ref().and_then(|recorder| recorder.feed(*stream)),
        });
        cx.floors_mut().record(self.floor, tracks.collect());
    }
}

fn uri(user: Option<&McpttId>) -> &str {
    user.map_or(ANONYMOUS, McpttId::as_str)
}
