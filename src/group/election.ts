/** Who may lead, and who goes first. etcd's compare-and-swap decides among those that stand. */
import type { Disk } from './disk.js';
import type { Replica } from './follower/replica.js';
import { minCopiesOf, type Obstacle, type View } from './registry.js';
import type { MemberState } from './state/member-state.js';

/** How long each kind of member leaves to those that are better placed. */
const DELAY_MS = {
  formerLeader: 0,
  follower: 100,
  owed: 600,
  mayHaveLost: 1200,
  restartedLeader: 1500,
  crashedLeader: 1800,
  lastLeader: 8000,
};

export function obstacleOf(
  { record, floor }: View,
  { state, isEmptied }: Disk,
  replica: Replica,
): Obstacle | undefined {
  const { name, led } = state.membership;
  const lasting = (reason: string): Obstacle => ({ reason, isPassing: false });
  if (record?.rebuiltFrom === name) return undefined;
  if (!record?.inSync.includes(name)) return lasting(`${name} is not in sync`);
  if (floor && !state.has(floor)) return lasting(`${name} has an old disk`);
  // As the leader it would take that for an edit, and delete the files on every member.
  if (isEmptied && led && record.inSync.length > 1) return lasting(`the folder of ${name} has been emptied`);
  if (replica.isChecking) return { reason: `${name} is checking its copy`, isPassing: true };
  return replica.canLead ? undefined : lasting(`${name} has yet to repair its copy`);
}

/** Whether the member was the last to lead, and has been stopped since. */
export const isRestartedLastLeader = (
  { record }: View,
  { membership }: MemberState,
  hasLedSinceStart: boolean,
): boolean =>
  membership.led !== undefined &&
  !membership.led.isFollowing &&
  !hasLedSinceStart &&
  membership.epoch === record?.epoch;

/**
 * What was done to a leader's folder while it was stopped would count as edits, and a restored backup would undo work on every
 * member. So unless it could serve alone, it waits for company, and then lets that go first.
 */
export function awaitsOthers(
  { record, present }: View,
  { membership }: MemberState,
  hasLedSinceStart: boolean,
): boolean {
  const needsOthers = record !== undefined && record.inSync.length > 1 && minCopiesOf(record) > 1;
  return membership.led !== undefined && !hasLedSinceStart && needsOthers && present.size < 2;
}

export function candidacyDelayMs(view: View, state: MemberState, replica: Replica, hasLedSinceStart: boolean): number {
  const [{ record, present }, { membership, wanted }] = [view, state];
  if (record?.inSync.length === 1) return 0;
  const isRestarted = membership.led !== undefined && !hasLedSinceStart;
  const hasRival = record?.inSync.some((name) => name !== membership.name && present.has(name));
  if (hasRival && isRestartedLastLeader(view, state, hasLedSinceStart)) return DELAY_MS.lastLeader;
  // The followers of a leader that crashed must all take a snapshot, whereas each of them can go on with the log.
  if (membership.led?.hasUnlogged) return DELAY_MS.crashedLeader;
  if (isRestarted) return DELAY_MS.restartedLeader;
  if (membership.mayHaveLost) return DELAY_MS.mayHaveLost;
  // A file that a member was changing as it crashed may have been edited since, and only a comparison would show that.
  if (replica.isOwed || wanted.has('unsure')) return DELAY_MS.owed;
  return membership.led ? DELAY_MS.formerLeader : DELAY_MS.follower;
}
