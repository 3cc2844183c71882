// Writes and reads rows of the bulk file in another thread, straight from and into JavaScript's buffers. The connection
// is better-sqlite3's own, which it lends by loading this addon as an extension. src/store/bulk/blob-job.ts has the rules.
#include "addon.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sqlite3ext.h>
#include <string.h>

// Writing to the disk starts after this many bytes, so that it overlaps the inserts and leaves little for the commit.
#define WRITEBACK_BYTES (2 << 20)

enum { READ, WRITE, WRITE_AND_COMMIT };

typedef struct {
  int64_t id;
  char *bytes;
  int length;
} Blob;

// Lives in a Buffer, which JavaScript has filled with zeros.
typedef struct {
  pthread_mutex_t lock;
  sqlite3 *connection;
  int kind, fd, count, has_run, status;
  Blob blobs[];
} Job;

static const sqlite3_api_routines *sqlite3_api;
static __thread sqlite3 *lent;

__attribute__((visibility("default"))) int jcfs_lend_connection(sqlite3 *connection, char **error,
                                                                const sqlite3_api_routines *routines) {
  (void)error;
  sqlite3_api = routines;
  lent = connection;
  return SQLITE_OK;
}

static int write_blobs(Job *job) {
  sqlite3 *connection = job->connection;
  sqlite3_stmt *put = NULL;
  int status = sqlite3_get_autocommit(connection) ? sqlite3_exec(connection, "BEGIN", NULL, NULL, NULL) : SQLITE_OK;
  if (status == SQLITE_OK) status = sqlite3_prepare_v2(connection, "REPLACE INTO bulk VALUES (?, ?)", -1, &put, NULL);
  int unstarted = 0;
  for (Blob *blob = job->blobs; status == SQLITE_OK && blob < job->blobs + job->count; blob++) {
    sqlite3_bind_int64(put, 1, blob->id);
    status = sqlite3_bind_blob(put, 2, blob->bytes, blob->length, SQLITE_STATIC);
    if (status != SQLITE_OK) break;
    sqlite3_step(put);
    status = sqlite3_reset(put);
    if (job->kind != WRITE_AND_COMMIT || (unstarted += blob->length) < WRITEBACK_BYTES) continue;
    sync_file_range(job->fd, 0, 0, SYNC_FILE_RANGE_WRITE);
    unstarted = 0;
  }
  sqlite3_finalize(put);
  if (status != SQLITE_OK || job->kind != WRITE_AND_COMMIT) return status;
  status = sqlite3_exec(connection, "COMMIT", NULL, NULL, NULL);
  posix_fadvise(job->fd, 0, 0, POSIX_FADV_DONTNEED);
  return status;
}

// A row that is missing, or too long for its buffer, gets the length 0.
static int read_blobs(Job *job) {
  int status = SQLITE_OK;
  sqlite3_blob *row = NULL;
  for (Blob *blob = job->blobs; status == SQLITE_OK && blob < job->blobs + job->count; blob++) {
    int found = row ? sqlite3_blob_reopen(row, blob->id)
                    : sqlite3_blob_open(job->connection, "main", "bulk", "data", blob->id, 0, &row);
    int length = found == SQLITE_OK ? sqlite3_blob_bytes(row) : 0;
    blob->length = length <= blob->length ? length : 0;
    if (found == SQLITE_OK) status = sqlite3_blob_read(row, blob->bytes, blob->length, 0);
    else {
      sqlite3_blob_close(row);
      row = NULL;
      if (found != SQLITE_ERROR) status = found;
    }
  }
  int closed = sqlite3_blob_close(row);
  return status == SQLITE_OK ? closed : status;
}

int64_t take_connection(const Argument *a) {
  if (!lent || a[0].length < sizeof lent) return errno = EINVAL, -1;
  memcpy(a[0].bytes, &lent, sizeof lent);
  lent = NULL;
  return 0;
}

int64_t blob_job_bytes(const Argument *a) { return sizeof(Job) + a[0].number * sizeof(Blob); }

int64_t begin_blob_job(const Argument *a) {
  Job *job = (Job *)a[0].bytes;
  if (a[0].length < sizeof *job || a[1].length < sizeof job->connection) return errno = EINVAL, -1;
  pthread_mutex_init(&job->lock, NULL);
  memcpy(&job->connection, a[1].bytes, sizeof job->connection);
  job->kind = a[2].number;
  job->fd = a[3].number;
  return 0;
}

int64_t add_blob(const Argument *a) {
  Job *job = (Job *)a[0].bytes;
  if (a[0].length < sizeof *job + (job->count + 1) * sizeof(Blob) || a[2].length > INT_MAX) return errno = EINVAL, -1;
  job->blobs[job->count++] = (Blob){a[1].number, a[2].bytes, a[2].length};
  return 0;
}

// The job runs once, in whichever thread comes first. So the event loop can wait for a job by calling this too.
int64_t run_blob_job(const Argument *a) {
  Job *job = (Job *)a[0].bytes;
  pthread_mutex_lock(&job->lock);
  if (!job->has_run) job->status = job->kind == READ ? read_blobs(job) : write_blobs(job);
  job->has_run = 1;
  pthread_mutex_unlock(&job->lock);
  return job->status;
}

int64_t blob_length(const Argument *a) {
  Job *job = (Job *)a[0].bytes;
  return a[1].number >= 0 && a[1].number < job->count ? job->blobs[a[1].number].length : 0;
}
