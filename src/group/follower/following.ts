/** A follower's side of its connection to the leader. */
import { FsError } from '../../base/errors.js';
import { STATE_FORMAT } from '../../controller/state/schema.js';
import { Deframer } from '../../styx/framing.js';
import type { Channel } from '../channel.js';
import { type Digest, type Greeting, MEMBER_PROTOCOL } from '../messages.js';
import { contains } from '../state/history.js';
import { MAX_FRAME_BYTES } from '../state/log.js';
import type { MemberState } from '../state/member-state.js';
import type { Replica } from './replica.js';
import { IncomingSnapshot } from './snapshot.js';

export interface Download {
  snapshot: IncomingSnapshot;
  hasDiverged: boolean;
}

/** The last entry that both have, if the follower can go on from there by the leader's log. */
function lastInCommon({ membership, log }: MemberState, leader: Greeting): number | undefined {
  const { hasState, led, applied } = membership;
  if (!hasState || led?.hasUnlogged || !contains(leader, applied)) return undefined;
  let index = log.head;
  while (index > applied.index && !contains(leader, { term: log.termAt(index) ?? 0, index })) index--;
  return index + 1 >= leader.first ? index : undefined;
}

function download(channel: Channel, stateDir: string): Promise<IncomingSnapshot> {
  const snapshot = new IncomingSnapshot(stateDir);
  return new Promise<IncomingSnapshot>((resolve, reject) => {
    channel.serve({ snapshot: (data) => (data.length > 0 ? snapshot.append(data) : resolve(snapshot)) });
    void channel.closed.then(reject);
    channel.call('follow', { isAhead: false }).catch(reject);
  }).catch((error: unknown) => {
    snapshot.discard();
    throw error;
  });
}

async function reportProgress(channel: Channel, replica: Replica): Promise<void> {
  void channel.closed.then(() => replica.changed.notify());
  for (let last = ''; channel.isOpen; await replica.changed.next()) {
    const { progress } = replica;
    const text = Object.values(progress).join();
    if (text !== last) channel.tell('progress', progress);
    last = text;
  }
}

function serveLeader(channel: Channel, state: MemberState, replica: Replica): void {
  const deframer = new Deframer();
  deframer.setLimit(MAX_FRAME_BYTES);
  channel.serve({
    entries({ data, isCounted, ...marks }) {
      replica.gauge.noteArrival(data.length, isCounted);
      const { head } = state.log;
      if (data.length > 0) deframer.push(data);
      for (let frame; (frame = deframer.next());) state.log.appendEncoded(frame);
      replica.noteReceived(marks);
      if (data.length > 0 && state.log.head === head) replica.noteStep();
      replica.changed.notify();
    },
    confirm: () => undefined,
    checkpoint: () => replica.checkpoint(),
    survey: () => replica.scan(),
    async digests(ids) {
      const digests: Digest[] = [];
      for (const id of ids) digests.push(await replica.reader.digest(id));
      return digests;
    },
    repair: (id) => replica.repair(id),
    read: (request) => replica.reader.read(request),
  });
}

/** Follows until the channel closes, and then rejects. Resolves only to a snapshot, which the caller must install. */
export async function follow(
  channel: Channel,
  state: MemberState,
  replica: Replica,
  { mayLead, onAttached }: { mayLead: () => boolean; onAttached: () => void },
): Promise<Download> {
  const { name, id } = state.membership;
  const format = STATE_FORMAT.migrations.length;
  const leader = await channel.call('hello', { name, id, protocol: MEMBER_PROTOCOL, format, head: state.log.head });
  // Making good a crash applies the rest of the log, and so decides where the follower stands.
  if (state.membership.redoAfter !== undefined) await replica.untilSurveyed();
  const hasDiverged = !contains(leader, state.membership.settled);
  // A leader that has acknowledged nothing yet gives way, and the channel closes.
  if (hasDiverged && mayLead()) await channel.call('follow', { isAhead: true });
  await replica.beginFollowing();
  await replica.gauge.measure();
  // The log may have files that have been deleted since, and a comparison skips those.
  const after = replica.gauge.canReplay(leader.backlogBytes) ? lastInCommon(state, leader) : undefined;
  if (after === undefined || !(await replica.rewind(after))) {
    await replica.untilSurveyed();
    return { snapshot: await download(channel, state.folder), hasDiverged };
  }
  if (!channel.isOpen) throw new FsError('ENOTCONN', 'the leader has gone');
  serveLeader(channel, state, replica);
  replica.attach(channel, leader.head);
  try {
    channel.tell('follow', { after, isAhead: false });
    onAttached();
    await reportProgress(channel, replica);
    throw await channel.closed;
  } finally {
    replica.detach();
  }
}
