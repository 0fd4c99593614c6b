//! RANGE: keys and values in byte order, as of one instant.

use bytes::Bytes;
use ringkv_protocol::base::limits::{FIRST_PAGES_BYTES, REDIS_MAX_REPLY_BYTES};

use super::{integer, is};
use crate::Range;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::session::Session;

pub(super) async fn range(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let (mut ring, mut range) = (session.server.ring.clone(), Range::all());
    let mut arguments = arguments[1..].iter();
    while let Some(option) = arguments.next() {
        let mut value = || arguments.next().ok_or(SYNTAX_ERROR);
        match option {
            _ if is(option, "from") => range = range.from(value()?),
            _ if is(option, "after") => range = range.after(value()?),
            _ if is(option, "to") => range = range.to(value()?),
            _ if is(option, "through") => range = range.through(value()?),
            _ if is(option, "prefix") => range = range.prefix(value()?),
            _ if is(option, "limit") => {
                let negative = |_| Reply::fixed_error("ERR LIMIT can't be negative");
                range = range.limit(integer(value()?)?.try_into().map_err(negative)?);
            }
            _ if is(option, "rev") || is(option, "reverse") => range = range.reverse(),
            _ if is(option, "relaxed") => ring = ring.relaxed(),
            _ => return Err(SYNTAX_ERROR),
        }
    }
    session.holding.grow(FIRST_PAGES_BYTES, 0).await?;
    let (mut entries, mut replies, mut bytes) = (ring.range(range), Vec::new(), 0);
    while let Some(entry) = entries.next_entry().await? {
        let pair = [entry.key, entry.value].map(Reply::Bulk);
        let size = pair.iter().map(Reply::size).sum();
        session.holding.grow(size, bytes).await?;
        bytes += size;
        if bytes > REDIS_MAX_REPLY_BYTES {
            return Err(Reply::too_large());
        }
        replies.extend(pair);
    }
    Ok(Reply::Array(replies))
}
