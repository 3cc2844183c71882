// The system calls that Node lacks. src/base/native.ts declares this addon's functions for TypeScript.
#pragma once

#include <limits.h>
#include <node_api.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
  int64_t number;
  char *bytes;
  size_t length;
} Argument;

// A signature has a letter for each argument: n a number, s a string of bytes (Latin-1), b a Buffer, of which
// there is one at most in a call that runs in the pool.
// `run` follows the C convention: -1 and errno on failure. JavaScript receives -errno.
typedef struct {
  const char *name;
  const char *signature;
  int64_t (*run)(const Argument *);
} Call;

// Every exported call. The last element has a NULL name.
extern const Call calls[];

#define MAX_ARGUMENTS 6

// Fills `arguments` from JavaScript values. `texts` has room for a path for each. Returns 0 or an errno.
int read_arguments(napi_env env, const Call *call, const napi_value *values, Argument *arguments,
                   char (*texts)[PATH_MAX + 1]);
// Returns the call's result, or -errno.
int64_t run_call(const Call *call, const Argument *arguments);

napi_value call_in_pool(napi_env env, napi_callback_info info);
int64_t warm_up(const Argument *a);
int64_t fast_crc32(const Argument *a);
int64_t crc32_of_pieces(const Argument *a);
int64_t take_connection(const Argument *a);
int64_t blob_job_bytes(const Argument *a);
int64_t begin_blob_job(const Argument *a);
int64_t add_blob(const Argument *a);
int64_t run_blob_job(const Argument *a);
int64_t blob_length(const Argument *a);
napi_value watch_readable(napi_env env, napi_callback_info info);
