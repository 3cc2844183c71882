/**
 * Runs the arm64 build on an x64 machine, under QEMU and with the oldest glibc that it is meant for. It needs Linux 6.7, from
 * which on a user namespace has its own binfmt_misc. `make test-release` runs this.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { ROOT } from '../support/processes.js';
import { scratchFor } from '../support/scratch.js';
import { sshRig } from '../support/ssh.js';
import { archiveFor } from './newcomer.js';

t.setTimeout(0);
if (process.arch !== 'x64') t.plan(0, 'this machine is not x64');

const PREFIX = `${ROOT}release/work/sysroot-arm64`;
const WORK = `echo served >$S/f; cat $M/f; head -c 3M /dev/urandom >$T/large; mkdir $M/d; cp $T/large $M/d/large; ln -s d $M/link
  $JCFS sync $M; cmp $T/large $S/link/large; echo more >>$S/f; $JCFS sync $M; tail -n 1 $M/f; $JCFS umount $M`;

/** Returns a command that runs its arguments where arm64 programs can be run. */
function emulator(t) {
  const folder = scratchFor(t);
  const rule = readFileSync('/usr/lib/binfmt.d/qemu-aarch64.conf', 'utf8').match(/^:.*/m)[0];
  const script = `#!/usr/bin/env -S unshare --map-root-user --mount /bin/sh -e
    mkdir -p ${folder}/binfmt; mount -t binfmt_misc none ${folder}/binfmt; printf %s '${rule}' >${folder}/binfmt/register
    QEMU_LD_PREFIX=${PREFIX}/aarch64-conda-linux-gnu/sysroot QEMU_SET_ENV=LD_LIBRARY_PATH=${PREFIX}/lib exec "$@"`;
  writeFileSync(`${folder}/emulate`, script, { mode: 0o755 });
  return `${folder}/emulate`;
}

const machineOf = (rig) =>
  rig.sh('readelf -h $T/home/.local/share/jcfs-controllers/current/runtime/bin/node | sed -n "s/ *Machine: *//p"');

t.test('the x64 archive brings a controller to an arm64 server', { timeout: 0 }, async (t) => {
  const rig = await sshRig(t, { bare: true, through: emulator(t) });
  await rig.sh(`rm $T/bin/uname; printf '#!/bin/sh\\necho Linux aarch64' >$T/bin/uname; chmod +x $T/bin/uname`);
  const fromCheckout = await rig.attempt('jcfs far:$S $M -F $T/config -o cache_dir=$C');
  t.match(fromCheckout.stderr, /^jcfs: .*no controller for aarch64: mount with a release.*\n$/);
  await rig.sh(`tar xf ${archiveFor('x64')} -C $T`);
  // On a busy machine, an emulated controller takes longer to start than a mount waits.
  const mount = () => rig.attempt('$T/jcfs-*/jcfs far:$S $M -F $T/config -o cache_dir=$C');
  let outcome = await mount();
  for (let tries = 0; tries < 5 && /has been silent|does not start/.test(outcome.stderr); tries++)
    outcome = await mount();
  t.equal(outcome.status, 0, outcome.stderr);
  t.equal(await rig.sh(`JCFS=$T/jcfs-*/jcfs; ${WORK}`), 'served\nmore');
  t.equal(await machineOf(rig), 'AArch64');
});

t.test('the arm64 archive mounts, and brings a controller to an x64 server', { timeout: 0 }, async (t) => {
  const rig = await sshRig(t, { bare: true });
  const SCRIPT = `JCFS=$T/jcfs-*/jcfs; $JCFS far:$S $M -F $T/config -o cache_dir=$C; trap '! mountpoint -q $M || $JCFS umount --lazy $M' EXIT; ${WORK}`;
  const script = `tar xf ${archiveFor('arm64')} -C $T; ${emulator(t)} bash --norc -euc "$SCRIPT"`;
  t.equal(await rig.sh(script, { env: { SCRIPT } }), 'served\nmore');
  t.match(await machineOf(rig), 'X86-64');
});
