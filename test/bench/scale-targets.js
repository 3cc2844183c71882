import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { v4 as randomUuid } from 'uuid';
import { systemClock } from '../../dist/base/clock.js';
import { Session } from '../../dist/remote/session.js';
import { TrafficMeter } from '../../dist/remote/traffic.js';
import { manyFiles, plant } from '../support/scratch.js';
import { expectSame, medians, mountDirectly, peakMiB, timed } from './measure.js';

const READ_ALL = (folder) => `find $M/${folder} -type f -exec cat {} + | wc -l`;

function reportMemory(rig, report, when) {
  report(`memory of the mount ${when}`, peakMiB(rig.first.pid), 300, 'MiB');
  report(`memory of the controller ${when}`, peakMiB(rig.server.child.pid), 300, 'MiB');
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
    await read('tiny');
    const fewBytes = await bytesAfterGap(rig, client, 'tiny', 1000);
    const [smallTree, tree] = [await read('smallTree'), await read('tree')];
    const [smallFlat, flat] = [await read('smallFlat'), await read('flat')];
    report('ten times the files, read cold', tree / smallTree, 12, 'times the time');
    report('a folder ten times as large, read cold', flat / smallFlat, 12, 'times the time');
    const manyBytes = await bytesAfterGap(rig, client, 'tree', 100_000);
    report('10 changed, remount, read 100,000 files', manyBytes / 1024, 32, 'KiB on the wire');
    report('the same, against 1,000 files', manyBytes / fewBytes, 1.25, 'times the bytes');
  },

  async millionFiles(rig, report) {
    plant(rig.export, { 'unread/deep/er/f': 'far' });
    // This blocks the proxy for minutes, so it comes before the mount.
    for (let part = 0; part < 10; part++) plant(`${rig.export}/all/${part}`, manyFiles(100_000, 100));
    const client = await (await rig.addClient()).mount();
    const startUp = (cache) => async () => {
      await client.umount();
      return (await timed(rig, `jcfs mount $A $M --cache-dir ${cache}; ls $M >/dev/null`)).seconds;
    };
    for (let part = 0; part < 10; part++) await readCounting(rig, `all/${part}`, 100_000);
    reportMemory(rig, report, 'with 1,000,000 files cached');
    const [emptyStart, fullStart] = await medians(7, startUp('$T/empty-cache'), startUp('$C'));
    report('start-up with 1,000,000 files cached', fullStart / emptyStart, 1.5, 'times that of an empty cache');

    await rig.server.stop();
    const began = performance.now();
    await rig.serve();
    await rig.sh('until cat $M/unread/deep/er/f 2>/dev/null; do sleep 0.01; done', { timeoutMs: 600_000 });
    report(
      'a restart of their controller, until the mount has read an uncached file',
      (performance.now() - began) / 1000,
      2,
      's',
    );
    await timed(rig, 'jcfs sync $M');
    report('memory of the controller after its scan', peakMiB(rig.server.child.pid), 300, 'MiB');

    await rig.server.stop();
    rig.stateDir += '-new';
    await rig.serve();
    await timed(rig, 'until jcfs sync $M; do sleep 1; done');
    client.pid = (await client.status()).pid;
    reportMemory(rig, report, 'in a resync of those files with a controller that has lost its state');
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
