# An ordered ring keeps neighbouring keys together, and splits and merges as they come and go.
start a --partition ordered --storage-factor 10 --m 4
start b
start c
fill 300
wait --nodes 3
num-keys => 300
range --prefix key:29 --limit 3 => key:29 key:290 key:291
range --to key:2 --reverse --limit 2 => key:199 key:198
start d --capacity 2
leave a
wait --nodes 3
kill b
verify
last-key => key:99
