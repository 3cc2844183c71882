/**
 * A member while it leads: a controller, whose every reply waits until the in-sync followers have all that came before it. A client
 * can therefore not tell a failover from a restart of its controller.
 */
import { randomInt } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { type Cancel, type Clock, steadyNow } from '../../base/clock.js';
import { FsError, messageOf, unless } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Name } from '../../base/names.js';
import { within } from '../../base/waiting.js';
import type { Context } from '../../controller/context.js';
import { Controller, type ControllerOptions } from '../../controller/controller.js';
import type { Peer } from '../../controller/peer.js';
import { ROOT_ID } from '../../controller/state/catalog.js';
import { NO_CACHE } from '../../controller/tracking/versions.js';
import type { Tree } from '../../tree/tree.js';
import type { Channel } from '../channel.js';
import type { Inheritance } from '../follower/promotion.js';
import type { SetAside } from '../follower/set-aside.js';
import type { KeyChanges, LeaderStatus, ReplyOf, Verdict } from '../messages.js';
import { storeKeys } from '../shared-keys.js';
import type { Term } from '../state/history.js';
import type { MemberState } from '../state/member-state.js';
import { Coverage } from './coverage.js';
import type { FollowerLink } from './follower-link.js';
import { Followers } from './followers.js';
import { GatedStream } from './gate.js';
import type { Authority, Ending } from './in-sync.js';
import { Recorder } from './recorder.js';
import { bequeathRemoved, inheritRemoved } from './removed-files.js';
import { replicaTree } from './replica-tree.js';
import { UnsureFiles } from './unsure-files.js';
import { Verifier } from './verifier.js';

const FLOOR_MS = 1000;
/** How long a leader that stops in good order waits for each of: its successor to catch up, its clients, and its last entry. */
const PATIENCE_MS = { successor: 30_000, clients: 2000, lastEntry: 2000 };

export interface LeaderParts {
  state: MemberState;
  tree: Tree;
  /** The mount id that caches are to see. */
  mountId: string;
  authority: Authority;
  setAside: SetAside;
  clock: Clock;
  log: Log;
  controller: Omit<ControllerOptions, 'tree' | 'stateDir' | 'clock' | 'log'>;
  onKeysChanged: () => void;
  /** The leader can do no more. It has halted, and must be closed. */
  onEnd: (ending: Ending) => void;
}

export class Leader {
  readonly #parts: LeaderParts;
  readonly #term: Term;
  readonly #recorder: Recorder;
  readonly #followers: Followers;
  readonly #unsure: UnsureFiles;
  readonly #clients = new Set<GatedStream>();
  #context: Context | undefined;
  #controller: Controller | undefined;
  #coverage: Coverage | undefined;
  #floor = { index: 0, atMs: -Infinity };
  #cancelRelease: Cancel | undefined;
  #isHandingOver = false;
  #isLeaving = false;

