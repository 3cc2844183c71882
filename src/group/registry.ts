/** What etcd holds of a group, below /jcfs/groups/NAME/. Every change of the group is a compare-and-swap on its record. */
import { FsError } from '../base/errors.js';
import type { MemberDescription } from '../journal/group.js';
import type { Etcd, Stored } from './etcd/etcd.js';
import type { Position } from './state/history.js';

const FORMAT = 1;

export interface MemberEntry {
  name: string;
  /** Stands for the member's disk. */
  id: string;
  address: string;
  /** The member has been in sync at some time, and so counts towards the majority. */
  isCounted: boolean;
}

export interface GroupRecord {
  format: number;
  id: string;
  /** Changes with each rebuild. */
  incarnation: string;
  /** The UUID of the export. */
  export: string;
  /** The TLS key, in hex, by which members and commands know each other. */
  secret: string;
  epoch: number;
  minCopies?: number | undefined;
  members: MemberEntry[];
  /** The members that have everything that a client has been told. Only they may lead. */
  inSync: string[];
  /** The member that is to lead next, whatever it lacks. */
  rebuiltFrom?: string | undefined;
}

/** A member that is running, and the etcd lease with which that ends. */
export interface Presence {
  member: string;
  lease: string;
}

/** What keeps a running member from standing for election. */
export interface Obstacle {
  reason: string;
  /** The member only has to wait, as for a check of its copy, and may stand after that. */
  isPassing: boolean;
}

/** It holds for the election that follows the epoch. */
type StoredObstacle = Obstacle & { member: string; epoch: number };

/** One consistent reading of the group's keys. */
export interface View {
  record: GroupRecord | undefined;
  leader: Presence | undefined;
  present: Map<string, Presence>;
  /** By member. Empty while there is a leader. */
  obstacles: Map<string, Obstacle>;
  /** A recent durable position. A member that lacks it has an old disk. */
  floor: Position | undefined;
  /** The member from which an administrator has asked to rebuild the group. */
  rebuildFrom: string | undefined;
  /** By the part of the key that follows the group's prefix. */
  keys: Map<string, Stored>;
}

/** A field that is null is removed. */
export interface Update {
  record?: Omit<GroupRecord, 'format'>;
  leader?: Presence | null;
  floor?: Position | null;
  rebuildFrom?: string | null;
}

export function checkName(what: 'group' | 'member', name: string): string {
  if (/^\w[\w.-]{0,63}$/.test(name)) return name;
  throw new FsError('EINVAL', `the name of a ${what} has up to 64 letters, digits and ._-`);
}

export function parseJson<T>(key: string, text: string): T {
  try {
    return JSON.parse(text) as T;
  } catch {
    throw new FsError('EINVAL', `etcd's key ${key} is damaged`);
  }
}

export const prefixOf = (group: string): string => `/jcfs/groups/${checkName('group', group)}/`;

export function minCopiesOf({ minCopies, members }: Pick<GroupRecord, 'minCopies' | 'members'>): number {
  return minCopies ?? Math.floor(members.filter(({ isCounted }) => isCounted).length / 2) + 1;
}

export const addressOf = ({ record }: View, member: string | undefined): string | undefined =>
  record?.members.find(({ name }) => name === member)?.address;

export function describeMembers({ record, leader, present, obstacles }: View): MemberDescription[] {
  return (record?.members ?? []).map(({ name, address }) => {
    if (name === leader?.member) return { name, address, state: 'leader' };
    if (!present.has(name)) return { name, address, state: 'down' };
    const isInSync = record?.inSync.includes(name) && obstacles.get(name)?.isPassing !== false;
    return { name, address, state: isInSync ? 'in-sync' : 'catching-up' };
  });
}

export class Registry {
  readonly #prefix: string;

  constructor(
    readonly etcd: Etcd,
    readonly group: string,
  ) {
    this.#prefix = prefixOf(group);
  }

  async read(): Promise<View> {
    const found = [...(await this.etcd.read(this.#prefix))];
    const keys = new Map(found.map(([key, stored]) => [key.slice(this.#prefix.length), stored]));
    const parse = <T>(key: string): T | undefined => {
      const stored = keys.get(key);
      return stored && parseJson<T>(this.#prefix + key, stored.value);
    };
    const parseAll = <T>(folder: string): T[] =>
      [...keys.keys()].flatMap((key) => (key.startsWith(folder) && parse<T>(key)) || []);
    const record = parse<GroupRecord>('record');
    if (record && record.format !== FORMAT)
      throw new FsError('EINVAL', `the group ${this.group} was written by a newer jcfs: upgrade to use it`);
    const leader = parse<Presence>('leader');
    const obstacles = parseAll<StoredObstacle>('obstacles/').filter(({ epoch }) => !leader && epoch === record?.epoch);
    return {
      record,
      leader,
      present: new Map(parseAll<Presence>('present/').map((presence) => [presence.member, presence])),
      obstacles: new Map(obstacles.map((obstacle) => [obstacle.member, obstacle])),
      floor: parse('floor'),
      rebuildFrom: parse('rebuildFrom'),
      keys,
    };
  }

  /** Resolves to false, and changes nothing, if the record or the leader is no longer as in the view. */
  update(view: View, { record, ...rest }: Update): Promise<boolean> {
    const changes = Object.entries({ ...rest, record: record && { ...record, format: FORMAT } });
    return this.etcd.commit({
      expect: Object.fromEntries(
        ['record', 'leader'].map((key) => [this.#prefix + key, view.keys.get(key)?.revision ?? 0]),
      ),
      put: changes
        .filter(([, value]) => value)
        .map(([key, value]) => ({
          key: this.#prefix + key,
          value: JSON.stringify(value),
          lease: key === 'leader' ? rest.leader?.lease : undefined,
        })),
      remove: changes.filter(([, value]) => value === null).map(([key]) => this.#prefix + key),
    });
  }

  /** The obstacle ends with the view's epoch, or with the member's lease. Undefined withdraws it. */
  async declare({ record }: View, { member, lease }: Presence, obstacle: Obstacle | undefined): Promise<void> {
    const key = `${this.#prefix}obstacles/${member}`;
    const stored: StoredObstacle | undefined = obstacle && { ...obstacle, member, epoch: record?.epoch ?? 0 };
    const change = stored ? { put: [{ key, value: JSON.stringify(stored), lease }] } : { remove: [key] };
    await this.etcd.commit({ expect: {}, ...change });
  }

  /** Resolves to false if another process is present under the name. */
  announce(presence: Presence): Promise<boolean> {
    const key = `${this.#prefix}present/${presence.member}`;
    return this.etcd.commit({
      expect: { [key]: 0 },
      put: [{ key, value: JSON.stringify(presence), lease: presence.lease }],
    });
  }
}
