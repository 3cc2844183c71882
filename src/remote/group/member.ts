import type { Duplex } from 'node:stream';
import { KiB } from '../../base/bytes.js';
import { type Cancel, type Clock, Debouncer, every } from '../../base/clock.js';
import { FsError, toFsError } from '../../base/errors.js';
import { CONTROL_ANAME, IDENTITY_FILE } from '../../journal/control-tree.js';
import type { GroupDescription } from '../../journal/group.js';
import { ExportUnavailable, type Identity, isStandby, parseIdentity } from '../../journal/identity.js';
import { StyxClient } from '../../styx/client.js';
import { IOHDRSZ, LinuxOpen, MAX_MSIZE, NOTAG } from '../../styx/constants.js';
import { openGroupFile } from './group-file.js';

const TICK_MS = 1000;
const SILENT_TICKS = 5;
/** A standby that keeps closing its connections is asked no more often than this. */
const ASK_AGAIN_MS = 100;

/** What an address last answered. Any server but a standby is `serving`, whether or not it is in a group. */
type State = 'unknown' | 'standby' | 'serving' | 'failed';

export interface MemberOptions {
  clock: Clock;
  dial(): Duplex;
  /** Called when any of the member's fields may have changed. `isNews` says that the description has. */
  onChange(isNews: boolean): void;
}

/** Resolves to undefined if the server answers, and is not jcfs. */
async function readIdentity(client: StyxClient): Promise<Identity | undefined> {
  try {
    await client.negotiate();
    if (client.dialect !== '9P2000.L' || client.ioLimit !== MAX_MSIZE - IOHDRSZ) return undefined;
    const fid = client.newFid();
    await client.attach(fid, CONTROL_ANAME);
    const [, , text] = await Promise.all([
      client.walk(fid, fid, [IDENTITY_FILE]),
      client.request('lopen', { fid, flags: LinuxOpen.RDONLY }),
      client.read(fid, 0, 4 * KiB),
    ]);
    return parseIdentity(text.toString());
  } catch (error) {
    if (client.isOpen) return undefined;
    throw error;
  }
}

/**
 * One address at which a member of a group may be. The connection to a standby stays open, so that news of the group
 * arrives at once. That to a leader is closed again, since the mount has one of its own.
 */
export class Member {
  readonly #options: MemberOptions;
  readonly #askingAgain: Debouncer;
  #state: State = 'unknown';
  #description: GroupDescription | undefined;
  #failure: FsError | undefined;
  #client: StyxClient | undefined;
  /** Present while an answer is awaited. */
  #stopTiming: Cancel | undefined;
  #askedAgainMs = -Infinity;

  constructor(
    readonly address: string,
    readonly isGiven: boolean,
    options: MemberOptions,
  ) {
    this.#options = options;
    this.#askingAgain = new Debouncer(options.clock, () => this.ask());
  }

  get state(): State {
    return this.#state;
  }

  /** The last description that the address gave. It outlasts a failure, to tell which member is there. */
  get description(): GroupDescription | undefined {
    return this.#description;
  }

  /** Why the address does not serve. */
  get failure(): FsError | undefined {
    return this.#failure;
  }

  get isAsking(): boolean {
    return this.#stopTiming !== undefined || this.#askingAgain.isPending;
  }

  /** The connection to the member, while it is a standby. */
  get client(): StyxClient | undefined {
    return this.state === 'standby' ? this.#client : undefined;
  }

  /** Finds out what is at the address now, unless that is under way. */
  ask(): void {
    if (this.isAsking) return;
    const { client, description } = this;
    // A connection stays with the standby even after the member has started its controller.
    if (client && description?.leader !== description?.member) return void this.#ping(client);
    this.close();
    void this.#connect(new StyxClient(this.#options.dial()));
  }

  close(): void {
    const client = this.#client;
    this.#client = undefined;
    this.#state = 'unknown';
    this.#askingAgain.cancel();
    this.#endTiming();
    client?.close();
  }

  async #connect(client: StyxClient): Promise<void> {
    this.#client = client;
    this.#beginTiming(client);
    try {
      const identity = await readIdentity(client);
      const next = identity?.capabilities?.includes('group') ? openGroupFile(client) : undefined;
      let description = await next?.();
      if (this.#client !== client) return;
      if (!next || !identity || !isStandby(identity)) {
        this.close();
        return this.#note('serving', description, undefined);
      }
      this.#endTiming();
      for (; this.#client === client; description = await next())
        this.#note('standby', description, new ExportUnavailable(identity.unavailable ?? 'its group has no leader'));
    } catch (error) {
      if (this.#client === client) this.#fail(client, toFsError(error));
    }
  }

  /** A Tflush of nothing is the smallest request that a server answers. */
  async #ping(client: StyxClient): Promise<void> {
    this.#beginTiming(client);
    // If the connection breaks, the read of the group file reports that.
    await client.request('flush', { oldtag: NOTAG }).catch(() => undefined);
    if (this.#client !== client || !client.isOpen) return;
    this.#endTiming();
    this.#options.onChange(false);
  }

  #fail(client: StyxClient, failure: FsError): void {
    const wasHungUpOn = client.bytesReceived > 0 && failure.code === 'ENOTCONN';
    this.close();
    // A standby closes its connections when its member is ready to lead.
    if (wasHungUpOn) {
      const nowMs = this.#options.clock.now();
      this.#askingAgain.request(Math.abs(nowMs - this.#askedAgainMs) < 2 * ASK_AGAIN_MS ? ASK_AGAIN_MS : 0);
      this.#askedAgainMs = nowMs;
    }
    this.#note('failed', this.description, failure);
  }

  #note(state: State, description: GroupDescription | undefined, failure: FsError | undefined): void {
    const isNews = JSON.stringify(description) !== JSON.stringify(this.description);
    [this.#state, this.#description, this.#failure] = [state, description, failure];
    this.#options.onChange(isNews);
  }

  #beginTiming(client: StyxClient): void {
    let [lastBytesReceived, silentTicks] = [client.bytesReceived, 0];
    this.#stopTiming = every(this.#options.clock, TICK_MS, () => {
      silentTicks = client.bytesReceived === lastBytesReceived ? silentTicks + 1 : 0;
      lastBytesReceived = client.bytesReceived;
      if (silentTicks >= SILENT_TICKS)
        client.close(new FsError('ETIMEDOUT', `the server has been silent for ${SILENT_TICKS} s`));
    });
  }

  #endTiming(): void {
    this.#stopTiming?.();
    this.#stopTiming = undefined;
  }
}
