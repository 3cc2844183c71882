import type { Controller } from '../controller/controller.js';
import type { Member } from '../group/member.js';
import type { Metrics } from '../host/metrics.js';
import type { MemberDescription } from '../journal/group.js';

/** The Prometheus metrics of a controller. */
export function controllerMetrics(controller: Controller): Metrics {
  const [caches, { connections, journalOffset }] = [controller.caches(), controller.counts];
  return {
    connections: [connections, 'Open connections'],
    caches: [caches.length, 'Caches that have a journal'],
    connected_caches: [caches.filter(({ isConnected }) => isConnected).length, 'Caches that are connected'],
    journal_offset_total: [journalOffset, 'How far the journal has come'],
  };
}

/** Those of a group's member. Only the leader knows the lag, and has a controller. */
export function memberMetrics(member: Member): Metrics {
  const { epoch, leader, members, member: name } = member.describe();
  const isInSync = ({ state }: MemberDescription): boolean => state === 'leader' || state === 'in-sync';
  const followers = member.leaderStatus?.followers ?? [];
  const most = (field: 'lagEntries' | 'lagBytes' | 'wantedFiles'): number =>
    Math.max(0, ...followers.map((follower) => follower[field] ?? 0));
  return {
    ...(member.controller && controllerMetrics(member.controller)),
    group_epoch: [epoch, 'The epoch, which goes up with each new leader'],
    group_has_leader: [Number(leader !== null), 'Whether etcd names a leader'],
    group_is_leader: [Number(member.controller !== undefined), 'Whether this member leads'],
    group_is_serving: [Number(member.unavailable === undefined), 'Whether this member serves clients'],
    group_is_in_sync: [
      Number(members.some((each) => each.name === name && isInSync(each))),
      'Whether this member is in sync',
    ],
    group_members: [members.length, 'Members of the group'],
    group_in_sync_members: [members.filter(isInSync).length, 'Members that are running and in sync'],
    group_lag_entries: [most('lagEntries'), 'On the leader: the most entries that a follower has yet to make durable'],
    group_lag_bytes: [most('lagBytes'), 'On the leader: the same in bytes'],
    group_wanted_files: [
      most('wantedFiles'),
      'On the leader: the most files that a follower has yet to compare or fetch',
    ],
  };
}
