/** What the `jcfs group` commands do. They read and change etcd, and call the leader. */
import { sleep, systemClock } from '../base/clock.js';
import { FsError, messageOf } from '../base/errors.js';
import { Channel } from '../group/channel.js';
import { dialMember } from '../group/dial.js';
import { connectEtcd } from '../group/etcd/client.js';
import type { EtcdOptions } from '../group/etcd/etcd.js';
import type { CallName, FollowerStatus, ReplyOf, RequestOf, Verdict } from '../group/messages.js';
import {
  addressOf,
  checkName,
  describeMembers,
  type GroupRecord,
  minCopiesOf,
  Registry,
  type View,
} from '../group/registry.js';
import type { MemberDescription } from '../journal/group.js';

const POLL_MS = 50;
const TAKEOVER_MS = 30_000;
/** A member that is running shows in etcd within this time of its return. */
const ABSENT_MS = 3000;
/** The lease of a leader that has failed runs out within this time. */
const LEASE_END_MS = 7000;

export interface GroupStatus {
  group: string;
  epoch: number;
  leader: string | null;
  minCopies: number;
  /** Why the group serves no clients, or null if it does. */
  unavailable: string | null;
  members: (MemberDescription &
    Omit<FollowerStatus, 'name' | 'state'> & {
      /** While the group has no leader: why this member does not stand. */
      obstacle: string | null;
    })[];
}

type Found = View & { record: GroupRecord };

export async function withRegistry<T>(
  group: string,
  options: Partial<EtcdOptions>,
  work: (registry: Registry) => Promise<T>,
): Promise<T> {
  checkName('group', group);
  if (!options.etcd?.length) throw new FsError('EINVAL', "give etcd's address with --etcd");
  const etcd = connectEtcd({ ...options, etcd: options.etcd });
  return work(new Registry(etcd, group)).finally(() => etcd.close());
}

export async function readGroup(registry: Registry): Promise<Found> {
  const view = await registry.read();
  if (!view.record) throw new FsError('ENOENT', `etcd has no group named ${registry.group}: check the name and --etcd`);
  return view as Found;
}

async function callLeader<Name extends CallName>(
  { group }: Registry,
  view: Found,
  name: Name,
  request: RequestOf<Name>,
): Promise<ReplyOf<Name>> {
  const address = addressOf(view, view.leader?.member);
  if (address === undefined) throw new FsError('ENOTCONN', `the group ${group} has no leader: see its members' logs`);
  const channel = new Channel(dialMember(address, view.record.secret), systemClock, view.record.epoch);
  try {
    return await channel.call(name, request);
  } catch (cause) {
    if (channel.isOpen) throw cause;
    throw new FsError(
      'ENOTCONN',
      `the leader ${view.leader?.member} does not answer at ${address}: ${messageOf(cause)}`,
      { cause },
    );
  } finally {
    channel.close();
  }
}

export async function groupStatus(registry: Registry): Promise<GroupStatus> {
  const view = await readGroup(registry);
  const { unavailable, followers } = await callLeader(registry, view, 'status', undefined).catch((error: unknown) => ({
    unavailable: messageOf(error),
    followers: [],
  }));
  const members = describeMembers(view).map((member) => {
    const lag = member.state === 'leader' ? 0 : null;
    const seen = followers.find(({ name }) => name === member.name);
    const obstacle = view.obstacles.get(member.name)?.reason ?? null;
    return { ...member, lagEntries: lag, lagBytes: lag, wantedFiles: lag, obstacle, ...seen };
  });
  const { record, leader } = view;
  return {
    group: registry.group,
    epoch: record.epoch,
    leader: leader?.member ?? null,
    minCopies: minCopiesOf(record),
    unavailable: unavailable ?? null,
    members,
  };
}

