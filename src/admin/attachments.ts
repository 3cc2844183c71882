/** Attaches a group at a path of another, and detaches it. */
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { FsError } from '../base/errors.js';
import type { Etcd } from '../group/etcd/etcd.js';
import { AttachmentTable, checkPath, type Link, type Progress, progressKey, readJson } from '../group/namespace.js';
import { checkName, type GroupRecord, Registry } from '../group/registry.js';
import { readGroup } from './group.js';

/** How long a command waits for the leaders to follow its change. */
const FOLLOW_MS = 5000;
const POLL_MS = 50;

export interface Outcome extends Link {
  /** The groups whose mounts may not have been told yet, since their leaders are down or slow. */
  behind: string[];
  /** The parent has files at the path. */
  hidesFiles: boolean;
}

const recordOf = async (etcd: Etcd, group: string): Promise<GroupRecord> =>
  (await readGroup(new Registry(etcd, group))).record;

const transportOf = ({ members }: GroupRecord): string => members[0]?.address.split('://')[0] ?? '';

/** Retries while others change the table. */
async function change(
  etcd: Etcd,
  edit: (table: AttachmentTable) => AttachmentTable,
): Promise<[before: AttachmentTable, revision: number]> {
  for (;;) {
    const table = await AttachmentTable.read(etcd);
    if (await edit(table).store(etcd)) return [table, table.revision + 1];
  }
}

/** Waits for the leaders of the groups to follow the table. Those without a leader are not waited for. */
async function awaitLeaders(etcd: Etcd, groups: string[], revision: number): Promise<Map<string, Progress>> {
  const followed = new Map<string, Progress>();
  const deadlineMs = performance.now() + FOLLOW_MS;
  const views = await Promise.all(groups.map((group) => new Registry(etcd, group).read()));
  // A group follows only once all above it have passed their keys down.
  const firstDown = views.findIndex(({ leader }) => !leader);
  for (const group of firstDown === -1 ? groups : groups.slice(0, firstDown)) {
    for (; performance.now() < deadlineMs && !followed.has(group); await sleep(POLL_MS)) {
      const progress = (await readJson<Progress>(etcd, progressKey(group)))?.value;
      if (progress && progress.revision >= revision) followed.set(group, progress);
    }
  }
  return followed;
}

/** From the top down. */
const groupsOnTheWay = (table: AttachmentTable, { group, parent }: Link): string[] =>
  [group, parent, ...table.above(parent).map((each) => each.group)].reverse();

export interface Place {
  attachedTo: { group: string; path: string } | null;
  /** All groups below, with their paths from this one's root. */
  attachments: { group: string; path: string }[];
}

export async function placeOf(etcd: Etcd, name: string): Promise<Place> {
  const table = await AttachmentTable.read(etcd);
  const [attachedTo = null] = table.above(name).map(({ group, path }) => ({ group, path }));
  return { attachedTo, attachments: table.below(name).map(({ group, path }) => ({ group, path })) };
}

export async function attachGroup(etcd: Etcd, group: string, parent: string, at: string): Promise<Outcome> {
  const link = {
    group: checkName('group', group),
    parent: checkName('group', parent),
    path: checkPath(at),
    id: randomBytes(6).toString('hex'),
  };
  const [own, parents] = [transportOf(await recordOf(etcd, group)), transportOf(await recordOf(etcd, parent))];
  if (own !== parents)
    throw new FsError(
      'EINVAL',
      `${group} is served on ${own}:// and ${parent} on ${parents}://, and a mount keeps to one of them`,
    );
  const [before, revision] = await change(etcd, (table) => table.with(link));
  const groups = groupsOnTheWay(before, link);
  const followed = await awaitLeaders(etcd, groups, revision);
  const hidesFiles = followed.get(parent)?.hiddenBy.includes(group) === true;
  return { ...link, behind: groups.filter((each) => !followed.has(each)), hidesFiles };
}

export async function detachGroup(etcd: Etcd, group: string): Promise<Outcome> {
  checkName('group', group);
  if (!(await AttachmentTable.read(etcd)).linkOf(group)) await recordOf(etcd, group);
  const [before, revision] = await change(etcd, (table) => {
    if (!table.linkOf(group)) throw new FsError('ENOENT', `the group ${group} is not attached`);
    return table.without(group);
  });
  const link = before.linkOf(group) as Link;
  const groups = groupsOnTheWay(before, link);
  const followed = await awaitLeaders(etcd, groups, revision);
  return { ...link, behind: groups.filter((each) => !followed.has(each)), hidesFiles: false };
}
