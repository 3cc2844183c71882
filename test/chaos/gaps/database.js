import { readdirSync } from 'node:fs';
import { Connection } from './connection.js';

const ENDINGS = ['close', 'close', 'hold', 'hold', 'kill'];
const CHECKPOINTS = ['passive', 'restart', 'truncate'];

const insertion = (batch, count) =>
  `insert into rows select '${batch}', randomblob(700) from generate_series(1, ${count})`;

/** A SQLite database in gaps.js. Its rows come in batches, and a version is modelled as a list of "BATCH|COUNT". */
export class Database {
  #run;
  #journalModes;
  #batches = 0;
  /** The version that both sides have between gaps. */
  #base = ['first|50'];
  /** By side that has written: its version. */
  #versions = {};
  /** By side. */
  #connections = new Map();

  constructor(run, name, journalModes) {
    [this.#run, this.name, this.#journalModes] = [run, name, journalModes];
  }

  get isOpen() {
    return this.#connections.size > 0;
  }

  async create() {
    await this.#run.rig.sh(`sqlite3 $S/${this.name} "pragma journal_mode = ${this.#journalModes[0]};
      create table rows (batch text, body blob); create index by_batch on rows (batch); ${insertion('first', 50)}"`);
  }

  /**
   * One of the sides that will write may do so before the gap too, and keep its connection. Any other open connection
   * would share a WAL between machines, which SQLite does not allow.
   */
  async begin(sides) {
    this.#versions = {};
    if (this.#run.random.chance(0.6)) return;
    const side = this.#run.random.pick(sides);
    this.#run.steps.push(`${side}: holds ${this.name} open from before the gap`);
    this.#base = await this.#commit(side, this.#base);
  }

  async work(side) {
    const { random, steps } = this.#run;
    let version = this.#base;
    for (let count = 1 + random.below(4); count > 0; count--) {
      version = await this.#commit(side, version);
      if (random.chance(0.3)) await this.#execute(side, `pragma wal_checkpoint(${random.pick(CHECKPOINTS)})`);
    }
    this.#versions[side] = version;
    const ending = random.pick(ENDINGS);
    // The small cache makes the open transaction spill into the files, so the kill leaves a hot journal.
    if (ending === 'kill') await this.#execute(side, `pragma cache_size = 2; begin; ${insertion('uncommitted', 100)}`);
    steps.push(`${side}: ${ending} ${this.name}`);
    if (ending === 'hold') return;
    await this.#connections.get(side)[ending]();
    this.#connections.delete(side);
  }

  async check(conflicts) {
    const { mine, theirs } = this.#versions;
    if (mine && theirs && conflicts.length !== 1)
      this.#run.faults.push(`${this.name} has ${conflicts.length} conflicts, where both sides wrote`);
    await this.#expectVersions('after the gap', theirs ?? mine, mine && theirs ? [mine] : []);
  }

  checkSound() {
    return this.#expectOfCopy(`${this.name} while the mount is away`, this.name, 'pragma integrity_check', ['ok']);
  }

  async close() {
    for (const connection of this.#connections.values()) await connection.close();
    this.#connections.clear();
  }

  async kill() {
    for (const connection of this.#connections.values()) await connection.kill();
  }

  async checkResolved([keep]) {
    const { mine, theirs } = this.#versions;
    this.#base = keep === 'mine' ? mine : (theirs ?? mine);
    await this.#expectVersions(`after --keep ${keep}`, this.#base, keep === 'both' ? [mine] : []);
    const pattern = `$S/${this.name.replace('.', '.conflict-*.')}*`;
    if (keep === 'both') await this.#run.rig.sh(`rm -f ${pattern}`);
    else await this.#run.expect(`files are left after --keep ${keep}`, `! ls ${pattern} 2>/dev/null`);
    await this.#run.rig.settle();
  }

  /** Adds a batch and sometimes deletes one, in one transaction. Resolves to the new version. */
  async #commit(side, version) {
    const { random, counts } = this.#run;
    const [batch, count] = [`${side}-${++this.#batches}`, random.pick([1, 5, 40, 300])];
    const deleted = random.chance(0.3) ? random.pick(version) : undefined;
    const deletion = deleted ? `delete from rows where batch = '${deleted.split('|')[0]}'; ` : '';
    await this.#execute(side, `begin; ${deletion}${insertion(batch, count)}; commit`);
    counts.commits++;
    return [...version.filter((each) => each !== deleted), `${batch}|${count}`];
  }

  async #execute(side, sql) {
    const { random, roots, steps } = this.#run;
    if (!this.#connections.has(side)) {
      this.#connections.set(side, new Connection(`${roots[side]}/${this.name}`));
      await this.#execute(side, `pragma journal_mode = ${random.pick(this.#journalModes)}`);
    }
    steps.push(`${side}: ${this.name}: ${sql}`);
    await this.#connections.get(side).execute(sql);
  }

  async #expectVersions(when, main, copies) {
    const { rig, faults } = this.#run;
    const isCopy = (name) => name.startsWith(this.name.replace(/\..*/, '.conflict-')) && name.endsWith('.db');
    const found = readdirSync(rig.export).filter(isCopy);
    if (found.length !== copies.length)
      faults.push(`${this.name} has ${found.length} copies ${when}: ${readdirSync(rig.export).join(' ')}`);
    await this.#expectVersion(when, this.name, main);
    if (found[0] && copies[0]) await this.#expectVersion(when, found[0], copies[0]);
  }

  #expectVersion(when, name, version) {
    const sql = 'pragma integrity_check; select batch, count(*) from rows group by batch order by batch';
    const byBatch = (one, other) => (one.split('|')[0] < other.split('|')[0] ? -1 : 1);
    return this.#expectOfCopy(`${name} ${when}`, name, sql, ['ok', ...version.toSorted(byBatch)]);
  }

  /** Opens a copy of the files, since opening them in the export would recover and change them. */
  #expectOfCopy(what, name, sql, lines) {
    return this.#run.expect(
      what,
      `rm -rf $T/check; mkdir $T/check; cp $S/${name}* $T/check; cd $T/check
      sqlite3 ${name} '${sql}' 2>&1 | diff - <(printf '%s\\n' ${lines.map((each) => `'${each}'`).join(' ')})`,
    );
  }
}
