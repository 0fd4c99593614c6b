//! Every bound and every deadline that a node may change on its own. Those on which replicas must
//! agree are in `format/rules.rs`.

use std::time::Duration;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

// What users may ask for.
pub const MAX_M: u32 = 12;
pub const MAX_REPLICAS: u32 = 9;
pub const MAX_THREADS: usize = 256;
pub const MAX_NAME_BYTES: usize = 64;
pub const MAX_KEY_BYTES: usize = 64 * KIB;
pub const MAX_VALUE_BYTES: usize = 8 * MIB;
pub const MAX_REQUEST_BYTES: usize = 32 * MIB;
pub const DEFAULT_TIMEOUT: Duration = ms(5000);
/// Longer timeouts are cut to this, so that adding one to the clock cannot overflow.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

// Nodes.
/// What a node's work may hold together, beside its cache. `memory.rs` shares it out.
pub const MEMORY_BYTES: usize = 160 * MIB;
pub const HEARTBEAT_EVERY: Duration = ms(200);
/// A peer that says nothing for this long counts as down.
pub const SILENT_AFTER: Duration = ms(1000);
pub const DEFAULT_EVICT_AFTER: Duration = Duration::from_secs(300);
/// How long a stopping node gives to handing over, and an actor gets to stop before it is killed.
pub const STOP_PATIENCE: Duration = ms(3000);
/// A replica that outlives its kill by this long hangs in a read of the disk, and its node fails.
pub const KILL_PATIENCE: Duration = ms(30_000);
/// A new node may take the name of one that has been down for this long, which is then evicted.
pub const REPLACE_NAMESAKE_AFTER: Duration = ms(3000);
/// A node whose folder takes this long to open tells its peers that it lives, this often.
pub const HERALD_EVERY: Duration = ms(200);
/// It stops doing so after this long, so that one whose disk hangs is evicted in the end.
pub const HERALD_PATIENCE: Duration = Duration::from_secs(3600);
/// A restarted node reports ready when its replicas have caught up, or after this long.
pub const CATCH_UP_PATIENCE: Duration = ms(1500);
/// A replica without a seat gets this long to answer the callers that still wait for it.
pub const RETIRE_PATIENCE: Duration = ms(2000);
/// How often a node looks at its replicas while it waits for them.
pub const WATCH_EVERY: Duration = ms(10);
pub const ASK_FOR_NEWS_EVERY: Duration = ms(50);
/// While a node knows a later version than the ring has, it says so this often.
pub const STATE_VERSION_EVERY: Duration = ms(500);
pub const MAP_REPLICAS: usize = 5;
/// How many evicted nodes the map remembers, so that they know to join again.
pub const EVICTIONS_REMEMBERED: usize = 1024;
/// A replica that fails more often than this within the window stops its whole node.
pub const MAX_RESTARTS: usize = 5;
pub const RESTART_WINDOW: Duration = ms(10_000);

/// A new leader waits this long for others to share a message to the controllers with.
pub const ANNOUNCE_LEADERS_AFTER: Duration = ms(2);

// Sick disks.
/// A node is sick once one write of its log, or one of its store, has taken this long.
pub const LOG_STALL: Duration = ms(1500);
pub const STORE_STALL: Duration = ms(8000);
/// The same for the store while writers wait for it, because the buffers are full.
pub const AWAITED_STORE_STALL: Duration = ms(3000);
/// A node that ends waits this long for its disk, counting a stall that is under way.
pub const CLOSE_DISK_PATIENCE: Duration = ms(15_000);
pub const PROBE_DISK_EVERY: Duration = ms(1000);
/// It is well after this long without half such a stall. Each relapse adds as much, up to the most.
pub const PROBATION: Duration = ms(10_000);
pub const MAX_PROBATION: Duration = ms(30_000);
pub const RELAPSE_WITHIN: Duration = Duration::from_secs(300);

