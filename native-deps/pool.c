// Runs an entry of `calls` in another thread, and returns a promise of its result. libuv's pool has four threads, which
// a few calls to a hung disk would all take. This one starts a thread whenever none is idle.
#include "addon.h"

#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#define MAX_THREADS 128
#define STACK_BYTES (256 << 10)

typedef struct Task {
  struct Task *next;
  const Call *call;
  Argument arguments[MAX_ARGUMENTS];
  char texts[MAX_ARGUMENTS][PATH_MAX + 1];
  // Keeps the call's buffer, if it has one, from being collected.
  napi_ref buffer;
  // Set beforehand if the arguments are bad.
  int64_t outcome;
  napi_deferred deferred;
  napi_threadsafe_function finish;
} Task;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t arrived = PTHREAD_COND_INITIALIZER;
static Task *first, **last = &first;
// `spare` is the number of threads less the number of tasks that are queued or running.
static int threads, spare;

static void *work(void *unused) {
  pthread_mutex_lock(&lock);
  for (;;) {
    while (!first) pthread_cond_wait(&arrived, &lock);
    Task *task = first;
    if (!(first = task->next)) last = &first;
    pthread_mutex_unlock(&lock);
    if (task->outcome == 0) task->outcome = run_call(task->call, task->arguments);
    pthread_mutex_lock(&lock);
    spare++;
    pthread_mutex_unlock(&lock);
    napi_threadsafe_function finish = task->finish;
    if (napi_call_threadsafe_function(finish, task, napi_tsfn_nonblocking) == napi_ok) {
      napi_release_threadsafe_function(finish, napi_tsfn_release);
    }
    pthread_mutex_lock(&lock);
  }
  return unused;
}

// Signals are left to Node's own threads.
static int start_thread(void) {
  pthread_t thread;
  pthread_attr_t attributes;
  sigset_t all, before;
  sigfillset(&all);
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  int failure = pthread_create(&thread, &attributes, work, NULL);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  pthread_attr_destroy(&attributes);
  return failure == 0;
}

// Returns 0 if there is no thread, and none can be started.
static int enqueue(Task *task) {
  pthread_mutex_lock(&lock);
  if (spare <= 0 && threads < MAX_THREADS && start_thread()) threads++, spare++;
  int has_thread = threads > 0;
  if (has_thread) {
    spare--;
    *last = task;
    last = &task->next;
  }
  pthread_mutex_unlock(&lock);
  pthread_cond_signal(&arrived);
  return has_thread;
}

// `env` is null while Node is shutting down.
static void finish_task(napi_env env, napi_value callback, void *context, void *data) {
  (void)callback, (void)context;
  Task *task = data;
  if (env) {
    napi_value result;
    napi_create_int64(env, task->outcome, &result);
    napi_resolve_deferred(env, task->deferred, result);
    if (task->buffer) napi_delete_reference(env, task->buffer);
  }
  free(task);
}

napi_value call_in_pool(napi_env env, napi_callback_info info) {
  size_t count = MAX_ARGUMENTS;
  napi_value values[MAX_ARGUMENTS], promise, name;
  Task *task = malloc(sizeof *task);
  napi_create_string_latin1(env, "jcfs", NAPI_AUTO_LENGTH, &name);
  if (!task || napi_create_threadsafe_function(env, NULL, NULL, name, 0, 1, NULL, NULL, NULL, finish_task,
                                               &task->finish) != napi_ok) {
    free(task);
    napi_throw_error(env, "ENOMEM", "out of memory");
    return NULL;
  }
  napi_get_cb_info(env, info, &count, values, NULL, (void **)&task->call);
  task->next = NULL;
  task->buffer = NULL;
  task->outcome = -read_arguments(env, task->call, values, task->arguments, task->texts);
  const char *signature = task->call->signature, *buffer = strchr(signature, 'b');
  if (buffer && task->outcome == 0) napi_create_reference(env, values[buffer - signature], 1, &task->buffer);
  napi_create_promise(env, &task->deferred, &promise);
  if (enqueue(task)) return promise;
  if (task->outcome == 0) task->outcome = run_call(task->call, task->arguments);
  napi_release_threadsafe_function(task->finish, napi_tsfn_release);
  finish_task(env, NULL, NULL, task);
  return promise;
}
