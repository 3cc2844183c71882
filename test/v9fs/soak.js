/**
 * Runs Linux's own 9P client against a controller, a relay, and diod for comparison. Usage: soak.js FILES [PATTERN]
 * Two of the mounts look at FILES files under cache=loose. PATTERN picks mounts by their titles.
 */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { Rig } from '../support/rig.js';
import { manyFiles, plant } from '../support/scratch.js';
import { freePort, startDiod, startRelay } from '../support/styx.js';
import { runGuest } from './guest.js';

const LARGE_RUNS = ['serve-9p2000.L-loose', 'relay-9p2000.u-loose'];
/** Enough that the first files are closed on the server before the guest writes their pages back. */
const MANY_WRITES = 1000;

const files = Number(process.argv[2] ?? 70_000);
assert(Number.isSafeInteger(files) && files > 0, 'give the number of files');
const pattern = new RegExp(process.argv[3] ?? '');

function mountsOf(server, port, dialects, aname = '/') {
  const mountFor = (dialect, cache) => {
    const title = `${server}-${dialect}-${cache}`;
    const [read, written] = LARGE_RUNS.includes(title) ? [files, MANY_WRITES] : [Math.min(files, 100), 10];
    return { server, title, port, written, line: [title, port, dialect, cache, aname, read, written].join(' ') };
  };
  return dialects.flatMap((dialect) => ['none', 'loose'].map((cache) => mountFor(dialect, cache)));
}

const rig = new Rig();
try {
  plant(`${rig.export}/many`, manyFiles(files, 1000));
  plant(`${rig.export}/large`, Object.fromEntries(Array.from({ length: 3000 }, (_, index) => [`name-${index}`, ''])));
  await rig.serve(['--trust-ids']);
  const relay = await startRelay(rig);
  const diodPort = await freePort();
  const diod = await startDiod(rig.export, diodPort, '--no-userdb');
  rig.cleanups.push(() => diod.stop('SIGKILL'));
  const dialects = ['9p2000', '9p2000.u', '9p2000.L'];
  const mounts = [
    ...mountsOf('serve', rig.port, dialects),
    ...mountsOf('relay', relay.port, dialects),
    ...mountsOf('diod', diodPort, ['9p2000.L'], rig.export),
  ].filter(({ title }) => pattern.test(title));
  assert(mounts.length > 0, 'no title matches the pattern');

  const guest = runGuest({
    scratch: rig.env.T,
    plan: mounts.map(({ line }) => `${line}\n`).join(''),
    ports: [rig.port, relay.port, diodPort],
    memoryMiB: 512 + Math.ceil(files / 400),
    silenceMs: 600_000 + 20 * files,
  });
  const lines = [];
  for await (const line of guest) {
    console.log(line);
    if (lines.push(line) && line === 'all checks have run') break;
  }
  assert.equal(lines.at(-1), 'all checks have run');
  const outcomes = (word, server) => lines.filter((line) => line.startsWith(`${word} ${server}-`));
  for (const server of new Set(mounts.map(({ server }) => server)))
    console.log(
      `${server}: ${outcomes('ok', server).length} checks passed, ${outcomes('FAILED', server).length} failed`,
    );
  assert.deepEqual([...outcomes('FAILED', 'serve'), ...outcomes('FAILED', 'relay')], []);
  await rig.jcfs('sync', relay.cache);
  for (const { title, written } of mounts.filter(({ server }) => server !== 'diod'))
    for (let index = 0; index < written; index++)
      assert.equal(readFileSync(`${rig.export}/${title}/written/f${index}`, 'latin1'), `f${index}`);
  assert.doesNotMatch(rig.server.output + relay.output, /"level":"error"/);
} finally {
  await rig.close();
}
