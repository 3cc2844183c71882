/** How a mount behaves towards sshd, and towards the user's other logins. A key's passphrase stands for a password. */
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { isRunning } from '../../dist/host/processes.js';
import { SshDialer } from '../../dist/styx/ssh-dialer.js';
import { eventually, PATH } from '../support/processes.js';
import { sshRig } from '../support/ssh.js';

const MOUNT = 'jcfs far:$S $M -F $T/config -o cache_dir=$C';
const SHARING = 'sed -i "1i ControlMaster auto\\nControlPath $T/master" $T/config';
const lockKey = (rig) => rig.sh(`ssh-keygen -q -p -P '' -N 'open $esame' -f $T/user`);
const refusals = (rig) => rig.server.output.split('closed by authenticating user').length - 1;

async function reconnects(rig, name) {
  await rig.first.goOffline();
  await rig.sh(`echo offline >$M/${name}`);
  rig.first.link.up();
  await rig.sh(`until test -s $S/${name}; do sleep 0.05; done`);
}

async function sharingRig(t) {
  const rig = await sshRig(t);
  await rig.sh(SHARING);
  const masterPid = async () => /pid=(\d+)/.exec((await rig.attempt('ssh -F $T/config -O check far')).stderr)?.[1];
  rig.cleanups.push(() => rig.attempt('ssh -F $T/config -O exit far'));
  return { rig, masterPid };
}

t.test('a mount with a password reconnects, whichever way it was given', async (t) => {
  const rig = await sshRig(t);
  await lockKey(rig);
  writeFileSync(`${rig.env.T}/ask`, `#!/bin/sh\necho 'open $esame'`, { mode: 0o755 });
  const ways = {
    stdin: `printf 'open $esame\\0' | ${MOUNT},password_stdin`,
    command: `${MOUNT} --password-command "cat >/dev/null; sh $T/ask"`,
    askpass: `SSH_ASKPASS=$T/ask ${MOUNT}`,
  };
  for (const [name, command] of Object.entries(ways)) {
    await rig.sh(`${command}; ls $M`);
    await t.resolves(reconnects(rig, name), name);
    await rig.first.umount();
  }
  t.equal(refusals(rig), 0);
});

t.test('a password never answers whether to trust a host', async (t) => {
  const rig = await sshRig(t);
  const { status, stderr } = await rig.attempt(`${MOUNT},stricthostkeychecking=ask --password-command 'echo yes'`);
  t.match([status, stderr], [1, /Host key verification failed/]);
});

t.test('a refused login is not repeated until the user asks', async (t) => {
  const rig = await sshRig(t);
  writeFileSync(`${rig.env.T}/counting-ssh`, '#!/bin/sh\necho >>$T/runs; exec ssh "$@"', { mode: 0o755 });
  await rig.sh(`${MOUNT},ssh_command=$T/counting-ssh,LogLevel=QUIET; ls $M; mv $T/user.pub $T/away.pub`);
  await rig.first.goOffline();
  rig.first.link.up();
  await eventually(() => refusals(rig) > 0);
  await rig.sh(
    'echo work >$M/f; runs=$(wc -l <$T/runs); until [ $(wc -l <$T/runs) -ge $((runs + 3)) ]; do sleep 0.1; done',
  );
  t.equal(refusals(rig), 1);
  t.match(await rig.first.status(), { refused: true, lastError: /Permission denied.*jcfs sync/ });
  t.equal(await rig.sh('mv $T/away.pub $T/user.pub; jcfs sync $M; cat $S/f'), 'work');
});

t.test('the pause after a refusal ends by itself, and doubles', async (t) => {
  const rig = await sshRig(t);
  let minutes = 0;
  const options = { configFile: `${rig.env.T}/config`, env: { PATH }, cwd: '/', hasTerminal: false };
  const dialer = new SshDialer({ host: 'locked', folder: '' }, options, { now: () => minutes * 60_000 });
  const logins = [];
  for (minutes of [0, 14, 15, 44, 45]) {
    const before = rig.first.link.connections;
    const error = await new Promise((resolve) => dialer.dial().on('error', resolve));
    logins.push(`${rig.first.link.connections - before} ${error.code}`);
  }
  t.strictSame(logins, ['1 EACCES', '0 EACCES', '1 EACCES', '0 EACCES', '1 EACCES']);
});

t.test('a question that nobody answers is closed, and is not put again at once', async (t) => {
  const rig = await sshRig(t);
  const { T } = rig.env;
  await lockKey(rig);
  writeFileSync(`${T}/ask`, `#!/bin/sh\nsleep 0.2; echo $$ >${T}/asker; exec sleep 100`, { mode: 0o755 });
  let nowMs = 0;
  const options = { configFile: `${T}/config`, env: { PATH, SSH_ASKPASS: `${T}/ask` }, cwd: '/', hasTerminal: false };
  const dialer = new SshDialer({ host: 'far', folder: '' }, options, { now: () => nowMs });
  const failureOf = (stream) => new Promise((resolve) => stream.on('error', resolve));
  const first = dialer.dial();
  const asker = Number(await rig.sh('until test -s $T/asker; do sleep 0.05; done; cat $T/asker'));
  nowMs = 120_000;
  await failureOf(first.destroy(new Error('silent')));
  await eventually(() => !isRunning(asker));
  t.match(await failureOf(dialer.dial()), { code: 'EACCES', message: /nobody has answered/ });
  t.equal(rig.first.link.connections, 1);
});

t.test('a firewall that forbids the connection is not taken for a refused login', async (t) => {
  const command = `sh -c 'echo ssh: connect to host far port 22: Permission denied >&2; exit 255'`;
  const dialer = new SshDialer({ host: 'far', folder: '' }, { command, env: { PATH }, cwd: '/' }, Date);
  t.match(await new Promise((resolve) => dialer.dial().on('error', resolve)), { code: 'ENOTCONN' });
});

t.test('an unmount leaves the other logins of a shared connection alone', async (t) => {
  const { rig } = await sharingRig(t);
  await rig.sh(MOUNT);
  const other = rig.attempt(
    `ssh -F $T/config far "touch $T/in; until test -e $T/out; do sleep 0.05; done; echo alive"`,
  );
  await rig.sh('until test -e $T/in; do sleep 0.05; done; jcfs umount $M; touch $T/out');
  t.match(await other, { status: 0, stdout: /alive/ });
  t.equal(rig.first.link.connections, 1, 'the connection was shared');
});

t.test('a dead shared connection does not keep a mount offline', async (t) => {
  const { rig, masterPid } = await sharingRig(t);
  await rig.sh(`${MOUNT}; ls $M`);
  const master = Number(await masterPid());
  process.kill(master, 'SIGSTOP');
  rig.cleanups.push(() => isRunning(master) && process.kill(master, 'SIGKILL'));
  await t.resolves(rig.sh('echo work >$M/f; until test -s $S/f; do sleep 0.1; done'));
  t.equal(rig.first.link.connections, 2);
});
