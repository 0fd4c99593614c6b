# Three nodes, each a real process, share a ring of 16 storage processes.
start a --m 4 --partition sum
start b
start c
wait --nodes 3 => settled

# A write answers with the old value, once a majority has it on disk.
store apple red => no_value
store apple green => red
store "zucchini soup" "with mint" => no_value
compare-and-swap lock mine => no_value
compare-and-swap lock yours => failure
delete lock => mine

# A request may enter anywhere. It reaches its process by fingers: +8, +2, +1.
retrieve apple --via 7 --json => {"value": "green", "process": 2, "path": [7, 15, 1, 2]}

# Questions about the whole ring spread down a tree of processes.
fill 2000
num-keys => 2002
first-key => apple
last-key --via 9 => zucchini soup

# A fourth node joins, and takes over its share.
start d
wait --nodes 4 => settled
status

# A node crashes. Nothing is lost, and writes go on.
kill b
verify => 2002 keys intact
store banana yellow => no_value
restart b
wait --nodes 4 => settled

# The founder leaves, and hands its data over first.
leave a --dry-run
leave a
wait --nodes 3 => settled
status
verify => 2003 keys intact
