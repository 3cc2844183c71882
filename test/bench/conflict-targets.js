/** What it costs to come back online when both sides have changed the same files. */
import { mkdirSync } from 'node:fs';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { expectSame } from './measure.js';

const ROUND_TRIP_MS = 90;
/** Two links so slow that the work waits for them, and hardly ever for a processor. */
const SLOW_LINKS_MS = [300, 900];
const FILES_PER_FOLDER = 100;

const PATHS = `def paths(root, count): return [f'{root}/{n // ${FILES_PER_FOLDER}}/{n}' for n in range(count)]
def put(path, text, mode='w'):
    with open(path, mode) as file: file.write(text)`;

/** Of every three files, one is edited in place, one is saved by a rename and one is new. */
const realConflicts = (count) => ({
  count,
  before: `for n, path in enumerate(paths(S, ${count})):
    if n % 3 < 2: put(path, f'line {n}\\n' * 100)`,
  change: (root) => `for n, path in enumerate(paths(${root}, ${count})):
    put(path + '.new' if n % 3 == 1 else path, f'${root} {n}\\n' * 100, 'a')
    if n % 3 == 1: os.rename(path + '.new', path)`,
});

const sameArchive = (count) => ({
  count,
  before: `for n, path in enumerate(paths(os.environ['T'] + '/tree', ${count})):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    put(path, f'line {n}\\n' * 100)
assert os.system('tar -C $T -cf $T/tree.tar tree') == 0`,
  change: (root) => `assert os.system('tar -C $${root} -xf $T/tree.tar') == 0`,
});

/** Prints the longest write and fsync, in seconds, once $T/settled exists. */
const PROBE = `import time
waits = []
with open(M + '/unrelated', 'ab', buffering=0) as file:
    while not waits or not os.path.exists(os.environ['T'] + '/settled'):
        began = time.monotonic()
        file.write(b'line\\n')
        os.fsync(file.fileno())
        waits.append(time.monotonic() - began)
        time.sleep(0.05)
print(max(waits))`;

async function worstWait(rig, settled) {
  await eventually(async () => (await rig.first.status()).state !== 'offline');
  const [seconds] = await Promise.all([rig.python(PROBE), settled.finally(() => rig.sh('touch $T/settled'))]);
  return Number(seconds);
}

/** Makes the changes on both sides of a gap, in a rig of its own, and times the sync that reconnects. */
async function settle({ count, before, change }, roundTripMs, { probes = false } = {}) {
  const rig = await Rig.start(undefined, { files: { unrelated: 'line\n' }, mounts: 0 });
  try {
    for (let folder = 0; folder * FILES_PER_FOLDER < count; folder++) mkdirSync(`${rig.export}/${folder}`);
    const client = await rig.addClient();
    await rig.python(`${PATHS}\n${before}`);
    await client.mount();
    await rig.sh('jcfs pin $M');
    await client.goOffline();
    await rig.python(`${PATHS}\n${change('M')}\n${change('S')}\nassert os.system('sync -f $S') == 0`);
    client.link.roundTripMs = roundTripMs;
    client.link.up();
    const began = performance.now();
    const settled = client
      .sync()
      .then(({ length }) => ({ conflicts: length, seconds: (performance.now() - began) / 1000 }));
    const [result, worstSeconds] = await Promise.all([settled, probes && worstWait(rig, settled)]);
    client.link.roundTripMs = 0;
    await rig.sh('jcfs sync $M; diff -r $M $S');
    return { ...result, worstSeconds };
  } finally {
    await rig.close();
  }
}

async function secondsToSettle(count, roundTripMs = ROUND_TRIP_MS) {
  const { conflicts, seconds } = await settle(realConflicts(count), roundTripMs);
  expectSame(conflicts, count, 'the count of conflicts');
  return seconds;
}

/**
 * The time that one link adds to another, divided by the difference of their round trips. Processor time is the same on
 * both, and drops out. The count includes the handshake.
 */
async function roundTripsToSettle(count) {
  const [shorterMs, longerMs] = SLOW_LINKS_MS;
  const added = (await secondsToSettle(count, longerMs)) - (await secondsToSettle(count, shorterMs));
  return (1000 * added) / (longerMs - shorterMs);
}

async function reportWorstWait(report, work) {
  const { worstSeconds } = await settle(work, ROUND_TRIP_MS, { probes: true });
  report('an unrelated write and `fsync` meanwhile, at worst', (1000 * worstSeconds) / ROUND_TRIP_MS, 5, 'round trips');
}

export const CONFLICT_TARGETS = {
  async conflicts(_, report) {
    report('1,000 conflicts at 90 ms, settled', await secondsToSettle(1000), 10, 's');
    report('the same, by the time that a slower link adds', await roundTripsToSettle(1000), 30, 'round trips');
    await reportWorstWait(report, realConflicts(1000));
  },

  async manyConflicts(_, report) {
    const ratio = (await secondsToSettle(10_000)) / (await secondsToSettle(1000));
    report('10,000 conflicts at 90 ms, settled', ratio, 12, 'times as long as 1,000');
  },

  async equalFiles(_, report) {
    const { conflicts, seconds } = await settle(sameArchive(1000), ROUND_TRIP_MS);
    report('1,000 identical files, unpacked on both sides', conflicts, 0, 'conflicts');
    report('the same, settled at 90 ms', seconds, undefined, 's');
    await reportWorstWait(report, sameArchive(1000));
  },
};