// The overlay.
/// A change in what a node knows waits this long for others, before it goes out on its links.
pub const SPREAD_NEWS_AFTER: Duration = ms(20);
/// A neighbour that others hear, and this node does not, is said to be down no more often than this.
pub const ACCUSE_EVERY: Duration = ms(5000);
/// A node goes on sending heartbeats for this long after it was last asked to.
pub const ANSWER_WATCHER_FOR: Duration = ms(3000);
/// A link that a controller asked for is kept this long, and one that nobody wants this long.
pub const LINK_NEEDED_FOR: Duration = ms(30_000);
pub const LINK_IDLE_AFTER: Duration = ms(10_000);
pub const RENEW_NEED_EVERY: Duration = ms(10_000);
pub const MAX_SEEK_HOPS: usize = 64;

// Elections and leases.
/// After hearing its leader, or starting, a replica neither votes nor stands for this long.
pub const VOTE_GUARD: Duration = ms(1000);
/// Shorter than the guard, so that clocks whose rates differ by up to 25% are safe.
pub const LEASE: Duration = ms(800);
/// Spreads candidates in time, so that votes seldom split.
pub const ELECTION_SPREAD: Duration = ms(300);
/// A leader that hears no majority for this long steps down.
pub const QUORUM_PATIENCE: Duration = ms(2000);
/// A candidate's wait for votes doubles with each election that it loses, up to this.
pub const MAX_BALLOT_PATIENCE: Duration = ms(8000);
/// A replica on a sick node lets this many of its turns to stand pass.
pub const CAMPAIGNS_LEFT_TO_OTHERS: u32 = 5;
/// A leader steps down when a log write takes this much longer than the last, and a replica's turn
/// is given up when no read of its node's disk has ended for this long.
pub const DISK_PATIENCE: Duration = ms(3000);
/// A replica whose turn takes longer than this is given up, even if its node's disk still reads.
pub const LONG_TURN_PATIENCE: Duration = ms(30_000);
pub const TRANSFER_PATIENCE: Duration = ms(1000);
pub const QUIET_AFTER: Duration = ms(1000);

// One replica.
pub const MAX_WAITING_REQUESTS: usize = 8192;
/// A write that has not got into the log by then is told "busy".
pub const PROPOSAL_PATIENCE: Duration = ms(500);
/// While a write has been in the log for this long, no other follows it there.
pub const SLOW_WRITE_AFTER: Duration = ms(1000);
/// How soon work that waits for memory looks again.
pub const LOOK_FOR_ROOM_EVERY: Duration = ms(5);
/// A replica applies about this much in one turn.
pub const APPLY_SLICE_BYTES: usize = 256 * KIB;
/// A replica does its chores after logging this much, or a quarter of its share, at the latest.
pub const ROUTINE_BYTES: usize = 64 * KIB;
/// A leader keeps the commands of an entry up to this size, and need not decode it.
pub const KEPT_COMMANDS_BYTES: usize = 16 * KIB;
/// A follower whose disk is this far behind asks its leader to wait.
pub const MAX_BACKLOG_BYTES: usize = 8 * MIB;
/// A replica that takes this long to reach what was committed counts as missing.
pub const BEHIND_AFTER: Duration = ms(2000);
/// Commands are gathered into log entries, and entries into messages, up to about this size.
pub const BATCH_BYTES: usize = 256 * KIB;
/// The most inputs that a replica takes in one turn.
pub const INPUTS_PER_FLUSH: usize = 256;
/// A turn with more operations than this is taken off the threads that send heartbeats.
pub const LONG_TURN_OPERATIONS: usize = 512;
pub const MAX_INFLIGHT_APPENDS: usize = 64;
/// Those that wait for one log write. The oldest are dropped.
pub const MAX_HELD_MESSAGES: usize = 2 * MAX_INFLIGHT_APPENDS;
pub const INFLIGHT_APPEND_BYTES: usize = 8 * MIB;
/// A learner this few entries behind holds the data, and may become a voter.
pub const CAUGHT_UP_ENTRIES: u64 = 64;
/// Divided by the number of processes, it is a replica's share: what it buffers before it
/// checkpoints, and what it may hold whatever its node's memory says.
pub const WRITE_BACK_BYTES: usize = 32 * MIB;
pub const MAX_SHARE_BYTES: usize = 4 * MIB;
pub const CHECKPOINT_AFTER: Duration = ms(10_000);
/// The most log that is kept for a replica that lags, in memory, and on disk beyond twice the data.
pub const LOG_KEPT_BYTES: usize = 8 * MIB;
/// Keys that expire close together are reaped together.
pub const REAP_EVERY: Duration = ms(100);
/// With this many keys due, a process reaps only when it has its node's turn.
pub const MANY_KEYS_DUE: usize = 128;
pub const BACKGROUND_TURN_PATIENCE: Duration = ms(500);
/// A reply of this size waits for room in the links. Smaller ones only stop at twice their bound.
pub const LARGE_REPLY_BYTES: usize = 256 * KIB;

