// warmUp(root, path, maxEntries, maxFileBytes): makes the calls that a look at an object will make, so that the kernel
// has their answers cached. For a folder that includes up to maxEntries of its entries, and the bytes of files up to
// maxFileBytes. It follows no symlink, and changes nothing. Errors are left for the look itself to meet.
#include "addon.h"

#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static void read_start(int folder, const char *name) {
  int fd = openat(folder, name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_NOATIME | O_CLOEXEC);
  if (fd < 0) return;
  char byte;
  posix_fadvise(fd, 0, 0, POSIX_FADV_WILLNEED);
  (void)!read(fd, &byte, 1);
  close(fd);
}

static void warm_entries(int folder, int64_t max_entries, int64_t max_file_bytes) {
  int fd = openat(folder, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  DIR *listing = fd < 0 ? NULL : fdopendir(fd);
  if (!listing && fd >= 0) close(fd);
  if (!listing) return;
  struct stat found;
  for (struct dirent *entry; max_entries-- > 0 && (entry = readdir(listing));) {
    if (strcmp(entry->d_name, "..") == 0 || fstatat(fd, entry->d_name, &found, AT_SYMLINK_NOFOLLOW) != 0) continue;
    if (S_ISREG(found.st_mode) && found.st_size > 0 && found.st_size <= max_file_bytes) read_start(fd, entry->d_name);
  }
  closedir(listing);
}

int64_t warm_up(const Argument *a) {
  int fd = open(a[0].bytes, O_PATH | O_DIRECTORY | O_CLOEXEC);
  char *rest;
  for (char *name = strtok_r(a[1].bytes, "/", &rest); name && fd >= 0; name = strtok_r(NULL, "/", &rest)) {
    int next = strcmp(name, "..") == 0 ? -1 : openat(fd, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    close(fd);
    fd = next;
  }
  if (fd < 0) return 0;
  struct stat found;
  if (fstat(fd, &found) == 0 && S_ISDIR(found.st_mode) && a[2].number > 0) warm_entries(fd, a[2].number, a[3].number);
  close(fd);
  return 0;
}
