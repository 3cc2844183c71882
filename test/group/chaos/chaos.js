/**
 * A real group under the faults of faults.js and the writers of workload.js. Only what a fault has broken is healed: the group
 * and its mounts must do the rest themselves. A seed fixes the faults and the writers' choices, but not their timing.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { callMount } from '../../../dist/admin/call-mount.js';
import { mountAt } from '../../../dist/fuse/mount-table.js';
import { Random } from '../../simulation/random.js';
import { differences, listing } from '../../support/listing.js';
import { FAULTS, SIDE_FAULTS } from './faults.js';
import { Site } from './site.js';
import { Workload } from './workload.js';

const FAILOVERS_PER_ROUND = 25;
const MAX_MEMBER_MIB = 300;
/** Ends a hang, and measures nothing. */
const RECOVERY_LIMIT_MS = 60_000;
/** How long two faults last that may together stop all writes. */
const OVERLAP_MS = 5000;

const weightsOf = (faults) => Object.fromEntries(faults.map(([name, { weight }]) => [name, weight]));

class Run {
  faults = [];
  counts = { failovers: 0, strikes: 0 };
  /** By fault and kind of writer: the times in ms until writes went on. */
  delays = {};
  #workloads = [];

  constructor(seed, options) {
    const { logFolder, trace = () => {} } = options;
    const onFault = (fault) => {
      if (this.faults.includes(fault)) return;
      trace(`FAULT ${fault}`);
      this.faults.push(fault);
    };
    Object.assign(this, { seed, options, trace, onFault, random: new Random(seed) });
    this.site = new Site({ logFolder, onFault });
  }

  /** `nextFault` returns the name of a fault, or undefined to end the round. */
  async round(nextFault) {
    const { site, onFault } = this;
    const number = this.#workloads.length;
    const workload = new Workload({ site, folder: `round${number}`, random: new Random(~this.seed - number), onFault });
    this.#workloads.push(workload);
    try {
      await workload.start();
      await this.#untilWritten(Object.keys(workload.writtenAtMs));
      for (let name; this.faults.length === 0 && (name = nextFault()); this.counts.strikes++) await this.#step(name);
      await this.#untilWritten(Object.keys(workload.writtenAtMs));
    } finally {
      await workload.stop();
    }
    for (const [what, count] of Object.entries(workload.counts)) this.counts[what] = (this.counts[what] ?? 0) + count;
    await this.#check();
  }

  async #step(name) {
    const { site, random, options } = this;
    const { strike, isOutage, isPlanned, mayOverlap } = FAULTS[name];
    // A hurried fault strikes while the victim of the last one is catching up.
    const isHurried = mayOverlap && random.chance(options.overlap);
    if (!isHurried) await this.#untilInSync();
    await sleep(random.below(800));
    const before = await this.#untilLed();
    const [leader, { epoch }] = [before.leader?.member, before.record];
    if (this.faults.length > 0) return;
    const followers = site.names.filter((other) => other !== leader);
    const { stock } = this.#workloads.at(-1);
    const step = { site, stock, random, leader, followers: random.chance(0.5) ? followers : followers.reverse() };
    const sides = Object.entries(SIDE_FAULTS).filter(
      ([, { needsEtcdNodes = 1 }]) => options.etcdNodes >= needsEtcdNodes,
    );
    const side = mayOverlap && random.chance(options.overlap) && random.weighted(weightsOf(sides));
    // In most steps the next fault does not wait for the mounts, and so meets them while they recover.
    const writers = random.chance(options.patience) ? Object.keys(this.#workloads.at(-1).writtenAtMs) : ['stock'];
    this.trace(
      `epoch ${epoch}, led by ${leader}: ${isHurried ? 'hurried ' : ''}${name}${side ? ` and ${side} (${step.followers[0]})` : ''}`,
    );
    const heals = [];
    let timer, healing;
    const heal = () => Promise.all(heals.splice(0).map((each) => each?.()));
    try {
      if (side) heals.push(await SIDE_FAULTS[side].strike(step));
      if (side) await sleep(random.below(1000));
      heals.push(await strike(step));
      if (isOutage) await heal();
      const struckMs = performance.now();
      if (side || isHurried)
        timer = setTimeout(() => (healing = heal().catch((error) => this.onFault(error.stack))), OVERLAP_MS);
      // A leader that is cut off may serve until its lease ends.
      const isReplaced = async () => healing || (await site.view()).record.epoch > epoch;
      if (!isOutage && !isPlanned) await this.#until(() => `${leader} was replaced`, isReplaced, 50);
      const delays = await this.#untilWritten(writers, struckMs);
      this.trace(`  ${JSON.stringify(delays)}`);
      for (const [writer, ms] of Object.entries(side || isHurried ? {} : delays))
        ((this.delays[name] ??= {})[writer.replace(/\d+$/, '')] ??= []).push(ms);
    } finally {
      clearTimeout(timer);
      await Promise.all([healing, heal()]);
    }
    if (!isPlanned) this.counts.failovers += (await site.view()).record.epoch - epoch;
  }

