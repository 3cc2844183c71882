// The addon's system calls, and the table that exports them. N, S and B give an argument as a number, a string, or a
// buffer with its length.
#include "addon.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/ioctl.h>
#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <sys/xattr.h>
#include <unistd.h>

#define N(i) (a[i].number)
#define S(i) (a[i].bytes)
#define B(i) a[i].bytes, a[i].length
#define WRAP(name, expression) \
  static int64_t name(const Argument *a) { return (void)a, (expression); }

WRAP(open_path, openat(N(0), S(1), O_PATH | O_NOFOLLOW | O_CLOEXEC))
WRAP(create_at, openat(N(0), S(1), O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, (mode_t)N(2)))
WRAP(mkdir_at, mkdirat(N(0), S(1), N(2)))
WRAP(mknod_at, mknodat(N(0), S(1), N(2), N(3)))
WRAP(symlink_at, symlinkat(S(0), N(1), S(2)))
WRAP(link_at, linkat(AT_FDCWD, S(0), N(1), S(2), AT_SYMLINK_FOLLOW))
WRAP(unlink_at, unlinkat(N(0), S(1), N(2) ? AT_REMOVEDIR : 0))
WRAP(rename_at, renameat2(N(0), S(1), N(2), S(3), N(4) ? 0 : RENAME_NOREPLACE))
WRAP(exchange_at, renameat2(N(0), S(1), N(2), S(3), RENAME_EXCHANGE))
WRAP(read_link, readlinkat(N(0), "", B(1)))
WRAP(change_owner, fchownat(N(0), "", N(1), N(2), AT_EMPTY_PATH))
WRAP(list_xattrs, listxattr(S(0), B(1)))
WRAP(get_xattr, getxattr(S(0), S(1), B(2)))
WRAP(set_xattr, setxattr(S(0), S(1), B(2), 0))
WRAP(remove_xattr, removexattr(S(0), S(1)))
WRAP(inotify_open, inotify_init1(IN_NONBLOCK | IN_CLOEXEC))
WRAP(inotify_add, inotify_add_watch(N(0), S(1), N(2)))
WRAP(inotify_remove, inotify_rm_watch(N(0), N(1)))
WRAP(read_some, read(N(0), B(1)))
WRAP(read_at, pread(N(0), B(1), N(2)))
WRAP(write_at, pwrite(N(0), B(1), N(2)))
WRAP(drop_pages, -!!(errno = posix_fadvise(N(0), 0, 0, POSIX_FADV_DONTNEED)))
WRAP(truncate_file, ftruncate(N(0), N(1)))
WRAP(write_pair, writev(N(0), (struct iovec[]){{B(1)}, {B(2)}}, 2))
WRAP(mount_fuse, mount(S(0), S(1), S(2), N(3), S(4)))
WRAP(new_session, ((void)a, setsid()))
WRAP(unmount, umount2(S(0), N(1) | UMOUNT_NOFOLLOW))
WRAP(seek_data, lseek(N(0), N(1), SEEK_DATA))
WRAP(seek_hole, lseek(N(0), N(1), SEEK_HOLE))
WRAP(punch_hole, fallocate(N(0), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, N(1), N(2)))
WRAP(copy_range, copy_file_range(N(0), &(off64_t){N(1)}, N(2), &(off64_t){N(3)}, N(4), 0))

// FICLONERANGE and its argument. <linux/fs.h> declares them, but clashes with <sys/mount.h>.
typedef struct {
  int64_t source, source_offset, length, offset;
} CloneRange;
WRAP(clone_range, ioctl(N(2), _IOW(0x94, 13, CloneRange), &(CloneRange){N(0), N(1), N(4), N(3)}))

#define KEPT_BYTES (48 << 20)
#define LARGEST_FROM_HEAP (4 << 20)
#define HUGE_PAGE_BYTES ((uintptr_t)2 << 20)

// When streaming, page faults on fresh memory cost more than copying the bytes. So malloc is told to keep freed memory,
// and the heap is grown once by a region of huge pages, which takes no memory until it is used.
static int64_t keep_freed_memory(const Argument *a) {
  (void)a;
  mallopt(M_MMAP_THRESHOLD, LARGEST_FROM_HEAP);
  mallopt(M_TRIM_THRESHOLD, KEPT_BYTES);
  mallopt(M_TOP_PAD, KEPT_BYTES);
  uintptr_t start = ((uintptr_t)sbrk(0) + HUGE_PAGE_BYTES - 1) & -HUGE_PAGE_BYTES;
  void *volatile growth = malloc(LARGEST_FROM_HEAP - 4096);
  free(growth);
  uintptr_t end = (uintptr_t)sbrk(0);
  return end > start ? madvise((void *)start, end - start, MADV_HUGEPAGE) : 0;
}

