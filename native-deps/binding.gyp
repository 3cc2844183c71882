{
  "targets": [
    {
      "target_name": "jcfs",
      "sources": ["addon.c", "calls.c", "poll.c", "pool.c", "warm-up.c"],
      "defines": ["_GNU_SOURCE", "_FILE_OFFSET_BITS=64", "NAPI_VERSION=8"],
      "cflags": ["-Wall", "-Wextra"]
    }
  ]
}
