//! PUBLISH, SUBSCRIBE and their kin.

use bytes::Bytes;
use futures_util::future::try_join_all;
use itertools::Itertools;
use ringkv_actors::Listener;
use ringkv_protocol::base::limits::SUBSCRIPTIONS_BYTES;
use ringkv_protocol::format::{Outcome, Topic};

use super::Run::{Alone, Local, Publish};
use super::table::{ALL, NONE, ONE, row};
use super::{Command, introspection, quoted};
use crate::redis::glob::Glob;
use crate::redis::pubsub::Space::{self, Channels, Patterns, Shards};
use crate::redis::pubsub::{Subscriptions, sum};
use crate::redis::reply::{Answer, Reply};
use crate::redis::server::Server;
use crate::redis::session::Session;

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("pubsub", "publish", 3, "pubsub fast", NONE, Publish(|a| message(a, false))),
    row("pubsub", "spublish", 3, "pubsub fast", ONE, Publish(|a| message(a, true))),
    row("pubsub", "subscribe", -2, "pubsub", NONE, Alone(|s, a| Box::pin(subscribe(s, a, Channels)))),
    row("pubsub", "psubscribe", -2, "pubsub", NONE, Alone(|s, a| Box::pin(subscribe(s, a, Patterns)))),
    row("pubsub", "ssubscribe", -2, "pubsub", ALL, Alone(|s, a| Box::pin(subscribe(s, a, Shards)))),
    row("pubsub", "unsubscribe", -1, "pubsub", NONE, Alone(|s, a| Box::pin(unsubscribe(s, a, Channels)))),
    row("pubsub", "punsubscribe", -1, "pubsub", NONE, Alone(|s, a| Box::pin(unsubscribe(s, a, Patterns)))),
    row("pubsub", "sunsubscribe", -1, "pubsub", ALL, Alone(|s, a| Box::pin(unsubscribe(s, a, Shards)))),
    row("pubsub", "pubsub|channels", -2, "pubsub", NONE, Alone(|s, a| Box::pin(channels(s, a, false)))),
    row("pubsub", "pubsub|shardchannels", -2, "pubsub", NONE, Alone(|s, a| Box::pin(channels(s, a, true)))),
    row("pubsub", "pubsub|numsub", -2, "pubsub", NONE, Alone(|s, a| Box::pin(subscribers(s, a, false)))),
    row("pubsub", "pubsub|shardnumsub", -2, "pubsub", NONE, Alone(|s, a| Box::pin(subscribers(s, a, true)))),
    row("pubsub", "pubsub|numpat", 2, "pubsub", NONE, Alone(|s, _| Box::pin(patterns(s)))),
    row("pubsub", "pubsub|help", 2, "", NONE, Local(introspection::help)),
];

fn message(arguments: &[Bytes], is_sharded: bool) -> Topic {
    Topic::Publish { channel: arguments[1].clone(), message: arguments[2].clone(), is_sharded }
}

/// Gives the reply to a command that a connection which only listens gets no further with.
pub(in crate::redis) fn check_for_subscriber(command: &Command, arguments: &[Bytes]) -> Answer<()> {
    match command.name {
        "ping" if arguments.len() <= 2 => Err(Reply::array([
            Reply::bulk("pong"),
            Reply::Bulk(arguments.get(1).cloned().unwrap_or_default()),
        ])),
        name if ["ping", "quit", "reset"].contains(&name) || name.ends_with("subscribe") => Ok(()),
        name => Err(Reply::error(format!(
            "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context"
        ))),
    }
}

fn confirmation(space: Space, verb: &str, name: Option<&Bytes>, count: usize) -> Reply {
    let letter = match space {
        Channels => "",
        Patterns => "p",
        Shards => "s",
    };
    Reply::Push(vec![
        Reply::bulk(format!("{letter}{verb}")),
        Reply::value(name.cloned()),
        Reply::number(count),
    ])
}

