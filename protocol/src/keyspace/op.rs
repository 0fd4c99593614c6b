//! Leads from an [`Op`] to the file of its type, and measures requests.

use bytes::Bytes;

use super::access::Access;
use super::collection::{self, contents, hash, list, named, set, sorted_set, stream};
use super::operation::{Effect, Operation, Shape, Stop};
use super::{expiring, framing, key, listing, notifications, rehearsal, scripts, string};
use crate::base::limits::{MAX_KEY_BYTES, MAX_REQUEST_BYTES, MAX_VALUE_BYTES};
use crate::format::{Condition, Mode, Op, Outcome, Version};
use crate::{Error, Fault, Settings};

/// What an operation, or an item of its list, costs beyond its keys and values, at most.
pub(crate) const OP_OVERHEAD: usize = 32;

/// What is wanted of an operation.
trait Purpose<'a> {
    type Output;

    fn serve(self, operation: Operation<'a, impl Effect>) -> Self::Output;
}

struct Describe;

impl<'a> Purpose<'a> for Describe {
    type Output = Shape<'a>;

    fn serve(self, operation: Operation<'a, impl Effect>) -> Shape<'a> {
        operation.shape
    }
}

impl<'a> Purpose<'a> for &mut Access<'_> {
    type Output = Result<Outcome, Fault>;

    fn serve(self, operation: Operation<'a, impl Effect>) -> Self::Output {
        match (operation.effect)(self) {
            Ok(outcome) => Ok(outcome),
            Err(Stop::Refused(refusal)) => Ok(Outcome::Refused(refusal)),
            Err(Stop::Fault(fault)) => Err(fault),
        }
    }
}

impl Op {
    #[inline]
    fn dispatch<'a, P: Purpose<'a>>(&'a self, to: P) -> P::Output {
        match self {
            Self::Retrieve { key } => to.serve(string::retrieve(key)),
            Self::Store { key, value, ttl_millis } => {
                to.serve(string::store(key, value, *ttl_millis))
            }
            Self::Delete { key } => to.serve(string::delete(key)),
            Self::CompareAndSwap { key, expected, new } => {
                to.serve(string::compare_and_swap(key, expected.as_ref(), new.as_ref()))
            }
            Self::Expect { key, value } => to.serve(string::expect(key, value.as_ref())),
            Self::Set { key, value, only_if, expiry, give_old } => {
                to.serve(string::set(key, value, only_if, *expiry, *give_old))
            }
            Self::SetAllIfAbsent { pairs } => to.serve(string::set_all_if_absent(pairs)),
            Self::Length { key } => to.serve(string::length(key)),
            Self::Append { key, value } => to.serve(string::append(key, value)),
            Self::Overwrite { key, offset, value } => {
                to.serve(string::overwrite(key, *offset, value))
            }
            Self::Slice { key, first, last } => to.serve(string::slice(key, *first, *last)),
            Self::Add { key, amount } => to.serve(string::add(key, *amount)),
            Self::AddFloat { key, amount } => to.serve(string::add_float(key, amount)),
            Self::RetrieveAndExpire { key, expiry } => {
                to.serve(string::retrieve_and_expire(key, *expiry))
            }
            Self::RetrieveString(key) => to.serve(string::retrieve_or_end(key)),
            Self::Take(key) => to.serve(string::take(key)),

            Self::Elements(key, kind) => to.serve(collection::length(key, *kind)),
            Self::OnNamed(key, kind, op) => to.serve(named::operation(key, *kind, op)),
            Self::OnHash(key, op) => to.serve(hash::operation(key, op)),
            Self::OnList(key, op) => to.serve(list::operation(key, op)),
            Self::OnSet(key, op) => to.serve(set::operation(key, op)),
            Self::OnSorted(key, op) => to.serve(sorted_set::operation(key, op)),
            Self::OnStream(key, op) => to.serve(stream::operation(key, op)),
            Self::Dump(key) => to.serve(contents::dump(key)),
            Self::Load(key, contents) => to.serve(contents::load(key, contents)),

            Self::Remove { key, only_if } => to.serve(key::remove(key, only_if)),
            Self::Exists { key } => to.serve(key::exists(key)),
            Self::Expire { key, expiry, rule } => to.serve(key::expire(key, *expiry, *rule)),
            Self::Deadline { key, from_now } => to.serve(key::deadline(key, *from_now)),
            Self::Rename { from, to: new, replace } => to.serve(key::rename(from, new, *replace)),
            Self::Copy { from, to: new, replace } => to.serve(key::copy(from, new, *replace)),
            Self::Version { key } => to.serve(key::version(key)),
            Self::Type(key) => to.serve(key::type_of(key)),
            Self::Encoding(key) => to.serve(key::encoding(key)),
            Self::Footprint(key) => to.serve(key::footprint(key)),

            Self::Fetch(key, fetch) => to.serve(rehearsal::fetch(key, fetch)),
            Self::Rehearsed(key, rehearsed) => to.serve(rehearsal::repeat(key, rehearsed)),
            Self::KeepScript { hash, body, within } => to.serve(scripts::keep(hash, body, *within)),
            Self::Script(hash) => to.serve(scripts::find(hash)),
            Self::ForgetScripts => to.serve(scripts::forget()),
            Self::Notifications(new) => to.serve(notifications::setting(new.as_ref())),

            Self::Begin { watched, span: _ } => to.serve(framing::begin(watched)),
            Self::Allow { .. } => to.serve(framing::allow()),

            Self::List { prefix, from, most } => to.serve(listing::list(prefix, from, *most)),
            Self::Pick { seed } => to.serve(listing::pick(*seed)),
            Self::Count => to.serve(listing::count()),
            Self::CountExpiring => to.serve(expiring::count()),
            Self::MeanTimeLeft => to.serve(expiring::mean_time_left()),
            Self::Flush => to.serve(listing::flush()),
            Self::Sweep => to.serve(listing::sweep()),
            Self::Clear { from } => to.serve(listing::clear(from)),
        }
    }

