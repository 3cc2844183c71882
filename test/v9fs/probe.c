/* The system calls that the guest's checks need and busybox has no command for. Exits with 0 if the check holds. */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#define MUST(holds)                                                       \
  do {                                                                    \
    if (!(holds)) {                                                       \
      fprintf(stderr, "%s (last error: %s)\n", #holds, strerror(errno)); \
      exit(1);                                                            \
    }                                                                     \
  } while (0)

/* The files are laid out as by manyFiles in test/support/scratch.js. */
static void stat_all(int count) {
  char path[64];
  struct stat found;
  for (int index = 0; index < count; index++) {
    snprintf(path, sizeof path, "d%d/f%d", index / 1000, index);
    MUST(stat(path, &found) == 0);
  }
  MUST(open("d0/f0", O_RDONLY) >= 0);
}

static void write_many(int count) {
  char path[64];
  for (int index = 0; index < count; index++) {
    int length = snprintf(path, sizeof path, "f%d", index);
    int fd = open(path, O_CREAT | O_WRONLY, 0444);
    MUST(fd >= 0 && write(fd, path, length) == length && close(fd) == 0);
  }
}

static void seek_in_folder(const char *path) {
  DIR *folder = opendir(path);
  MUST(folder);
  for (int index = 0; index < 100; index++) MUST(readdir(folder));
  long position = telldir(folder);
  char *name = strdup(readdir(folder)->d_name);
  while (readdir(folder)) {}
  seekdir(folder, position);
  struct dirent *again = readdir(folder);
  MUST(again && strcmp(again->d_name, name) == 0);
}

static void use_unlinked(void) {
  char bytes[4];
  struct stat found;
  int fd = open("unlinked", O_CREAT | O_RDWR, 0600), second = open("unlinked", O_RDONLY);
  MUST(fd >= 0 && second >= 0 && unlink("unlinked") == 0 && close(second) == 0);
  MUST(write(fd, "data", 4) == 4 && fsync(fd) == 0 && ftruncate(fd, 3) == 0);
  MUST(fstat(fd, &found) == 0 && found.st_size == 3);
  MUST(pread(fd, bytes, 4, 0) == 3 && memcmp(bytes, "dat", 3) == 0);
}

static void write_mapped(void) {
  int fd = open("mapped", O_CREAT | O_RDWR, 0600);
  MUST(fd >= 0 && ftruncate(fd, 4) == 0);
  char *bytes = mmap(NULL, 4, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  MUST(bytes != MAP_FAILED);
  memcpy(bytes, "data", 4);
  MUST(msync(bytes, 4, MS_SYNC) == 0);
}

static void use_xattrs(void) {
  char bytes[16];
  MUST(setxattr(".", "user.a", "data", 4, 0) == 0 && getxattr(".", "user.a", bytes, 16) == 4);
  MUST(listxattr(".", bytes, 16) == 7 && removexattr(".", "user.a") == 0);
  MUST(getxattr(".", "user.a", bytes, 16) < 0 && errno == ENODATA);
}

static int lock_range(int fd, short type, off_t start) {
  return fcntl(fd, F_SETLK, &(struct flock){.l_type = type, .l_start = start, .l_len = 10});
}

/* The two paths lead to one file through two mounts, so that only the server can see a conflict. */
static void use_flock(const char *here, const char *there) {
  int fd = open(here, O_RDONLY), rival = open(there, O_RDONLY), status;
  MUST(flock(fd, LOCK_EX) == 0);
  if (fork() == 0) _exit(0);
  wait(&status);
  MUST(flock(rival, LOCK_SH | LOCK_NB) < 0 && errno == EAGAIN);
  if (fork() == 0) _exit(usleep(200000) || flock(fd, LOCK_UN));
  MUST(flock(rival, LOCK_EX) == 0 && wait(&status) > 0 && status == 0);
  MUST(close(rival) == 0 && flock(fd, LOCK_EX | LOCK_NB) == 0);
}

static void use_fcntl(const char *here, const char *there) {
  int fd = open(here, O_RDWR), again = open(here, O_RDWR), rival = open(there, O_RDWR);
  struct flock found = {.l_type = F_WRLCK};
  MUST(lock_range(fd, F_WRLCK, 10) == 0 && lock_range(rival, F_RDLCK, 15) < 0 && errno == EAGAIN);
  MUST(lock_range(rival, F_WRLCK, 20) == 0);
  MUST(fcntl(rival, F_GETLK, &found) == 0 && found.l_type == F_WRLCK && found.l_start == 10 && found.l_len == 10);
  MUST(lock_range(again, F_UNLCK, 10) == 0 && lock_range(rival, F_WRLCK, 10) == 0);
}

int main(int count, char **words) {
  const char *command = count > 1 ? words[1] : "";
  if (strcmp(command, "as-user") == 0) MUST(setgid(2000) == 0 && setuid(1000) == 0 && execvp(words[2], words + 2) == 0);
  else if (strcmp(command, "stat-all") == 0) stat_all(atoi(words[2]));
  else if (strcmp(command, "write-many") == 0) write_many(atoi(words[2]));
  else if (strcmp(command, "seekdir") == 0) seek_in_folder(words[2]);
  else if (strcmp(command, "unlinked") == 0) use_unlinked();
  else if (strcmp(command, "mmap") == 0) write_mapped();
  else if (strcmp(command, "xattrs") == 0) use_xattrs();
  else if (strcmp(command, "flock") == 0) use_flock(words[2], words[3]);
  else if (strcmp(command, "fcntl") == 0) use_fcntl(words[2], words[3]);
  else return 2;
  return 0;
}
