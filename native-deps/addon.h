// The system calls that Node lacks. src/base/native.ts declares this addon's functions for TypeScript.
#pragma once

#include <node_api.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
  int64_t number;
  char *bytes;
  size_t length;
} Argument;

// A signature has a letter for each argument: n a number, s a string of bytes (Latin-1), b a Buffer.
// `run` follows the C convention: -1 and errno on failure. JavaScript receives -errno.
typedef struct {
  const char *name;
  const char *signature;
  int64_t (*run)(const Argument *);
} Call;

// Every exported call. The last element has a NULL name.
extern const Call calls[];

napi_value watch_readable(napi_env env, napi_callback_info info);