async fn subscribe(session: &mut Session, arguments: &[Bytes], space: Space) -> Answer {
    let (names, hub) = (&arguments[1..], &session.server.hub);
    let (bytes, held) = (
        names.iter().map(|it| space.bytes_for(it)).sum(),
        session.subscriptions.as_ref().map_or(0, |it| it.held()),
    );
    if held + bytes > SUBSCRIPTIONS_BYTES {
        return Err(Reply::error(format!(
            "ERR a connection's subscriptions may take {SUBSCRIPTIONS_BYTES} bytes"
        )));
    }
    names.iter().filter(|_| space == Patterns).try_for_each(|name| Glob::new(name).map(drop))?;
    hub.make_known().await?;
    session.holding.grow(bytes, held).await?;
    let own = session.subscriptions.get_or_insert_with(|| Subscriptions::new(hub));
    let (mut confirmations, mut may_be_notified) = (Vec::new(), false);
    for name in names {
        may_be_notified |= own.add(space, name)?;
        confirmations.push(confirmation(space, "subscribe", Some(name), own.count(space)));
    }
    if may_be_notified {
        hub.tend_notifications().await;
    }
    Ok(Reply::Several(confirmations))
}

/// The messages that are still due come before the confirmations.
async fn unsubscribe(session: &mut Session, arguments: &[Bytes], space: Space) -> Answer {
    let own = session.subscriptions.get_or_insert_with(|| Subscriptions::new(&session.server.hub));
    let names = if arguments.len() > 1 { arguments[1..].into() } else { own.names(space) };
    let mut confirmations = Vec::new();
    for name in &names {
        own.remove(space, name);
        confirmations.push(confirmation(space, "unsubscribe", Some(name), own.count(space)));
    }
    confirmations.extend(
        names.is_empty().then(|| confirmation(space, "unsubscribe", None, own.count(space))),
    );
    let replies = own.take_messages().into_iter().chain(confirmations).collect();
    session.subscriptions.take_if(|own| own.has_ended());
    Ok(Reply::Several(replies))
}

/// Cluster clients add the nodes up themselves.
async fn ask(server: &Server, topic: Topic) -> Answer<Vec<Outcome>> {
    if server.surveyor.is_some() {
        Ok(vec![server.hub.hear(&topic)])
    } else {
        Ok(server.hub.ask(topic).await?)
    }
}

fn names_in(outcomes: Vec<Outcome>) -> impl Iterator<Item = Bytes> {
    let names = outcomes
        .into_iter()
        .filter_map(|it| if let Outcome::Items(names) = it { Some(names) } else { None });
    names.flat_map(|names| names.into_options().flatten()).sorted_unstable().dedup()
}

async fn channels(session: &mut Session, arguments: &[Bytes], is_sharded: bool) -> Answer {
    let pattern = match &arguments[2..] {
        [] => "*".into(),
        [pattern] => Glob::new(pattern).map(|_| pattern.clone())?,
        _ => {
            let name = quoted(&arguments[1]);
            return Err(Reply::error(format!(
                "ERR unknown subcommand or wrong number of arguments for '{name}'. Try PUBSUB HELP."
            )));
        }
    };
    let heard = ask(&session.server, Topic::Channels { pattern, is_sharded }).await?;
    Ok(Reply::array(names_in(heard).map(Reply::Bulk)))
}

async fn subscribers(session: &mut Session, arguments: &[Bytes], is_sharded: bool) -> Answer {
    let count = async |channel: &Bytes| {
        let heard = ask(
            &session.server,
            Topic::Count { channel: channel.clone(), is_sharded, with_patterns: false },
        )
        .await?;
        Answer::Ok([Reply::Bulk(channel.clone()), Reply::Integer(sum(&heard))])
    };
    let mut counts = Vec::new();
    for channel in &arguments[2..] {
        counts.push(count(channel));
    }
    Ok(Reply::array(try_join_all(counts).await?.into_iter().flatten()))
}

async fn patterns(session: &mut Session) -> Answer {
    Ok(Reply::number(names_in(ask(&session.server, Topic::Patterns).await?).count()))
}