  private constructor(parts: LeaderParts, isCurrent: boolean) {
    const { state, tree, authority, clock, log } = (this.#parts = parts);
    const { applied, led } = state.membership;
    // With an index that no entry has, no follower can go on from its log as if it had the unlogged changes.
    if (!isCurrent && led?.hasUnlogged !== false) state.log.reset(applied.index + 1);
    else state.log.truncate(applied.index);
    this.#term = { id: randomInt(1, 2 ** 48), first: applied.index + 1 };
    this.#followers = new Followers({
      state,
      tree,
      term: this.#term,
      authority,
      clock,
      log,
      onEnd: (ending) => this.end(ending),
    });
    this.#recorder = this.#followers.recorder;
    const verifier = (): Verifier | undefined => (this.unavailable === undefined ? this.#newVerifier() : undefined);
    const onWrong = (): void => {
      if (this.#followers.inSync.required.length > 0)
        this.end({ reason: 'a file in its folder was edited while it was down', isAtFault: true, isBehind: true });
    };
    this.#unsure = new UnsureFiles({ state, inJob: (work) => this.inJob(work), verifier, onWrong, clock, log });
  }

  static async start(parts: LeaderParts, inheritance: Inheritance): Promise<Leader> {
    const leader = new Leader(parts, inheritance.isCurrent);
    await leader.#start(inheritance).catch(async (error: unknown) => {
      await leader.close();
      throw error;
    });
    return leader;
  }

  get controller(): Controller {
    return this.#controller as Controller;
  }

  /** Why clients are turned away, if they are. */
  get unavailable(): string | undefined {
    const isLeaving = this.#isLeaving || this.#followers.isHalted;
    return isLeaving ? 'the group is changing its leader' : this.#followers.inSync.shortage;
  }

  /** Whether enough members have had an entry of this term. */
  get hasAcknowledged(): boolean {
    return this.#floor.index > 0 && this.unavailable === undefined;
  }

  get isSettling(): boolean {
    return this.#followers.inSync.isSettling;
  }

  get status(): LeaderStatus {
    return { unavailable: this.unavailable, followers: this.#followers.status };
  }

  acceptClient(socket: Duplex, peer: Peer): void {
    let isStrict = false;
    const stream = new GatedStream(socket, this.#parts.clock, () => this.#followers.untilSafe(isStrict));
    this.#clients.add(stream.once('close', () => this.#clients.delete(stream)));
    this.controller.accept(stream, { ...peer, onLease: () => (isStrict = true) });
  }

  acceptMember(channel: Channel): void {
    this.#followers.accept(channel, this.#context as Context);
    channel.serve({
      changeKeys: (changes) => this.changeKeys(changes),
      status: () => this.status,
      verify: () => this.#verify(),
      countNames: (names) => this.#countNames(names as Name[]),
    });
  }

  /** Runs work on the state, between the controller's jobs. */
  inJob<T>(work: () => T): Promise<T> {
    return (this.#context as Context).jobs.runUntrusted(work);
  }

  /** Resolves once every in-sync member has the changes on disk. */
  async changeKeys(changes: KeyChanges): Promise<void> {
    await this.inJob(() => {
      storeKeys(this.#parts.state.database, changes);
      this.#recorder.noteKeys();
    });
    this.#parts.onKeysChanged();
    await this.#parts.state.database.makeDurable();
    await this.#followers.untilDurable();
  }

  /** Call it after each reading of etcd. */
  async review(): Promise<void> {
    const { unavailable } = this.controller;
    if (unavailable !== undefined) return this.end({ reason: unavailable, isAtFault: true });
    if (this.#isLeaving || this.#followers.isHalted) return;
    await this.#followers.review(this.#coverage?.isComplete === true);
    if (this.#followers.inSync.shortage) this.#dropClients();
    if (this.#followers.inSync.shouldGiveWay)
      return this.end({ reason: 'it cannot reach enough members', isAtFault: true });
    this.#unsure.review();
    await this.#raiseFloor();
  }

  /** Readies a successor, and lets the clients' requests finish. Resolves to its name. The leader has ended by then. */
  async handOver(wanted: string | undefined): Promise<string> {
    const { clock } = this.#parts;
    if (this.#isHandingOver) throw new FsError('EBUSY', 'a handover is under way already');
    const successor = this.#followers.chooseSuccessor(wanted);
    this.#isHandingOver = true;
    try {
      await this.#readySuccessor(successor);
    } finally {
      this.#isHandingOver = false;
    }
    this.#isLeaving = true;
    await within(clock, PATIENCE_MS.clients, this.#drainClients());
    this.#parts.onEnd({ reason: 'a handover was asked for', successor: successor.name });
    return successor.name;
  }

  /** From now on, nothing reaches a client or a follower. */
  end(ending: Ending): void {
    if (this.#followers.isHalted) return;
    this.#followers.halt();
    this.#dropClients();
    this.#parts.onEnd(ending);
  }

  /** Keeps the member from leading again before it has caught up. */
  async markBehind(): Promise<void> {
    await this.inJob(() => this.#parts.state.update({ isReady: false }));
  }

  /** Closes the controller, and with it the state's database. */
  async close(): Promise<void> {
    this.#isLeaving = true;
    this.#coverage?.stop();
    this.#cancelRelease?.();
    this.#followers.releaseJobs();
    try {
      await this.#controller?.close();
    } finally {
      this.#recorder.stop();
      this.#followers.halt();
    }
  }

  async #start({ isCurrent, unfinished, nameless }: Inheritance): Promise<void> {
    const { state, clock, log, mountId } = this.#parts;
    const catalog = (): Context['state']['catalog'] => (this.#context as Context).state.catalog;
    const tree = replicaTree(this.#parts.tree, {
      copies: state.copies,
      catalog,
      room: this.#followers.room,
      shown: { volumeId: state.volumeId, mountId },
    });
    state.update({ epoch: this.#parts.authority.epoch, mayHaveLost: false, isReady: true, hasState: true });
    this.#recorder.saveProgress(true);
    state.beginTerm(this.#term, mountId);
    const attach = (context: Context): void => {
      this.#attach(context);
      const removed = new Map([...nameless].map(([id, node]) => [id, tree.adopt(node)]));
      this.#cancelRelease = inheritRemoved(context, removed);
    };
    this.#controller = await Controller.start({
      ...this.#parts.controller,
      tree,
      stateDir: state.folder,
      clock,
      log,
      replication: { database: state.database, isCurrent, attach, finish: () => this.#finish() },
    });
    if (unfinished.length > 0) await this.#takeBack(unfinished);
    this.#coverage?.run().catch((error: unknown) => {
      if (!this.#isLeaving) this.end({ reason: messageOf(error), isAtFault: true });
    });
  }

  #attach(context: Context): void {
    const recorder = this.#recorder;
    const coverage = (this.#coverage = new Coverage((this.#context = context)));
    recorder.attach(context);
    context.state.catalog.observe({
      object: (before, after) => {
        recorder.object(before, after);
        coverage.note(after);
        this.#unsure.noteChange(before, after);
      },
      entry: (entry) => recorder.entry(entry),
    });
    context.claims.guardWith((ids) => this.#followers.owed.check(ids, context.state.catalog));
    context.durability.onFlushed(() => this.#followers.demandDurable());
  }

  /** Journals what this member holds of the files whose outside edits it was still owed. */
  #takeBack(unfinished: Inheritance['unfinished']): Promise<void> {
    const { jobs, locator, reconciler } = this.#context as Context;
    this.#parts.log.warn(
      { files: unfinished.length },
      'files were still being copied from the last leader, and are served as they are here',
    );
    return jobs.run(async () => {
      for (const { id, entries } of unfinished) {
        for (const { folder, name } of entries) {
          const found = await unless(['EACCES'], locator.find(folder));
          if (found) await unless(['EACCES'], reconciler.reconcileEntry(found, name));
        }
        const file = await unless(['EACCES'], locator.find(id));
        if (file) await reconciler.reconcile(file, { cache: NO_CACHE, content: 'changed' });
        locator.closeAll();
      }
    });
  }

  async #finish(): Promise<void> {
    const { clock, log } = this.#parts;
    try {
      if (!(await this.#recorder.cutLast())) return;
      await within(clock, PATIENCE_MS.lastEntry, this.#followers.untilReceived());
      this.#recorder.saveProgress(false);
    } catch (error) {
      log.warn({ reason: messageOf(error) }, 'the last changes of this leader reach the others only by a comparison');
    }
  }

  async #readySuccessor(successor: FollowerLink): Promise<void> {
    const ready = async (): Promise<true> => {
      await this.#followers.untilCaughtUp([successor]);
      // What it puts on disk now need not hold up the clients later.
      await successor.channel.call('checkpoint', undefined);
      return true;
    };
    const isReady = await within(this.#parts.clock, PATIENCE_MS.successor, ready());
    if (!isReady || !successor.channel.isOpen || !successor.counted?.canLead)
      throw new FsError('EAGAIN', `${successor.name} is not ready to lead: see "jcfs group status", and try again`);
  }

  async #drainClients(): Promise<void> {
    bequeathRemoved(this.#context as Context);
    await this.controller.drain();
    await Promise.all([...this.#clients].map((stream) => stream.windDown()));
  }

  #dropClients(): void {
    for (const stream of this.#clients) stream.destroy();
  }

  /** The floor must be on this member's disk too, or a power cut would make that pass for an old one. */
  async #raiseFloor(): Promise<void> {
    const { state, authority, clock } = this.#parts;
    // Until the term's first entry, the head of the log may be an index that no entry has.
    const index = Math.min(state.membership.applied.index, this.#followers.inSync.lowest('durable'));
    if (index < this.#term.first || index <= this.#floor.index || steadyNow(clock) - this.#floor.atMs < FLOOR_MS)
      return;
    this.#floor.atMs = steadyNow(clock);
    await state.database
      .makeDurable()
      .catch((error: unknown) => this.end({ reason: messageOf(error), isAtFault: true }));
    if (!this.#followers.isHalted && (await authority.update({ floor: { term: this.#term.id, index } })))
      this.#floor.index = index;
  }

  #verify(): Promise<Verdict> {
    const verifier = this.#newVerifier();
    if (!verifier) throw new FsError('EINVAL', 'no other member is in sync, so there is nothing to compare with');
    return verifier.run();
  }

  #newVerifier(): Verifier | undefined {
    const { authority, setAside } = this.#parts;
    const links = this.#followers.inSyncLinks;
    if (links.length === 0) return undefined;
    return new Verifier(this.#context as Context, authority.name, links, setAside, {
      catchUp: () => this.#followers.untilCaughtUp(links),
      giveUp: (reason) => this.end({ reason, isAtFault: true, isBehind: true }),
    });
  }

  #countNames(names: Name[]): Promise<ReplyOf<'countNames'>> {
    const { jobs, locator } = this.#context as Context;
    return jobs.run(async () => {
      const own = new Set(await (await locator.get(ROOT_ID)).node.names());
      return { shared: names.filter((name) => own.has(name)).length, total: own.size };
    });
  }
}