    #[inline]
    pub(super) fn shape(&self) -> Shape<'_> {
        self.dispatch(Describe)
    }

    pub(super) fn perform(&self, access: &mut Access<'_>) -> Result<Outcome, Fault> {
        access.attribute_to(self);
        self.dispatch(access)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.shape().all_keys()
    }

    /// Its keys, each with the lock that a transaction needs for it.
    pub fn locks(&self) -> impl Iterator<Item = (&Bytes, Mode)> {
        let shape = self.shape();
        let mode = if shape.writes { Mode::Exclusive } else { Mode::Shared };
        shape.all_keys().map(move |key| (key, mode))
    }

    /// Whether its outcome depends on keys that it does not name.
    pub(crate) fn reads_unnamed_keys(&self) -> bool {
        matches!(self, Self::List { .. } | Self::Pick { .. } | Self::Count)
    }

    pub(crate) fn removes_unnamed_keys(&self) -> bool {
        matches!(self, Self::Flush | Self::Clear { .. })
    }

    /// For sharing out what may be read. One that is missing here gets its value at a second try.
    pub fn gives_value(&self) -> bool {
        let shape = self.shape();
        shape.answers || shape.writes_and_gives_value
    }

    /// Whether it may read, or rewrite, more than one element of a collection.
    pub fn reaches_many(&self) -> bool {
        self.shape().reaches > 1
    }

    /// The first version of the ring that has it.
    pub fn since(&self) -> Version {
        match self {
            Self::Set { only_if: Condition::NoCollection, .. }
            | Self::Remove { only_if: Condition::NoCollection, .. }
            | Self::Expect { .. }
            | Self::RetrieveString(_)
            | Self::Take(_)
            | Self::Type(_)
            | Self::Encoding(_)
            | Self::Footprint(_)
            | Self::Elements(..)
            | Self::OnNamed(..)
            | Self::OnHash(..)
            | Self::OnList(..)
            | Self::OnSet(..)
            | Self::OnSorted(..)
            | Self::OnStream(..)
            | Self::Dump(_)
            | Self::Load(..)
            | Self::Fetch(..)
            | Self::Rehearsed(..)
            | Self::KeepScript { .. }
            | Self::Script(_)
            | Self::Notifications(_)
            | Self::CountExpiring
            | Self::MeanTimeLeft
            | Self::ForgetScripts => Version::SECOND,
            Self::Retrieve { .. }
            | Self::Store { .. }
            | Self::Delete { .. }
            | Self::CompareAndSwap { .. }
            | Self::Set { .. }
            | Self::SetAllIfAbsent { .. }
            | Self::Remove { .. }
            | Self::Exists { .. }
            | Self::Length { .. }
            | Self::Append { .. }
            | Self::Overwrite { .. }
            | Self::Slice { .. }
            | Self::Add { .. }
            | Self::AddFloat { .. }
            | Self::Expire { .. }
            | Self::RetrieveAndExpire { .. }
            | Self::Deadline { .. }
            | Self::Rename { .. }
            | Self::Copy { .. }
            | Self::Version { .. }
            | Self::Begin { .. }
            | Self::Allow { .. }
            | Self::List { .. }
            | Self::Pick { .. }
            | Self::Count
            | Self::Flush
            | Self::Sweep
            | Self::Clear { .. } => Version::FIRST,
        }
    }

    /// The key that decides which process it is for.
    pub fn place(&self) -> Option<&Bytes> {
        let shape = self.shape();
        shape.place.or_else(|| shape.all_keys().next())
    }

    pub fn may_have_several_keys(&self) -> bool {
        let Shape { keys, pairs, watched, .. } = self.shape();
        keys[1].is_some() || !pairs.is_empty() || !watched.is_empty()
    }

    pub fn writes(&self) -> bool {
        self.shape().writes
    }

    pub fn size(&self) -> usize {
        let shape = self.shape();
        let bytes: usize = shape.all_keys().chain(shape.all_values()).map(Bytes::len).sum();
        OP_OVERHEAD * (1 + shape.pairs.len() + shape.watched.len()) + bytes + shape.items
    }
}

