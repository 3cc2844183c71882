#!/bin/busybox sh
# The first process of the guest. Each line of /plan asks for one mount: TITLE PORT DIALECT CACHE ANAME FILES WRITES.
# Each check prints "ok" or "FAILED", with the title and its own name.
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t devtmpfs dev /dev
depmod
for module in virtio_pci virtio_net 9pnet_fd 9p; do modprobe $module; done
ip address add 10.0.2.15/24 dev eth0
ip link set eth0 up
mkdir /here /there

check() {
  name=$1
  shift
  # A subshell that is a condition would ignore "set -e".
  (set -e; "$@") >/output 2>&1 </dev/null
  if [ $? = 0 ]; then echo "ok $title $name"; else echo "FAILED $title $name: $(tail -n 2 /output | tr '\n' ' ')"; false; fi
}

same() { [ "$1" = "$2" ] || { echo "$1 is not $2"; false; }; }

listing() { set -- /here/large/*; same $# 3000; probe seekdir /here/large; }
bytes() { cp /bin/busybox copy; sync; cmp /bin/busybox "/there/$title/copy"; }
program() { cp /bin/busybox true; ./true; }
appends() { echo a >log; echo b >>log; same "$(cat log | xargs)" 'a b'; echo c >log; same "$(cat log)" c; }
attributes() { touch t; chmod 640 t; touch -d @1000000 t; sync; same "$(stat -c '%a %Y' "/there/$title/t")" '640 1000000'; }
folders() { mkdir -p a/b c; echo x >a/b/f; mv a/b/f a/b/g; mv a/b c; same "$(cat c/b/g)" x; rm -r a c; [ ! -e c ]; }
errors() { mkdir -p full/d; rmdir full 2>&1 | grep 'not empty'; cat none 2>&1 | grep 'No such'; }
# Under 9p2000.u, Linux caches each name of a file apart.
links() { echo x >one; [ "$dialect" = 9p2000.L ] || sync; ln one two; same "$(stat -c %h "/there/$title/one")" 2; mv one three; rm three; same "$(cat two)" x; }
special() { ln -s target link; same "$(readlink link)" target; mkfifo fifo; [ -p fifo ]; }
owners() { chmod 777 .; probe as-user sh -c 'mkdir mine && echo x >mine/f'; same "$(stat -c %u mine mine/f | xargs)" '1000 1000'; }
replace() { echo old >old; echo new >new; mv new old; same "$(cat old)" new; }
mapping() { probe mmap; same "$(cat "/there/$title/mapped")" data; }
locks() { touch "$1"; probe "$1" "$1" "/there/$title/$1"; }
reading() { cd /here/many; probe stat-all "$files"; }
writing() { mkdir written; cd written; probe write-many "$writes"; sync; same "$(cat "/there/$title/written/f0")" f0; }

while read -r title port dialect cache aname files writes; do
  # Without its user database, diod knows no name but root.
  options=trans=tcp,port=$port,version=$dialect,aname=$aname,uname=root
  check mount mount -t 9p -o "$options,cache=$cache" 10.0.2.100 /here || continue
  check second-mount mount -t 9p -o "$options,cache=none" 10.0.2.100 /there
  mkdir "/here/$title" && cd "/here/$title" || { echo "FAILED $title mkdir"; continue; }
  for each in listing bytes program appends attributes folders errors reading writing; do check $each $each; done
  check unlinked probe unlinked
  [ "$cache" = none ] || check mapping mapping
  [ "$dialect" = 9p2000 ] || for each in links special owners; do check $each $each; done
  if [ "$dialect" = 9p2000.L ]; then
    check replace replace
    check xattrs probe xattrs
    check flock locks flock
    check fcntl locks fcntl
  fi
  cd /
  check umount umount /here /there
done </plan
echo 'all checks have run'
# The host ends the guest.
sleep 1000000
