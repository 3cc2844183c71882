import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { isRunning } from '../../dist/host/processes.js';
import { eventually, PATH, startUntil } from './processes.js';
import { Rig } from './rig.js';
import { freePort } from './styx.js';

/** All that an upload may need on the server. */
export const SERVER_TOOLS =
  'sh uname getconf mkdir find wc head sha256sum gzip tar readlink df ls mv rm ln grep chmod date touch';

/**
 * A real sshd on loopback, whose sessions have a scratch home. Its client reaches it as "far", by $T/config. If it is `bare`,
 * its sessions see only the programs in $T/bin, among which are neither jcfs nor Node. They run through the command `through`.
 */
export async function sshRig(t, { bare = false, through = '' } = {}) {
  const rig = new Rig(t);
  const { T } = rig.env;
  rig.port = await freePort();
  const client = await rig.addClient(['--ssh-command', `ssh -F ${T}/config`]);
  await rig.sh(
    'for key in host user stranger; do ssh-keygen -q -t ed25519 -N "" -f $T/$key; done; mkdir $T/home; mkdir -p /run/sshd || true',
  );
  if (bare) await rig.sh(`mkdir $T/bin; ln -s $(type -P ${SERVER_TOOLS}) $T/bin`);
  const serverConfig = `ListenAddress 127.0.0.1:${rig.port}\nHostKey ${T}/host\nAuthorizedKeysFile ${T}/user.pub\nStrictModes no\nPidFile none
    ForceCommand echo a login script talks; HOME=${T}/home ${through} env PATH=${bare ? `${T}/bin` : PATH} sh -c "$SSH_ORIGINAL_COMMAND"`;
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
