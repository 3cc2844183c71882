import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import Sqlite from 'better-sqlite3';
import { v4 as randomUuid } from 'uuid';
import { systemClock } from '../../dist/base/clock.js';
import { Session } from '../../dist/remote/session.js';
import { TrafficMeter } from '../../dist/remote/traffic.js';
import { manyFiles, plant } from '../support/scratch.js';
import { expectSame, fromCold, medians, MiB, peakMiB, timed } from './measure.js';

const READ_ALL = (folder) => `find $M/${folder} -type f -exec cat {} + | wc -l`;

/** Mounts without the proxy, which would occupy a processor. */
async function mountDirectly(rig, ...flags) {
  const client = await rig.addClient(flags);
  client.source = `tcp://127.0.0.1:${rig.port}`;
  return client.mount();
}

function reportMemory(rig, report, when) {
  report(`memory of the mount ${when}`, peakMiB(rig.first.pid), 300, 'MiB');
  report(`memory of the controller ${when}`, peakMiB(rig.server.child.pid), 300, 'MiB');
}

/** Times bare SQLite with the cache's settings, inserting one blob of 128 KiB in each transaction. */
function secondsToInsert(path, bytes) {
  const database = new Sqlite(path);
  database.exec(
    'PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; CREATE TABLE blobs (id INTEGER PRIMARY KEY, data BLOB)',
  );
  const [insert, blob] = [database.prepare('INSERT INTO blobs VALUES (NULL, ?)'), randomBytes(128 << 10)];
  const began = performance.now();
  for (let done = 0; done < bytes; done += blob.length) insert.run(blob);
  database.close();
  return (performance.now() - began) / 1000;
}

async function readCounting(rig, folder, files) {
  const { seconds, output } = await timed(rig, READ_ALL(folder));
  expectSame(Number(output), files, `reading ${folder}`);
  return seconds;
}

async function bytesAfterGap(rig, client, folder, files) {
  await client.umount();
  for (let index = 0; index < 10; index++)
    writeFileSync(`${rig.export}/${folder}/d0/f${index}`, `changed ${Math.random()}\n`);
  const before = client.link.totalBytes;
  await client.mount();
  await readCounting(rig, folder, files);
  return client.link.totalBytes - before;
}

export const SCALE_TARGETS = {
  async throughput(rig, report) {
    await rig.sh('head -c 1G /dev/urandom >$S/f; sync -f $S');
    await mountDirectly(rig);
    const before = 'rm -f $S/g $T/bare.db';
    const [bare, ...ours] = await medians(
      3,
      () => secondsToInsert(`${rig.env.T}/bare.db`, 1024 * MiB),
      fromCold(rig, 'cat $M/f >/dev/null', { before, check: 'cmp $M/f $S/f' }),
      fromCold(rig, 'dd if=$S/f of=$M/g bs=1M status=none; jcfs sync $M', { before, check: 'cmp $S/f $S/g' }),
    );
    const rate = (seconds) => `${(1024 / seconds).toFixed(0)} MiB/s`;
    for (const [index, what] of ['read cold', 'written and synced'].entries()) {
      const name = `1 GiB ${what} on loopback (${rate(ours[index])})`;
      report(name, bare / ours[index], -0.7, `of bare SQLite's insert rate (${rate(bare)})`);
    }
  },

  async largeFile(rig, report) {
    await rig.sh('head -c 64M /dev/urandom >$T/part; for i in $(seq 64); do cat $T/part; done >$S/f');
    await mountDirectly(rig, '--cache-size', '1G');
    await timed(rig, 'cmp $M/f $S/f; cp $S/f $M/g; jcfs sync $M; cmp $S/f $S/g');
    reportMemory(rig, report, 'while 4 GiB streams each way');
  },

  async manyFiles(rig, report) {
    const sizes = {
      tiny: [1000, 100],
      tree: [100_000, 100],
      smallTree: [10_000, 100],
      flat: [90_000, 90_000],
      smallFlat: [9000, 9000],
    };
    for (const [folder, size] of Object.entries(sizes)) plant(`${rig.export}/${folder}`, manyFiles(...size));
    const client = await (await rig.addClient()).mount();
    const read = (folder) => readCounting(rig, folder, sizes[folder][0]);
    const startUp = async () => {
      await client.umount();
      return (await timed(rig, 'jcfs mount $A $M --cache-dir $C; ls $M >/dev/null')).seconds;
    };
    const [emptyStart] = await medians(5, startUp);
    await read('tiny');
    const fewBytes = await bytesAfterGap(rig, client, 'tiny', 1000);
    const [smallTree, tree] = [await read('smallTree'), await read('tree')];
    const [smallFlat, flat] = [await read('smallFlat'), await read('flat')];
    client.pid = (await client.status()).pid;
    report('ten times the files, read cold', tree / smallTree, 12, 'times the time');
    report('a folder ten times as large, read cold', flat / smallFlat, 12, 'times the time');
    reportMemory(rig, report, 'with 210,000 files cached');
    const [fullStart] = await medians(5, startUp);
    report('start-up with 210,000 files cached', fullStart / emptyStart, 1.5, 'times that of an empty cache');
    const manyBytes = await bytesAfterGap(rig, client, 'tree', 100_000);
    report('10 changed, remount, read 100,000 files', manyBytes / 1024, 32, 'KiB on the wire');
    report('the same, against 1,000 files', manyBytes / fewBytes, 1.25, 'times the bytes');
  },

  async resyncWithoutJournal(rig, report) {
    plant(`${rig.export}/tiny`, manyFiles(1000, 100));
    const client = await (await rig.addClient(['--coherence', 'close-to-open'])).mount();
    await readCounting(rig, 'tiny', 1000);
    report(
      '10 changed, remount, read 1,000 files, with `--coherence close-to-open`',
      (await bytesAfterGap(rig, client, 'tiny', 1000)) / 1024,
      undefined,
      'KiB on the wire',
    );
  },

  /** The caches are bare sessions, since a hundred mounts would only measure the processors. */
  async fanOut(rig, report) {
    plant(rig.export, { f: '' });
    const follow = async () => {
      const session = new Session(
        connect({ port: rig.port, host: '127.0.0.1', noDelay: true }),
        randomUuid(),
        systemClock,
        new TrafficMeter(),
      );
      await session.handshake('', {
        journal: '',
        offset: 0,
        maxSeenHead: 0,
        acknowledged: 0,
        lastSent: 0,
        token: '',
        durable: 0,
      });
      await session.query({ kind: 'list', id: 1, after: '', contentBytes: 0 }, 0);
      rig.cleanups.push(() => session.close());
      return session;
    };
    const sessions = await Promise.all(Array.from({ length: 100 }, follow));
    let size = 0;
    const receive = async (session) => {
      while (!(await session.nextMessage(0)).records?.some(({ state }) => state?.attributes.size === size));
    };
    const [waitMs] = await medians(9, async () => {
      const began = performance.now();
      writeFileSync(`${rig.export}/f`, 'x'.repeat(++size));
      await Promise.all(sessions.map(receive));
      return performance.now() - began;
    });
    report('100 connected caches hear of one change', waitMs, 100, 'ms');
  },
};
