/** A member's part in elections: it waits for its turn and stands, or tells the others what keeps it from standing. */
import { type Clock, steadyNow } from '../base/clock.js';
import type { Disk } from './disk.js';
import { awaitsOthers, candidacyDelayMs, isRestartedLastLeader, obstacleOf } from './election.js';
import type { Replica } from './follower/replica.js';
import type { PresenceKeeper } from './presence.js';
import type { Obstacle, Registry, View } from './registry.js';

/** After failing as the leader, a member leaves the others this much time to take over. */
const ABSTAIN_MS = 3000;

export class Candidacy {
  /** The last epoch in which this process has taken office. */
  #lastEpoch: number | undefined;
  #vacantSinceMs = Infinity;
  #abstainUntilMs = -Infinity;

  constructor(
    private readonly registry: Registry,
    private readonly presence: PresenceKeeper,
    private readonly clock: Clock,
  ) {}

  hasLedIn(epoch: number): boolean {
    return this.#lastEpoch === epoch;
  }

  noteOffice(epoch: number): void {
    this.#lastEpoch = epoch;
  }

  noteLeader(): void {
    this.#vacantSinceMs = Infinity;
  }

  abstain(): void {
    this.#abstainUntilMs = steadyNow(this.clock) + ABSTAIN_MS;
  }

  /** Call it while the group has no leader. Resolves to whether the member has won, or to what it is waiting for. */
  async stand(view: View, disk: Disk, replica: Replica): Promise<boolean | Obstacle> {
    const [{ record, obstacles }, { state }, nowMs] = [view, disk, steadyNow(this.clock)];
    this.#vacantSinceMs = Math.min(this.#vacantSinceMs, nowMs);
    const hasLed = this.#lastEpoch !== undefined;
    const isAlone = awaitsOthers(view, state, hasLed);
    if (isAlone) this.#vacantSinceMs = Infinity;
    const loneliness = {
      reason: `${state.membership.name} was stopped as the leader, and waits for another member`,
      isPassing: true,
    };
    const obstacle = obstacleOf(view, disk, replica) ?? (isAlone ? loneliness : undefined);
    // A passing obstacle stays until the member has stood, so that nobody who waits for it goes first.
    if (obstacle || !obstacles.get(state.membership.name)?.isPassing) await this.declare(view, obstacle);
    if (obstacle) return obstacle;
    const dueMs = Math.max(this.#vacantSinceMs + candidacyDelayMs(view, state, replica, hasLed), this.#abstainUntilMs);
    const leader = this.presence.current;
    if (!record || !leader || nowMs < dueMs) return false;
    // The survey of a large folder can take longer than any delay.
    const awaited = [...obstacles].find(
      ([name, { isPassing }]) => isPassing && name !== leader.member && record.inSync.includes(name),
    );
    if (awaited && isRestartedLastLeader(view, state, hasLed)) return awaited[1];
    return this.registry.update(view, { record: { ...record, epoch: record.epoch + 1 }, leader });
  }

  /** Does nothing while the group has a leader. */
  async declare(view: View, obstacle: Obstacle | undefined): Promise<void> {
    const presence = this.presence.current;
    if (!presence || !view.record || view.leader) return;
    if (view.obstacles.get(presence.member)?.reason !== obstacle?.reason)
      await this.registry.declare(view, presence, obstacle);
  }
}
