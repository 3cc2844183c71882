import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import t from 'tap';
import { isRunning } from '../../dist/host/processes.js';
import { eventually, PATH, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { freePort } from '../support/styx.js';

/** A real sshd on loopback, whose sessions have a scratch home. $SSH is the option that reaches it as "far". */
async function sshRig(t) {
  const rig = new Rig(t);
  const { T } = rig.env;
  rig.port = await freePort();
  const client = await rig.addClient(['--ssh-command', `ssh -F ${T}/config`]);
  await rig.sh(
    'for key in host user stranger; do ssh-keygen -q -t ed25519 -N "" -f $T/$key; done; mkdir $T/home; mkdir -p /run/sshd || true',
  );
  const serverConfig = `ListenAddress 127.0.0.1:${rig.port}\nHostKey ${T}/host\nAuthorizedKeysFile ${T}/user.pub\nStrictModes no\nPidFile none
    ForceCommand echo a login script talks; HOME=${T}/home PATH=${PATH} sh -c "$SSH_ORIGINAL_COMMAND"`;
  writeFileSync(`${T}/sshd_config`, serverConfig);
  const hostConfig = (name, key) =>
    `Host ${name}\nHostName 127.0.0.1\nPort ${client.link.port}\nIdentityFile ${T}/${key}\nIdentitiesOnly yes\n`;
  writeFileSync(
    `${T}/config`,
    `StrictHostKeyChecking no\nUserKnownHostsFile ${T}/known\n${hostConfig('far', 'user')}${hostConfig('locked', 'stranger')}`,
  );
  rig.server = await startUntil('/usr/sbin/sshd', ['-D', '-e', '-f', `${T}/sshd_config`], /Server listening/);

  // The controllers that the mounts start are recognized by this rig's home folder in their arguments.
  rig.controllers = () =>
    readdirSync('/proc').filter((pid) => {
      try {
        return readFileSync(`/proc/${pid}/cmdline`, 'latin1').includes(`--no-listen\0--log-file\0${T}/home/`);
      } catch {
        return false;
      }
    });
  rig.cleanups.push(async () => {
    for (const pid of rig.controllers())
      await eventually(() => !isRunning(pid) || !process.kill(Number(pid), 'SIGKILL'));
  });
  return rig;
}

t.test('a mount over ssh starts one lasting controller, and reconnects by itself', async (t) => {
  const rig = await sshRig(t);
  const client = rig.first;
  rig.env.F = `${rig.env.T}/home/-a "b" 'c' $(touch pwned); d`;
  client.source = `${userInfo().username}@far:${rig.env.F.split('/').at(-1)}`;
  await rig.sh('mkdir "$F"; echo old >"$F/f"');
  await client.mount();
  t.equal(await rig.sh('cat $M/f; echo mine >$M/g; jcfs umount $M; cat "$F/g"; find . -name pwned'), 'old\nmine');
  const controllers = rig.controllers();
  t.equal(controllers.length, 1);

  await rig.sh('echo new >"$F/added"');
  await client.mount();
  t.equal(await rig.sh('cat $M/f; ls $M | xargs'), 'old\nadded f g');
  t.equal((await client.status()).requests, 0, 'the journal outlived the connection');
  await client.goOffline();
  await rig.sh('echo offline >>$M/f');
  client.link.up();
  await rig.sh('until grep -q offline "$F/f"; do sleep 0.05; done');
  t.strictSame(rig.controllers(), controllers);

  process.kill(Number(controllers[0]), 'SIGKILL');
  await t.resolves(
    rig.sh('echo again >>$M/f; until grep -q again "$F/f"; do sleep 0.05; done'),
    'a dead controller is started again',
  );
});

t.test('each failure names its cause, and nothing waits for a prompt', async (t) => {
  const rig = await sshRig(t);
  const cases = [
    ['far:none', [], /on far, there is no folder .*none/],
    ['far:', ['--remote-command', 'no-such-jcfs'], /jcfs is not installed on far/],
    ['locked:', [], /Permission denied/],
    ['far:', ['--ssh-command', 'no-such-ssh'], /ssh cannot be run here/],
    ['ssh://-oProxyCommand=x/dir', [], /is not an address/],
  ];
  for (const [source, flags, reason] of cases) {
    rig.first.source = source;
    await t.rejects(rig.first.mount(...flags), reason);
  }
});
