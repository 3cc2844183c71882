/** jcfs integrate */
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Command } from 'commander';
import { quote } from 'shlex';
import { FsError, toFsError } from '../../base/errors.js';
import { examplesOf } from '../flags.js';
import { say } from '../output.js';
import { completionScript, manualPage } from '../reference.js';
import { scriptPath } from '../scripts.js';

const UNITS = new URL('../../../docs/systemd/', import.meta.url);

/** The installed files name Node and jcfs by full paths, since the PATH of mount(8) and systemd may lack them. */
export async function run(program: Command, root: string): Promise<void> {
  const node = quote(process.execPath);
  const umountScript = quote(scriptPath('umount-helper'));
  const helper = `#!/bin/sh\nexec ${node} ${quote(scriptPath('mount-helper'))} "$@"\n`;
  // Unmounting must go on working after Node or jcfs has been moved.
  const umountHelper = `#!/bin/sh
[ -x ${node} ] && [ -f ${umountScript} ] || exec /bin/umount --internal-only "$@"
exec ${node} ${umountScript} "$@"
`;
  const command = [process.execPath, scriptPath('main')]
    .map((path) => JSON.stringify(path).replaceAll('%', '%%'))
    .join(' ');
  const unit = (name: string): string =>
    readFileSync(new URL(name, UNITS), 'utf8').replace(
      /^(Exec\w+=-?)jcfs /gm,
      (_, setting: string) => `${setting}${command} `,
    );
  const files = {
    'sbin/mount.jcfs': helper,
    'sbin/mount.fuse.jcfs': helper,
    'sbin/umount.fuse.jcfs': umountHelper,
    'usr/local/lib/systemd/system/jcfs-serve@.service': unit('jcfs-serve@.service'),
    'usr/local/lib/systemd/system/jcfs-member@.service': unit('jcfs-member@.service'),
    'usr/local/lib/systemd/user/jcfs-mount@.service': unit('jcfs-mount@.service'),
    'usr/local/share/man/man1/jcfs.1': `${manualPage(program, examplesOf)}\n`,
    'usr/local/share/bash-completion/completions/jcfs': `${completionScript(program, 'bash')}\n`,
    'usr/local/share/fish/vendor_completions.d/jcfs.fish': `${completionScript(program, 'fish')}\n`,
  };
  for (const [name, text] of Object.entries(files)) {
    const path = join(root, name);
    try {
      mkdirSync(dirname(path), { recursive: true });
      // The path may be a symlink that npm made, and writing through it would overwrite the script itself.
      rmSync(path, { force: true });
      writeFileSync(path, text, { mode: name.startsWith('sbin/') ? 0o755 : 0o644 });
    } catch (error) {
      throw new FsError('EIO', `cannot write ${path} (${toFsError(error).message}): run this as root, or give --root`);
    }
    say(path);
  }
}