// Transactions.
/// The values that one read of several keys, or one run of a closure, may read.
pub const MAX_READ_BYTES: usize = 256 * MIB;
/// Those that hold locks at one process, or wait for them.
pub const MAX_CLAIMS: usize = 8192;
/// What one locked key counts for in a node's memory.
pub const LOCK_BYTES: usize = 64;
/// The committed transactions that a process remembers for others before it refuses new ones.
pub const MAX_REMEMBERED_COMMITS: usize = 65_536;
/// A request waits this long for locks, and is then sent again.
pub const LOCK_PATIENCE: Duration = ms(500);
/// A lock that is not prepared lapses after the first of these, doubled for each attempt that was lost.
pub const MIN_LOCK_HOLD: Duration = ms(100);
pub const MAX_LOCK_HOLD: Duration = ms(1000);
/// A leader with transactions looks at their timers this often, and for this long after the last.
pub const TEND_TRANSACTIONS_EVERY: Duration = ms(50);
pub const TEND_TRANSACTIONS_FOR: Duration = ms(1000);
/// A conclusion that nobody waits for waits this long for another write to share an entry with.
pub const LOG_CONCLUSIONS_AFTER: Duration = ms(50);
pub const LOG_FORGETTING_AFTER: Duration = ms(1000);
/// A prepared transaction is asked about after the first of these if others wait, and after the
/// second in any case. Then a part that has not come is shut out.
pub const INQUIRE_AFTER: Duration = ms(50);
pub const OVERDUE_AFTER: Duration = ms(1000);
pub const INQUIRE_EVERY: Duration = ms(100);
/// While a controller waits for votes, it says so this often to those who have given theirs.
/// It soon stops, since it may be the only one that cannot reach the others.
pub const SAY_ALIVE_EVERY: Duration = ms(300);
pub const SAY_ALIVE_FOR: Duration = ms(2000);
/// A part that no leader has taken by then is given up, so that the other parts free their keys.
pub const PREPARE_PATIENCE: Duration = ms(250);
/// A decider asks this often whether its commits may be forgotten.
pub const COMPARE_COMMITS_EVERY: Duration = ms(1000);
/// A leader takes a transaction's time for its own if they differ by no more than this.
pub const CLOCKS_AGREE_WITHIN: Duration = ms(1000);
/// A handover that has waited for locks in vain leaves the transactions alone for this long.
pub const SEAL_AGAIN_AFTER: Duration = ms(1000);
/// Cuts begin with a drain for this long after one has met a transaction.
pub const DRAIN_CUTS_FOR: Duration = ms(10_000);
/// What a controller remembers of keys that are no longer where its map says.
pub const DETOUR_BYTES: usize = 2 * MAX_REQUEST_BYTES;

// Collections.
/// An operation that may scan more rows waits for a turn on a thread of its own.
pub const LONG_SCAN_ROWS: u64 = 50_000;

// Rehearsals.
/// The rows that the first fetch of a scan asks for, and that its later ones grow to.
pub const FETCH_ROWS: u32 = 128;
pub const MAX_FETCH_ROWS: u32 = 8192;

// Blocked clients.
/// At one process. Each counts for this much memory, beside its key.
pub const MAX_WAITS: usize = 65_536;
pub const WAIT_BYTES: usize = 256;
/// A controller renews a wait this often, and a leader drops one that has not been for this long.
pub const RENEW_WAIT_EVERY: Duration = ms(5000);
pub const WAIT_LAPSES_AFTER: Duration = ms(15_000);
/// A client that has been woken keeps the next one waiting for this long at most.
pub const TURN_PATIENCE: Duration = ms(1000);

