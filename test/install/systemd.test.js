import { readFileSync } from 'node:fs';
import t from 'tap';
import { startEtcd } from '../support/etcd.js';
import { eventually, MAIN, PATH, ROOT, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';

t.test('systemd is notified once the export or the mount is usable, and only by the main process', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  const { source, path, cache } = await rig.addClient();
  const { T } = rig.env;
  const notifiedBy = async (args, probe, extra) => {
    await rig.sh(`printf '#!/bin/sh\\necho "$NOTIFY_SOCKET $* $(timeout 20 ${probe})" >${T}/told' >$T/systemd-notify
      chmod +x $T/systemd-notify; : >$T/told`);
    const env = { ...rig.env, PATH: `${T}:${PATH}`, NOTIFY_SOCKET: '@unit', ...extra };
    const started = await startUntil(process.execPath, [MAIN, ...args], /^/, { env });
    const told = () => readFileSync(`${T}/told`, 'utf8');
    await eventually(() => (extra ? started.output.includes('serving') : told()));
    t.equal(await started.stop(), 0);
    return told();
  };
  const serve = ['serve', rig.export, '--listen', `unix://${T}/socket`];
  t.equal(await notifiedBy(serve, `stat -c %%F ${T}/socket`), '@unit --ready socket\n');
  t.equal(await notifiedBy(serve, 'true', { SYSTEMD_EXEC_PID: '1' }), '');
  const mount = ['mount', source, path, '--cache-dir', cache, '--foreground'];
  t.equal(await notifiedBy(mount, `cat ${path}/f`), '@unit --ready served\n');
});

t.test('keys go to the state of the unit that serves the export, and belong to its user', async (t) => {
  const rig = new Rig(t);
  await rig.sh('mkdir -p $T/lib/jcfs "$S/a-b é"; chmod a+x . $T');
  const folder = `${rig.export}/a-b é`;
  const escape = (byte) => `\\x${byte.charCodeAt().toString(16)}`;
  const instance = Buffer.from(folder.slice(1))
    .toString('latin1')
    .replace(/[^\w./]/g, escape)
    .replaceAll('/', '-');
  const env = { FOLDER: folder, UNIT: `${rig.env.T}/lib/jcfs/${instance}` };
  const jcfs = (args) =>
    rig.sh(`unshare --mount --propagation private sh -ec 'mount --bind $T/lib /var/lib; jcfs ${args}'`, { env });
  await rig.sh('install -d -m 700 -o 65534 -g 65534 "$UNIT"', { env });
  await jcfs('key add one --export "$FOLDER"');
  await jcfs('key add two');
  t.equal(await rig.sh('stat -c %u:%g "$UNIT"/keys "$UNIT"/keys/*', { env }), Array(3).fill('65534:65534').join('\n'));

  const serveByHand = () =>
    startUntil(process.execPath, [MAIN, 'serve', folder, '--listen', 'tls://127.0.0.1:0'], /mount it/, {
      env: rig.env,
    });
  await (await serveByHand()).stop();
  t.match(await jcfs('key list'), /^first /, 'an export that was served by hand comes first');
  rig.stateDir = env.UNIT;
  await rig.serve([], { what: [folder] });
  for (const flags of ['', '--export "$FOLDER"'])
    t.match(await jcfs(`key list ${flags}`), /^one .*\ntwo /, 'unless it is the unit that is serving');
  const both = await serveByHand();
  t.match(await jcfs('key list 2>&1').finally(both.stop), /for systemd's export, give --state-dir .*\nfirst /);
});

t.test("a member's unit founds a group with the keys of the lone export, and reports when it has", async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const etcd = await startEtcd({ login: true });
  rig.cleanups.push(() => etcd.stop());
  const { T } = rig.env;
  await rig.sh(`mkdir $T/data $T/unit; jcfs key add laptop --state-dir $T/unit >/dev/null
    printf '#!/bin/sh\\necho "$*" >${T}/told' >$T/systemd-notify; chmod +x $T/systemd-notify; : >$T/told`);
  const unit = readFileSync(`${ROOT}docs/systemd/jcfs-member@.service`, 'utf8')
    .replaceAll('%f', `${T}/data`)
    .replaceAll('%H', 'one.example');
  const setting = (name) => new RegExp(`^${name}=(.*)`, 'm').exec(unit)[1];
  const ofSystemd = { PATH: `${T}:${PATH}`, NOTIFY_SOCKET: '@unit', STATE_DIRECTORY: `${T}/unit` };
  const env = { ...rig.env, ...ofSystemd, ...etcd.env, GROUP: 'data', LISTEN: 'tls://127.0.0.1:0' };
  const script = `export ${setting('Environment')}; exec ${setting('ExecStart')}`;
  const member = await startUntil('sh', ['-uc', script], /^serving/m, { env });
  rig.cleanups.push(() => member.stop('SIGKILL'));
  t.equal(await eventually(() => readFileSync(`${T}/told`, 'utf8')), '--ready\n');
  t.match(await rig.sh('jcfs group status data', { env: etcd.env }), /^ +one\.example +tls:/m);
  t.match(await rig.sh('jcfs key list --state-dir $T/unit'), /^laptop .*$/);
  t.equal(await member.stop(), 0);
});
