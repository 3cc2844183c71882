import t from 'tap';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { exactly } from '../support/assertions.js';
import { eventually, MAIN, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';

t.test('bad input gets one line that names the cause, and leaves nothing mounted', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'kept' } });
  const { path } = await rig.addClient();
  const cases = {
    'mount tcp://127.0.0.1:99999 $M2': /port must be a number/,
    'mount ftp://host $M2': /is not an address/,
    'mount $T/none $M2': /neither a folder nor an address/,
    'mount unix://$T/none.sock $M2': /no server has that socket/,
    'mount $A2/no-such-export $M2': /no export named "no-such-export"/,
    'mount $A2 $T/none': /no such folder/,
    'mount $A2 $S/f': /not a folder/,
    'mount $A2 $M': /is busy/,
    'mount $A2 $M2 --cache-size lots': /not a size/,
    'mount $A2 $M2 --cache-size 5': /at least 1M/,
    'mount $A2 $M2 --cache-dir $C': /in use by process \d+/,
    'mount $A2 $M2 --cache-dir $M2/cache': /inside the mount/,
    'mount $A2 $M2 --cache-dir $S/f/cache': /cannot make the cache/,
    'mount $A2 $M2 --driver other': /direct, fuse-native/,
    'mount $T/.. $M2': /inside the folder/,
    'serve $T/none --listen tcp://127.0.0.1:0': /cannot export .*No such file/,
    'serve $T --listen $A': /already in use/,
    'serve $T --listen tcp://0.0.0.0:0': /--insecure/,
    'serve $S --listen tcp://127.0.0.1:0 --state-dir $S/../state': /another controller/,
    'umount $T': /not a jcfs mount/,
    'status $T': /not in a jcfs mount/,
    'sync $T': /not in a jcfs mount/,
    prune: /say what to prune/,
    'prune $M --older-than 5': /not a time/,
    'prune --cache-dir $T': /holds no jcfs cache/,
    'pin $M/none': /No such file/,
    'unpin $M/f': /cannot unpin .*not a pin/,
    'conflicts $M --keep mine': /no conflict matches/,
    'mount -p 2222 $A $M2': /-p is for ssh/,
    '$A $M2 -o follow_symlinks': /never follows one/,
    '$A $M2 -o uid=me': /give a number/,
    '$A $M2 -o umask=8': /octal/,
    '$A $M2 -o allow_root,allow_other': /cannot be used with/,
    '$A $M2 -o password_stdin': /found no password/,
    frobnicate: /unknown command/,
  };
  for (const [command, reason] of Object.entries(cases)) {
    const { status, stderr } = await rig.attempt(`jcfs ${command}`);
    t.ok(status === 1 && /^jcfs: .*\n$/.test(stderr) && reason.test(stderr), `${command}: ${stderr}`);
  }
  t.notOk(mountAt(path));
  t.equal(await rig.sh('cat $M/f'), 'kept');
  t.equal(await rig.sh('jcfs caches --state-dir $S/../state | wc -l'), '1', 'no journal is left on the server');
});

t.test('a cache that is still sending after an unmount is reported as such', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh('ls $M; head -c 8M /dev/urandom >$T/f');
  // At this rate the file would take a minute, so the process is still sending however slowly the next command starts.
  rig.first.link.bitsPerSecond = 1e6;
  await rig.sh('cp $T/f $M/; fusermount3 -u $M');
  t.match(await rig.attempt('jcfs prune --all --cache-dir $C'), { status: 1, stderr: /may still be sending/ });
  rig.first.link.bitsPerSecond = Infinity;
  await rig.sh('until cmp -s $T/f $S/f; do sleep 0.2; done');
});

t.test('a background mount returns once it is usable, and closes its output', async (t) => {
  const rig = await Rig.start(t, { files: { f: '' }, mounts: 0 });
  await rig.addClient();
  t.equal(
    await rig.sh('out=$(jcfs mount $A mnt 2>&1); mountpoint -q $M; ls $M; echo "[$out]"; ls $HOME/.cache/jcfs | wc -l'),
    'f\n[]\n1',
  );
  const status = JSON.parse(await rig.jcfs('status', 'mnt', '--json'));
  t.match(
    status,
    exactly({
      state: 'online',
      pendingOps: 0,
      pendingBytes: 0,
      conflicts: 0,
      cacheBytes: Number,
      cacheLimit: 10 * 2 ** 30,
      requests: Number,
    }),
  );
  t.match(await rig.jcfs('status'), /link +online/);
});

