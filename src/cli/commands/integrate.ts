import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Command } from 'commander';
import { FsError, toFsError } from '../../base/errors.js';
import { examplesOf } from '../flags.js';
import { MAIN_SCRIPT } from '../../host/paths.js';
import { quote, say } from '../output.js';
import { completionScript, manualPage } from '../reference.js';

const UNITS = new URL('../../../docs/systemd/', import.meta.url);

/** With full paths, since mount(8) and systemd give no PATH that leads to Node. */
export async function run(program: Command, root: string): Promise<void> {
  const node = quote(process.execPath);
  const script = (name: string): string => quote(join(dirname(MAIN_SCRIPT), name));
  const helper = `#!/bin/sh\nexec ${node} ${script('mount-helper.js')} "$@"\n`;
  // Unmounting must go on working after Node or jcfs has been moved.
  const umountHelper = `#!/bin/sh
[ -x ${node} ] && [ -f ${script('umount-helper.js')} ] || exec /bin/umount --internal-only "$@"
exec ${node} ${script('umount-helper.js')} "$@"
`;
  const command = [process.execPath, MAIN_SCRIPT].map((path) => JSON.stringify(path).replaceAll('%', '%%')).join(' ');
  const unit = (name: string): string =>
    readFileSync(new URL(name, UNITS), 'utf8').replace(/^(Exec\w+=-?)jcfs /gm, (_, key: string) => `${key}${command} `);
  const files = {
    'sbin/mount.jcfs': helper,
    'sbin/mount.fuse.jcfs': helper,
    'sbin/umount.fuse.jcfs': umountHelper,
    'usr/local/lib/systemd/system/jcfs-serve@.service': unit('jcfs-serve@.service'),
    'usr/local/lib/systemd/user/jcfs-mount@.service': unit('jcfs-mount@.service'),
    'usr/local/share/man/man1/jcfs.1': `${manualPage(program, examplesOf)}\n`,
    'usr/local/share/bash-completion/completions/jcfs': `${completionScript(program, 'bash')}\n`,
    'usr/local/share/fish/vendor_completions.d/jcfs.fish': `${completionScript(program, 'fish')}\n`,
  };
  for (const [name, text] of Object.entries(files)) {
    const path = join(root, name);
    try {
      mkdirSync(dirname(path), { recursive: true });
      // It may be a link to the script itself, made by npm.
      rmSync(path, { force: true });
      writeFileSync(path, text, { mode: name.startsWith('sbin/') ? 0o755 : 0o644 });
    } catch (error) {
      throw new FsError('EIO', `cannot write ${path} (${toFsError(error).message}): run this as root, or give --root`);
    }
    say(path);
  }
}
