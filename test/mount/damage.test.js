import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { isRunning } from '../../dist/host/processes.js';
import { exactly } from '../support/assertions.js';
import { disagreements } from '../support/listing.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { snapshot } from '../support/scratch.js';

const MARKED = 'a text that is easy to find in the database\n';

const soundReport = (rig) => `${rig.first.cache}: ok, 0 unsent changes`;

/** Flips the byte of cache.db at the offset that `find` returns. */
function spoil(rig, find) {
  const path = `${rig.first.cache}/cache.db`;
  const bytes = readFileSync(path);
  const at = find(bytes);
  if (at < 0) throw new Error('the bytes to damage are not in the database file');
  bytes[at] ^= 0xff;
  writeFileSync(path, bytes);
}

t.test('a flipped byte of a cached file is never served', async (t) => {
  const rig = await Rig.start(t, { files: { f: MARKED } });
  t.equal(await rig.sh('cat $M/f; jcfs check $M'), `${MARKED}${soundReport(rig)}`);
  await rig.first.umount();
  spoil(rig, (bytes) => bytes.indexOf(MARKED));
  await rig.first.mount();
  await rig.sh('cmp $M/f $S/f; jcfs umount $M');
  spoil(rig, (bytes) => bytes.indexOf(MARKED));
  t.match(await rig.attempt('jcfs check --cache-dir $C'), { status: 1, stdout: /f: damaged bytes were dropped/ });
  t.equal(await rig.sh('jcfs check --cache-dir $C'), soundReport(rig));
});

t.test('damaged unsent bytes are not sent, and hold up nothing else', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh('ls $M');
  await rig.first.goOffline();
  await rig.sh(`printf '${MARKED}' >$M/f; echo sound >$M/g; jcfs umount $M`);
  spoil(rig, (bytes) => bytes.indexOf(MARKED));
  rig.first.link.up();
  await rig.first.mount();
  t.match(await rig.attempt('jcfs sync $M'), { status: 1, stderr: /f: its bytes in the cache are damaged/ });
  t.strictSame(snapshot(rig.export), { f: '', g: 'sound\n' });
  t.match(await rig.attempt('cat $M/f'), exactly({ status: 1, stdout: '', stderr: /Input\/output error/ }));
});

for (const finder of ['jcfs check --cache-dir $C', 'jcfs mount $A $M --cache-dir $C; jcfs umount $M']) {
  t.test(`a damaged cache is set aside whole: ${finder}`, async (t) => {
    const rig = await Rig.start(t, { files: { f: 'served\n' } });
    await rig.sh('ls $M');
    await rig.first.goOffline();
    await rig.sh(`printf '${MARKED}' >$M/unsent; jcfs umount $M`);
    spoil(rig, () => 0);
    const damaged = await rig.sh('md5sum <$C/cache.db');
    rig.first.link.up();
    const { stdout, stderr } = await rig.attempt(finder);
    t.match(stdout + stderr, /set-aside-.*with any unsent work/);
    await rig.first.mount();
    t.equal(
      await rig.sh('cat $M/f; jcfs prune $M --all >/dev/null; md5sum <$C/set-aside-*/cache.db'),
      `served\n${damaged}`,
    );
  });
}

t.test(
  'damage to fsynced work in the redo log sets the cache aside, where it would pass for a power cut',
  async (t) => {
    const rig = await Rig.start(t);
    await rig.sh('ls $M');
    await rig.first.goOffline();
    await rig.sh(`printf '${MARKED}' >$M/f; sync $M/f`);
    await rig.first.crash();
    await rig.sh('umount --lazy $M; LC_ALL=C sed -i "s/easy to find/hard to find/" $C/cache.db-redo');
    t.match(await rig.attempt('jcfs check --cache-dir $C'), { status: 1, stdout: /redo log fails its checksum/ });
    t.match(await rig.attempt('jcfs salvage --cache-dir $C --to $T/out'), { status: 1, stdout: /redo log is damaged/ });
  },
);

t.test('damage that shows while mounted ends all service, until the next mount sets the cache aside', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served\n' } });
  await rig.sh('ln -s easy-to-find-target $S/l; ls $M; jcfs umount $M');
  spoil(rig, (bytes) => bytes.indexOf('easy-to-find-target'));
  await rig.first.mount();
  t.match(await rig.attempt('readlink -v $M/l; cat $M/f'), {
    status: 1,
    stdout: /^$/,
    stderr: /Input\/output error.*\n.*Input\/output error/,
  });
  t.match(await rig.first.status(), exactly({ state: 'offline', lastError: /damaged/ }));
  await rig.first.remount();
  t.equal(await rig.sh('readlink $M/l; ls -d $C/set-aside-* | wc -l'), 'easy-to-find-target\n1');
});

