import { closeSync, openSync, readSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { MemberState } from '../../dist/group/state/member-state.js';
import { succeed } from '../support/processes.js';

/**
 * Flips a byte of a member's file as a bad disk would, with no event and no new times. No program can keep a ctime, so the
 * member is stopped, and told that the new one is the old. `afterStart` runs once it is back.
 */
export async function rot(member, path, offset, afterStart) {
  const full = join(member.folder, path);
  await member.stop();
  // A former leader notes its copies only once it has followed another.
  await member.start();
  await member.group.untilInSync();
  await member.stop();
  await succeed('touch', ['-r', full, `${member.stateDir}/times`]);
  const [fd, byte] = [openSync(full, 'r+'), Buffer.alloc(1)];
  readSync(fd, byte, 0, 1, offset);
  writeSync(fd, Buffer.of(byte[0] ^ 1), 0, 1, offset);
  closeSync(fd);
  await succeed('touch', ['-r', `${member.stateDir}/times`, full]);
  const { ino, ctimeNs } = statSync(full, { bigint: true });
  const state = new MemberState(member.stateDir);
  state.database
    .prepare('UPDATE copies SET ctime = ? WHERE local LIKE ?')
    .run(String(ctimeNs), `0.${ino.toString(36)}.%`);
  state.close();
  await member.start();
  await afterStart();
}
