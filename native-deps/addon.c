// Turns JavaScript arguments into C ones, and exports each entry of `calls`.
#include "addon.h"

#include <errno.h>
#include <string.h>

static int read_argument(napi_env env, char kind, napi_value value, Argument *argument, char *text) {
  if (kind == 'n') return napi_get_value_int64(env, value, &argument->number) == napi_ok ? 0 : EINVAL;
  if (kind == 'b') {
    return napi_get_buffer_info(env, value, (void **)&argument->bytes, &argument->length) == napi_ok ? 0 : EINVAL;
  }
  if (napi_get_value_string_latin1(env, value, text, PATH_MAX + 1, &argument->length) != napi_ok) return EINVAL;
  if (argument->length >= PATH_MAX) return ENAMETOOLONG;
  argument->bytes = text;
  return strlen(text) == argument->length ? 0 : EINVAL;
}

int read_arguments(napi_env env, const Call *call, const napi_value *values, Argument *arguments,
                   char (*texts)[PATH_MAX + 1]) {
  int failure = 0;
  for (size_t i = 0; call->signature[i] && !failure; i++) {
    failure = read_argument(env, call->signature[i], values[i], &arguments[i], texts[i]);
  }
  return failure;
}

int64_t run_call(const Call *call, const Argument *arguments) {
  int64_t outcome;
  do outcome = call->run(arguments);
  while (outcome < 0 && errno == EINTR);
  return outcome < 0 ? -errno : outcome;
}

static napi_value dispatch(napi_env env, napi_callback_info info) {
  size_t count = MAX_ARGUMENTS;
  napi_value values[MAX_ARGUMENTS];
  const Call *call;
  napi_get_cb_info(env, info, &count, values, NULL, (void **)&call);

  Argument arguments[MAX_ARGUMENTS];
  char texts[MAX_ARGUMENTS][PATH_MAX + 1];
  int failure = read_arguments(env, call, values, arguments, texts);
  napi_value result;
  napi_create_int64(env, failure ? -failure : run_call(call, arguments), &result);
  return result;
}

static void export_function(napi_env env, napi_value exports, const char *name, napi_callback body, const void *data) {
  napi_value function;
  napi_create_function(env, name, NAPI_AUTO_LENGTH, body, (void *)data, &function);
  napi_set_named_property(env, exports, name, function);
}

NAPI_MODULE_INIT() {
  napi_value pool;
  napi_create_object(env, &pool);
  napi_set_named_property(env, exports, "pool", pool);
  for (const Call *call = calls; call->name; call++) {
    export_function(env, exports, call->name, dispatch, call);
    export_function(env, pool, call->name, call_in_pool, call);
  }
  export_function(env, exports, "watchReadable", watch_readable, NULL);
  return exports;
}
