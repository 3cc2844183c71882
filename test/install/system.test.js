import t from 'tap';
import { expandOptions } from '../../dist/cli/mount-arguments.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { Rig } from '../support/rig.js';

t.test('fstab options become flags', async (t) => {
  const options =
    'rw,_netdev,noauto,x-systemd.automount,suid,dev,ro,allow_other,cache_size=2G,cache-dir=/a\\,b,IdentityFile=/k,port=22';
  const flags = [
    '--read-only',
    '--allow-other',
    '--cache-size=2G',
    '--cache-dir=/a,b',
    '--ssh-option=IdentityFile=/k',
    '--ssh-option=port=22',
  ];
  t.strictSame(expandOptions(options), flags);
  t.throws(() => expandOptions('cache_sise=2G'), { message: /not a mount option/ });
  t.throws(() => expandOptions('remount,ro'), { message: /unmount it and mount it again/ });
});

t.test('mount(8) mounts from an fstab, and umount(8) ends it', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  const { path } = await rig.addClient();
  await rig.sh(
    'echo "$A $M fuse.jcfs _netdev,noauto,cache_dir=$C,cache_size=5M 0 0" >$T/fstab; jcfs integrate --root $T/root',
  );
  // With no mount.jcfs in /sbin, mount.fuse runs the jcfs on the PATH.
  const ways = {
    'mount.fuse': 'mount.fuse3 "$A" $M -t jcfs -o rw,_netdev,cache_dir=$C,cache_size=5M',
    'the helper, with no environment':
      'env -i $T/root/sbin/mount.jcfs $A $M -n -o rw,suid,cache_dir=$C,cache_size=5M -t fuse.jcfs',
    'an fstab': `unshare --mount --propagation private sh -ec 'mount -t overlay -o lowerdir=$T/root/sbin:/usr/sbin none /usr/sbin
      mount --fstab $T/fstab $M; cat $M/f; umount $M' | grep -qx served; jcfs mount $A $M -o cache_dir=$C,cache_size=5M`,
  };
  for (const [name, command] of Object.entries(ways)) {
    t.equal(await rig.sh(`${command}; cat $M/f; findmnt -no VFS-OPTIONS $M`), 'servedrw,nosuid,nodev,noatime', name);
    t.equal((await rig.first.status()).cacheLimit, 5 << 20);
    await rig.sh('umount $M');
  }
  await rig.sh('$T/root/sbin/mount.jcfs $A $M -f');
  t.notOk(mountAt(path), 'a fake mount does nothing');
});

t.test(
  'umount -c, as systemd runs it, returns once the work is sent, and ends only the mount that it was given',
  async (t) => {
    const rig = await Rig.start(t, { mounts: 0 });
    const { link } = await rig.addClient();
    link.bitsPerSecond = 8e6;
    await rig.sh('jcfs integrate --root $T/root; head -c 2M /dev/urandom >$T/f; mkdir $T/bound');
    const withHelpers = (script) =>
      rig.attempt(`unshare --mount --propagation private sh -c 'mount -t overlay -o lowerdir=$T/root/sbin:/usr/sbin none /usr/sbin
      jcfs mount $A $M --cache-dir $C 2>/dev/null; trap "umount -il $M 2>/dev/null" EXIT; ${script}'`);
    const script = `mount --bind $M $T/bound; umount -c $T/bound; cp $T/f $M/
    (cd $M; umount -c $M 2>&1; echo $?); cp $T/f $M/g; umount -c $M; cmp $T/f $S/g; findmnt $M || findmnt $T/bound`;
    t.match(await withHelpers(script), { stdout: /^.*target is busy.*\n32\n$/, stderr: /^$/ });
    const { pid } = rig.server.child;
    // An odd SigCgt mask includes SIGHUP, which the helper catches only once it has started its work.
    const timedOut = `cat $M/g >/dev/null; kill -STOP ${pid}; cp $T/f $M/g; $T/root/sbin/umount.fuse.jcfs $M &
      until grep -q "^SigCgt.*[13579bdf]$" /proc/$!/status; do sleep 0.05; done
      kill $!; wait $!; echo $?; findmnt $M; kill -CONT ${pid}`;
    await rig.sh('head -c 2M /dev/urandom >$T/f');
    t.match(await withHelpers(timedOut), { stdout: /^0\n$/, stderr: /told to stop sending/ });
    await rig.sh('until cmp -s $T/f $S/g; do sleep 0.1; done');
    link.cut();
    t.match(await withHelpers('mkdir $M/offline; umount -c $M; findmnt $M'), {
      stdout: /^$/,
      stderr: /1 change .* left pending/,
    });
    await rig.sh('sed -i s/umount-helper/moved/g $T/root/sbin/umount.fuse.jcfs');
    t.match(await withHelpers('umount -c $M; findmnt $M || echo gone'), { stdout: /^gone\n$/, stderr: /^$/ });
  },
);