/** Resolves to the status once `isDone` holds for it, or to undefined if that takes too long. */
async function until(registry: Registry, isDone: (status: GroupStatus) => boolean): Promise<GroupStatus | undefined> {
  for (
    const deadlineMs = performance.now() + TAKEOVER_MS;
    performance.now() < deadlineMs;
    await sleep(systemClock, POLL_MS)
  ) {
    const status = await groupStatus(registry);
    if (isDone(status)) return status;
  }
  return undefined;
}

/** Resolves to the new leader, once that serves. */
export async function handOver(registry: Registry, wanted: string | undefined): Promise<string> {
  const view = await readGroup(registry);
  const successor = await callLeader(registry, view, 'handover', wanted ?? null);
  if (successor === view.leader?.member) return successor;
  const status = await until(registry, ({ epoch, unavailable }) => epoch > view.record.epoch && unavailable === null);
  if (status?.leader === successor) return successor;
  throw new FsError('EAGAIN', `${successor} has not taken over: see "jcfs group status ${registry.group}"`);
}

/** A leader hands over first. The member stops by itself, and keeps its folder. */
export async function removeMember(registry: Registry, name: string): Promise<void> {
  for (;;) {
    const view = await readGroup(registry);
    const { record } = view;
    if (!record.members.some((member) => member.name === name))
      throw new FsError('ENOENT', `the group ${registry.group} has no member named ${name}`);
    const rest = {
      ...record,
      members: record.members.filter((member) => member.name !== name),
      inSync: record.inSync.filter((other) => other !== name),
    };
    const needed = minCopiesOf(rest);
    const isShort = (left: string[]): boolean => left.length < needed && record.inSync.includes(name);
    if (rest.inSync.length === 0)
      throw new FsError('EBUSY', `${name} has the only copy that is in sync: add another member first`);
    if (isShort(rest.inSync))
      throw new FsError(
        'EBUSY',
        `without ${name}, fewer than ${needed} members would be in sync: add one first, remove those that are down, or lower --min-copies`,
      );
    if (view.leader?.member === name) await handOver(registry, undefined);
    else if (await registry.update(view, { record: rest })) return;
  }
}

export async function verifyGroup(registry: Registry): Promise<Verdict> {
  return callLeader(registry, await readGroup(registry), 'verify', undefined);
}

/** Resolves to true once the member leads, and to false if it is not running: it then rebuilds the group when it starts. */
export async function rebuildGroup(registry: Registry, from: string): Promise<boolean> {
  checkName('member', from);
  for (const deadlineMs = performance.now() + LEASE_END_MS; ;) {
    const view = await registry.read();
    if (view.record && addressOf(view, from) === undefined)
      throw new FsError('ENOENT', `the group ${registry.group} has no member named ${from}`);
    if (view.record && view.leader) {
      const status = await callLeader(registry, view as Found, 'status', undefined).catch((error: unknown) => {
        // A leader that keeps its lease may be serving, and only be out of this machine's reach.
        if (performance.now() > deadlineMs) throw new FsError('EBUSY', `${messageOf(error)}. Stop it, or try again`);
      });
      if (!status) {
        await sleep(systemClock, POLL_MS);
        continue;
      }
      if (status.unavailable === undefined)
        throw new FsError(
          'EBUSY',
          `the group ${registry.group} is serving, under ${view.leader.member}: stop its members first if you mean to discard their changes`,
        );
    }
    if (!(await registry.update(view, { rebuildFrom: from, leader: null }))) continue;
    const hasTaken = async (): Promise<boolean> => {
      const now = await registry.read();
      return now.rebuildFrom === undefined && now.record?.rebuiltFrom === undefined && now.leader?.member === from;
    };
    for (const startMs = performance.now(); !(await hasTaken()); await sleep(systemClock, POLL_MS)) {
      const waitedMs = performance.now() - startMs;
      if (waitedMs > ABSENT_MS && !(await registry.read()).present.has(from)) return false;
      if (waitedMs > TAKEOVER_MS) throw new FsError('EAGAIN', `${from} has not rebuilt the group: see its log`);
    }
    return true;
  }
}
