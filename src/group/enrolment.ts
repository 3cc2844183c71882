/** Gives a member its place in etcd's record: it founds the group, joins it, or finds itself there. A refusal changes nothing. */
import { randomBytes } from 'node:crypto';
import { v4 as randomUuid } from 'uuid';
import { type Clock, sleep } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import { ROOT_ID } from '../controller/state/catalog.js';
import { Channel, type DialMember } from './channel.js';
import type { Disk } from './disk.js';
import type { PresenceKeeper } from './presence.js';
import { addressOf, type GroupRecord, type MemberEntry, minCopiesOf, type Registry, type View } from './registry.js';
import type { Membership } from './state/member-state.js';
import type { Storage } from './storage.js';

const NOWHERE = { term: 0, index: 0 };
/** A rebuilt group's epoch must exceed any that a mount has seen, of which the chosen member may have missed some. */
const REBUILD_EPOCHS = 1000;
const LEADER_WAIT = { tries: 60, pauseMs: 250 };
const MAX_NAMES_COMPARED = 10_000;

export interface Applicant {
  registry: Registry;
  name: string;
  address: string;
  minCopies: number | undefined;
  dial: DialMember;
  clock: Clock;
}

const newSecret = (): string => randomBytes(32).toString('hex');

function newMembership({ registry, name }: Applicant, { root, mountId }: Disk, groupId: string): Membership {
  const positions = { applied: NOWHERE, settled: NOWHERE, checkpoint: 0 };
  const flags = { hasState: false, isReady: false, mayHaveLost: false };
  return { group: registry.group, groupId, name, id: randomUuid(), epoch: 0, root, mountId, ...positions, ...flags };
}

function entryOf({ name, address }: Applicant, { state }: Disk, isCounted: boolean): MemberEntry {
  return { name, id: state.membership.id, address, isCounted };
}

/** Throws unless the state is free, or this member's. */
function checkOwner({ registry: { group }, name }: Applicant, { state }: Disk): void {
  if (!state.isMember || (state.membership.group === group && state.membership.name === name)) return;
  const owner = `the member ${state.membership.name} of the group ${state.membership.group}`;
  throw new FsError(
    'EINVAL',
    `${state.folder} belongs to ${owner}: check --group and --member, or give another --state-dir`,
  );
}

/** Why a member must not act on this record, if so. */
export function mismatchOf({ record }: View, { group, groupId, epoch }: Membership): string | undefined {
  const advice = `check --etcd, or if etcd has lost its data, run "jcfs group rebuild ${group} --from MEMBER"`;
  if (!record) return `etcd has no group ${group}: ${advice}`;
  if (record.id !== groupId) return `the group ${group} in etcd is not the one that this member belongs to: ${advice}`;
  return record.epoch < epoch ? `etcd has gone back to the epoch ${record.epoch} from ${epoch}: ${advice}` : undefined;
}

/** The state must be that of a lone controller of the folder. Resolves to false if another member was first. */
async function found(applicant: Applicant, disk: Disk, view: View): Promise<boolean> {
  const { state } = disk;
  const led = { hasUnlogged: true, mayHaveOwn: true, settledMs: 0 };
  if (!state.isMember)
    state.enrol({
      ...newMembership(applicant, disk, randomUuid()),
      hasState: true,
      isReady: true,
      led,
      isFounder: true,
    });
  await state.database.makeDurable();
  const record = {
    id: state.membership.groupId,
    incarnation: randomUuid(),
    export: state.export?.uuid ?? '',
    secret: newSecret(),
    epoch: 0,
    minCopies: applicant.minCopies,
    members: [entryOf(applicant, disk, true)],
    inSync: [applicant.name],
  };
  return applicant.registry.update(view, { record, floor: null, rebuildFrom: null });
}

/** Makes this member's disk the group's only copy. The others join again, and set aside what only they have. */
export async function rebuild(applicant: Applicant, disk: Disk, view: View): Promise<boolean> {
  const { state } = disk;
  const root = state.catalog.get(ROOT_ID);
  if (!root || state.membership.applied.index === 0)
    throw new FsError('EINVAL', `the member ${applicant.name} has never had the group's data: rebuild from another`);
  const { groupId: id, epoch } = state.membership;
  const former = view.record?.id === id ? view.record : undefined;
  const others = (former?.members ?? []).filter(({ name }) => name !== applicant.name);
  const record = {
    id,
    incarnation: randomUuid(),
    export: state.export?.uuid ?? '',
    secret: former?.secret ?? newSecret(),
    epoch: Math.max(epoch, view.record?.epoch ?? 0) + REBUILD_EPOCHS,
    minCopies: applicant.minCopies ?? former?.minCopies,
    members: [entryOf(applicant, disk, true), ...others.map((member) => ({ ...member, isCounted: false }))],
    inSync: [applicant.name],
    rebuiltFrom: applicant.name,
  };
  return applicant.registry.update(view, { record, leader: null, floor: null, rebuildFrom: null });
}

