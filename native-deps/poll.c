// watchReadable(fd, callback): calls back from the event loop while fd is readable or broken. Returns a function that
// stops the watch, which must be called before fd is closed.
#include "addon.h"

#include <stdlib.h>
#include <uv.h>

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  // A reference count. libuv and the stop function each hold one reference.
  int holders;
} Watch;

static void release(Watch *watch) {
  if (--watch->holders == 0) free(watch);
}

static void on_closed(uv_handle_t *handle) { release((Watch *)handle); }

static void on_collected(napi_env env, void *watch, void *hint) {
  (void)env, (void)hint;
  release(watch);
}

static void on_ready(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  Watch *watch = (Watch *)poll;
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value callback, receiver, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_global(env, &receiver);
  if (napi_make_callback(env, NULL, receiver, callback, 0, NULL, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static napi_value stop(napi_env env, napi_callback_info info) {
  Watch *watch;
  napi_get_cb_info(env, info, NULL, NULL, NULL, (void **)&watch);
  if (watch->callback) {
    napi_delete_reference(env, watch->callback);
    watch->callback = NULL;
    uv_close((uv_handle_t *)&watch->poll, on_closed);
  }
  return NULL;
}

napi_value watch_readable(napi_env env, napi_callback_info info) {
  size_t count = 2;
  napi_value values[2], stopper;
  int32_t fd;
  uv_loop_t *loop;
  napi_get_cb_info(env, info, &count, values, NULL, NULL);
  napi_get_uv_event_loop(env, &loop);

  Watch *watch = calloc(1, sizeof *watch);
  // uv_poll_init also makes the descriptor non-blocking.
  if (!watch || napi_get_value_int32(env, values[0], &fd) != napi_ok || uv_poll_init(loop, &watch->poll, fd) != 0) {
    free(watch);
    napi_throw_error(env, NULL, "this descriptor cannot be polled");
    return NULL;
  }
  watch->env = env;
  watch->holders = 2;
  napi_create_reference(env, values[1], 1, &watch->callback);
  uv_poll_start(&watch->poll, UV_READABLE, on_ready);
  napi_create_function(env, "stop", NAPI_AUTO_LENGTH, stop, watch, &stopper);
  napi_add_finalizer(env, stopper, watch, on_collected, NULL, NULL);
  return stopper;
}