// Watches.
/// Shared among the processes: what each keeps of its history, between the other two.
pub const HISTORIES_BYTES: usize = 512 * MIB;
pub const MIN_HISTORY_BYTES: usize = MIB;
pub const MAX_HISTORY_BYTES: usize = 32 * MIB;
/// Keys are recorded for this long after their last watch has ended, so that a cursor can resume it.
pub const RECORD_UNWATCHED_FOR: Duration = Duration::from_secs(600);
pub const LOOK_FOR_UNWATCHED_EVERY: Duration = Duration::from_secs(60);
/// What one request of a feed may get, and what a leader reads for it in one turn.
pub const FEED_WINDOW_BYTES: usize = 256 * KIB;
pub const FEED_SCAN_BYTES: usize = MIB;
/// A feed, and then the reader of a watch, is told its place after passing this much without an update.
pub const FEED_PROGRESS_BYTES: usize = 64 * KIB;
pub const FRESH_CURSOR_BYTES: usize = 256 * KIB;
/// What one feed follows. Each change sends them all again.
pub const FEED_SPANS: usize = 256;
pub const FEED_SPAN_BYTES: usize = 64 * KIB;
/// Those of one controller.
pub const MAX_WATCHES: usize = 65_536;
/// The events that wait for one reader, and for all of a controller's. Past the second, only a
/// reader who waits gets any, and no more than the third.
pub const WATCH_QUEUE_BYTES: usize = MIB;
pub const WATCH_QUEUES_BYTES: usize = 32 * MIB;
pub const MIN_WATCH_QUEUE_BYTES: usize = 64 * KIB;
/// Batches of one watch lie this far apart for each watch that shares its updates, up to the most.
pub const GATHER_EVENTS_PER_WATCH: Duration = Duration::from_micros(50);
pub const MAX_GATHER_EVENTS: Duration = ms(20);
pub const REOPEN_WATCH_AFTER: Duration = ms(200);
/// Watches end once only another ring has answered their controller for this long.
pub const RING_REPLACED_AFTER: Duration = ms(3000);

// Cuts.
/// A red process turns white by itself after a time between these, by how long waves take.
pub const MIN_RED: Duration = ms(100);
pub const MAX_RED: Duration = ms(2000);
/// While there are writers, the gap after a cut is this many times as long as the cut was.
pub const GAP_PER_CUT: u32 = 9;
pub const MAX_CUT_GAP: Duration = ms(1000);
pub const WRITERS_WITHIN: Duration = ms(200);
pub const PROBE_PATIENCE: Duration = ms(500);
pub const PROBE_VALID_FOR: Duration = ms(400);
pub const RELEASES_REMEMBERED: usize = 16;
pub const MAX_RANGES_PER_CUT: usize = 32;

// Ranges.
/// Shared among the processes: what travels up the tree, and what a controller holds of one range.
pub const FIRST_PAGES_BYTES: usize = MIB;
pub const SCAN_BUFFER_BYTES: usize = 8 * MIB;
pub const MIN_PAGE_BYTES: usize = 256;
pub const MAX_PAGE_BYTES: usize = 256 * KIB;
pub const SCAN_BATCH_BYTES: usize = 256 * KIB;
pub const MAX_SCANS: usize = 256;
pub const MAX_VIEWS: usize = 1024;
pub const KEEP_VIEWS_EVERY: Duration = ms(2000);
/// A view is released when its controller has been silent for this long.
pub const VIEW_PATIENCE: Duration = ms(10_000);
/// A range is given up when its caller takes nothing for this long.
pub const SCAN_PATIENCE: Duration = Duration::from_secs(300);
/// How long a replica without a seat, or a node that has left, stays for those who read its views.
pub const READERS_PATIENCE: Duration = Duration::from_secs(60);

// Ordered rings.
pub const DEFAULT_STORAGE_FACTOR: u64 = 1000;
pub const MAX_STORAGE_FACTOR: u64 = 1 << 32;
/// Each boundary may be as long as a key, and the map holds them all.
pub const ALL_BOUNDARIES_BYTES: usize = 16 * MIB;
pub const MAX_HANDOVERS: usize = 16;
/// The rows of collections that are in transit at a time, in one handover.
pub const SHIPMENT_BYTES: usize = MIB;
pub const CENSUS_EVERY: Duration = ms(100);
pub const CENSUS_AT_LEAST_EVERY: Duration = ms(2000);
/// A range over more processes than this is quicker by the tree than by a walk.
pub const MAX_WALK_PROCESSES: usize = 64;
pub const MIN_WALK_PAGE_BYTES: usize = 16 * KIB;