t.test('a cache is not used for another export', async (t) => {
  const rig = await Rig.start(t, { files: { first: '' } });
  await rig.first.umount();
  await rig.sh('jcfs mount $A $M; ls $M; jcfs umount $M; touch $T/second');
  await rig.server.stop();
  rig.stateDir += '2';
  await rig.serve([], { what: [rig.env.T] });
  await t.rejects(rig.first.mount(), /belongs to another export/);
  t.match(
    await rig.attempt('jcfs mount $A $M && ls $M'),
    exactly({ status: 0, stdout: 'second\n', stderr: /serves another export now/ }),
    'a default cache folder is replaced',
  );
});

t.test('a folder is mounted with a controller of its own', async (t) => {
  const rig = new Rig(t);
  const script = `mkdir m; echo 1 >$S/a; jcfs mount $S m --cache-dir $S/.cache; cat m/a; echo 2 >m/b; echo 3 >$S/a
    jcfs sync m; cat $S/b m/a; ls -A m | xargs; jcfs umount m; echo 4 >$S/a; jcfs mount $S m --cache-dir $S/.cache; cat m/a`;
  t.equal(await rig.sh(script), '1\n2\n3\na b\n4');
});

t.test('read-only, at either end, fails the call itself', async (t) => {
  for (const flags of [{ serve: ['--read-only'] }, { mount: ['--read-only'] }]) {
    const rig = await Rig.start(t, { files: { f: 'kept' }, ...flags });
    const { stdout, stderr } = await rig.attempt('cd $M; /bin/echo x >>f; touch g; rm f; mkdir d; chmod 0 f; cat f');
    t.equal(stderr.match(/Read-only file system/g).length, 5);
    t.equal(stdout, 'kept');
  }
});

t.test('a busy mount is not unmounted, unless lazily', async (t) => {
  const rig = await Rig.start(t);
  t.match(await rig.attempt('cd $M; jcfs umount $M'), { status: 1, stderr: /is busy/ });
  await rig.sh('ls $M; mountpoint $M');
  t.equal(await rig.sh('exec 3>$M/f; echo data >&3; jcfs umount --lazy $M; cat $S/f'), 'data');
  t.notOk(mountAt(rig.first.path));
});

for (const driver of ['direct', 'fuse-native']) {
  for (const how of ['SIGTERM', 'fusermount3']) {
    t.test(`a foreground mount ends cleanly on ${how}, after sending (${driver})`, async (t) => {
      const rig = await Rig.start(t, { mounts: 0 });
      const { source, path, cache, link } = await rig.addClient();
      const args = [
        MAIN,
        'mount',
        source,
        path,
        '--cache-dir',
        cache,
        '--driver',
        driver,
        '--foreground',
        '--log-level',
        'info',
      ];
      const mount = await startUntil(process.execPath, args, /mounted/);
      link.roundTripMs = 200;
      await rig.sh('echo data >$M/f');
      if (how === 'SIGTERM') mount.child.kill();
      else await rig.sh('fusermount3 -u $M');
      await eventually(() => mount.child.exitCode !== null);
      t.strictSame([mount.child.exitCode, mountAt(path), await rig.sh('cat $S/f')], [0, undefined, 'data']);
    });
  }
}

t.test('a server that is not root takes a file that is created read-only', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  await rig.server.stop();
  const asRoot = process.getuid() === 0;
  if (asRoot) await rig.sh('chown -R 12345:12345 $S $S/../state; mkdir $S/roots');
  await rig.serve([], asRoot ? await rig.asUser(12345) : {});
  await (await rig.addClient()).mount();
  await rig.python(
    `f = os.open(M + '/ro', os.O_CREAT | os.O_RDWR, 0o444); os.write(f, b'abc'); os.ftruncate(f, 1); os.fsync(f)`,
  );
  t.equal(await rig.sh('cat $S/ro; stat -c " %a %u" $M/ro'), `a 444 ${process.getuid()}`);
  if (asRoot)
    t.match(
      await rig.attempt('touch $M/roots/f'),
      { status: 1, stderr: /Permission denied/ },
      'a change that the server may not make fails at once',
    );
});
