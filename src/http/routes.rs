//! What each path answers.

use std::sync::{Arc, OnceLock, Weak};

use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use ringkv_actors::RunningNode;
use ringkv_protocol::base::limits::HTTP_STATUS_EVERY;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::Op;
use serde_json::json;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::ring::Backing;
use crate::{Bytes, Error, Ring};

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const ONLY_OWN_FILES: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";

/// The content type and the body.
type Answer = Result<(&'static str, String), Error>;

pub(super) struct Site {
    node: Arc<OnceLock<Weak<RunningNode>>>,
    /// However many pages are open, the nodes are asked only now and then.
    status: Arc<Mutex<Option<(Instant, Answer)>>>,
}

impl Site {
    pub fn new(node: Arc<OnceLock<Weak<RunningNode>>>) -> Self {
        Self { node, status: Arc::default() }
    }

    pub async fn answer(&self, request: Request<Incoming>) -> Response<String> {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut refusal = respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n".into());
            refusal.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return refusal;
        }
        let answer = match request.uri().path() {
            "/" => Ok(("text/html; charset=utf-8", include_str!("page.html").into())),
            "/page.css" => Ok(("text/css", include_str!("page.css").into())),
            "/page.js" => Ok(("text/javascript", include_str!("page.js").into())),
            "/healthz" => self.health(),
            "/readyz" => {
                self.node().and_then(|it| it.readiness()).map(|()| (TEXT, "ready\n".into()))
            }
            "/metrics" => {
                self.node().and_then(|it| it.metrics()).map(|it| ("text/plain; version=0.0.4", it))
            }
            "/status" => self.status().await,
            "/route" => self.route(request.uri().query().unwrap_or_default()).await,
            _ => {
                let paths = "there is /, /metrics, /healthz, /readyz, /status and /route\n";
                return respond(StatusCode::NOT_FOUND, TEXT, paths.into());
            }
        };
        match answer {
            Ok((kind, body)) => respond(StatusCode::OK, kind, body),
            Err(
                error @ (Error::Invalid(_) | Error::TooLarge { .. } | Error::NoSuchProcess { .. }),
            ) => respond(StatusCode::BAD_REQUEST, TEXT, format!("{error}\n")),
            Err(error) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{error}\n")),
        }
    }

    fn node(&self) -> Result<Arc<RunningNode>, Error> {
        let starting = || Error::Refused("the node is still starting or joining".into());
        self.node.get().ok_or_else(starting)?.upgrade().ok_or(Error::Stopped)
    }

    fn ring(&self) -> Result<Ring, Error> {
        Ok(Ring::new(Backing::Node(self.node()?)))
    }

    /// A node that is starting is healthy: restarting it would only make it start again.
    fn health(&self) -> Answer {
        match self.node().and_then(|node| node.readiness()) {
            Err(Error::Stopped) => Err(Error::Stopped),
            _ => Ok((TEXT, "ok\n".into())),
        }
    }

    async fn status(&self) -> Answer {
        let (mut latest, ring) = (self.status.clone().lock_owned().await, self.ring()?);
        if let Some((_, answer)) =
            latest.as_ref().filter(|(at, _)| at.elapsed() < HTTP_STATUS_EVERY)
        {
            return answer.clone();
        }
        // A task of its own, or each client that hangs up would start another survey.
        let survey = tokio::spawn(async move {
            // A status leaves out the bounds of intervals, which are made of stored keys.
            let answer = ring.status().await.map(|status| (JSON, json!(status).to_string()));
            latest.insert((Instant::now(), answer)).1.clone()
        });
        survey.await.unwrap_or(Err(Error::Stopped))
    }

    /// The path is that of a real request, whose outcome is not told.
    async fn route(&self, query: &str) -> Answer {
        let field =
            |name| form_urlencoded::parse(query.as_bytes()).find(|it| it.0 == name).map(|it| it.1);
        let usage = || Error::Invalid("ask for /route?key=KEY&via=PROCESS".into());
        let key = Bytes::from(field("key").ok_or_else(usage)?.into_owned());
        let via = field("via").map(|via| via.parse().map_err(|_| usage())).transpose()?;
        let call = Call::Keyed { ops: vec![Op::Exists { key }], owner: None, via };
        let (_, path) = self.ring()?.call(call).await?.into_outcomes()?;
        Ok((JSON, json!({ "process": path.last(), "path": path }).to_string()))
    }
}

fn respond(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, ONLY_OWN_FILES),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}