/** A new member starts on an empty folder or on a copy. More than half of a copy's names are the leader's too. */
async function checkFolder({ registry, dial, clock }: Applicant, { tree, names }: Disk): Promise<void> {
  const some = names.slice(0, MAX_NAMES_COMPARED);
  for (let tries = 0; some.length > 0; await sleep(clock, LEADER_WAIT.pauseMs)) {
    const view = await registry.read();
    const [record, address] = [view.record, addressOf(view, view.leader?.member)];
    const channel = record && address ? new Channel(dial(address, record.secret), clock, record.epoch) : undefined;
    const count = await channel?.call('countNames', some).catch(() => undefined);
    channel?.close();
    if (count && 2 * count.shared > some.length) return;
    if (count?.total === 0)
      throw new FsError(
        'ENOTEMPTY',
        `${tree.location} holds data, and the group ${registry.group} is empty: to found a group with the data, start this member first, with another --group; or give it an empty folder, and copy the data into the leader's`,
      );
    if (count)
      throw new FsError(
        'ENOTEMPTY',
        `${tree.location} holds other data than the group ${registry.group}: give an empty folder, or a copy of a member's`,
      );
    if (++tries === LEADER_WAIT.tries)
      throw new FsError(
        'ENOTCONN',
        `no leader of the group ${registry.group} answers, to compare ${tree.location} with: see "jcfs group status"`,
      );
  }
}

/** A member that is down may be replaced at its own address, as when it has a new disk, unless it has the only copy. */
function checkName({ name, address, registry }: Applicant, { record }: View): void {
  const holder = record?.members.find((member) => member.name === name);
  const isReplaceable = holder?.address === address && record?.inSync.some((other) => other !== name);
  if (holder && !isReplaceable) throw nameTaken(registry.group, name);
}

const nameTaken = (group: string, name: string): FsError =>
  new FsError(
    'EEXIST',
    `the group ${group} has another member named ${name}: choose another --member, or run "jcfs group remove ${group} ${name}"`,
  );

/** Resolves to false if the record has changed meanwhile. */
export async function join(applicant: Applicant, disk: Disk, view: View): Promise<boolean> {
  const { state } = disk;
  const record = view.record as GroupRecord;
  const known = record.members.find(({ name }) => name === applicant.name);
  const isKnown = state.isMember && known?.id === state.membership.id;
  const minCopies = applicant.minCopies ?? record.minCopies;
  if (isKnown && known?.address === applicant.address && minCopies === record.minCopies) return true;
  if (!isKnown) checkName(applicant, view);
  if (!state.isMember) {
    if (state.export?.hasCaches && state.export.uuid !== record.export)
      throw new FsError(
        'EINVAL',
        `${state.folder} is the state of another export than the group ${applicant.registry.group}: give another --state-dir`,
      );
    await checkFolder(applicant, disk);
    state.enrol(newMembership(applicant, disk, record.id));
  }
  // The name may stay in the in-sync set, for what another disk had.
  if (!isKnown) state.update({ isReady: false });
  await state.database.makeDurable();
  const entry = entryOf(applicant, disk, known?.isCounted ?? false);
  const members = known
    ? record.members.map((member) => (member === known ? entry : member))
    : [...record.members, entry];
  const without = record.inSync.filter((name) => isKnown || name !== applicant.name);
  const inSync = without.length >= minCopiesOf({ members, minCopies }) ? without : record.inSync;
  return applicant.registry.update(view, { record: { ...record, members, inSync, minCopies } });
}

/** Gives a member that is starting its place in the record, and its presence. */
export async function enrol(
  applicant: Applicant,
  storage: Storage,
  presence: PresenceKeeper,
  prepareFounding: () => Promise<void>,
): Promise<void> {
  const { registry, name, address } = applicant;
  const announce = async (): Promise<void> => {
    if (!(await presence.start())) throw nameTaken(registry.group, name);
  };
  for (let isDone = false; !isDone;) {
    const view = await registry.read();
    const disk = await storage.open();
    const { state } = disk;
    checkOwner(applicant, disk);
    const isFounding = !state.isMember || (state.membership.isFounder === true && state.membership.epoch === 0);
    if (isFounding && !view.record) {
      if (!state.isMember) await storage.close().then(prepareFounding);
      isDone = await found(applicant, await storage.open(), view);
      continue;
    }
    if (isFounding && state.isMember && view.record?.id !== state.membership.groupId) state.withdraw();
    const mismatch = state.isMember ? mismatchOf(view, state.membership) : undefined;
    if (mismatch && view.rebuildFrom === undefined) throw new FsError('EINVAL', mismatch);
    // A process that is running keeps its name, also against one with a copy of its disk. A newcomer must show too, since it may
    // need a leader to compare its folder with, and a restarted leader waits for company.
    if (state.isMember || (addressOf(view, name) ?? address) === address) await announce();
    if (state.isMember && view.rebuildFrom === name) isDone = await rebuild(applicant, disk, view);
    else isDone = mismatch !== undefined || (await join(applicant, disk, view));
  }
  await announce();
}