t.test('a cache whose disk another program has filled makes room in its bulk file, and goes on', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const client = await rig.addClient();
  await rig.sh('mkdir $C; mount -t tmpfs -o size=280m small $C; head -c 61M /dev/urandom >$S/large');
  rig.cleanups.push(() => rig.sh('umount $C'));
  await client.mount();
  await rig.sh('cmp $M/large $S/large; jcfs sync $M; head -c 5M /dev/urandom >$S/other');
  t.match(await rig.attempt('cat /dev/zero >$C/filler'), { stderr: /No space left/ });
  await t.resolves(rig.sh('cmp $M/other $S/other; echo new >$M/new; jcfs sync $M; cmp $M/new $S/new; jcfs check $M'));
});

t.test('a cache whose disk is filled again and again still connects, sends and can be pruned', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const client = await rig.addClient();
  const fill = () => rig.attempt('cat /dev/zero >>$C/filler');
  await rig.sh('mkdir $C; mount -t tmpfs -o size=280m small $C; head -c 61M /dev/urandom >$S/large');
  rig.cleanups.push(() => rig.sh('umount $C'));
  await client.mount();
  await rig.sh('cmp $M/large $S/large; head -c 3M /dev/urandom >$T/new');
  await client.goOffline();
  await rig.sh('cp $T/new $M/offline');
  await client.umount();
  await eventually(() => !isRunning(client.pid));
  client.link.up();
  await fill();
  await client.mount();
  await t.resolves(rig.sh('jcfs sync $M; cmp $T/new $S/offline'), 'the unsent work is sent');
  for (const name of ['one', 'two']) {
    await t.resolves(rig.sh(`cp $T/new $M/${name}; jcfs sync $M; cmp $T/new $S/${name}`), 'a writer gets room');
    await fill();
  }
  await t.resolves(rig.sh('jcfs prune $M; jcfs check $M'));

  await rig.sh('rm $C/filler; jcfs umount $M');
  await eventually(() => !isRunning(client.pid));
  await client.mount();
  await rig.sh('cmp $M/large $S/large; jcfs umount $M');
  await eventually(() => !isRunning(client.pid));
  await rig.sh('jcfs prune --cache-dir $C --max-size 40M');
  await client.mount();
  await t.resolves(
    eventually(() => existsSync(`${client.cache}/cache.db-reserve`)),
    'the next mount renews the reserve that a prune has freed',
  );
});

t.test('a full cache disk is an error to the writer, and loses nothing', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const client = await rig.addClient();
  await rig.sh('mkdir $C; mount -t tmpfs -o size=32m small $C');
  rig.cleanups.push(() => rig.sh('umount $C'));
  await client.mount();
  await rig.sh('head -c 4M /dev/urandom >$T/f; head -c 60M /dev/urandom >$S/large; cmp $M/large $S/large');
  await client.goOffline();
  const { stdout, stderr } = await rig.attempt('for i in $(seq 9); do cp $T/f $M/f$i && echo $i; done');
  t.match([stdout, stderr], exactly([/^1\n2\n/, /No space left/]));
  client.link.up();
  await rig.sh(
    `jcfs sync $M; for i in ${stdout.replaceAll('\n', ' ')}; do cmp $T/f $S/f$i; done; cp $T/f $M/again; jcfs sync $M; jcfs check $M`,
  );

  t.match(await rig.attempt('cat /dev/zero >$C/filler'), { stderr: /No space left/ }, 'another program fills the disk');
  // The copy can succeed, because the database reuses its own pages as the server acknowledges the writes.
  const copy = await rig.attempt('cp $S/large $M/last');
  t.match(copy.stderr, copy.status === 0 ? /^$/ : /No space left/);
  await rig.sh('rm $C/filler; cp $T/f $M/afterwards; jcfs sync $M; cmp $T/f $S/afterwards; jcfs check $M');
  t.strictSame(await disagreements(rig), [], 'the server has whatever part of the copy was accepted');
  await rig.sh(`cmp ${copy.status === 0 ? '' : '-n $(stat -c %s $S/last)'} $S/large $S/last`);
});

for (const [mode, disk, use] of [
  ['journal', '400m', 'true'],
  ['journal', '400m', 'cp $S/f $M/written; jcfs sync $M'],
  ['strict', '32m', 'true'],
  ['close-to-open', '32m', 'true'],
])
  t.test(`uncached bytes can be read on a disk that another program has filled: ${mode}, after ${use}`, async (t) => {
    const rig = await Rig.start(t, { mounts: 0 });
    const client = await rig.addClient(['--coherence', mode]);
    await rig.sh(`mkdir $C; mount -t tmpfs -o size=${disk} small $C`);
    rig.cleanups.push(() => rig.sh('umount $C'));
    await rig.sh('head -c 12000001 /dev/urandom >$S/f; head -c 50000 /dev/urandom >$S/short');
    await client.mount();
    await rig.sh(`${use}; ls -l $M`);
    t.match(await rig.attempt('cat /dev/zero >$C/filler'), { stderr: /No space left/ });
    t.match(await rig.attempt('cmp $M/f $S/f && cmp $M/short $S/short'), { status: 0 });
    t.match(await rig.attempt('rm $C/filler; diff -r $M $S && jcfs check $M'), { status: 0 });
  });