// Moves.
pub const MIN_MOVES: usize = 16;
pub const MAX_MOVES: usize = 128;
pub const COPY_CHUNK_BYTES: usize = 256 * KIB;
pub const COPY_RESEND_AFTER: Duration = ms(1000);
pub const COPY_PATIENCE: Duration = ms(10_000);
/// Writers make way for a learner only if it has taken something within this time.
pub const MOVE_PACE_PATIENCE: Duration = ms(2000);

// Controllers.
pub const MAX_CALLS: usize = 65_536;
pub const MAX_CALL_BYTES: usize = 256 * MIB;
/// What is safe to repeat is sent again after this long without an answer.
pub const RESEND_AFTER: Duration = ms(1000);
/// The same for a write, whose leader's failure is announced, and for a request on a route of
/// fingers, where a hop's failure is not. Each waits longer by its size at the rate.
pub const RESEND_WRITE_AFTER: Duration = ms(2000);
pub const RESEND_BY_FINGERS_AFTER: Duration = ms(300);
pub const RESEND_RATE: usize = 4 * MIB;
pub const MAX_RETRY_PAUSE: Duration = ms(100);
/// A write is not tried again this near its deadline: a clean failure beats an unknown outcome.
pub const LAST_TRY_MARGIN: Duration = ms(150);
/// After "busy" the margin is this long, or half the timeout, as the next try may be slow too.
pub const BUSY_MARGIN: Duration = ms(2500);
/// A request that was told "busy" is sent again at no more than this many bytes a second.
pub const BUSY_RESEND_RATE: usize = 32 * MIB;
pub const REPORT_PATIENCE: Duration = ms(3000);
/// How long a leave or a wait may go without progress, unless a timeout is given.
pub const DEFAULT_STALL: Duration = ms(30_000);

// Disks.
pub const DEFAULT_CACHE_BYTES: usize = 256 * MIB;
pub const MIN_CACHE_BYTES: usize = MIB;
/// A row up to this size stays in the cache when it is overwritten, for its next writer.
pub const REWRITTEN_ROW_BYTES: usize = KIB;
pub const LOG_FILE_BYTES: u64 = 16 * MIB as u64;
/// Beyond this, what is still needed of old log files is rewritten so that they can be deleted.
pub const LOG_PURGE_BYTES: u64 = 6 * LOG_FILE_BYTES;
/// The same for a log that has not been written to for [`DISK_AT_REST_AFTER`].
pub const LOG_AT_REST_BYTES: u64 = 2 * LOG_FILE_BYTES;
pub const DISK_AT_REST_AFTER: Duration = ms(3000);
/// Checkpoints wait this long for others to share a file with, or until they take this much.
pub const GATHER_CHECKPOINTS_FOR: Duration = ms(500);
pub const GATHER_CHECKPOINT_BYTES: usize = 8 * MIB;
pub const STORE_FILE_BYTES: u64 = 32 * MIB as u64;
pub const OPEN_STORE_FILES: usize = 64;
/// With this many runs, checkpoints wait for a merge.
pub const MAX_RUNS: usize = 32;
/// What readers may keep on disk of replaced files, beyond twice the store.
pub const PINNED_BYTES: u64 = 64 * MIB as u64;
/// A read that takes this long has waited for the disk. If many do, rows are read ahead.
pub const READ_FROM_DISK: Duration = Duration::from_micros(40);
/// A larger entry is not decoded a second time for that.
pub const READ_AHEAD_ENTRY_BYTES: usize = MIB / 4;
/// Once reads take this long on average, replicas read on threads of their own for a while.
pub const SLOW_READ: Duration = Duration::from_micros(400);
pub const SLOW_READS_LAST: Duration = ms(3000);
/// So do those that are left when a driver's pass has taken this long.
pub const LONG_PASS: Duration = ms(100);
/// After a longer pass, a driver lets all other tasks and the sockets go first.
pub const PASS_BEFORE_YIELD: Duration = ms(2);
/// Threads for those turns, and threads that fetch their rows side by side. Each costs memory.
pub const READER_THREADS: usize = 8;
pub const PREFETCH_THREADS: usize = 24;
pub const TIDY_DISK_EVERY: Duration = ms(500);
/// With this many writes of the log in that time, the store is not at rest between checkpoints.
pub const BUSY_LOG_WRITES: u64 = 100;
/// The most jobs that share one fsync.
pub const DISK_BATCH_JOBS: usize = 4096;
pub const DISK_BATCH_BYTES: usize = 16 * MIB;

