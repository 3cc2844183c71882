/** The writers of one round, in a folder of their own, and the checks of what they were told. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { differences, listing } from '../../support/listing.js';
import { PATH } from '../../support/processes.js';
import { isSequentiallyConsistent, staleReads } from '../../vfs/strict/checker.js';
import { StockClients } from './stock-clients.js';

const PROGRAMS = fileURLToPath(new URL('programs.py', import.meta.url));
/** A program that has not stopped this long after it was told to is hung. */
const STOP_LIMIT_MS = 90_000;
const some = (items) => `${items.length}, such as ${JSON.stringify(items.slice(0, 6))}`;

export class Workload {
  /** By writer: the time at which its last write began that the group is known to have. */
  writtenAtMs = { stock: 0 };
  #programs = [];

  constructor({ site, folder, random, onFault }) {
    Object.assign(this, { site, folder, random, onFault });
    this.journalMounts = site.rig.clients.filter(({ mode }) => mode === 'journal');
    this.strictMounts = site.rig.clients.filter(({ mode }) => mode === 'strict');
  }

  get counts() {
    const steps = (role) => this.#stepsOf(role).flat();
    const strict = [...steps('registers'), ...steps('counter')];
    return {
      'stock writes': this.stock.records.length,
      'journal changes': steps('journal').length,
      'strict calls': strict.length,
      'strict calls that failed': strict.filter(({ failed }) => failed).length,
    };
  }

  async start() {
    const { site, folder, random, onFault } = this;
    const [first] = site.rig.clients;
    await site.rig.sh(
      `mkdir ${first.path}/${folder}; cd ${first.path}/${folder}; touch records counter register{0,1,2}`,
    );
    await site.settle();
    for (const { name, path } of this.journalMounts) {
      const [own, model] = [join(path, folder, name), this.#modelOf(name)];
      await site.rig.sh(`mkdir -p ${own}/tree ${model}/tree`);
      this.#spawn('journal', own, name, model);
    }
    for (const { name, path } of this.strictMounts)
      for (const role of ['registers', 'counter']) this.#spawn(role, join(path, folder), name);
    const onWritten = (startMs) => (this.writtenAtMs.stock = Math.max(this.writtenAtMs.stock, startMs));
    this.stock = new StockClients({ site, folder, random, onWritten, onFault });
    this.watch = setInterval(() => this.#watchJournals(), 50);
  }

  async stop() {
    clearInterval(this.watch);
    await Promise.all([this.stock?.stop(), ...this.#programs.map(({ stop }) => stop())]);
  }

  checkHistory() {
    const history = this.#stepsOf('registers');
    if (!isSequentiallyConsistent(history)) this.onFault('the strict history is not sequentially consistent');
    const stale = staleReads(history);
    if (stale.length > 0) this.onFault(`stale strict reads: ${some(stale)}`);
    const twice = this.#increments.filter((value, index, all) => value === all[index - 1]);
    if (twice.length > 0) this.onFault(`lost increments: ${some(twice)}`);
  }

  /** Call it while the members' folders are equal, with one of them. */
  async checkFiles(exported) {
    const { folder, onFault } = this;
    const lost = this.stock.lostIn(exported);
    if (lost.length > 0) onFault(`lost stock writes in ${folder}: ${some(lost)}`);
    for (const { name } of this.journalMounts) {
      const odd = differences(await listing(this.#modelOf(name)), await listing(join(exported, folder, name)));
      if (odd.length > 0) onFault(`${folder}/${name} differs from what was written: ${some(odd)}`);
    }
    const count = Number(readFileSync(join(exported, folder, 'counter'), 'latin1'));
    const [least, most] = [this.#increments.at(-1) ?? 0, this.#stepsOf('counter').flat().length];
    if (!(count >= least && count <= most)) onFault(`the counter is ${count}, and not from ${least} to ${most}`);
    const lastReads = [0, 1, 2].map((number) => {
      const value = readFileSync(join(exported, folder, `register${number}`), 'latin1').trim() || 0;
      return { kind: 'read', file: `register${number}`, value, start: Infinity };
    });
    const stale = staleReads([...this.#stepsOf('registers').map((calls) => calls.filter(isWrite)), lastReads]);
    if (stale.length > 0) onFault(`lost strict writes: ${some(stale)}`);
  }

  get #increments() {
    const values = this.#stepsOf('counter').flatMap((steps) =>
      steps.flatMap(({ value, failed }) => (failed ? [] : value)),
    );
    return values.sort((one, other) => one - other);
  }

  #modelOf(name) {
    return join(this.site.rig.env.T, this.folder, name);
  }

  #stepsOf(role) {
    return this.#programs.filter((program) => program.role === role).map(({ steps }) => steps);
  }

  /** A journal mount's writes return at once, so they count as going on when a second member has them. */
  #watchJournals() {
    const sizeOf = (folder) => statSync(join(folder, 'lines'), { throwIfNoEntry: false })?.size ?? 0;
    for (const { name, sizes } of this.#programs.filter(({ role }) => role === 'journal')) {
      const held = this.site.names.map((member) => sizeOf(join(this.site.member(member).folder, this.folder, name)));
      const second = held.sort((one, other) => other - one)[1];
      sizes.push({ size: sizeOf(this.#modelOf(name)), atMs: performance.now() });
      while (sizes[0]?.size < second) this.writtenAtMs[name] = sizes.shift().atMs;
    }
  }

  #spawn(role, folder, name, ...rest) {
    const args = ['-B', PROGRAMS, role, folder, name, String(this.random.below(1e9)), ...rest];
    const child = spawn('python3', args, { env: { PATH, HOME: process.env.HOME } });
    const [steps, closed] = [[], once(child, 'close')];
    let [errors, lastMs] = ['', 0];
    child.stderr.on('data', (chunk) => (errors += chunk));
    if (role !== 'counter') this.writtenAtMs[name] = 0;
    createInterface(child.stdout).on('line', (line) => {
      appendFileSync(join(this.site.logFolder, `${this.folder}-${name}-${role}.log`), `${Date.now()} ${line}\n`);
      const step = JSON.parse(line);
      steps.push(step);
      // The write began after the step before it had been reported.
      if (role === 'registers' && isWrite(step) && !step.failed) this.writtenAtMs[name] = lastMs;
      lastMs = performance.now();
    });
    void closed.then(([status, signal]) => {
      if (status !== 0) this.onFault(`${role} on ${name} ended with ${status ?? signal}: ${errors}`);
    });
    const stop = async () => {
      child.stdin.on('error', () => {}).end();
      const timer = setTimeout(() => child.kill('SIGKILL'), STOP_LIMIT_MS);
      await closed.finally(() => clearTimeout(timer));
    };
    this.#programs.push({ role, name, steps, sizes: [], stop });
  }
}

function isWrite({ kind }) {
  return kind === 'write';
}