// A thread starts with the signal mask of the thread that makes it.
static int64_t block_child_signal(const Argument *a) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGCHLD);
  return -!!(errno = pthread_sigmask(N(0) ? SIG_BLOCK : SIG_UNBLOCK, &signals, NULL));
}

static struct timespec time_or_omit(int64_t seconds, int64_t nanoseconds) {
  return (struct timespec){seconds, nanoseconds < 0 ? UTIME_OMIT : nanoseconds};
}

WRAP(set_times, utimensat(AT_FDCWD, S(0), (struct timespec[]){time_or_omit(N(1), N(2)), time_or_omit(N(3), N(4))}, 0))

// Hashes the file handle, or returns 0 if there is none. The handle holds the inode's generation, which tells apart two
// files that have had the same inode number.
static int64_t hash_of_handle(int fd) {
  struct {
    struct file_handle head;
    unsigned char bytes[MAX_HANDLE_SZ];
  } handle = {.head.handle_bytes = MAX_HANDLE_SZ};
  int mount_id;
  if (name_to_handle_at(fd, "", &handle.head, &mount_id, AT_EMPTY_PATH) != 0) return 0;
  uint64_t fnv = 0xcbf29ce484222325;
  for (unsigned i = 0; i < handle.head.handle_bytes; i++) fnv = (fnv ^ handle.bytes[i]) * 0x100000001b3;
  return (int64_t)fnv;
}

// src/tree/local-stat.ts reads the fields in this order.
static int64_t describe(const Argument *a) {
  struct statx s;
  if (statx(N(0), "", AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_BTIME, &s) != 0) return -1;
  if (!(s.stx_mask & STATX_BTIME)) memset(&s.stx_btime, 0, sizeof s.stx_btime);
  const int64_t fields[] = {
      makedev(s.stx_dev_major, s.stx_dev_minor), s.stx_ino, hash_of_handle(N(0)),
      s.stx_mode, s.stx_nlink, s.stx_uid, s.stx_gid, makedev(s.stx_rdev_major, s.stx_rdev_minor),
      s.stx_size, s.stx_blocks,
      s.stx_atime.tv_sec, s.stx_atime.tv_nsec, s.stx_mtime.tv_sec, s.stx_mtime.tv_nsec,
      s.stx_ctime.tv_sec, s.stx_ctime.tv_nsec, s.stx_btime.tv_sec, s.stx_btime.tv_nsec,
  };
  if (a[1].length < sizeof fields) return errno = ERANGE, -1;
  memcpy(a[1].bytes, fields, sizeof fields);
  return 0;
}

// STATX_MNT_ID_UNIQUE, from Linux 6.8. Older kernels ignore it, and give a mount id that a later mount may reuse.
#define UNIQUE_MOUNT_ID 0x4000u
// The offset of stx_mnt_id in struct statx. Headers older than Linux 5.8 do not declare that field.
#define MOUNT_ID_OFFSET 0x90

// src/tree/local-root.ts reads the fields in this order.
static int64_t describe_mount(const Argument *a) {
  struct statx s = {0};
  struct statfs volume;
  if (statx(N(0), "", AT_EMPTY_PATH, STATX_INO | UNIQUE_MOUNT_ID, &s) != 0 || fstatfs(N(0), &volume) != 0) return -1;
  int64_t fields[] = {makedev(s.stx_dev_major, s.stx_dev_minor), s.stx_ino, 0, volume.f_type, 0};
  memcpy(&fields[2], (char *)&s + MOUNT_ID_OFFSET, sizeof fields[2]);
  memcpy(&fields[4], &volume.f_fsid, sizeof fields[4]);
  if (a[1].length < sizeof fields) return errno = ERANGE, -1;
  memcpy(a[1].bytes, fields, sizeof fields);
  return 0;
}

WRAP(mounts_changed, poll(&(struct pollfd){.fd = N(0), .events = POLLPRI}, 1, 0))

