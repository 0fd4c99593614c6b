//! Commands about the connection itself.

use bytes::Bytes;
use ringkv_protocol::base::limits::REDIS_MAX_LABEL_BYTES;
use ringkv_protocol::keyspace::parse_integer;

use super::server::REDIS_VERSION;
use super::transaction::Watched;
use super::{integer, is, quoted, wrong_arity};
use crate::redis::reply::{Answer, OK, Protocol, Reply, SYNTAX_ERROR};
use crate::redis::server::{Client, Server};
use crate::redis::session::{Plan, Session};

pub(super) fn ping(arguments: &[Bytes]) -> Answer {
    match arguments {
        [_] => Ok(Reply::Status("PONG")),
        [_, message] => Ok(Reply::Bulk(message.clone())),
        _ => Err(wrong_arity("ping")),
    }
}

pub(super) fn echo(arguments: &[Bytes]) -> Answer {
    Ok(Reply::Bulk(arguments[1].clone()))
}

pub(super) fn hello(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let protocol = match arguments.get(1).map(|version| parse_integer(version)) {
        None => session.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Reply::fixed_error("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Reply::fixed_error(
                "ERR Protocol version is not an integer or out of range",
            ));
        }
    };
    let (mut options, mut name) = (arguments.get(2..).unwrap_or_default(), None);
    while let [option, rest @ ..] = options {
        options = match rest {
            [user, password, rest @ ..] if is(option, "auth") => {
                log_in(session, user, password).map(|()| rest)?
            }
            [given, rest @ ..] if is(option, "setname") => {
                name = Some(label(given, "Client names")?);
                rest
            }
            _ => {
                let option = quoted(option);
                return Err(Reply::error(format!("ERR Syntax error in HELLO option '{option}'")));
            }
        };
    }
    if !session.is_logged_in {
        return Err(Reply::fixed_error(
            "NOAUTH HELLO needs a password here; send AUTH first, or HELLO 3 AUTH default PASSWORD",
        ));
    }
    if let Some(name) = name {
        session.client(|client| client.name = name);
    }
    session.protocol = protocol;
    Ok(Reply::Map(vec![
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(protocol as i64)),
        ("id", Reply::number(session.id)),
        ("mode", Reply::bulk(session.server.mode_name())),
        ("role", Reply::bulk("master")),
        ("modules", Reply::array([])),
    ]))
}

/// There is one user. As in Redis, any password will do for it unless the port has one.
fn log_in(session: &mut Session, user: &[u8], given: &[u8]) -> Answer<()> {
    let password = session.server.guard.password.as_ref();
    if !(password.is_none_or(|password| password.matches(given)) && user == b"default") {
        return Err(Reply::fixed_error(
            "WRONGPASS invalid username-password pair or user is disabled.",
        ));
    }
    session.is_logged_in = true;
    Ok(())
}

pub(super) fn auth(session: &mut Session, arguments: &[Bytes]) -> Answer {
    match arguments {
        [_, password] if session.server.guard.password.is_some() => {
            log_in(session, b"default", password).map(|()| OK)
        }
        [_, _password] => Err(Reply::fixed_error(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [_, user, password] => log_in(session, user, password).map(|()| OK),
        _ => Err(SYNTAX_ERROR),
    }
}

pub(super) fn check_database(index: &[u8]) -> Answer<()> {
    match i32::try_from(integer(index)?) {
        Ok(0) => Ok(()),
        Ok(_) => Err(Reply::fixed_error("ERR DB index is out of range")),
        Err(_) => Err(Reply::error(format!(
            "ERR value is out of range, value must between {} and {}",
            i32::MIN,
            i32::MAX
        ))),
    }
}

pub(super) fn select(arguments: &[Bytes]) -> Answer {
    check_database(&arguments[1]).map(|()| OK)
}

pub(super) fn reset(session: &mut Session, _: &[Bytes]) -> Answer<Plan> {
    (session.transaction, session.watched) = (None, Watched::default());
    (session.protocol, session.subscriptions) = (Protocol::Resp2, None);
    session.is_logged_in = session.server.guard.password.is_none();
    session.client(|client| client.name.clear());
    Ok(Plan::Reply(Reply::Status("RESET")))
}

pub(super) fn quit(session: &mut Session, _: &[Bytes]) -> Answer<Plan> {
    session.quitting = true;
    Ok(Plan::Reply(OK))
}

pub(super) fn id(session: &Session, _: &[Bytes]) -> Answer {
    Ok(Reply::number(session.id))
}

pub(super) fn getname(session: &Session, _: &[Bytes]) -> Answer {
    let name = session.client(|client| client.name.clone());
    Ok(if name.is_empty() { Reply::Nil } else { Reply::bulk(name) })
}

fn label(text: &[u8], what: &str) -> Answer<String> {
    let fault = if !text.iter().all(u8::is_ascii_graphic) {
        "contain spaces, newlines or special characters.".into()
    } else if text.len() > REDIS_MAX_LABEL_BYTES {
        format!("be longer than {REDIS_MAX_LABEL_BYTES} bytes.")
    } else {
        return Ok(String::from_utf8_lossy(text).into());
    };
    Err(Reply::error(format!("ERR {what} cannot {fault}")))
}

pub(super) fn setname(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let name = label(&arguments[2], "Client names")?;
    session.client(|client| client.name = name);
    Ok(OK)
}

pub(super) fn setinfo(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let (field, text) = (&arguments[2], &arguments[3]);
    if is(field, "lib-name") {
        label(text, "lib-name").map(|text| session.client(|client| client.library = text))?;
    } else if is(field, "lib-ver") {
        label(text, "lib-ver")
            .map(|text| session.client(|client| client.library_version = text))?;
    } else {
        return Err(Reply::error(format!("ERR Unrecognized option '{}'", quoted(field))));
    }
    Ok(OK)
}

fn describe(server: &Server, id: u64, client: &Client) -> String {
    let Client { address, connected, name, library, library_version } = client;
    let (local, age) = (server.address, connected.elapsed().as_secs());
    format!(
        "id={id} addr={address} laddr={local} name={name} age={age} db=0 user=default \
         lib-name={library} lib-ver={library_version}\n"
    )
}

pub(super) fn info(session: &mut Session, _: &[Bytes]) -> Answer {
    Ok(Reply::Text(session.client(|client| describe(&session.server, session.id, client))))
}

pub(super) fn list(session: &mut Session, _: &[Bytes]) -> Answer {
    let clients = session.server.clients.lock();
    Ok(Reply::Text(clients.iter().map(|(&id, it)| describe(&session.server, id, it)).collect()))
}
