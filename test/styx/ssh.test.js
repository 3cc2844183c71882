import { userInfo } from 'node:os';
import t from 'tap';
import { sshRig } from '../support/ssh.js';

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
    ['far:', ['-o', 'Compression=maybe'], /: ssh: command-line.*unsupported option/],
    ['far:', ['--remote-command', '/usr/sbin/nologin'], /on far has failed \(This account is currently not available/],
    ['far:', ['--remote-command', 'node -r no-such'], /on far has failed \(Error: Cannot find module 'no-such'\)/],
    ['locked:', [], /Permission denied/],
    ['far:', ['--ssh-command', 'no-such-ssh'], /ssh cannot be run here/],
    ['ssh://-oProxyCommand=x/dir', [], /is not an address/],
  ];
  for (const [source, flags, reason] of cases) {
    rig.first.source = source;
    await t.rejects(rig.first.mount(...flags), reason);
  }
});
