import { readFileSync } from 'node:fs';
import t from 'tap';
import { isRunning } from '../../dist/host/processes.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { sshRig } from '../support/ssh.js';

t.test('servers lists the controller that ssh started, and stopping it costs its cache nothing', async (t) => {
  const rig = await sshRig(t);
  const onServer = (command) => rig.attempt(`HOME=$T/home jcfs servers ${command}`);
  t.match(await onServer(''), { status: 0, stdout: /no controller is running/ });
  await rig.sh('echo kept >$S/f; jcfs far:$S $M -F $T/config -o cache_dir=$C; cat $M/f; ls $M');
  const pid = Number(rig.controllers()[0]);
  t.match(JSON.parse((await onServer('--json')).stdout), [{ export: rig.export, pid, connections: 1, addresses: [] }]);
  t.match(readFileSync(`/proc/${pid}/cmdline`, 'latin1'), '--exit-when-idle');
  t.match(await onServer('stop $T'), { status: 1, stderr: /no controller of yours serves/ });
  await rig.first.umount();

  t.equal((await onServer('stop $S')).status, 0);
  t.notOk(isRunning(pid));
  await rig.sh('echo new >$S/g; jcfs far:$S $M -F $T/config -o cache_dir=$C; jcfs sync $M');
  t.equal(await rig.first.requestsDuring(async () => t.equal(await rig.sh('cat $M/f; ls $M | xargs'), 'kept\nf g')), 0);
});

t.test('a controller with its own state folder is listed too, and leaves once it is idle', async (t) => {
  const rig = await Rig.start(t);
  t.match(await rig.jcfs('servers'), `${rig.export}  process ${rig.server.child.pid}  1 connection  tcp://127.0.0.1:`);
  await rig.jcfs('servers', 'stop', rig.stateDir);
  t.equal((await rig.server.exited)[0], 0);
  t.equal(await rig.jcfs('servers', '--json'), '[]');

  await rig.first.umount();
  await rig.serve(['--exit-when-idle', '100ms']);
  await eventually(() => rig.server.child.exitCode !== null);
  t.equal(rig.server.child.exitCode, 0);
});
