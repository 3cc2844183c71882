import { readFileSync } from 'node:fs';
import t from 'tap';
import { between } from '../support/assertions.js';
import { disagreements } from '../support/listing.js';
import { eventually, MAIN, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { plant, snapshot } from '../support/scratch.js';
import { buildRelease, RELEASES } from './releases.js';

const FILES = { 'd/': '', 'd/f': 'f\n', big: 'big '.repeat(300_000), log: 'base\n', lock: '' };

/** `controller` and each of `mounts` is the main script of a build. */
async function startRig(t, controller, mounts, coherence = 'journal') {
  const rig = new Rig(t);
  plant(rig.export, FILES);
  await rig.serve([], { main: controller });
  for (const main of mounts)
    await Object.assign(await rig.addClient(['--coherence', coherence, '--log-level', 'info']), { main }).mount();
  return rig;
}

async function readsAndWrites(t, rig) {
  t.strictSame(await disagreements(rig), [], 'reads');
  await rig.sh(`cd $M; head -c 3M /dev/urandom >$T/random; cp $T/random random; echo one >>log; sync log
    mkdir e; mv d/f e/; ln e/f link; ln -s log symlink; rmdir d; truncate -s 3 big; chmod 600 big; setfattr -n user.a -v 1 big`);
  await rig.settle();
  t.equal(
    await rig.sh(`cd $S; cmp random $T/random; echo * $(cat log e/f big) $(stat -c '%a %h' big link)
      getfattr -n user.a --only-values big`),
    'big e link lock log random symlink base one f big 600 1 644 2\n1',
    'writes',
  );
  await rig.sh(`cmp $M2/random $T/random; echo more >>$S/random; echo two >>$M2/log; echo server >$S/e/f
    until grep -q two $M/log; do sleep 0.01; done`);
  await rig.settle();
  t.strictSame(await disagreements(rig), [], 'changes from elsewhere');
}

async function copiesAndPunches(t, rig) {
  const { path } = rig.clients.find(({ main }) => main === MAIN);
  await rig.sh('head -c 300K /dev/urandom >$S/sparse; truncate -s 2M $S/sparse; echo end >>$S/sparse; cp $S/sparse $T');
  await rig.settle();
  await rig.sh(`cp ${path}/sparse ${path}/copy; for f in ${path}/copy $T/sparse; do fallocate -p -o 9 -l 99K $f; done`);
  await rig.settle();
  await t.resolves(rig.sh('for root in $S $M $M2; do cmp $root/copy $T/sparse; done'), 'copies and holes');
}

async function watches(t, rig) {
  for (const [index, { main, path }] of rig.clients.entries()) {
    const watcher = await startUntil(process.execPath, [main, 'watch', path], /watching/);
    rig.cleanups.push(() => watcher.stop('SIGKILL'));
    await rig.sh(`touch $S/e/watched-${index}`);
    await t.resolves(
      eventually(() => watcher.output.includes(`added ${path}/e/watched-${index}\n`)),
      'watch',
    );
    await watcher.stop();
  }
}

async function worksOffline(t, rig) {
  for (const [index, client] of rig.clients.entries()) {
    await client.jcfs('pin', client.path);
    await client.goOffline();
    await rig.sh(`cd ${client.path}; echo offline >e/offline-${index}; echo mine ${index} >log; echo theirs >$S/log`);
    client.link.up();
    await t.rejects(client.jcfs('sync', client.path), /1 conflict/);
    t.equal(await rig.sh(`cd $S; cat e/offline-${index} log log.conflict-*`), `offline\ntheirs\nmine ${index}`);
    await client.jcfs('conflicts', `${client.path}/log`, '--keep', 'mine');
    await client.jcfs('sync', client.path);
    t.equal(await rig.sh('cat $S/log*'), `mine ${index}`);
    await rig.settle();
  }
  t.strictSame(await disagreements(rig), []);
}

/** The command of each build resolves on the mount of the other. */
async function resolvesAcrossBuilds(t, rig) {
  for (const [index, client] of rig.clients.entries()) {
    const other = (...args) => rig.jcfsOf(rig.clients[1 - index].main, 'conflicts', `${client.path}/log`, ...args);
    await client.goOffline();
    await rig.sh(`echo across ${index} >${client.path}/log; echo theirs >$S/log`);
    client.link.up();
    await client.sync();
    t.match(await other(), /log: .*\n +mine is /);
    const isOldMount = client.main !== MAIN;
    for (const flags of isOldMount ? [['--keep', 'both'], ['--merge']] : [])
      await t.rejects(other(...flags), /another version of jcfs/);
    t.match(await other('--keep', 'mine'), isOldMount ? /NOT KEPT: .*earlier jcfs/ : /kept mine/);
    await rig.settle();
    t.equal(await rig.sh('cat $S/log*'), `across ${index}`);
  }
}

async function isStrict(t, rig) {
  const pairs = 'for pair in "$M $M2" "$M2 $M"; do set -- $pair';
  await t.resolves(
    rig.sh(`${pairs}; for i in 1 2 3; do echo $1 $i >$1/log; [ "$(cat $2/log)" = "$1 $i" ]; done; done`),
  );
  const tries = `${pairs}; flock $1/lock flock -n $2/lock echo free || echo held; flock $2/lock echo free; done`;
  t.equal(await rig.sh(tries), 'held\nfree\nheld\nfree', 'locks');
  await rig.sh(`sqlite3 $M/db 'create table t(x); insert into t values(0)'
    count() { for i in $(seq 5); do sqlite3 -cmd '.timeout 60000' $1/db 'update t set x = x + 1'; done; }
    count $M & other=$!; count $M2; wait $other`);
  t.equal(await rig.sh(`sqlite3 $M/db 'pragma integrity_check; select x from t'`), 'ok\n10');
}

/** ACLs need both sides to be of today. Otherwise they are neither shown nor set, and the server's stay as they are. */
async function meetsAcls(t, rig, controller) {
  await rig.sh('mkdir $S/shared; setfacl -d -m u:7:r,o::- $S/shared; touch $S/shared/theirs');
  await rig.settle();
  for (const [index, { main, path }] of rig.clients.entries()) {
    const hasAcls = main === MAIN && controller === MAIN;
    const listed = await rig.sh(`touch ${path}/shared/${index}; getfattr -m - ${path}/shared/theirs`);
    t.equal(listed.includes('posix_acl'), hasAcls);
    const { stderr } = await rig.attempt(`setfacl -m u:8:r ${path}/shared/${index}`);
    t.match(stderr, hasAcls ? /^$/ : /Operation not supported/);
    await rig.settle();
    t.match(
      await rig.sh(`getfacl -cn $S/shared/${index}`),
      controller === MAIN ? /user:7:r[^]*other::---/ : /user:7:r/,
    );
  }
}

for (const release of RELEASES) {
  const old = `${await buildRelease(release)}/dist/cli/main.js`;
  const builds = { [release.name]: old, today: MAIN };

  for (const [name, controller] of Object.entries(builds)) {
    const title = `mounts of ${release.name} and of today share a controller of ${name}`;
    // The first mount does most of the writing, so it is of the other build.
    const mounts = controller === old ? [MAIN, old] : [old, MAIN];

    t.test(`${title} (journal)`, async (t) => {
      const rig = await startRig(t, controller, mounts);
      for (const check of [readsAndWrites, copiesAndPunches, watches, worksOffline]) await check(t, rig);
      if (controller === MAIN) await resolvesAcrossBuilds(t, rig);
      await meetsAcls(t, rig, controller);
    });

    t.test(`${title} (close-to-open)`, async (t) =>
      readsAndWrites(t, await startRig(t, controller, mounts, 'close-to-open')),
    );

    t.test(`${title} (strict)`, async (t) => {
      const rig = await startRig(t, controller, mounts, 'strict');
      for (const check of [readsAndWrites, watches, isStrict]) await check(t, rig);
    });
  }

  t.test(`what ${release.name} has cached gets its ACLs once both sides are upgraded`, async (t) => {
    const rig = await startRig(t, old, [old]);
    await rig.sh('setfacl -m u:7:r $S/d/f; jcfs sync $M; cat $M/d/f');
    await rig.server.stop();
    await rig.serve([]);
    await rig.first.jcfs('sync', rig.first.path);
    await rig.first.umount();
    await Object.assign(rig.first, { main: MAIN }).mount();
    await rig.first.sync();
    t.match(await rig.sh('getfacl -cn $M/d/f'), /user:7:r--/);
  });

  t.test(`a mount of ${release.name} is confined by a limited key, which its controller refuses`, async (t) => {
    const rig = new Rig(t);
    plant(rig.export, { ...FILES, 'd/e/g': 'g\n' });
    const keys = `--state-dir ${rig.stateDir}`;
    await rig.sh(`mkdir $T/m ${rig.stateDir}; jcfs key add limited --folder d ${keys} >$T/limited
      jcfs key add expiring --expires 1d ${keys} >$T/expiring; jcfs key add plain ${keys} >$T/plain`);
    const look = (key, folder = '') =>
      rig.sh(`node ${old} mount ${/tls:\S+/.exec(rig.server.output)[0]}${folder} $T/m --key-file $T/${key}
        echo $(ls $T/m); node ${old} umount $T/m; rm -r $HOME/.cache`);
    await rig.serve(['--listen', 'tls://127.0.0.1:0'], { main: old });
    for (const key of ['limited', 'expiring']) await t.rejects(look(key), /refused the key/);
    t.equal(await look('plain'), 'big d lock log');
    await rig.server.stop();
    await rig.serve();
    t.strictSame([await look('limited'), await look('limited', '/e'), await look('plain', '/d')], ['e f', 'g', 'e f']);
  });

  for (const order of [
    ['controller', 'cache'],
    ['cache', 'controller'],
  ]) {
    t.test(`${release.name} is upgraded in place with unsent work, the ${order[0]} first`, async (t) => {
      const rig = await startRig(t, old, [old]);
      const { first } = rig;
      const upgrade = {
        controller: () => rig.server.stop().then(() => rig.serve([], { main: MAIN })),
        cache: () => first.umount().then(() => Object.assign(first, { main: MAIN }).mount()),
      };
      const uuids = async (main) =>
        JSON.parse(await rig.jcfsOf(main, 'caches', '--state-dir', rig.stateDir, '--json')).map(({ uuid }) => uuid);
      await first.jcfs('pin', first.path);
      const before = await uuids(old);
      let log = FILES.log;
      for (const part of order) {
        // One line is applied and not acknowledged, and one is not sent.
        first.link.filter = (_, direction) => direction === 'up';
        await rig.sh(`echo ${part} >>$M/log; until grep -q ${part} $S/log; do sleep 0.01; done`);
        await first.goOffline();
        first.link.filter = () => true;
        await rig.sh(`echo unsent >>$M/log; echo ${part} >$S/d/f`);
        await upgrade[part]();
        const bytesBefore = first.link.totalBytes;
        first.link.up();
        t.strictSame(await first.sync(), [], 'no conflict');
        log += `${part}\nunsent\n`;
        t.strictSame(snapshot(rig.export), { ...FILES, log, 'd/f': `${part}\n` });
        t.strictSame(await disagreements(rig), []);
        between(t, first.link.totalBytes - bytesBefore, 1, FILES.big.length / 10, 'bytes, without the cached file');
        const connections = readFileSync(`${first.cache}/jcfs.log`, 'utf8').match(/"replaying":\w+/g);
        t.equal(connections.at(-1), '"replaying":true', 'the journal resumes');
      }
      t.strictSame(await uuids(MAIN), before);
      t.match(await first.jcfs('pin', '--check', first.path), /ready to go offline/);
    });
  }
}
