/** Groups, setgid folders and ACLs. One script runs as the serving user on the server, and again through each mount. */
import { copyFileSync, readFileSync } from 'node:fs';
import t from 'tap';
import { Disks } from '../support/disks.js';
import { diodRig, upstreamRig } from '../support/foreign.js';
import { startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';

const needsRoot = { skip: process.getuid() !== 0 && 'needs root' };
const AS_SERVING_USER = 'setpriv --reuid 12345 --regid 12345 --groups 2000,2001';
/** Has another number than the serving user, and none of their groups. */
const AS_STRANGER = 'setpriv --reuid 4000 --regid 4000 --clear-groups';

const lines = (text) => text.split('\n');

t.test('a shared folder behaves as on the server', needsRoot, async (t) => {
  const rig = new Rig(t);
  const { main } = await rig.asUser(12345);
  copyFileSync(new URL('shared-folder.sh', import.meta.url), `${rig.root}/script`);
  await rig.sh(`mkdir ${rig.stateDir}; chown 12345 ${rig.stateDir} $S; chmod a+rx . script
    { cat /etc/passwd; for id in 4000 12345; do echo user$id:x:$id:$id::/:/bin/sh; done; } >passwd`);
  await rig.serve([], { main, launcher: AS_SERVING_USER.split(' ') });

  const prepare = (name) => rig.sh(`mkdir $S/${name}; bash -eu script prepare $S/${name}; mkdir -m 777 $T/${name}`);
  const work = (name, root) => `env HOME=$T/${name} bash -u script work ${root}/${name}`;
  const stored = (name) =>
    rig.sh(`cd $S/${name}; find . ! -type l | sort | xargs getfacl -n; find . -type l -printf '%p %U %G\\n' | sort
      grep -r --exclude-dir=.git -D skip '' . | sort`);
  const references = new Map();
  const compare = async (t, name, env, output) => {
    const key = JSON.stringify(env);
    if (!references.has(key)) {
      const reference = `reference-${references.size}`;
      await prepare(reference);
      references.set(key, [
        await rig.sh(`${AS_SERVING_USER} ${work(reference, '$S')}`, { env }),
        await stored(reference),
      ]);
    }
    const [printed, onServer] = references.get(key);
    t.strictSame(lines(output), lines(printed), 'what programs see');
    t.strictSame(lines(await stored(name)), lines(onServer), 'what the server has');
  };
  const usual = { DEFAULTS_UMASK: '077' };

  for (const [name, flags, env] of [
    ['journal', [], usual],
    ['strict', ['--coherence', 'strict'], usual],
    ['none', ['--coherence', 'none'], { ...usual, IS_LIMITED: '1', IS_SLOW: '1' }],
    // This driver is given modes from which the kernel has taken the umask.
    ['fuse-native', ['--driver', 'fuse-native'], { DEFAULTS_UMASK: '000', IS_LIMITED: '1', IS_SLOW: '1' }],
  ]) {
    await t.test(`for root: ${name}`, async (t) => {
      await prepare(name);
      const client = await (await rig.addClient(flags)).mount();
      if (name === 'journal') {
        await rig.sh(`find ${client.path}/${name} -type f -exec cat {} + || true`);
        await client.goOffline();
      }
      const output = await rig.sh(work(name, client.path), { env });
      client.link.up();
      t.strictSame(await client.sync(), [], 'nothing was refused late');
      await compare(t, name, env, output);
      await client.umount();
    });
  }

  for (const [name, become, coherence, env] of [
    ['member', AS_SERVING_USER, 'journal', usual],
    ['stranger', AS_STRANGER, 'journal', { ...usual, IS_STRANGER: '1' }],
    ['stranger-without-journal', AS_STRANGER, 'close-to-open', { ...usual, IS_STRANGER: '1', IS_LIMITED: '1' }],
  ]) {
    await t.test(`for a user: ${name}`, async (t) => {
      await prepare(name);
      const [home, jcfs] = [`$T/${name}`, `timeout 200 node ${main}`];
      const SCRIPT = `export HOME=${home}; mkdir ${home}/m
        ${jcfs} mount tcp://127.0.0.1:${rig.port} ${home}/m --coherence ${coherence} --cache-dir ${home}/cache >&2
        trap '${jcfs} umount --lazy ${home}/m >&2' EXIT
        timeout 200 ${work(name, `${home}/m`)}; ${jcfs} sync ${home}/m >&2`;
      // The user gets a name, and a /dev/fuse with the mode that Debian gives it, in a namespace that ends with the test.
      const device = `mkdir ${home}/dev; mount -t tmpfs none ${home}/dev; mknod -m 666 ${home}/dev/fuse c 10 229; mount --bind ${home}/dev/fuse /dev/fuse; mount --bind passwd /etc/passwd`;
      const output = await rig.sh(
        `unshare --mount --propagation private bash --norc -euc '${device}; ${become} bash --norc -euc "$SCRIPT"'`,
        { env: { ...env, SCRIPT } },
      );
      await compare(t, name, env, output);
    });
  }

  await t.test('changes on the server arrive, and ids in ACLs are translated both ways', async (t) => {
    const client = await rig.first.mount();
    const allowed = async () => (await client.sync(), await rig.attempt('cat $M/f && echo more >>$M/f')).status === 0;
    await rig.sh('echo one >$S/f; chmod 600 $S/f; setfacl -m u:12345:rw,u:0:r,g:12345:r,g:2000:r $S/f');
    t.ok(await allowed());
    t.equal(
      await rig.sh('getfacl -cn $M/f | xargs'),
      'user::rw- user:0:rw- user:4294967294:r-- group::--- group:0:r-- group:2000:r-- mask::rw- other::---',
    );
    await rig.sh('touch $M/copy; getfacl -n $M/f | setfacl --set-file - $M/copy');
    await client.sync();
    t.equal(await rig.sh('getfacl -cn $S/copy'), await rig.sh('getfacl -cn $S/f'));
    t.match(
      (await rig.attempt('setfacl -m u:12345:r $M/copy')).stderr,
      /Invalid argument/,
      'one user under two numbers',
    );
    await rig.sh('setfacl -b $S/f; setfacl -d -m u:34567:r $S');
    t.notOk(await allowed());
    t.match((await rig.attempt('cat $M/f')).stderr, /Permission denied/, 'although the bytes are cached');
    t.match(await rig.sh('touch $M/later; getfacl -cn $M/later'), /user:34567:r--/);
  });
});

t.test('users who share a mount are each judged by the ACL', needsRoot, async (t) => {
  const rig = await Rig.start(t, { files: { f: 'f' }, serve: ['--trust-ids'], mount: ['--allow-other'] });
  const readers = async () => {
    await rig.first.sync();
    return rig.sh(`for id in 4000 4001 4002; do
      setpriv --reuid $id --regid $id --clear-groups cat $M/f >/dev/null 2>&1 && echo $id || true; done | xargs`);
  };
  await rig.sh('chmod a+rx .; chgrp 4001 $S/f; setfacl --set u::rw,u:4000:r,g::-,o::- $S/f');
  t.equal(await readers(), '4000');
  await rig.sh('setfacl -x u:4000 -m g:4002:r $S/f');
  t.equal(await readers(), '4002');
  await rig.sh('setfacl -m g::r $M/f');
  t.equal(await readers(), '4001 4002');
});

t.test('a default ACL that a mount still believes in does not open a new object to its group', async (t) => {
  const rig = await Rig.start(t, { files: { 'd/': '' }, mount: ['--coherence', 'close-to-open', '--window', '1h'] });
  await rig.sh('setfacl -d -m u:34567:rwx,g::-,o::- $S/d');
  await rig.first.sync();
  await rig.sh('cd $M/d; ls; setfacl -k $S/d; umask 077; echo secret >f; mkdir e');
  for (const name of ['f', 'e']) t.match(await rig.sh(`getfacl -pcn $S/d/${name}`), /^group::---/m);
});

t.test('behind --upstream, a default ACL still limits a new object', async (t) => {
  const rig = await upstreamRig(t);
  await rig.sh('setfacl -d -m u:34567:rwx,o::- $S; umask 022; echo secret >$M/f; mkdir $M/d');
  await rig.first.sync();
  t.equal(await rig.sh('stat -c %a $S/f $S/d $M/f | xargs'), '640 750 640');
});

t.test('without ACLs on the server, setting one fails at once and modes still work', needsRoot, async (t) => {
  const local = new Rig(t);
  await Disks.of(local);
  await local.sh('mount -t ramfs none $S');
  await local.serve([]);
  await (await local.addClient()).mount();
  for (const rig of [local, await diodRig(t)]) {
    await rig.sh('cd $T; echo a >plain; chmod 640 plain; cp -p plain shared; setfacl -m u:34567:r shared');
    t.equal(await rig.sh('cp -a $T/plain $M; getfacl -c $M/plain | xargs'), 'user::rw- group::r-- other::---');
    for (const command of ['setfacl -m u:34567:r $M/plain', 'cp -a $T/shared $M'])
      t.match((await rig.attempt(command)).stderr, /Operation not supported/, command);
    t.equal(await rig.sh('umask 027; mkdir $M/d; touch $M/d/f; stat -c %a $M/d $M/d/f'), '750\n640');
    t.strictSame(await rig.first.sync(), []);
  }
});

t.test('files without ACLs cost no request for one', needsRoot, async (t) => {
  const rig = await Rig.start(t, { files: { 'd/a': 'a', 'd/b': 'b', 'd/c': 'c' } });
  await rig.sh('chown -R 23456:3000 $S/d');
  await (await rig.addClient(['--coherence', 'close-to-open', '--window', '1h'])).mount();
  for (const client of rig.clients) {
    const log = `${rig.env.T}/requests`;
    const args = ['-f', '-e', 'trace=read', '-s', '100', '-o', log, '-p', String(client.pid)];
    const tracer = await startUntil('strace', args, /attached/);
    rig.cleanups.push(() => tracer.stop());
    await rig.sh(`cd ${client.path}/d; cat *; echo more >>a; mkdir e; touch e/f; rm -r e; stat . *`);
    await client.sync();
    await rig.sh(`cd ${client.path}/d; stat . *`);
    const roundTrips = await client.requestsDuring(() =>
      rig.attempt(`cd ${client.path}/d; getfattr -n system.posix_acl_access b`),
    );
    await tracer.stop();
    t.equal(
      readFileSync(log, 'latin1').match(/posix_acl/g).length,
      1,
      'the kernel asks only for the program that asks',
    );
    t.equal(roundTrips, 0);
  }
});
