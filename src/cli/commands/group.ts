/** jcfs group status, handover, remove, verify, attach, detach and rebuild */
import { attachGroup, detachGroup, type Outcome, placeOf } from '../../admin/attachments.js';
import {
  type GroupStatus,
  groupStatus,
  handOver,
  rebuildGroup,
  removeMember,
  verifyGroup,
  withRegistry,
} from '../../admin/group.js';
import { FsError } from '../../base/errors.js';
import { showText } from '../../base/text.js';
import { counted, showSize } from '../../base/units.js';
import { say, warn } from '../output.js';

type Flags = Parameters<typeof withRegistry>[1] & { json?: boolean };

function describeLag({ state, lagEntries, lagBytes, wantedFiles }: GroupStatus['members'][number]): string {
  if (state === 'leader' || lagEntries === null) return '';
  const lag =
    lagEntries === 0
      ? 'no lag'
      : `lag ${showSize(lagBytes ?? 0)} in ${lagEntries} ${lagEntries === 1 ? 'entry' : 'entries'}`;
  return wantedFiles ? `${lag}, ${counted(wantedFiles, 'file')} to compare` : lag;
}

export async function status(name: string, flags: Flags): Promise<void> {
  const found = await withRegistry(name, flags, async (registry) => ({
    ...(await groupStatus(registry)),
    ...(await placeOf(registry.etcd, name)),
  }));
  if (flags.json) return say(JSON.stringify(found));
  const { epoch, leader, minCopies, unavailable, members } = found;
  const widthOf = (field: 'name' | 'address' | 'state'): number =>
    Math.max(...members.map((member) => member[field].length));
  say(`${name}: epoch ${epoch}, ${leader === null ? 'no leader' : `led by ${leader}`}, at least ${minCopies} in sync`);
  for (const member of members) {
    const columns = (['name', 'address', 'state'] as const).map((field) => member[field].padEnd(widthOf(field)));
    say(`  ${[...columns, member.obstacle ?? describeLag(member)].join('  ')}`.trimEnd());
  }
  if (found.attachedTo) say(`attached to ${found.attachedTo.group} at ${showText(found.attachedTo.path)}`);
  for (const { group, path } of found.attachments) say(`has ${group} at ${showText(path)}`);
  if (unavailable !== null) say(`not serving: ${unavailable}`);
}

export async function handover(name: string, member: string | undefined, flags: Flags): Promise<void> {
  say(`${await withRegistry(name, flags, (registry) => handOver(registry, member))} leads ${name}`);
}

export async function remove(name: string, member: string, flags: Flags): Promise<void> {
  await withRegistry(name, flags, (registry) => removeMember(registry, member));
  say(`${member} has left ${name}. Its folder is as it was`);
}

export async function verify(name: string, flags: Flags): Promise<void> {
  const verdict = await withRegistry(name, flags, verifyGroup);
  const { members, files, skipped, damage } = verdict;
  const lines = damage.map(({ path, members: damaged, isRepaired }) =>
    isRepaired
      ? `${path}: repaired on ${damaged.join(' and ')}`
      : `${path}: the copies differ, and no majority tells which is right`,
  );
  const passedOver = skipped > 0 ? `; passed over ${skipped} that kept changing or cannot be read` : '';
  const summary = `compared ${counted(files, 'file')} on ${members.join(', ')}${damage.length === 0 ? ': all agree' : ''}${passedOver}`;
  say(flags.json ? JSON.stringify(verdict) : [...lines, summary].join('\n'));
  if (damage.some(({ isRepaired }) => !isRepaired))
    throw new FsError(
      'EIO',
      "some copies still differ: delete a follower's wrong one, and it is fetched again from the leader",
    );
}

function warnIfBehind({ behind }: Outcome): void {
  if (behind.length > 0) warn(`${behind.join(' and ')} will follow once each has a leader that answers`);
}

export async function attach(name: string, flags: Flags & { to: string; at: string }): Promise<void> {
  const outcome = await withRegistry(name, flags, ({ etcd }) => attachGroup(etcd, name, flags.to, flags.at));
  const [{ parent }, path] = [outcome, showText(outcome.path)];
  say(`${name} is attached to ${parent} at ${path}`);
  if (outcome.hidesFiles)
    warn(`${parent} has files at ${path}, which are hidden from mounts until ${name} is detached`);
  warnIfBehind(outcome);
}

export async function detach(name: string, flags: Flags): Promise<void> {
  const outcome = await withRegistry(name, flags, ({ etcd }) => detachGroup(etcd, name));
  say(`${name} is no longer attached to ${outcome.parent} at ${showText(outcome.path)}`);
  warnIfBehind(outcome);
}

export async function rebuild(name: string, flags: Flags & { from: string }): Promise<void> {
  const isDone = await withRegistry(name, flags, (registry) => rebuildGroup(registry, flags.from));
  say(
    isDone
      ? `${flags.from} leads ${name}, with what its disk holds`
      : `${flags.from} is not running: it rebuilds ${name} when it starts`,
  );
}