  /** Polls slowly, to leave the members their CPU. Once a fault has been found, the group may never recover, and it gives up. */
  async #until(what, check, pauseMs = 100) {
    for (const endMs = performance.now() + RECOVERY_LIMIT_MS; this.faults.length === 0; await sleep(pauseMs)) {
      if (await check()) return;
      if (performance.now() < endMs) continue;
      this.onFault(`waited in vain until ${what()}: ${JSON.stringify(await this.site.group.status().catch(String))}`);
    }
  }

  /** Resolves to etcd's view of the group. */
  async #untilLed() {
    let view = await this.site.view();
    await this.#until(
      () => 'a member led',
      async () => view.leader ?? (view = await this.site.view()).leader,
    );
    return view;
  }

  async #untilInSync() {
    const { site } = this;
    const isWhole = async () => {
      const { record } = await site.view();
      const status = record.inSync.length === site.names.length && (await site.group.status().catch(() => undefined));
      return status?.unavailable === null && status.members.every(({ state }) => /leader|in-sync/.test(state));
    };
    await this.#until(() => 'all members were in sync', isWhole, 200);
  }

  /** Waits until the group has, of each writer, a write that begins from now on. Resolves to the delays since `sinceMs`. */
  async #untilWritten(writers, sinceMs = 0) {
    const { writtenAtMs } = this.#workloads.at(-1);
    const [delays, fromMs] = [{}, performance.now()];
    const haveAll = () => {
      for (const writer of writers)
        if (writtenAtMs[writer] > fromMs) delays[writer] ??= Math.round(performance.now() - sinceMs);
      return writers.every((writer) => writer in delays);
    };
    await this.#until(() => `writes went on for ${writers.filter((writer) => !(writer in delays))}`, haveAll, 20);
    return delays;
  }

  async #check() {
    const { site, onFault } = this;
    const { group, rig, names } = site;
    this.trace('checking');
    this.#workloads.at(-1).checkHistory();
    await this.#untilInSync();
    if (this.faults.length === 0) await site.settle();
    if (this.faults.length === 0) await group.untilEqual(names).catch((error) => onFault(error.message));
    const { folder } = site.member((await site.view()).leader?.member ?? names[0]);
    for (const workload of this.#workloads) await workload.checkFiles(folder);
    if (this.faults.length > 0) return;
    const exported = await listing(folder);
    for (const { name, path } of rig.clients) {
      const odd = differences(exported, await listing(path));
      if (odd.length > 0) onFault(`${name} differs from the export: ${odd.slice(0, 6).join('; ')}`);
      for (const { path: file, detail } of await callMount(mountAt(path), 'conflicts', null))
        onFault(`a conflict in ${name}, at ${file}: ${detail}`);
    }
    await this.#untilInSync();
    const verdict = JSON.parse(await group.jcfs('verify', '--json'));
    const isClean = verdict.damage.length === 0 && verdict.skipped === 0 && verdict.members.length === names.length;
    if (!isClean) onFault(`verify: ${JSON.stringify(verdict)}`);
    for (const name of names) site.noteMemory(name);
    for (const [name, size] of Object.entries(site.peakMiB))
      if (size >= MAX_MEMBER_MIB) onFault(`${name} had ${size} MiB resident`);
  }
}

/**
 * Strikes with the faults that `script` names, or else at random until there have been that many `failovers`. It stops after a
 * round that has found something. `overlap` is the share of steps with a second fault, and of hurried ones, and `patience` that of the steps
 * which wait for every mount. `main` and `flags` are those of the members.
 */
export async function runGroupChaos(seed, { failovers, script, ...given }) {
  const modes = ['journal', 'journal', 'strict', 'strict'];
  const options = { etcdNodes: 3, modes, overlap: 0.3, patience: 0.2, ...given };
  const run = new Run(seed, options);
  const { counts, faults, random, site } = run;
  try {
    await site.setUp(options);
    if (script) await run.round(() => script[counts.strikes]);
    while (counts.failovers < failovers && faults.length === 0) {
      const goal = Math.min(failovers, counts.failovers + FAILOVERS_PER_ROUND);
      await run.round(() => counts.failovers < goal && random.weighted(weightsOf(Object.entries(FAULTS))));
    }
  } catch (error) {
    run.onFault(error.stack);
  } finally {
    await site.rig.close();
  }
  return { faults, counts, delays: run.delays, peakMiB: site.peakMiB };
}
