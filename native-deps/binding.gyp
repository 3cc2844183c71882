{
  "targets": [
    {
      "target_name": "jcfs",
      "sources": ["addon.c", "blobs.c", "calls.c", "crc32.c", "poll.c", "pool.c", "warm-up.c"],
      "include_dirs": [
        "<!(node -p \"path.join(require.resolve('better-sqlite3/package.json'), '../deps/sqlite3')\")"
      ],
      "defines": ["_GNU_SOURCE", "_FILE_OFFSET_BITS=64", "NAPI_VERSION=8"],
      "cflags": ["-Wall", "-Wextra"]
    }
  ]
}
