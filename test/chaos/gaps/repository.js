import { lstatSync, readFileSync } from 'node:fs';

const ACTIONS = { commit: 6, branch: 2, checkout: 2, amend: 2, gc: 1, prune: 1 };
const HASH = /\b[0-9a-f]{40}\b/g;

/** A git repository in gaps.js. */
export class Repository {
  #run;
  #edits = 0;
  /** The commits that were reachable before the gap. */
  #base;
  /** By side that worked: the commits that were reachable there at the end of the gap. */
  #kept;

  constructor(run, name) {
    [this.#run, this.name] = [run, name];
  }

  async create() {
    await this.#run.rig.sh(`git config --global user.name test; git config --global user.email test@example.org
      git config --global gc.auto 0; git init -q -b b0 $S/${this.name}; cd $S/${this.name}
      for i in 0 1 2 3; do seq $i 200 >f$i; git add f$i; git commit -qm f$i; done`);
  }

  async begin() {
    [this.#base, this.#kept] = [await this.#reachable('$S'), {}];
  }

  async work(side) {
    const { rig, random, roots, steps } = this.#run;
    const actions = ['commit', ...Array.from({ length: random.below(6) }, () => random.weighted(ACTIONS))];
    actions.push(...actions.splice(0, random.below(actions.length)));
    const scripts = actions.map((action) => this.#scriptOf(action, side));
    steps.push(...scripts.map((script) => `${side}: ${script}`));
    await rig.sh(`cd ${roots[side]}/${this.name}\n${scripts.join('\n')}`);
    this.#kept[side] = await this.#reachable(roots[side]);
  }

  /** A commit is owed if one side made and kept it, or if it is older and no side dropped it. */
  async check(conflicts) {
    await this.#fsck('after the gap');
    const kept = Object.values(this.#kept);
    const isOwed = (hash) => !this.#base.includes(hash) || kept.every((hashes) => hashes.includes(hash));
    const named = conflicts
      .flatMap((conflict) => [conflict, ...(conflict.members ?? [])])
      .flatMap(({ path, copyPath }) => [path, copyPath ?? []].flat())
      .flatMap((path) => this.#hashesIn(`${this.#run.rig.export}/${path}`));
    await this.#expectReachable(kept.flat().filter(isOwed), named, 'neither reachable nor named by a conflict');
  }

  async checkResolved(keeps) {
    await this.#fsck('after resolving');
    const [side, ...others] = new Set(keeps);
    const made = others.length === 0 ? this.#kept[side]?.filter((hash) => !this.#base.includes(hash)) : undefined;
    if (made) await this.#expectReachable(made, [], `unreachable after --keep ${side}`);
  }

  #scriptOf(action, side) {
    const { random, counts } = this.#run;
    const [file, branch, label] = [`f${random.below(6)}`, `b${random.below(3)}`, `${side}-${++this.#edits}`];
    const commit = (flags) => (
      counts.commits++,
      `echo ${label} >>${file}; git add ${file}; git commit ${flags} ${label}`
    );
    // A resolution may have left changes in the work tree, which a checkout must not stop at.
    const create = `git checkout -qfB ${branch}`;
    return {
      commit: () => commit('-qm'),
      amend: () => commit('--amend --allow-empty -qm'),
      branch: () => create,
      checkout: () => `if git show-ref -q --heads ${branch}; then git checkout -qf ${branch}; else ${create}; fi`,
      gc: () => 'git gc -q',
      prune: () => 'git gc -q --prune=now',
    }[action]();
  }

  #hashesIn(path) {
    const isFile = lstatSync(path, { throwIfNoEntry: false })?.isFile();
    return (isFile && readFileSync(path, 'latin1').match(HASH)) || [];
  }

  /** From the refs and from `tips`. It fails if one of those commits lacks a tree or a file. */
  async #reachable(root, tips = []) {
    const git = `git -C ${root}/${this.name} rev-list --all --ignore-missing ${[...new Set(tips)].join(' ')}`;
    return (await this.#run.rig.sh(`${git} --objects >/dev/null; ${git}`)).split('\n');
  }

  async #expectReachable(owed, tips, problem) {
    const reachable = await this.#reachable('$S', tips).catch((error) => void this.#run.faults.push(error.message));
    const lost = owed.filter((hash) => reachable?.includes(hash) === false);
    if (lost.length > 0) this.#run.faults.push(`commits are ${problem}: ${lost.join(' ')}`);
  }

  #fsck(when) {
    return this.#run.expect(`git fsck ${when}`, `git -C $S/${this.name} fsck --strict --no-dangling`);
  }
}