t.test('a user who is not root serves, mounts, recovers from a kill and unmounts', async (t) => {
  const rig = new Rig(t);
  const { main } = await rig.asUser(65534);
  const script = `jcfs() { node ${main} "$@"; }; mkdir m; echo one >$S/f
    for driver in direct fuse-native; do
      jcfs mount $S m --driver $driver 2>/dev/null; echo $driver >>m/f
      pid=$(jcfs status m --json | grep -o '"pid":[0-9]*' | cut -d: -f2); kill -9 $pid
      while grep -qs '^State:.[^Z]' /proc/$pid/task/*/status; do sleep 0.02; done
      jcfs mount $S m --driver $driver 2>/dev/null; stat -c %u m/f; jcfs umount m
    done; cat $S/f`;
  // The user gets a /dev/fuse with the mode that Debian gives it, in a namespace that ends with the test.
  const prepare = `chown -R 65534:65534 .; mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse`;
  const asUser = 'setpriv --reuid 65534 --regid 65534 --clear-groups bash --norc -euc "$SCRIPT"';
  const output = await rig.sh(`unshare --mount --propagation private bash --norc -euc '${prepare}; ${asUser}'`, {
    env: { SCRIPT: script },
  });
  t.equal(output, '65534\n65534\none\ndirect\nfuse-native');
});

t.test('the manual page, the completion and the units', async (t) => {
  const rig = new Rig(t);
  await rig.sh('jcfs integrate --root $T');
  t.match(await rig.sh('man -l $T/usr/local/share/man/man1/jcfs.1 2>&1'), /^JCFS\(1\)[^]*jcfs key add[^]*--read-only/);
  const complete = (...words) =>
    rig.sh(
      `source <(jcfs completion bash); COMP_WORDS=(jcfs ${words.join(' ')}); COMP_CWORD=${words.length}; _jcfs; echo \${COMPREPLY[*]}`,
    );
  t.strictSame(
    [await complete('pr'), await complete('mount', '--cache'), await complete('mount', '--coherence', 'st')],
    ['prune', '--cache-dir --cache-size', 'strict'],
  );
  t.match(
    await rig.sh('grep -h ^Exec $T/usr/local/lib/systemd/*/*'),
    /^(ExecStart="\/.*node" "\/.*main.js" serve %f.*\n){2}ExecStart=.* mount --foreground/,
  );
  t.match(await rig.jcfs('mount', '--help'), /Examples:\n +jcfs mount/);
});

t.test('a long sync shows a bar on a terminal, and only there', async (t) => {
  const rig = await Rig.start(t);
  const { link } = rig.first;
  // The link stays this slow until the bar shows, however long the command takes to start.
  link.bitsPerSecond = 1e6;
  const onTerminal = rig.sh(`head -c 8M /dev/urandom >$M/f; script -qfec 'jcfs sync $M' $T/screen`);
  await Promise.race([onTerminal, rig.sh('until grep -qs sending $T/screen; do sleep 0.05; done')]);
  link.bitsPerSecond = 16e6;
  t.match(await onTerminal, /sending \[.*\] \d+% .* of /);
  const onPipe = await rig.attempt('head -c 3M /dev/urandom >$M/f; jcfs sync $M');
  t.strictSame(onPipe, { status: 0, stdout: '', stderr: '' });
});
