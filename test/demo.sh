#!/bin/bash
# Mounts a sample export, shows the cache at work, and cleans up.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
PATH=$root/test/support/bin:$PATH
scratch=$(mktemp -d)
cd "$scratch"
export XDG_CACHE_HOME=$scratch/cache XDG_STATE_HOME=$scratch/state
server=

stop_server() {
  [ -z "$server" ] || { kill "$server"; wait "$server"; }
  server=
}

clean_up() {
  jcfs umount --lazy mnt >/dev/null 2>&1 || true
  stop_server
  cd /
  rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

start_server() {
  jcfs serve export --listen "unix://$scratch/socket" >served &
  server=$!
  until grep -qs serving served; do kill -0 "$server"; sleep 0.05; done
}

step() { printf '\n== %s\n' "$1"; }
show() { echo "\$ $1"; timeout 60 bash -c "$1"; }
requests() { jcfs status mnt --json | sed -E 's/.*"requests":([0-9]+).*/\1/'; }

read_everything() {
  local before
  before=$(requests)
  show 'grep -r import mnt | wc -l'
  echo "requests to the server: $(($(requests) - before))"
}

mkdir export mnt
cp -r "$root/src" export/
start_server

step 'Mount, and read everything'
show "jcfs mount unix://$scratch/socket mnt"
read_everything

step 'Mount again: the cache is on disk, and the journal vouches for it'
show "jcfs umount mnt && jcfs mount unix://$scratch/socket mnt"
read_everything

step 'A change on the server shows in the mount'
show 'echo hello >export/note; sleep 0.2; cat mnt/note'

step 'The server stops, and work goes on'
stop_server
show 'echo "written offline" >>mnt/note; cat mnt/note; jcfs status mnt'

step 'The server is back'
rm served
start_server
show 'jcfs sync mnt; cat export/note'

step 'Free the space'
show 'jcfs prune mnt --all; jcfs umount mnt'
