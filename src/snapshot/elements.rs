//! The elements of a collection, as a snapshot's lines have them: each is a list of texts.

use base64::prelude::{BASE64_STANDARD, Engine};
use ringkv_protocol::base::limits::MAX_VALUE_BYTES;
use ringkv_protocol::format::{
    COLLECTION_RULES, Contents, Items, Kind, Packer, Score, StreamId, StreamState,
};
use serde::{Deserialize, Serialize};

const KINDS: [Kind; 5] = [Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream];

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Text {
    Plain(String),
    Encoded { base64: String },
}

/// Some of a collection, with its texts as bytes.
pub(super) struct Part {
    pub kind: String,
    pub elements: Vec<Vec<Vec<u8>>>,
    /// A stream's last id, its highest deleted one, and how many entries it has ever had.
    pub state: Option<[String; 3]>,
    /// Whether the next line has more of it.
    pub more: bool,
}

impl Text {
    pub fn of(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes).map_or_else(
            |it| Self::Encoded { base64: BASE64_STANDARD.encode(it.as_bytes()) },
            Self::Plain,
        )
    }

    pub fn into_bytes(self) -> Result<Vec<u8>, String> {
        match self {
            Self::Plain(text) => Ok(text.into()),
            Self::Encoded { base64 } => {
                BASE64_STANDARD.decode(base64).map_err(|_| "an element is not base64".into())
            }
        }
    }
}

fn id_in(text: &[u8]) -> Option<StreamId> {
    let (millis, sequence) = str::from_utf8(text).ok()?.split_once('-')?;
    Some(StreamId(millis.parse().ok()?, sequence.parse().ok()?))
}

impl Part {
    pub fn of(Contents { kind, elements, stream }: Contents, more: bool) -> Self {
        let texts = |(name, value): (&[u8], &[u8])| match kind {
            Kind::List => vec![value.into()],
            Kind::Set => vec![name.into()],
            Kind::SortedSet => {
                vec![name.into(), format!("{:?}", Score::read(value).float()).into()]
            }
            Kind::Stream => {
                let fields = Items(elements.0.slice_ref(value));
                [StreamId::read(name).to_string().into()]
                    .into_iter()
                    .chain(fields.iter().map(Vec::from))
                    .collect()
            }
            _ => vec![name.into(), value.into()],
        };
        let state = stream
            .map(|it| [it.last.to_string(), it.highest_deleted.to_string(), it.added.to_string()]);
        Self {
            kind: kind.name().into(),
            elements: elements.pairs().map(texts).collect(),
            state,
            more,
        }
    }

    /// What its line's checksum covers in place of a value.
    pub fn checked_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut add = |texts: &mut dyn ExactSizeIterator<Item = &[u8]>| {
            bytes.extend((texts.len() as u32).to_be_bytes());
            for text in texts {
                bytes.extend((text.len() as u32).to_be_bytes());
                bytes.extend(text);
            }
        };
        add(&mut [self.kind.as_bytes(), if self.more { b"more" } else { b"" }].into_iter());
        add(&mut self.state.as_ref().map_or(&[][..], |state| state).iter().map(String::as_bytes));
        self.elements.iter().for_each(|element| add(&mut element.iter().map(Vec::as_slice)));
        bytes
    }

    /// `last` is the id that a stream's entries must come after, and is moved on.
    pub fn into_contents(self, last: &mut StreamId) -> Result<Contents, String> {
        let kind =
            KINDS.into_iter().find(|kind| kind.name() == self.kind).ok_or("its type is unknown")?;
        let mut elements = Packer::default();
        for element in self.elements {
            let (name, value) =
                name_and_value(kind, element, last).ok_or("an element does not fit its type")?;
            if name.len() > COLLECTION_RULES.name_bytes || value.len() > MAX_VALUE_BYTES {
                return Err("an element is over the limit".into());
            }
            elements.push(name);
            elements.push(value);
        }
        let state = |[latest, deleted, added]: [String; 3]| {
            let (latest, highest_deleted) = (id_in(latest.as_bytes())?, id_in(deleted.as_bytes())?);
            let is_sound = latest >= *last && latest >= highest_deleted;
            is_sound.then_some(StreamState {
                last: latest,
                highest_deleted,
                added: added.parse().ok()?,
            })
        };
        match (self.state.map(state), kind == Kind::Stream && !self.more) {
            (Some(stream @ Some(_)), true) => {
                Ok(Contents { kind, elements: elements.finish(), stream })
            }
            (None, false) if elements.bytes() > 0 => {
                Ok(Contents { kind, elements: elements.finish(), stream: None })
            }
            _ => Err("it has no elements, or its state does not fit them".into()),
        }
    }
}

fn name_and_value(
    kind: Kind,
    mut texts: Vec<Vec<u8>>,
    last: &mut StreamId,
) -> Option<(Vec<u8>, Vec<u8>)> {
    Some(match (kind, &mut texts[..]) {
        (Kind::Hash, [field, value]) => (std::mem::take(field), std::mem::take(value)),
        (Kind::List, [value]) => (Vec::new(), std::mem::take(value)),
        (Kind::Set, [member]) => (std::mem::take(member), Vec::new()),
        (Kind::SortedSet, [member, score]) => {
            let score = str::from_utf8(score).ok()?.parse().ok().filter(|it: &f64| !it.is_nan())?;
            (std::mem::take(member), Score::of(score).bytes().into())
        }
        (Kind::Stream, [id, fields @ ..]) if !fields.is_empty() && fields.len() % 2 == 0 => {
            *last = id_in(id).filter(|id| id > last)?;
            (last.bytes().into(), fields.iter().collect::<Items>().0.into())
        }
        _ => return None,
    })
}