// The buffer holds a lock's type, start and length, as src/tree/kernel-locks.ts writes them, and receives the result.
static int64_t range_lock(const Argument *a, int command) {
  int64_t fields[3];
  if (a[1].length < sizeof fields) return errno = ERANGE, -1;
  memcpy(fields, a[1].bytes, sizeof fields);
  struct flock lock = {.l_type = fields[0], .l_whence = SEEK_SET, .l_start = fields[1], .l_len = fields[2]};
  if (fcntl(N(0), command, &lock) != 0) return -1;
  memcpy(a[1].bytes, (int64_t[]){lock.l_type, lock.l_start, lock.l_len}, sizeof fields);
  return 0;
}

WRAP(set_range_lock, range_lock(a, F_OFD_SETLK))
WRAP(find_range_lock, range_lock(a, F_OFD_GETLK))
WRAP(set_flock, flock(N(0), N(1) | LOCK_NB))

static int64_t socket_pair(const Argument *a) {
  int ends[2];
  if (a[0].length < sizeof ends) return errno = ERANGE, -1;
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) return -1;
  memcpy(a[0].bytes, ends, sizeof ends);
  return 0;
}

// Receives the /dev/fuse descriptor that fusermount3 sends over a socket after mounting.
static int64_t receive_descriptor(const Argument *a) {
  char byte;
  union {
    struct cmsghdr header;
    char space[CMSG_SPACE(sizeof(int))];
  } control;
  struct iovec part = {&byte, 1};
  struct msghdr message = {
      .msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  if (recvmsg(N(0), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) return -1;
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (!header || header->cmsg_type != SCM_RIGHTS) return errno = EPROTO, -1;
  int fd;
  memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return fd;
}

const Call calls[] = {
    {"openPath", "ns", open_path},
    {"createAt", "nsn", create_at},
    {"mkdirAt", "nsn", mkdir_at},
    {"mknodAt", "nsnn", mknod_at},
    {"symlinkAt", "sns", symlink_at},
    {"linkAt", "sns", link_at},
    {"unlinkAt", "nsn", unlink_at},
    {"renameAt", "nsnsn", rename_at},
    {"exchangeAt", "nsns", exchange_at},
    {"readLink", "nb", read_link},
    {"changeOwner", "nnn", change_owner},
    {"setTimes", "snnnn", set_times},
    {"describe", "nb", describe},
    {"describeMount", "nb", describe_mount},
    {"mountsChanged", "n", mounts_changed},
    {"setRangeLock", "nb", set_range_lock},
    {"findRangeLock", "nb", find_range_lock},
    {"setFlock", "nn", set_flock},
    {"listXattrs", "sb", list_xattrs},
    {"getXattr", "ssb", get_xattr},
    {"setXattr", "ssb", set_xattr},
    {"removeXattr", "ss", remove_xattr},
    {"inotifyOpen", "", inotify_open},
    {"inotifyAdd", "nsn", inotify_add},
    {"inotifyRemove", "nn", inotify_remove},
    {"seekData", "nn", seek_data},
    {"seekHole", "nn", seek_hole},
    {"punchHole", "nnn", punch_hole},
    {"copyRange", "nnnnn", copy_range},
    {"cloneRange", "nnnnn", clone_range},
    {"warmUp", "ssnn", warm_up},
    {"readSome", "nb", read_some},
    {"readAt", "nbn", read_at},
    {"writeAt", "nbn", write_at},
    {"dropPages", "n", drop_pages},
    {"truncate", "nn", truncate_file},
    {"writePair", "nbb", write_pair},
    {"mount", "sssns", mount_fuse},
    {"unmount", "sn", unmount},
    {"newSession", "", new_session},
    {"blockChildSignal", "n", block_child_signal},
    {"keepFreedMemory", "", keep_freed_memory},
    {"socketPair", "b", socket_pair},
    {"receiveDescriptor", "n", receive_descriptor},
    {"crc32", "b", fast_crc32},
    {"crc32OfPieces", "bnnb", crc32_of_pieces},
    {"takeConnection", "b", take_connection},
    {"blobJobBytes", "n", blob_job_bytes},
    {"beginBlobJob", "bbnn", begin_blob_job},
    {"addBlob", "bnb", add_blob},
    {"runBlobJob", "b", run_blob_job},
    {"blobLength", "bn", blob_length},
    {NULL, NULL, NULL},
};