// Every port.
/// The connections of one port that have yet to prove themselves.
pub const LOBBY_CONNECTIONS: usize = 1024;
/// Connections that the system keeps until they are accepted. It may allow fewer.
pub const LISTEN_BACKLOG: u32 = 4096;
/// Open files that clients may not have: for the program, for each node's tables, logs and
/// short-lived files, and at least for each node's links to others, at two files a link.
pub const PROGRAM_FILES: usize = 32;
pub const DISK_FILES: usize = 64 + 100 + 32;
pub const MIN_LINK_FILES: usize = 128;
/// What Redis clients leave to controllers, so that an operator can still reach a full node.
pub const CONTROLLER_FILES: usize = 32;
pub const ACCEPT_PAUSE: Duration = ms(100);
pub const HTTP_HEAD_BYTES: usize = 16 * KIB;
pub const HTTP_PATIENCE: Duration = ms(10_000);
pub const HTTP_STATUS_EVERY: Duration = ms(500);

// Links.
pub const FRAME_BYTES: usize = 256 * KIB;
/// Sent and not yet acknowledged. Also the most that a heartbeat can wait behind.
pub const LINK_WINDOW_BYTES: usize = MIB;
/// A peer with this much waiting for it is told "busy". At twice this its packets are dropped,
/// which Raft sends again, and at the last bound everything is.
pub const LINK_CONGESTED_BYTES: usize = 16 * MIB;
pub const LINK_QUEUE_BYTES: usize = 256 * MIB;
pub const MAX_MESSAGE_BYTES: usize = 2 * MAX_REQUEST_BYTES + MIB;
pub const MAX_LINKS: usize = 8192;
pub const HANDSHAKE_PATIENCE: Duration = ms(3000);
/// A resolver waits 5 s for each server that is silent.
pub const LOOKUP_PATIENCE: Duration = ms(30_000);
/// How often a seed's name is looked up again, until the ring is found and all its addresses answer.
pub const LOOK_UP_EVERY: Duration = ms(1000);
/// The head start of each address of a name. A status waits a second for a link.
pub const NEXT_ADDRESS_AFTER: Duration = ms(250);
pub const READ_CERTIFICATES_EVERY: Duration = ms(1000);
pub const MAX_CERTIFICATE_FILE_BYTES: u64 = 4 << 20;
pub const CERTIFICATE_WARNING_AHEAD: Duration = Duration::from_hours(30 * 24);
pub const CERTIFICATE_WARNING_EVERY: Duration = Duration::from_hours(24);
pub const LINK_DEAD_AFTER: Duration = ms(5000);
pub const MIN_REDIAL_PAUSE: Duration = ms(20);
pub const MAX_REDIAL_PAUSE: Duration = ms(500);
pub const KEEP_ALIVE_EVERY: Duration = ms(1000);

