/**
 * A member of a server group. It reads etcd at intervals, and leads, follows or stands for election by what it finds. All changes
 * of role are made in that one loop.
 */
import type { Duplex } from 'node:stream';
import { type Cancel, type Clock, every, steadyNow } from '../base/clock.js';
import { FsError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Signal } from '../base/waiting.js';
import { Standby } from '../controller/9p/standby.js';
import { type Controller, DEFAULT_SCAN_INTERVAL_MS } from '../controller/controller.js';
import type { Peer } from '../controller/peer.js';
import type { GroupDescription, GroupSource } from '../journal/group.js';
import type { Tree } from '../tree/tree.js';
import { Candidacy } from './candidacy.js';
import { Channel, type DialMember } from './channel.js';
import type { Disk } from './disk.js';
import { obstacleOf } from './election.js';
import { type Applicant, enrol, join, mismatchOf, rebuild } from './enrolment.js';
import type { Etcd } from './etcd/etcd.js';
import type { Replica } from './follower/replica.js';
import { Uplink } from './follower/uplink.js';
import { KeyExchange } from './key-exchange.js';
import type { Leader, LeaderParts } from './leader/leader.js';
import { Office } from './leader/office.js';
import type { LeaderStatus } from './messages.js';
import { PresenceKeeper } from './presence.js';
import { addressOf, checkName, describeMembers, type Presence, Registry, type Update, type View } from './registry.js';
import type { KeyFiles } from './shared-keys.js';
import { Storage } from './storage.js';

/** How often etcd is read: while the member has a leader that it can work with, and while it is looking for one. */
const POLL_MS = { settled: 250, unsettled: 50, failing: 250 };
/** A member that has been unsettled for this long polls slowly again. */
const EAGER_MS = 10_000;
const LEASE_CHECK_MS = 100;
const KEY_CHECK_MS = 2000;
const HANDOVER_MS = 15_000;

export interface MemberOptions {
  group: string;
  member: string;
  /** Where mounts and other members reach this one. */
  address: string;
  minCopies?: number | undefined;
  etcd: Etcd;
  stateDir: string;
  openTree(): Tree;
  /** Makes sure that the state is a lone controller's, of this folder, before the member founds a group with it. */
  prepareFounding(): Promise<void>;
  dial: DialMember;
  keys: KeyFiles & { setAside(folder: () => string): void };
  /** The keys have changed, and connections that use revoked ones must end. */
  onKeysChanged(): void;
  /** The groups below this one, for mounts. Whoever changes them notifies `Member.changed`. */
  attachments?(): GroupDescription['attachments'];
  controller: LeaderParts['controller'];
  clock: Clock;
  log: Log;
}

export class Member implements GroupSource {
  readonly changed = new Signal();
  /** Resolves once an administrator has removed this member from its group. */
  readonly removed: Promise<void>;

  readonly #options: MemberOptions;
  readonly #applicant: Applicant;
  readonly #registry: Registry;
  readonly #presence: PresenceKeeper;
  readonly #candidacy: Candidacy;
  readonly #storage: Storage;
  readonly #uplink: Uplink;
  readonly #keys: KeyExchange;
  readonly #standby: Standby;
  readonly #wake = new Signal();
  readonly #channels = new Set<Channel>();
  readonly #stops: Cancel[] = [];
  #view!: View;
  #description = '';
  #incarnation: string | undefined;
  #office: Office | undefined;
  #unsettledSinceMs = 0;
  #trouble: string | undefined;
  #isFounder = false;
  #wasServing = false;
  #isWoken = false;
  #isClosing = false;
  #running: Promise<void> | undefined;
  #onRemoved: () => void = () => undefined;

