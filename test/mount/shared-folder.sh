# Work in a shared folder, which must go alike on the server and in a mount. Usage: shared-folder.sh prepare|work FOLDER
# The serving user is 12345, with the groups 2000 and 2001. 23456 is a colleague, and 3000 a group of others.
# IS_STRANGER leaves out chgrp to those groups, IS_LIMITED leaves out O_TMPFILE and setting one time alone, and IS_SLOW leaves out git.
cd "$2"

prepare() {
  mkdir team plain defaults theirs sticky granted denied open-setgid
  for name in team/theirs team/read-only plain/ours plain/theirs sticky/theirs granted/in denied/in theirs/{user,group,read,masked,denied,not-group}; do
    echo old >$name
  done
  chown -R 23456:3000 .
  chown 12345:12345 . plain
  chown 12345:2000 plain/ours
  chgrp 2000 team team/* plain/theirs defaults theirs/not-group
  chmod 2770 team defaults; chmod 660 team/theirs plain/*; chmod 640 team/read-only
  chmod 1777 sticky; chmod 2777 open-setgid; chmod 700 granted; chmod 600 theirs/*
  setfacl -m u:12345:rwx granted
  setfacl -m u:12345:- denied
  setfacl -d -m u:34567:rx,g:3000:rwx,g::rx,o::- defaults
  setfacl -m u:12345:rw theirs/user
  setfacl -m g:2001:rw theirs/group
  setfacl -m u:12345:r,u:34567:rw theirs/read
  setfacl -m u:12345:rw,m::r theirs/masked
  setfacl -m u:12345:-,u:34567:r,o::r theirs/denied
  setfacl -m g::-,u:34567:rw theirs/not-group
}

try() {
  if (eval "$1") >/dev/null 2>"$HOME/error"; then echo "yes: $1"; else echo "no: $1: $(head -1 "$HOME/error" | sed 's/.*: //')"; fi
}

show() {
  for path; do echo "$path $(stat -c %a "$path") $(getfacl -cnE "$path" | xargs)"; done
}

rights() {
  for name in theirs/* team/* granted/in; do
    try "cat $name"
    try "echo more >>$name"
  done
  for folder in team theirs granted denied; do try "mkdir $folder/made"; done
  try 'touch team/theirs'
  try 'touch team/read-only'
  try 'touch -d 2001-01-01 team/theirs'
  [ -n "${IS_LIMITED-}" ] || try 'touch -m team/theirs || touch -a team/theirs'
  try 'ln team/theirs team/link; rm team/link'
  try 'ln team/read-only team/link'
  try 'setfattr -n user.a -v 1 sticky'
  try 'chmod 666 team/theirs'
  try 'setfacl -m u:34567:r team/theirs'
  try 'setfattr -n user.a -v 1 team/theirs'
  try 'setfattr -n user.a -v 1 team/read-only'
  try 'rm -f sticky/theirs'
  try 'touch sticky/new; mv -f sticky/new sticky/theirs'
}

groups() {
  (umask 002; mkdir -p team/a/b open-setgid/a; echo new >team/a/b/f; ln -s f team/a/b/link; echo new >open-setgid/a/f)
  show team/a team/a/b/f open-setgid/a
  try 'chmod 2750 open-setgid/a'
  show open-setgid/a
  try 'sed -i s/old/new/ plain/ours plain/theirs team/theirs'
  try 'echo new >plain/given; chgrp 3000 plain/given'
  [ -n "${IS_STRANGER-}" ] && return
  try 'chgrp 2001 plain/given team/a/b/f'
  try 'sed -i s/new/newer/ team/a/b/f; cp -a team/a plain/copy'
  stat -c '%n %g' plain/given plain/ours team/a team/a/b/f plain/copy/b/f
}

# Each file keeps what it got where it was made.
unnamed_files() {
  python3 -c "import os
for made_in, name in ('defaults', 'plain/unnamed'), ('plain', 'defaults/unnamed'):
    fd = os.open(made_in, os.O_TMPFILE | os.O_WRONLY, 0o666)
    os.link(f'/proc/self/fd/{fd}', name, dst_dir_fd=os.open('.', os.O_PATH), follow_symlinks=True)"
  show plain/unnamed defaults/unnamed
}

acls() {
  (umask "$DEFAULTS_UMASK"; mkdir -p defaults/a/b; echo new >defaults/a/f; mkfifo defaults/a/fifo; ln -s f defaults/a/link; mkdir -m 700 defaults/private)
  [ -n "${IS_LIMITED-}" ] || unnamed_files
  show defaults/a defaults/a/b defaults/a/f defaults/a/fifo defaults/private
  mkdir own; cd own; echo one >f
  for step in 'setfacl -m u:34567:rw,g:3000:r f' 'chmod g=r f' 'chmod 600 f' 'chmod g+rwx f' 'setfacl -x g:3000 f' \
    'setfacl -m m::r f' 'setfacl -b f' 'setfacl --set u::rw,g::r,o::- f' 'setfacl -m u:34567:rw,g::- f' 'sed -i s/one/two/ f'; do
    try "$step"
    show f
  done
  mkdir -p tree/d; cp -p f tree/d; echo plain >tree/plain; setfacl -m g:3000:rx,d:u:34567:rwx tree/d
  try 'mkfifo fifo; setfacl -m u:34567:r fifo; chmod g+w fifo'
  try 'cp -a tree by-cp'
  try 'rsync -aA tree/ by-rsync'
  try 'mkdir by-tar; tar --acls -C tree -cf - . | tar --acls -C by-tar -xpf -'
  # A stranger's cp cannot tell the group of the folder from that of the file.
  [ -z "${IS_STRANGER-}" ] || mv ../plain/ours tree/plain
  try 'cp -a tree/plain ../defaults/copied; mv f ../defaults/moved'
  try 'setfacl -k tree/d; echo new >tree/d/later'
  show by-*/d by-*/d/f by-*/plain tree/d tree/d/later ../defaults/{copied,moved}
  getfattr -m - tree/d/f
  cd ..
}

repository() {
  export GIT_{AUTHOR,COMMITTER}_{NAME=a,EMAIL=a@example.org,DATE=2020-01-01T00:00Z}
  for folder in team defaults; do
    try "git init -q --template= --shared=group $folder/repository; cd $folder/repository; echo a >a; git add a; git commit -qm a; git fsck"
  done
}

work() {
  umask 022
  rights
  groups
  acls
  [ -n "${IS_SLOW-}" ] || repository
}

"$1"
