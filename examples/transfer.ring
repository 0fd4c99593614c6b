# A transfer between two accounts is whole, whichever nodes hold them.
start a --m 4
start b
start c
wait --nodes 3
store fox 70
store owl 30

begin
expect fox 70
expect owl 30
store fox 45
store owl 55
commit => committed

# The balance has changed, so the same transfer now does nothing.
kill a
begin
store owl 80
expect fox 70
store fox 45
commit => failure

begin
retrieve fox
retrieve owl
commit => 45 55
verify