// Redis ports.
pub const REDIS_MAX_CLIENTS: usize = 10_000;
pub const REDIS_MAX_ARGUMENTS: usize = 1 << 20;
/// An inline command, or the line that declares a length.
pub const REDIS_MAX_LINE_BYTES: usize = 64 * KIB;
/// An input buffer grows from the first to the second while its client keeps sending.
pub const REDIS_IDLE_READ_BYTES: usize = KIB;
pub const REDIS_READ_BYTES: usize = 16 * KIB;
/// What a connection may have of input, of commands and of replies, however full the node is: its
/// share of the first, kept between the other two.
pub const REDIS_ALLOWANCES_BYTES: usize = 8 * MIB;
pub const REDIS_MIN_ALLOWANCE_BYTES: usize = 4 * KIB;
pub const REDIS_MAX_ALLOWANCE_BYTES: usize = 64 * KIB;
/// How long a command waits for room, or is sent again to a busy process, before it is "busy".
pub const REDIS_BUSY_PATIENCE: Duration = ms(30_000);
pub const REDIS_BUSY_PAUSE: Duration = ms(50);
pub const REDIS_CHECK_ROOM_EVERY: Duration = ms(1);
/// While others wait for room, a client over its allowance is dropped unless it sends or reads this
/// much in this time.
pub const REDIS_HOG_PROGRESS_BYTES: usize = MIB;
pub const REDIS_HOG_PATIENCE: Duration = ms(5000);
/// A connection starts no more commands while this many, or this much, are unanswered.
pub const REDIS_PIPELINE_COMMANDS: usize = 4096;
pub const REDIS_PIPELINE_BYTES: usize = 16 * MIB;
/// After so many, it lets the other connections and the actors have their turn.
pub const REDIS_COMMANDS_PER_TURN: usize = 1024;
/// A connection's commands for one process travel together, up to about this size.
pub const REDIS_BATCH_BYTES: usize = MIB;
/// Several connections' batches travel together up to about this size. A connection whose batch
/// came back unfinished sends this many alone.
pub const REDIS_BUNDLE_BYTES: usize = 64 * KIB;
pub const REDIS_UNBUNDLED_BATCHES: u32 = 64;
/// A bundle is also full once its batches may read this much.
pub const REDIS_BUNDLE_READ_BYTES: usize = MIB;
/// The same two for reads of several processes that share a transaction. A larger one is more
/// likely to meet a write.
pub const REDIS_SHARED_CROSSING_BYTES: usize = 64 * KIB;
pub const REDIS_SHARED_CROSSING_READ_BYTES: usize = 4 * MIB;
/// After this they go alone, so that a process that is down holds up only those that need it.
pub const REDIS_SHARED_CROSSING_PATIENCE: Duration = ms(250);
/// A peek is given up after one to two times this, and its reads become requests.
pub const PEEK_PATIENCE: Duration = ms(100);
/// Its node then gets no other for this long.
pub const PEEK_AGAIN_AFTER: Duration = ms(2000);
/// What one peek may carry of operations, and bring back of values.
pub const PEEK_BYTES: usize = 128 * KIB;
/// With this many under way, a connection with new commands waits for the next turn of the runtime.
pub const PEEKS_PER_TURN: usize = 36;
/// A connection whose peek answered less than half of its reads makes requests of this many more.
pub const REDIS_UNPEEKED_READS: u32 = 64;
/// Values read ahead of the command whose turn it is to be answered.
pub const REDIS_READ_AHEAD_BYTES: usize = 16 * MIB;
/// Unsent replies, and then unparsed requests: many clients write a whole pipeline before reading.
pub const REDIS_BACKLOG_BYTES: usize = 64 * MIB;
/// The reply to one MGET or KEYS.
pub const REDIS_MAX_REPLY_BYTES: usize = 256 * MIB;
/// Replies wait for those to the commands that came with theirs, until they fill a write or for this long.
pub const REDIS_GATHER_REPLIES: Duration = ms(5);
pub const REDIS_WRITE_BYTES: usize = 64 * KIB;
/// A client with a full backlog that reads nothing for this long is dropped.
pub const REDIS_READER_PATIENCE: Duration = ms(30_000);
/// After its last reply a client may go on sending for this long, so that it gets to read it.
pub const REDIS_LINGER: Duration = ms(5000);
/// How long a client may go on sending after its last reply, when it is the port that closes.
pub const REDIS_CLOSING_LINGER: Duration = ms(100);
/// How long a closing port waits for running commands, which end within their timeout.
pub const REDIS_DRAIN_PATIENCE: Duration = ms(6000);
pub const REDIS_CHECK_LEAVING_EVERY: Duration = ms(20);
/// What a client gets until it has given the password, and finished its TLS handshake.
pub const REDIS_LOGIN_PATIENCE: Duration = ms(10_000);
pub const REDIS_LOGIN_BYTES: usize = 16 * KIB;
pub const REDIS_LOGIN_COMMANDS: u32 = 32;
/// The part of a pattern from its first wildcard on.
pub const REDIS_MAX_PATTERN_BYTES: usize = 256;
pub const REDIS_MAX_LABEL_BYTES: usize = KIB;
/// What a port remembers of SCAN cursors, and how much of that may be of ones that have been used.
pub const REDIS_CURSOR_BYTES: usize = 32 * MIB;
pub const REDIS_USED_CURSOR_BYTES: usize = 4 * MIB;
/// The most processes that one SCAN call visits, and that a ring-wide command asks at once.
pub const REDIS_PROCESSES_AT_ONCE: usize = 64;
/// While cluster clients are active, the leaders are surveyed this often.
pub const REDIS_SURVEY_EVERY: Duration = ms(500);
pub const REDIS_SURVEY_PATIENCE: Duration = ms(1000);
pub const REDIS_SURVEY_STALE_AFTER: Duration = ms(3000);
/// In one COMMAND INFO, COMMAND DOCS or CONFIG GET.
pub const REDIS_MAX_NAMES: usize = 1024;
/// The scripts, and commands on several collections, that one connection may have under way.
pub const REDIS_ERRANDS: usize = 1024;
/// Those that share one transaction, and what its rehearsal may hold before no more join it.
pub const REDIS_BATCH_JOBS: usize = 512;
pub const REDIS_BATCH_JOB_BYTES: usize = 4 * MIB;
/// What the rehearsal of one script, or of one such command, may hold of keys and of its steps.
pub const REDIS_REHEARSAL_BYTES: usize = 128 * MIB;
/// One that holds more goes among the long scripts.
pub const REDIS_QUICK_REHEARSAL_BYTES: usize = 16 * MIB;
/// A rehearsal guesses in this many passes, and then waits for each key as it meets it.
pub const REDIS_GUESSING_PASSES: u32 = 8;
/// The reads in one fetch.
pub const REDIS_FETCH_OPERATIONS: usize = 16_384;
/// What a node keeps of keys between rehearsals: in all, for one workshop, and how many of those.
pub const REDIS_COPIES_BYTES: usize = 8 * MIB;
pub const REDIS_COPY_BYTES: usize = 2 * MIB;
pub const REDIS_IDLE_WORKSHOPS: usize = 256;
/// After a conflict, up to this many batches lock their keys before they begin.
pub const REDIS_WARY_BATCHES: u32 = 32;
/// After so many batches whose guesses were all right, a workshop leaves it to the commit to check
/// them. Each conflict that follows doubles the number, up to the second.
pub const REDIS_LUCKY_BATCHES: u32 = 4;
pub const REDIS_MOST_LUCKY_BATCHES: u32 = 256;
/// A script first runs within the lesser time and memory, among so many at once. If that is not
/// enough, it runs again within its limits, among fewer.
pub const QUICK_SCRIPT_TIME: Duration = ms(100);
pub const QUICK_SCRIPT_BYTES: usize = 8 * MIB;
pub const QUICK_SCRIPTS: usize = 8;
pub const SCRIPT_TIME: Duration = ms(5000);
pub const SCRIPT_BYTES: usize = 64 * MIB;
pub const LONG_SCRIPTS: usize = 2;
/// The scripts that a ring keeps, how full that may be for it to take one from EVAL, and those that
/// a node has at hand.
pub const LOADED_SCRIPTS_BYTES: u32 = 64 * MIB as u32;
pub const EVALUATED_SCRIPTS_BYTES: u32 = 16 * MIB as u32;
pub const CACHED_SCRIPTS_BYTES: usize = 8 * MIB;
/// EVAL waits this long for the ring to keep a new script.
pub const KEEP_SCRIPT_PATIENCE: Duration = ms(500);
/// The messages that wait for one subscriber, and for all of a node's. Past these, those who lag
/// most are dropped.
pub const SUBSCRIBER_BYTES: usize = 32 * MIB;
pub const SUBSCRIBERS_BYTES: usize = 48 * MIB;
/// The channels and patterns of one connection.
pub const SUBSCRIPTIONS_BYTES: usize = 32 * MIB;
/// Messages go to the other nodes together, up to about this size.
pub const BULLETIN_BYTES: usize = MIB;