impl Outcome {
    /// The bytes of its values and keys.
    pub fn size(&self) -> usize {
        match self {
            Self::Value(value) => value.as_ref().map_or(0, Bytes::len),
            Self::Page(page) => page.keys.iter().chain(&page.next).map(|key| key.len() + 4).sum(),
            Self::Items(items) => items.0.len(),
            Self::Integer(_) | Self::Refused(_) => 0,
        }
    }
}

impl Settings {
    /// Like [`Self::check_ops`], for the operations of a transaction and the other keys that it names.
    pub(crate) fn check_transaction<'a>(
        &self,
        ops: &[Op],
        keys: impl Iterator<Item = &'a Bytes>,
    ) -> Result<usize, Error> {
        if ops.iter().any(|op| op.keys().next().is_none() && !matches!(op, Op::Begin { .. })) {
            return Err(Error::Invalid("a transaction must name all of its keys".into()));
        }
        let sizes = keys.map(|key| self.check_key(key).map(|()| OP_OVERHEAD + key.len()));
        let keys_size = sizes.sum::<Result<usize, _>>()?;
        Error::check_size("request", keys_size, MAX_REQUEST_BYTES)?;
        Ok(self.check_ops(ops)? + keys_size)
    }

    /// Refuses a request that is over a limit, and gives the size of any other.
    pub fn check_ops(&self, ops: &[Op]) -> Result<usize, Error> {
        if self.is_ordered() {
            ops.iter().flat_map(Op::keys).try_for_each(|key| self.check_key(key))?;
        }
        let size = ops.iter().map(Op::size).sum();
        for shape in ops.iter().filter(|_| size > MAX_KEY_BYTES).map(Op::shape) {
            shape
                .all_keys()
                .try_for_each(|it| Error::check_size("key", it.len(), MAX_KEY_BYTES))?;
            (shape.all_values())
                .try_for_each(|it| Error::check_size("value", it.len(), MAX_VALUE_BYTES))?;
        }
        Error::check_size("request", size, MAX_REQUEST_BYTES).map(|()| size)
    }
}
