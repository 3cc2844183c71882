import { readdirSync } from 'node:fs';

export const STRICT = ['--coherence', 'strict'];

/** Increments a counter under a lock. It closes the file only after unlocking, when the next holder may be writing. */
const COUNTER = `import fcntl, time
kind, folder = sys.argv[1:]
lock = fcntl.lockf if kind == 'fcntl' else fcntl.flock
for _ in range(40):
    fd = os.open(folder + '/' + kind, os.O_RDWR)
    lock(fd, fcntl.LOCK_EX)
    count = int(os.pread(fd, 8, 0))
    os.pwrite(fd, b'?', 0); time.sleep(0.002); os.pwrite(fd, b'%d' % (count + 1), 0)
    lock(fd, fcntl.LOCK_UN)
    time.sleep(0.005); os.close(fd); time.sleep(0.005)`;

/** Adds 40 from each folder to the file that is named after the kind of lock. */
export function countUnder(rig, kind, folders) {
  return Promise.all(folders.map((folder) => rig.python(COUNTER, kind, folder)));
}

/** Adds 20 from each folder, and resolves to the verdict of an integrity check and the sum. */
export async function countWithSqlite(rig, folders) {
  const sqlite = (folder, sql) => `sqlite3 -cmd '.timeout 60000' -cmd 'pragma synchronous = off' ${folder}/db '${sql}'`;
  await rig.sh(sqlite(folders[0], 'create table t(x); insert into t values(0)'));
  await Promise.all(
    folders.map((folder) => rig.sh(`for i in $(seq 20); do ${sqlite(folder, 'update t set x = x + 1')}; done`)),
  );
  return rig.sh(sqlite(folders[0], 'pragma integrity_check; select x from t'));
}

export function conflictsIn(rig) {
  return readdirSync(rig.export, { recursive: true }).filter((path) => path.includes('conflict'));
}