  private constructor(options: MemberOptions) {
    const { group, member: name, address, minCopies, etcd, dial, controller, clock, log } = (this.#options = options);
    const registry = (this.#registry = new Registry(etcd, group));
    this.#applicant = { registry, name: checkName('member', name), address, minCopies, dial, clock };
    this.#presence = new PresenceKeeper(registry, name, clock, log);
    this.#candidacy = new Candidacy(registry, this.#presence, clock);
    this.#storage = new Storage({
      ...options,
      scanIntervalMs: controller.scanIntervalMs ?? DEFAULT_SCAN_INTERVAL_MS,
      onKeysChanged: () => this.#keys.syncSoon(),
      onFailure: (error) => {
        this.#noteTrouble(`cannot keep its copy: ${messageOf(error)}`);
        this.#uplink.close();
        this.#nudge();
      },
    });
    this.#uplink = new Uplink(dial, clock, log, {
      onAttached: () => ((this.#trouble = undefined), this.#keys.syncSoon()),
      onEnded: () => this.#nudge(),
      onTrouble: (trouble) => this.#isClosing || this.#noteTrouble(trouble),
    });
    this.#keys = new KeyExchange({
      files: options.keys,
      storage: this.#storage,
      uplink: this.#uplink,
      leader: () => this.#leader,
      onChanged: () => options.onKeysChanged(),
      log,
    });
    this.removed = new Promise((resolve) => (this.#onRemoved = resolve));
    this.#standby = new Standby({
      group: this,
      whyUnavailable: () => this.unavailable ?? '',
      // A follower that is cut off may not know that a key has been revoked.
      readPiece: async (request, folder) =>
        this.#uplink.channel && this.#storage.replica?.reader.readPiece(request, folder),
      clock,
      log,
    });
  }

  /** Resolves once the member has its place in the group. It may have yet to catch up. */
  static async start(options: MemberOptions): Promise<Member> {
    const member = new Member(options);
    await member.#start().catch(async (error: unknown) => {
      await member.#presence.stop();
      await member.#storage.close();
      throw error;
    });
    return member;
  }

  /** The key of the members' connections. */
  get secret(): string | undefined {
    return this.#view.record?.secret;
  }

  get isFounder(): boolean {
    return this.#isFounder;
  }

  /** Present while this member leads. */
  get controller(): Controller | undefined {
    return this.#leader?.controller;
  }

  get leaderStatus(): LeaderStatus | undefined {
    return this.#leader?.status;
  }

  /** Why this member serves no clients, if it does not. */
  get unavailable(): string | undefined {
    const { group, member } = this.#options;
    const leader = this.#view.leader?.member;
    if (this.#leader) return this.#leader.unavailable;
    if (leader === undefined || leader === member) return this.#trouble ?? `the group ${group} has no leader`;
    return `${member} is a follower: the leader of the group ${group} is ${leader}, at ${addressOf(this.#view, leader)}`;
  }

  describe(): GroupDescription {
    const { group: name, member } = this.#options;
    const { record, leader } = this.#view;
    return {
      name,
      member,
      epoch: record?.epoch ?? 0,
      leader: leader?.member ?? null,
      members: describeMembers(this.#view),
      attachments: this.#options.attachments?.(),
    };
  }

  acceptClient(stream: Duplex, peer: Peer): void {
    if (this.#leader && !this.#leader.unavailable) this.#leader.acceptClient(stream, peer);
    else this.#standby.accept(stream, peer);
  }

  /** The stream has shown the group's secret. */
  acceptMember(stream: Duplex): void {
    const office = this.#office;
    if (!office?.leader) return void stream.destroy();
    const channel = new Channel(stream, this.#options.clock, office.epoch);
    this.#channels.add(channel);
    void channel.closed.then(() => this.#channels.delete(channel));
    office.leader.acceptMember(channel);
    channel.serve({ handover: (wanted) => this.handOver(wanted ?? undefined) });
  }

  disconnect(matches: (peer: Peer) => boolean): void {
    this.#standby.disconnect(matches);
    this.controller?.disconnect(matches);
  }

  /** Resolves to the name of the new leader, once etcd has that. */
  async handOver(wanted: string | undefined): Promise<string> {
    const { member, group, clock } = this.#options;
    const office = this.#office;
    if (!office?.leader) throw new FsError('EAGAIN', `${member} no longer leads: try again`);
    if (wanted === member) return member;
    if (wanted !== undefined && addressOf(this.#view, wanted) === undefined)
      throw new FsError('ENOENT', `the group ${group} has no member named ${wanted}`);
    const successor = await office.leader.handOver(wanted);
    const deadlineMs = steadyNow(clock) + HANDOVER_MS;
    while ((this.#view.record?.epoch ?? 0) <= office.epoch && steadyNow(clock) < deadlineMs)
      await this.changed.nextWithin(clock, LEASE_CHECK_MS);
    return successor;
  }

  /** Resolves once the group has the changes that were made to this member's key files. */
  syncKeys(): Promise<void> {
    return this.#keys.sync();
  }

  /** A leader hands over first, if it can. */
  async close(): Promise<void> {
    if (this.#leader && !this.#leader.unavailable) await this.handOver(undefined).catch(() => undefined);
    this.#isClosing = true;
    this.#nudge();
    await this.#running;
    this.#standby.disconnect(() => true);
    for (const channel of this.#channels) channel.close();
    try {
      await this.#stepDown();
      this.#uplink.close();
      await this.#storage.finish();
    } finally {
      for (const stop of this.#stops) stop();
      this.#uplink.takeDownload()?.snapshot.discard();
      await this.#storage.close();
      await this.#presence.stop();
    }
  }

  get #leader(): Leader | undefined {
    return this.#office?.leader;
  }

  get #nowMs(): number {
    return steadyNow(this.#options.clock);
  }

  async #start(): Promise<void> {
    const { group, member, clock } = this.#options;
    await enrol(this.#applicant, this.#storage, this.#presence, () => this.#options.prepareFounding());
    this.#isFounder = this.#storage.disk?.state.membership.isFounder === true;
    await this.#refresh();
    this.#incarnation = this.#view.record?.incarnation;
    await this.#storage.resume();
    this.#options.log.info({ group, member }, 'joined the group');
    this.#stops.push(
      every(clock, LEASE_CHECK_MS, () => this.#checkTerm()),
      every(clock, KEY_CHECK_MS, () => this.#keys.syncSoon()),
    );
    this.#running = this.#run();
  }

  async #run(): Promise<void> {
    const { clock } = this.#options;
    while (!this.#isClosing) {
      this.#isWoken = false;
      const hasFailed = await this.#step().then(
        () => false,
        (error: unknown) => (this.#noteTrouble(messageOf(error)), true),
      );
      const isSettled = this.#leader ? !this.#leader.isSettling : this.#uplink.channel !== undefined;
      if (isSettled) this.#unsettledSinceMs = this.#nowMs;
      const isEager = !isSettled && this.#nowMs - this.#unsettledSinceMs < EAGER_MS;
      const pauseMs = hasFailed ? POLL_MS.failing : isEager ? POLL_MS.unsettled : POLL_MS.settled;
      if (!this.#isWoken) await this.#wake.nextWithin(clock, pauseMs);
    }
  }

  #nudge(): void {
    this.#isWoken = true;
    this.#wake.notify();
  }

  async #step(): Promise<void> {
    const download = this.#uplink.takeDownload();
    if (this.#office?.ending) await this.#stepDown();
    // Keys from before the member joined are no keys of the group.
    if (download)
      await this.#storage.install(download, () =>
        this.#options.keys.setAside(() => this.#storage.setAside.newFolder()),
      );
    await this.#refresh();
    this.#checkTerm();
    if (this.#office) return this.#review(this.#office);
    const { member } = this.#options;
    if (this.#storage.isFailing)
      await this.#candidacy.declare(this.#view, { reason: `${member} cannot keep its copy`, isPassing: false });
    const { disk, replica } = (await this.#storage.resume()) ?? {};
    if (!disk || !replica || !(await this.#keepEnrolled(disk))) return;
    const { leader } = this.#view;
    this.#uplink.keepOnly(this.#view);
    if (!leader) return this.#stand(disk, replica);
    this.#candidacy.noteLeader();
    if (leader.member === member) return this.#takeOffice(disk, replica, leader);
    this.#uplink.connect(this.#view, disk.state, replica, () => !obstacleOf(this.#view, disk, replica));
  }

  async #review(office: Office): Promise<void> {
    await office.review();
    const isServing = this.unavailable === undefined;
    if (isServing && !this.#wasServing) this.#standby.disconnect(() => true);
    this.#wasServing = isServing;
  }

  async #refresh(): Promise<void> {
    this.#view = await this.#registry.read();
    const description = JSON.stringify(this.describe());
    if (description !== this.#description) this.changed.notify();
    this.#description = description;
  }

  async #update(update: Update): Promise<boolean> {
    const isDone = await this.#registry.update(this.#view, update);
    await this.#refresh();
    return isDone;
  }

  /** The one check on which all that a leader does depends. */
  holdsEpoch({ epoch, lease }: Office): boolean {
    const { record, leader } = this.#view;
    return record?.epoch === epoch && leader?.lease === lease && this.#presence.current?.lease === lease;
  }

  #checkTerm(): void {
    if (this.#office?.holdsEpoch() === false) this.#office.end({ reason: 'its lease in etcd has run out' });
  }

  /** Resolves to false while the member has no place in etcd's record. */
  async #keepEnrolled(disk: Disk): Promise<boolean> {
    const view = this.#view;
    const { membership } = disk.state;
    if (view.rebuildFrom === membership.name) await rebuild(this.#applicant, disk, view).finally(() => this.#nudge());
    const mismatch = mismatchOf(view, membership);
    const isListed = view.record?.members.some(({ id }) => id === membership.id);
    if (view.rebuildFrom !== membership.name && !mismatch && isListed) {
      this.#incarnation = view.record?.incarnation;
      return true;
    }
    this.#uplink.close();
    if (view.rebuildFrom === membership.name) return false;
    if (mismatch) this.#noteTrouble(mismatch);
    else if (view.record?.incarnation === this.#incarnation) this.#onRemoved();
    else await join(this.#applicant, disk, view);
    return false;
  }

  async #stand(disk: Disk, replica: Replica): Promise<void> {
    const outcome = await this.#candidacy.stand(this.#view, disk, replica);
    if (outcome === true) this.#nudge();
    else if (outcome) this.#noteTrouble(`the group ${this.#options.group} has no leader, and ${outcome.reason}`);
  }

  /** etcd names this member as the leader: by its own claim, by a handover, or from before it gave up. */
  async #takeOffice(disk: Disk, replica: Replica, { lease }: Presence): Promise<void> {
    const { clock, log, member: name, controller } = this.#options;
    const office = new Office(this.#view.record?.epoch ?? 0, lease, {
      name,
      storage: this.#storage,
      controller: { ...controller, group: this },
      clock,
      log,
      view: () => this.#view,
      refresh: () => this.#refresh(),
      update: (update) => this.#update(update),
      holdsEpoch: (held) => this.holdsEpoch(held),
      onKeysChanged: () => this.#keys.syncSoon(),
      onEnd: () => this.#nudge(),
    });
    if (!office.holdsEpoch()) return;
    if (this.#candidacy.hasLedIn(office.epoch) || obstacleOf(this.#view, disk, replica)) return office.vacate();
    this.#uplink.close();
    this.#candidacy.noteOffice(office.epoch);
    [this.#office, this.#wasServing, this.#trouble] = [office, false, undefined];
    await office.take(disk, replica);
    // The last entries may have revoked a key.
    if (office.leader) await this.#keys.updateFiles();
    await this.#review(office);
  }

  async #stepDown(): Promise<void> {
    const office = this.#office;
    if (!office) return;
    // If etcd cannot be told now, a later step finds the epoch that was given up, or the lease runs out.
    const vacate = (): Promise<void> => office.vacate().catch((error: unknown) => this.#noteTrouble(messageOf(error)));
    const isAtFault = office.ending?.isAtFault === true;
    // Closing a disk that has failed can take long, and the others need not wait for that.
    if (isAtFault) await vacate();
    await office.leave().finally(() => (this.#office = undefined));
    if (isAtFault) this.#candidacy.abstain();
    else await vacate();
  }

  #noteTrouble(trouble: string): void {
    if (trouble !== this.#trouble) this.#options.log.warn({ reason: trouble }, 'the member is waiting');
    this.#trouble = trouble;
  }
}
