#!/bin/bash
# Starts etcd and three members on loopback, kills the leader during a copy, compares the copies, and cleans up.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
PATH=$root/test/support/bin:$PATH
scratch=$(mktemp -d)
cd "$scratch"
# Settings for a real etcd must not reach this one.
unset "${!JCFS_ETCD@}" "${!ETCD_@}"
export XDG_CACHE_HOME=$scratch/cache XDG_STATE_HOME=$scratch/state
declare -A pids addresses

clean_up() {
  trap '' INT TERM HUP PIPE
  set +e
  # All that was started here is thrown away, so nothing needs an orderly end.
  for pid in $(jobs -pr); do kill -KILL "$pid"; done
  fusermount3 -uz mnt
  wait
  cd /
  rm -rf --one-file-system "$scratch"
} 2>/dev/null
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP PIPE

step() { printf '\n== %s\n' "$1"; }
# A script takes signals only between commands or in "wait", so a long command runs as a job.
show() { echo "\$ $*"; "$@" & wait $!; }

await() {
  local deadline=$((SECONDS + 120))
  until "$@"; do
    [ $SECONDS -lt $deadline ] || { echo "gave up waiting for: $*"; tail ./*.log; exit 1; } >&2
    sleep 0.1
  done
}

start_member() {
  jcfs serve "$1" --listen "${addresses[$1]}" --state-dir "state-$1" --group demo --member "$1" >>"$1.log" 2>&1 &
  pids[$1]=$!
}

in_sync() { [ "$(jcfs group status demo --json 2>>status.log | grep -oE '"state": ?"(leader|in-sync)"' | wc -l)" = "$1" ]; }
leader() { jcfs group status demo --json | node -p 'JSON.parse(fs.readFileSync(0)).leader'; }

read -r client peer a b c < <(node -e '
  const servers = Array.from({ length: 5 }, () => net.createServer().listen(0, "127.0.0.1"));
  servers[4].on("listening", () => process.stdout.write(`${servers.map((s) => s.address().port).join(" ")}\n`, () => process.exit()));')
addresses=([a]=tcp://127.0.0.1:$a [b]=tcp://127.0.0.1:$b [c]=tcp://127.0.0.1:$c)
export JCFS_ETCD=http://127.0.0.1:$client
mkdir a b c mnt original
cp -r "$root/src" "$root/docs" original/
head -c 16M /dev/urandom >original/random

step 'Start etcd, and three members that each have a folder'
ETCD_UNSUPPORTED_ARCH=$(node -p process.arch) etcd --data-dir etcd --listen-client-urls "$JCFS_ETCD" --advertise-client-urls "$JCFS_ETCD" \
  --listen-peer-urls "http://127.0.0.1:$peer" >etcd.log 2>&1 &
await grep -qs 'ready to serve' etcd.log
start_member a
await in_sync 1
start_member b
start_member c
await in_sync 3
show jcfs group status demo

step 'Mount the group by the address of one member'
jcfs mount "${addresses[a]}" mnt --cache-dir cache/mnt --foreground >mount.log 2>&1 &
await mountpoint -q mnt

step 'Copy a tree into it, and kill the leader meanwhile'
killed=$(leader)
mkdir mnt/copy
# The copy pauses halfway until the leader is dead, so that the kill cannot come too late.
tar -cf original.tar -C original .
mkfifo stream
{ head -c 8M; await test -e killed; cat; } <original.tar >stream &
tar -xf stream -C mnt/copy &
copy=$!
await compgen -G "$killed/copy/*" >/dev/null
echo "\$ kill -KILL ${pids[$killed]}   # member $killed"
{ kill -KILL "${pids[$killed]}"; wait "${pids[$killed]}" || true; } 2>/dev/null
touch killed
began=$SECONDS
wait $copy
show jcfs sync mnt
echo "the group had the whole copy $((SECONDS - began)) s after the kill"
show jcfs group status demo

step "Member $killed comes back, and catches up"
start_member "$killed"
await in_sync 3
show jcfs group status demo

step 'The copy is whole in the mount and on every member'
for folder in mnt a b c; do show diff -r original "$folder/copy"; done
echo "no differences in $(find original -type f | wc -l) files"
show jcfs umount mnt
