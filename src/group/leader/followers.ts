/** The leader's followers: it sends them the log, and tells when what a client is about to hear is safe with them. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { GiB } from '../../base/bytes.js';
import { type Clock, steadyNow } from '../../base/clock.js';
import { FsError, messageOf, toFsError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { Mutex, Signal } from '../../base/waiting.js';
import type { Context } from '../../controller/context.js';
import { STATE_FORMAT } from '../../controller/state/schema.js';
import type { Tree } from '../../tree/tree.js';
import type { Channel } from '../channel.js';
import {
  type FollowerStatus,
  type FollowRequest,
  type Greeting,
  MEMBER_PROTOCOL,
  type RequestOf,
} from '../messages.js';
import type { Term } from '../state/history.js';
import type { MemberState } from '../state/member-state.js';
import { readPieces } from './contents.js';
import { FollowerLink, type Marks } from './follower-link.js';
import { type Authority, type Ending, InSyncSet } from './in-sync.js';
import { OwedFiles } from './owed-files.js';
import { Recorder } from './recorder.js';
import { Room } from './room.js';

/** The log is kept for a follower that has gone for this long, as while it installs a snapshot, and up to this size. */
export const KEPT_FOR_FOLLOWER = { ms: 60_000, bytes: 4 * GiB };
/**
 * A strict client hears only from a leader whose followers were still following this recently. etcd may end a lease early, and a new
 * leader waits for the earlier one's strict leases only as long as they last.
 */
const CONFIRMED_MS = 400;

interface Parts {
  state: MemberState;
  tree: Tree;
  term: Term;
  authority: Authority;
  clock: Clock;
  log: Log;
  onEnd: (ending: Ending) => void;
}

export class Followers {
  readonly recorder: Recorder;
  readonly inSync: InSyncSet;
  readonly owed: OwedFiles;
  readonly room: Room;

  readonly #parts: Parts;
  readonly #links = new Map<string, FollowerLink>();
  readonly #changed = new Signal();
  readonly #snapshots = new Mutex();
  #committed = 0;
  /** The last entry that a client waits for to be durable. */
  #urgent = 0;
  /** How many flushes the controller has made, and how many of those `#urgent` covers. The last leader's count as one. */
  #flushes = { made: 1, covered: 0 };
  #isHalted = false;
  #holdsJobs = true;

  constructor(parts: Parts) {
    const { state, tree, term, authority, clock, log, onEnd } = (this.#parts = parts);
    this.inSync = new InSyncSet(authority, this.#links, clock, log);
    const followers = (): FollowerLink[] => this.inSync.required.flatMap((name) => this.#links.get(name) ?? []);
    this.room = new Room({ name: authority.name, tree, state, followers, log });
    this.recorder = new Recorder(state, term, clock, {
      mayInline: (bytes) =>
        (this.inSync.required.length > 0 || [...this.#links.values()].some(({ channel }) => channel.isOpen)) &&
        this.room.admitOutside(bytes, this.inSync.lowest('whole') < this.owed.last),
      settled: () => ({ received: this.#commit(), whole: this.#whole }),
      onCut: (index, owed) => {
        this.owed.note(index, owed);
        this.room.noteCut(index);
        this.#wakeLinks(false);
      },
      onFailure: (error) => onEnd({ reason: messageOf(error), isAtFault: true }),
    });
    const wholeness = {
      whole: () => (this.#holdsJobs ? this.inSync.lowest('whole') : Infinity),
      untilWhole: (index: number) =>
        this.#changed.until(() => !this.#holdsJobs || this.inSync.lowest('whole') >= index),
    };
    this.owed = new OwedFiles(this.recorder, wholeness, clock, term.first - 1);
  }

  get isHalted(): boolean {
    return this.#isHalted;
  }

  get inSyncLinks(): FollowerLink[] {
    return [...this.#links.values()].filter(
      (link) => this.inSync.isInSync(link.name) && link.channel.isOpen && link.counted,
    );
  }

  get status(): FollowerStatus[] {
    const { state, authority } = this.#parts;
    const others = (authority.view.record?.members ?? []).filter(({ name }) => name !== authority.name);
    return others.map(({ name }) => {
      const link = this.#links.get(name);
      const isInSync = link?.channel.isOpen && link.counted?.canLead && this.inSync.isInSync(name);
      const hasGone = link ? !link.channel.isOpen && link.progress !== undefined : !authority.view.present.has(name);
      const durable = link?.progress?.durable;
      return {
        name,
        state: isInSync
          ? 'in-sync'
          : hasGone || (!link?.channel.isOpen && !authority.view.present.has(name))
            ? 'down'
            : 'catching-up',
        lagEntries: durable === undefined ? null : state.log.head - durable,
        lagBytes: durable === undefined ? null : state.log.bytesAfter(durable),
        wantedFiles: link?.progress?.wantedFiles ?? null,
      };
    });
  }

  accept(channel: Channel, context: Context): void {
    let link: FollowerLink;
    channel.serve({
      hello: (hello) => {
        const greeting = this.#greet(hello);
        const before = this.#links.get(hello.name);
        before?.channel.close();
        this.#links.set(hello.name, (link = new FollowerLink(hello.name, channel, this.#parts.clock)));
        link.keepLogAfter(before?.needsAfter ?? Infinity);
        channel.serve({
          follow: (request) => this.#follow(link, request),
          progress: (progress) => {
            link.noteProgress(progress);
            this.#noteChange();
          },
          pull: async (requests) => ({ pieces: await readPieces(context, requests), index: await this.recorder.cut() }),
        });
        void channel.closed.then(() => this.#changed.notify());
        return greeting;
      },
    });
  }

  /** Call it when the controller has flushed. Whatever tells a client of that must then be durable on the followers. */
  demandDurable(): void {
    this.#flushes.made++;
  }

  /** Resolves once a client may hear of all that has happened so far. A strict one hears of nothing that a failover could take back. */
  async untilSafe(isStrict: boolean): Promise<void> {
    const { authority, clock } = this.#parts;
    if (this.inSync.required.length > 0) {
      const [flushes, fromMs] = [this.#flushes.made, steadyNow(clock) - CONFIRMED_MS];
      const index = await this.recorder.cut();
      if (flushes > this.#flushes.covered) this.#hasten(index);
      this.#flushes.covered = Math.max(this.#flushes.covered, flushes);
      const [urgent, owed] = [this.#urgent, this.owed.last];
      const isConfirmed = (name: string): boolean =>
        this.#links.get(name)?.confirmSince(fromMs, () => this.#changed.notify()) === true;
      await this.#until(
        () =>
          this.inSync.lowest('received') >= index &&
          this.inSync.lowest('durable') >= urgent &&
          (!isStrict || (this.inSync.lowest('whole') >= owed && this.inSync.required.map(isConfirmed).every(Boolean))),
      );
    }
    if (this.#isHalted || !authority.holdsEpoch()) throw notLeading();
  }

  untilDurable(): Promise<void> {
    this.demandDurable();
    return this.untilSafe(false);
  }

  /** Resolves once the followers that are connected and in sync have the whole log, or have gone. */
  untilReceived(): Promise<void> {
    const { head } = this.#parts.state.log;
    return this.#changed.until(() => this.inSyncLinks.every(({ progress }) => (progress?.received ?? 0) >= head));
  }

  /** Resolves once the followers have everything so far in their folders. */
  async untilCaughtUp(links: FollowerLink[]): Promise<void> {
    const index = await this.recorder.cut();
    this.#hasten(index);
    const hasCaughtUp = ({ progress }: FollowerLink): boolean =>
      (progress?.whole ?? 0) >= index && progress?.canLead === true;
    await this.#until(() => links.every((link) => !link.channel.isOpen || hasCaughtUp(link)));
    const gone = links.find(({ channel }) => !channel.isOpen);
    if (gone) throw new FsError('ENOTCONN', `${gone.name} has gone away: try again`);
  }

  chooseSuccessor(wanted: string | undefined): FollowerLink {
    const { view } = this.#parts.authority;
    const links = this.inSyncLinks.filter(({ name }) => (wanted ?? name) === name && view.present.has(name));
    const rank = ({ progress }: FollowerLink): number => (progress?.canLead ? progress.whole : -1);
    const [best] = links.sort((one, other) => rank(other) - rank(one));
    if (best) return best;
    const why = wanted === undefined ? 'no other member is in sync' : `${wanted} is not in sync`;
    throw new FsError('EAGAIN', `${why}, so it cannot lead: see "jcfs group status"`);
  }

  async review(mayAdd: boolean): Promise<void> {
    const { state, clock, authority } = this.#parts;
    const isShortOfRoom = await this.room.isShort();
    let needed = state.log.head;
    for (const { name, needsAfter, closedAtMs, channel } of this.#links.values()) {
      if (!authority.view.record?.members.some((member) => member.name === name)) channel.close();
      const isRecent = steadyNow(clock) - (closedAtMs ?? Infinity) < KEPT_FOR_FOLLOWER.ms;
      if (isRecent && state.log.bytesAfter(needsAfter) < KEPT_FOR_FOLLOWER.bytes) needed = Math.min(needed, needsAfter);
    }
    state.log.trim(Math.min(needed, this.#commit()), isShortOfRoom);
    await this.inSync.review(state.log.head, () => this.recorder.cut(), mayAdd);
    this.#noteChange();
    this.#wakeLinks(true);
  }

  /** Lets the jobs go on that wait for owed files, so that the controller can close. Their replies no longer pass. */
  releaseJobs(): void {
    this.#holdsJobs = false;
    this.#changed.notify();
  }

  halt(): void {
    this.#isHalted = true;
    for (const { channel } of this.#links.values()) channel.close();
    this.releaseJobs();
  }

  /** The last entry of which no required follower lacks anything. */
  get #whole(): number {
    const isOwed = this.inSync.lowest('whole') < this.owed.last;
    return Math.min(this.#commit(), isOwed ? this.inSync.lowest('whole') : Infinity);
  }

  /** Returns the last entry that every required follower has. */
  #commit(): number {
    const isLeading = !this.#isHalted && this.#parts.authority.holdsEpoch();
    const received = isLeading ? Math.min(this.#parts.state.log.head, this.inSync.lowest('received')) : 0;
    return (this.#committed = Math.max(this.#committed, received));
  }

  #hasten(index: number): void {
    this.#urgent = Math.max(this.#urgent, index);
    this.#wakeLinks(false);
  }

  #noteChange(): void {
    const before = this.#committed;
    if (this.#commit() > before) this.#wakeLinks(false);
    this.#changed.notify();
  }

  #wakeLinks(withMarks: boolean): void {
    for (const link of this.#links.values()) link.wake(withMarks);
  }

  async #until(holds: () => boolean): Promise<void> {
    await this.#changed.until(() => this.#isHalted || holds());
    if (this.#isHalted) throw notLeading();
  }

  #greet({ name, id, protocol, format, head }: RequestOf<'hello'>): Greeting {
    const { state, authority } = this.#parts;
    if (this.#isHalted) throw notLeading();
    if (protocol !== MEMBER_PROTOCOL || format !== STATE_FORMAT.migrations.length)
      throw new FsError('EPROTONOSUPPORT', 'the leader runs another version of jcfs: run the same on every member');
    if (!authority.view.record?.members.some((member) => member.name === name && member.id === id))
      throw new FsError('EAGAIN', `the leader does not know the member ${name}`);
    const backlogBytes = this.inSync.isInSync(name) ? 0 : state.log.bytesAfter(head);
    return { terms: state.history.terms, head: state.log.head, first: state.log.first, backlogBytes };
  }

  #follow(link: FollowerLink, { after, isAhead }: FollowRequest): void {
    const { state, term, log, onEnd } = this.#parts;
    if (isAhead) {
      // While that member is waited for, no client can have heard anything from this leader.
      if (this.inSync.isInSync(link.name) && this.#committed < term.first)
        onEnd({ reason: `${link.name} has entries that it lacks`, successor: link.name, isBehind: true });
      return;
    }
    const sending =
      after === undefined ? this.#sendSnapshot(link) : link.sendEntries(state.log, after, () => this.#marksFor(link));
    sending.catch((error: unknown) => {
      if (link.channel.isOpen) log.warn({ member: link.name, reason: messageOf(error) }, 'cannot send to a follower');
      link.channel.close(toFsError(error));
    });
  }

  /** An in-sync follower applies nothing that a new leader could lack, since it could not undo that. */
  #marksFor(link: FollowerLink): Marks {
    const isInSync = this.inSync.isInSync(link.name) && link.progress?.isReady !== false;
    const committed = this.#commit();
    const applicable = isInSync ? committed : this.#parts.state.log.head;
    return { committed, applicable, urgent: this.#urgent, isCounted: this.inSync.required.includes(link.name) };
  }

  #sendSnapshot(link: FollowerLink): Promise<void> {
    const { state } = this.#parts;
    const path = join(state.folder, 'outgoing.db');
    return this.#snapshots.run(async () => {
      if (!link.channel.isOpen) return;
      try {
        rmSync(path, { force: true });
        link.keepLogAfter(await this.recorder.cutAnd(() => state.database.copyTo(path)));
        await link.sendSnapshot(path);
      } finally {
        rmSync(path, { force: true });
      }
    });
  }
}

const notLeading = (): FsError => new FsError('ENOTCONN', 'this member no longer leads');
